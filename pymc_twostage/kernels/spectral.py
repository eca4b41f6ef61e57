"""A Gaussian approximation to the latent vector, for a likelihood whose terms join sites.

Tuning finds the directions in which the likelihood is most curved relative to the prior. After
that, the parameters set only the gradient at the centre and one multiplier of the curvature.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.likelihood import ScoreLikelihood, Values
from pymc_twostage.kernels.prior import LatentPrior

#: The directions may hold this many numbers, which bounds both memory and time.
_BUDGET = 1_200_000
_NUDGE = 1e-4

#: At one point: the marginals' slopes, the exposures, and the exposures nudged along a probe.
Anchor = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(slots=True)
class SpectralGaussian:
    """One approximation: a bijection between latent vectors and standard normal ones."""

    prior: LatentPrior
    directions: np.ndarray
    #: Square roots of the precision along each direction, and along all others.
    along: np.ndarray
    across: float
    mean: np.ndarray

    @property
    def log_det(self) -> float:
        """Log determinant of :meth:`whiten`, up to a constant."""
        others = len(self.mean) - len(self.along)
        return float(np.log(self.along).sum()) + others * math.log(self.across)

    def stretch(self, x: np.ndarray, power: int) -> np.ndarray:
        """Multiply by a power of the precision's square root."""
        extra = (self.along**power - self.across**power) * (self.directions @ x)
        return self.across**power * x + extra @ self.directions

    def whiten(self, latent: np.ndarray) -> np.ndarray:
        """Return the standard normal vector of a latent one."""
        return self.stretch(_standardise(self.prior, latent) - self.mean, 1)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Return the latent vector of a standard normal one."""
        return _restore(self.prior, self.mean + self.stretch(white, -1))


def _standardise(prior: LatentPrior, latent: np.ndarray) -> np.ndarray:
    """Return the coordinates in which the prior is standard normal."""
    k = prior.factors
    return np.concatenate((latent[:k], triangular.multiply(*prior.root, latent[k:])))


def _restore(prior: LatentPrior, standard: np.ndarray) -> np.ndarray:
    k = prior.factors
    return np.concatenate((standard[:k], triangular.solve(*prior.root, standard[k:])))


class SpectralApproximation:
    """Makes the Gaussian for any parameters. With no gradient to go by, it is the prior."""

    def __init__(self, prior: LatentPrior, likelihood: ScoreLikelihood) -> None:
        self._prior, self._likelihood = prior, likelihood
        self._has_gradient = likelihood.terms.prepare_gradient()
        self.most_rounds = 3 if self._has_gradient else 0
        #: As for :class:`~pymc_twostage.kernels.local.LocalApproximation`.
        self.guess: Callable[[Values, float], np.ndarray] | None = None
        self.rounds = 0
        self._size = prior.size + prior.factors
        self._directions, self._strengths = np.empty((0, self._size)), np.empty(0)
        self._background = self._reference = 0.0
        self._anchor: Anchor | None = None

    def _scores(self, standard: np.ndarray) -> np.ndarray:
        return self._prior.evaluate(_restore(self._prior, standard), 0.0)[0]

    def _pull_back(self, in_scores: np.ndarray) -> np.ndarray:
        """Turn a gradient in the scores into one in standard coordinates."""
        remainders = triangular.solve_transposed(*self._prior.root, in_scores)
        return np.concatenate((self._prior.loadings @ in_scores, remainders))

    def recentre(
        self, centre: np.ndarray, spread: np.ndarray, values: Values, log_scale: float = 0.0
    ) -> None:
        """Fix the centre, and measure the curvature there at these parameters."""
        self._centre = _standardise(self._prior, centre)
        if not self._has_gradient:
            return
        likelihood, size = self._likelihood, self._size
        scores = self._scores(self._centre)
        rng = np.random.default_rng(0)
        self._probe = spread * rng.choice([-1.0, 1.0], len(spread))
        self._anchor = self._anchor_at(self._centre)
        slopes, point, _ = self._anchor
        base = likelihood.gradient(point, values)
        self._reference = self._bend(base, values, self._anchor)

        def curve(rows: np.ndarray) -> np.ndarray:
            points = (likelihood.exposures(scores + _NUDGE * self._scores(row)) for row in rows)
            changes = [base - likelihood.gradient(point, values) for point in points]
            return np.array([self._pull_back(slopes * change) for change in changes]) / _NUDGE

        rank = min(size, max(_BUDGET // size, 20))
        basis = np.eye(rank, size)
        if rank < size:
            basis = np.linalg.qr(curve(rng.standard_normal((rank, size)) / math.sqrt(size)).T)[0].T
        inner = curve(basis) @ basis.T
        strengths, rotation = np.linalg.eigh((inner + inner.T) / 2)
        self._background = 0.0
        if rank < size:
            probes = rng.standard_normal((4, size))
            probes -= probes @ basis.T @ basis
            probes /= np.linalg.norm(probes, axis=1, keepdims=True)
            self._background = max(float(np.mean(np.sum(curve(probes) * probes, axis=1))), 0.0)
        kept = np.abs(np.maximum(strengths, 0) - self._background) > 1e-3 * (1 + self._background)
        self._strengths = np.maximum(strengths[kept], 0.0)
        self._directions = rotation[:, kept].T @ basis

    def _anchor_at(self, centre: np.ndarray) -> Anchor:
        scores, likelihood = self._scores(centre), self._likelihood
        nudged = likelihood.exposures(scores + 0.1 * self._probe)
        return likelihood.marginals.forward(scores)[1], likelihood.exposures(scores), nudged

    def _bend(self, gradient: np.ndarray, values: Values, anchor: Anchor) -> float:
        """Return the curvature along the probe, up to a constant factor."""
        change = gradient - self._likelihood.gradient(anchor[2], values)
        return max(float(change @ (anchor[0] * self._probe)), 0.0)

    def __call__(self, values: Values, log_scale: float) -> SpectralGaussian:
        """Return the Gaussian for these parameters and this shared scale."""
        centre, anchor = self._centre, self._anchor
        if self.rounds and self.guess:
            centre = _standardise(self._prior, self.guess(values, log_scale))
            anchor = self._anchor_at(centre)
        gaussian = self._fit(values, log_scale, centre, anchor)
        for _ in range(1, self.rounds):
            gaussian = self._fit(values, log_scale, gaussian.mean, self._anchor_at(gaussian.mean))
        return gaussian

    def _fit(
        self, values: Values, log_scale: float, centre: np.ndarray, anchor: Anchor | None
    ) -> SpectralGaussian:
        precision, multiplier = math.exp(-log_scale), 1.0
        force = -precision * centre
        if anchor is not None:
            gradient = self._likelihood.gradient(anchor[1], values)
            force += self._pull_back(anchor[0] * gradient)
            if self._reference > 0:
                multiplier = self._bend(gradient, values, anchor) / self._reference
        along = np.sqrt(precision + multiplier * self._strengths)
        across = math.sqrt(precision + multiplier * self._background)
        gaussian = SpectralGaussian(self._prior, self._directions, along, across, centre)
        gaussian.mean = centre + gaussian.stretch(force, -2)
        return gaussian
