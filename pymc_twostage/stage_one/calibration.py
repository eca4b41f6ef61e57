"""Correct a fitted dependence for its optimism, using draws that it has not seen."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, sparse, special

from pymc_twostage.stage_one.dependence import Dependence, radial_log_density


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

    def __init__(self, folds: list[tuple[Dependence, np.ndarray]]) -> None:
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

    def gaussian(self) -> Calibration:
        """Return the best calibration with no shared scale."""

        def loss(log_remainder: float) -> float:
            return -self.log_density(Calibration(math.exp(log_remainder))).mean()

        best = optimize.minimize_scalar(loss, bounds=(-3, 25), options={"xatol": 1e-3})
        return Calibration(math.exp(best.x))

    def student(self, start: Calibration, smallest_nu: float) -> Calibration:
        """Return the best calibration with a shared scale."""

        def unpack(x: np.ndarray) -> Calibration:
            return Calibration(math.exp(x[0]), math.exp(x[1]), math.exp(x[2]))

        typical = np.median(self.distances(start)) / self.size
        first = [math.log(start.remainder * max(typical, 1e-6)), 0.0, math.log(10)]
        best = optimize.minimize(
            lambda x: -self.log_density(unpack(x)).mean(),
            first,
            method="L-BFGS-B",
            bounds=[(-4, 25), (-2, 2), (math.log(smallest_nu), math.log(1e4))],
            options={"ftol": 1e-7, "eps": 1e-5},
        )
        return unpack(best.x)


def match_spread(dependence: Dependence, scores: np.ndarray) -> Dependence:
    """Bring the scores' variances back down to those of the draws, on average.

    Calibration widens the fine detail, as it must, but also the broad patterns, which were
    estimated well; too wide a stage one attenuates the effect. So this narrows the broad
    patterns alone: the strong factors, and the sites that their neighbours explain least.
    """
    count, size = scores.shape
    linked = dependence.root.nnz > size
    if not linked and not dependence.loadings.size:
        return dependence
    target = np.maximum(scores.var(axis=0, ddof=1), 1e-12) * (1 + 1 / count)
    if math.isfinite(nu := dependence.nu):
        # The mean shared scale that this many draws would typically show.
        target /= np.mean(nu / special.chdtri(nu, (np.arange(count) + 0.5) / count))
    diagonal = dependence.root.diagonal()
    shares = (dependence.loadings**2 / target[:, None]).mean(axis=0)
    probes = int(np.clip(4e6 // size, 64, 1200))

    def narrowed(amount: float) -> Dependence:
        root = dependence.root + sparse.diags_array(linked * amount / (diagonal * target))
        return replace(dependence, root=root, loadings=dependence.loadings / (1 + amount * shares))

    @functools.cache
    def excess(log_amount: float) -> float:
        return math.log(np.mean(narrowed(math.exp(log_amount)).variances(probes) / target))

    least, most = math.log(1e-3), math.log(20)
    if excess(least) <= 0:
        return dependence
    best = most if excess(most) >= 0 else optimize.brentq(excess, least, most, xtol=0.03)
    return narrowed(math.exp(best))
