"""Correct a fitted dependence for its optimism, using draws that it has not seen."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, sparse, special

from pymc_twostage.stage_one.dependence.gaussian import Dependence, radial_log_density


@dataclass(frozen=True)
class Calibration:
    """Multipliers of the remainder's and the factors' variance, and the shared scale's ``nu``."""

    remainder: float = 1.0
    factors: float = 1.0
    nu: float = math.inf

    def apply(self, fitted: Dependence) -> Dependence:
        """Return the corrected dependence."""
        root = fitted.root / math.sqrt(self.remainder)
        return replace(
            fitted, root=root, loadings=fitted.loadings * math.sqrt(self.factors), nu=self.nu
        )


class HeldOut:
    """What the held-out likelihood needs to know of each fold's fit and unseen rows."""

    def __init__(
        self, folds: list[tuple[Dependence, np.ndarray]], weights: np.ndarray | None
    ) -> None:
        self._weights = weights
        lengths, projections, strengths, log_dets = [], [], [], []
        for fitted, scores in folds:
            white = (fitted.root @ scores.T).T
            directions, strength = fitted.spectrum
            lengths.append((white**2).sum(axis=1))
            projections.append((white @ directions) ** 2)
            strengths.append(np.tile(strength, (len(scores), 1)))
            log_dets.append(np.full(len(scores), -2 * np.log(fitted.root.diagonal()).sum()))
        self.size = folds[0][1].shape[1]
        self.lengths, self.log_dets = np.concatenate(lengths), np.concatenate(log_dets)
        self.projections, self.strengths = np.vstack(projections), np.vstack(strengths)

    def distances(self, trial: Calibration) -> np.ndarray:
        """Return each unseen row's squared Mahalanobis distance."""
        ratio = trial.remainder / trial.factors
        explained = (self.projections / (self.strengths + ratio)).sum(axis=1)
        return np.maximum(self.lengths - explained, 0.0) / trial.remainder

    def log_density(self, trial: Calibration) -> np.ndarray:
        """Return each unseen row's log density."""
        log_dets = self.log_dets + self.size * math.log(trial.remainder)
        log_dets += np.log1p(self.strengths * (trial.factors / trial.remainder)).sum(axis=1)
        return radial_log_density(self.distances(trial), self.size, trial.nu) - log_dets / 2

    def _loss(self, trial: Calibration) -> float:
        return -float(np.average(self.log_density(trial), weights=self._weights))

    def gaussian(self) -> Calibration:
        """Return the best calibration with no shared scale."""
        best = optimize.minimize_scalar(
            lambda x: self._loss(Calibration(math.exp(x))), bounds=(-3, 25), options={"xatol": 1e-3}
        )
        return Calibration(math.exp(best.x))

    def student(self, start: Calibration, smallest_nu: float) -> Calibration:
        """Return the best calibration with a shared scale."""

        def unpack(x: np.ndarray) -> Calibration:
            return Calibration(math.exp(x[0]), math.exp(x[1]), math.exp(x[2]))

        typical = np.median(self.distances(start)) / self.size
        first = [math.log(start.remainder * max(typical, 1e-6)), 0.0, math.log(10)]
        best = optimize.minimize(
            lambda x: self._loss(unpack(x)),
            first,
            method="L-BFGS-B",
            bounds=[(-4, 25), (-2, 2), (math.log(smallest_nu), math.log(1e4))],
            options={"ftol": 1e-7, "eps": 1e-5},
        )
        return unpack(best.x)


def spread_target(variances: np.ndarray, count: float, nu: float) -> np.ndarray:
    """Return the variances at ``w = 1`` that agree with those of ``count`` draws' scores."""
    target = np.maximum(variances, 1e-12) * (1 + 1 / count)
    if math.isinf(nu):
        return target
    # The mean shared scale that this many draws would typically show.
    levels = (np.arange(round(count)) + 0.5) / round(count)
    return target / np.mean(nu / special.chdtri(nu, levels))


def narrow(dependence: Dependence, target: np.ndarray, amount: float) -> Dependence:
    """Narrow the broad patterns alone: strong factors, and sites that neighbours explain least."""
    if not amount:
        return dependence
    root = dependence.root
    if root.nnz > len(target):
        root = root + sparse.diags_array(amount / (root.diagonal() * target))
    shares = (dependence.loadings**2 / target[:, None]).mean(axis=0)
    return replace(dependence, root=root, loadings=dependence.loadings / (1 + amount * shares))


def narrowing_needed(dependence: Dependence, target: np.ndarray) -> float:
    """Return the amount that brings the scores' variances down to the target, on average.

    Calibration widens the fine detail, as it must, but also the broad patterns, which were
    estimated well; too wide a stage one attenuates the effect.
    """
    if dependence.independent:
        return 0.0
    probes = int(np.clip(2e6 // len(target), 16, 1200))

    @functools.cache
    def excess(log_amount: float) -> float:
        narrowed = narrow(dependence, target, math.exp(log_amount))
        return math.log(np.mean(narrowed.variances(probes) / target))

    least, most = math.log(1e-3), math.log(20)
    if excess(least) <= 0:
        return 0.0
    return math.exp(most if excess(most) >= 0 else optimize.brentq(excess, least, most, xtol=0.03))
