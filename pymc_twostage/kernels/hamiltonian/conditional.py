"""A Gaussian approximation to most of a guarded model, given its slow parameters.

It covers the error that the outcome sees, the smooth field, and the coefficients that enter the
predictor as they do. The last two are further factors of :mod:`~pymc_twostage.kernels.local`.
"""

import numpy as np

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.hamiltonian.curvature import inverse_root
from pymc_twostage.kernels.hamiltonian.metric import Metric
from pymc_twostage.kernels.hamiltonian.rotation import CopyLayout, softplus
from pymc_twostage.kernels.hamiltonian.target import Target, nudged
from pymc_twostage.kernels.local_gaussian import LocalGaussian, SiteCurvature
from pymc_twostage.kernels.prior import project

_NUDGE = 1e-3
_MOST_COEFFICIENTS = 64


class ConditionalApproximation:
    """Makes the Gaussian at any position, from the elements that it does not cover."""

    def __init__(self, target: Target, copy: CopyLayout) -> None:
        self._target, self.rotation = target, target.rotations[copy.stage_one]
        stage_one = target.stage_ones[copy.stage_one]
        self._prior = prior = stage_one.prior
        self._sites = SiteCurvature(prior)
        first, error = target.parameters.start, np.arange(target.size)[self.rotation.error]
        #: The dense elements that are the copy's scale, and then any field's.
        self.scales, field = [self.rotation.scale], error[:0]
        self._patterns = np.empty((0, prior.size))
        if copy.field is not None:
            self._patterns = stage_one.in_dependence_order(copy.field.patterns).copy("C")
            self.scales.append(first + copy.field.scale)
            field = first + copy.field.start + np.arange(len(self._patterns))
        self._factors = np.concatenate((error[: prior.factors], field))
        self._remainders = slice(error[prior.factors], self.rotation.error.stop)
        self._all_scores = triangular.multiply(*prior.root, np.ones(prior.size))
        #: Newton steps. One is exact for a Gaussian likelihood, and large counts need more.
        self.rounds = 1

    def recentre(self, metric: Metric, slow: np.ndarray, position: np.ndarray) -> None:
        """Cover all dense elements but the slow ones, and expand about the metric's regression."""
        target, others = self._target, np.setdiff1d(np.arange(self._target.dense), slow)
        self._coefficients = others = others if len(others) <= _MOST_COEFFICIENTS else others[:0]
        everything = np.arange(target.size)
        self._covered = np.concatenate((others, self._factors, everything[self._remainders]))
        #: The elements that neither the Gaussian nor the unseen part of the error includes.
        self.given = np.setdiff1d(everything, np.append(self._covered, self.rotation.copy))
        self._slow, self._centre = slow, metric.centre
        self._floor = np.where(np.isin(slow, self.scales), 0.0, -np.inf)
        shifts = np.linalg.pinv(metric.root[slow]).T
        rest = np.zeros(target.size - target.dense)
        trend = [metric.colour(np.append(shift, rest)) - metric.centre for shift in shifts]
        self._trend = np.array(trend)[:, self._covered]
        self._last: tuple[np.ndarray, LocalGaussian] | None = None
        anchor = self._anchor(position)
        self._measure_coefficients(anchor, np.linalg.norm(metric.root, axis=1))
        self._sites.choose_damping(self._parabolas(anchor)[2])

    def _measure_coefficients(self, anchor: np.ndarray, spread: np.ndarray) -> None:
        """Find the pattern in the scores that each coefficient acts as, and what prior is left."""
        own, (gradient, slope, curvature) = self._coefficients, self._parabolas(anchor)
        design, precision = np.empty((len(own), len(slope))), np.empty((len(own), len(own)))
        for row, element in enumerate(own):
            moved = nudged(anchor, element, _NUDGE * spread[element])
            new_gradient, new_slope = self._slopes(moved)
            design[row] = (slope - new_slope) / _NUDGE / (curvature + 1e-6 * curvature.mean())
            precision[row] = (gradient - new_gradient)[own] * spread[own] / _NUDGE
        design = np.nan_to_num(design, posinf=0.0, neginf=0.0)
        left = np.nan_to_num(precision - (design * curvature) @ design.T, posinf=0.0, neginf=0.0)
        values, vectors = np.linalg.eigh((left + left.T) / 2)
        root = inverse_root(vectors * np.maximum(values, 0.01) @ vectors.T, 0.01)
        self._root = spread[own, None] * root
        self._inverse_root = np.linalg.inv(self._root)
        self._design = root.T @ design * self.rotation.seen_scale(anchor)

    def _anchor(self, position: np.ndarray) -> np.ndarray:
        anchor, slow = position.copy(), self._slow
        offset = np.maximum(position[slow], self._floor) - self._centre[slow]
        anchor[self._covered] = self._centre[self._covered] + offset.dot(self._trend)
        anchor[self.rotation.copy] = 0.0
        return anchor

    def _slopes(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the target's gradient, and the likelihood's in the scores."""
        gradient, own = self._target(position).gradient, self._remainders
        pull = gradient[own] + position[own]
        return gradient, triangular.multiply_transposed(*self._prior.root, pull)

    def _parabolas(self, anchor: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        moved = nudged(anchor, self._remainders, _NUDGE * self._all_scores)
        gradient, slope = self._slopes(anchor)
        curvature = (slope - self._slopes(moved)[1]) / _NUDGE
        if not np.abs(curvature).max() + np.abs(gradient).max() < 1e100:
            return np.zeros(len(anchor)), np.zeros(len(slope)), np.zeros(len(slope))
        return gradient, slope, np.maximum(curvature, 0.0)

    def at(self, position: np.ndarray) -> LocalGaussian:
        """Return the Gaussian, which is the one last kept if nothing that it rests on has moved."""
        if self._last and np.array_equal(self._last[0], position[self.given]):
            return self._last[1]
        anchor = self._anchor(position)
        gaussian = self._about(anchor)
        for _ in range(1, self.rounds):
            self.place(gaussian.arrays[-1], anchor)
            gaussian = self._about(anchor)
        return gaussian

    def _about(self, anchor: np.ndarray) -> LocalGaussian:
        own = self._remainders
        gradient, slope, curvature = self._parabolas(anchor)
        seen = max(self.rotation.seen_scale(anchor), 1e-100)
        field = self.rotation.softness * softplus(anchor[self.scales[-1]]) / seen
        rows = (self._design / seen, self._prior.loadings, field * self._patterns)
        loadings = np.ascontiguousarray(np.concatenate(rows))
        known = np.append(gradient[self._coefficients].dot(self._root), gradient[self._factors])
        remainders = triangular.multiply_transposed(*self._prior.root, anchor[own])
        pull = np.append(project(loadings, slope) - known, remainders)
        return self._sites.gaussian(slope, curvature, 1.0, self.latent(anchor), pull, loadings)

    def keep(self, position: np.ndarray, gaussian: LocalGaussian) -> None:
        """Remember the Gaussian at a position, unless another step can change the target."""
        if not self._target.stage_two.has_other_variables:
            self._last = position[self.given], gaussian

    def latent(self, position: np.ndarray) -> np.ndarray:
        """Return the covered elements as the Gaussian has them."""
        coefficients = self._inverse_root.dot(position[self._coefficients])
        remainders = triangular.solve(*self._prior.root, position[self._remainders])
        return np.concatenate((coefficients, position[self._factors], remainders))

    def place(self, latent: np.ndarray, position: np.ndarray) -> None:
        """Put the covered elements into a position."""
        count, size = len(self._coefficients), self._prior.size
        position[self._coefficients] = self._root.dot(latent[:count])
        position[self._factors] = latent[count:-size]
        position[self._remainders] = triangular.multiply(*self._prior.root, latent[-size:])
