"""A Gaussian approximation to the latent vector, for a likelihood whose terms join sites.

Tuning finds the directions in which the likelihood is most curved relative to the prior. After
that, the parameters set only the gradient at the centre and one multiplier of the curvature.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.likelihood import ScoreLikelihood, Values
from pymc_twostage.kernels.prior import LatentPrior

#: The directions may hold this many numbers, which bounds both memory and time.
_BUDGET = 1_200_000
_NUDGE = 1e-4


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

    most_rounds = rounds = 0

    def __init__(self, prior: LatentPrior, likelihood: ScoreLikelihood) -> None:
        self._prior, self._likelihood = prior, likelihood
        self._has_gradient = likelihood.terms.prepare_gradient()
        self._size = prior.size + prior.factors
        self._directions, self._strengths = np.empty((0, self._size)), np.empty(0)
        self._background = self._reference = 0.0

    def _scores(self, standard: np.ndarray) -> np.ndarray:
        return self._prior.evaluate(_restore(self._prior, standard), 0.0)[0]

    def _pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the sites' values into one in standard coordinates."""
        in_scores = self._slopes * gradient
        remainders = triangular.solve_transposed(*self._prior.root, in_scores)
        return np.concatenate((self._prior.loadings @ in_scores, remainders))

    def recentre(self, centre: np.ndarray, spread: np.ndarray, values: Values) -> None:
        """Fix the centre, and measure the curvature there at these parameters."""
        self._centre = _standardise(self._prior, centre)
        if not self._has_gradient:
            return
        likelihood, size = self._likelihood, self._size
        scores = self._scores(self._centre)
        self._slopes = likelihood.marginals.forward(scores)[1]
        self._point = likelihood.exposures(scores)
        base = likelihood.gradient(self._point, values)

        def curve(rows: np.ndarray) -> np.ndarray:
            points = (likelihood.exposures(scores + _NUDGE * self._scores(row)) for row in rows)
            changes = [base - likelihood.gradient(point, values) for point in points]
            return np.array([self._pull_back(change) for change in changes]) / _NUDGE

        rng = np.random.default_rng(0)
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

        self._probe = spread * rng.choice([-1.0, 1.0], len(spread))
        self._probe_point = likelihood.exposures(scores + 0.1 * self._probe)
        self._reference = self._bend(base, values)

    def _bend(self, gradient: np.ndarray, values: Values) -> float:
        change = gradient - self._likelihood.gradient(self._probe_point, values)
        return max(float(change @ (self._slopes * self._probe)), 0.0)

    def __call__(self, values: Values, log_scale: float) -> SpectralGaussian:
        """Return the Gaussian for these parameters and this shared scale."""
        precision, multiplier = math.exp(-log_scale), 1.0
        force = -precision * self._centre
        if self._has_gradient:
            gradient = self._likelihood.gradient(self._point, values)
            force += self._pull_back(gradient)
            if self._reference > 0:
                multiplier = self._bend(gradient, values) / self._reference
        along = np.sqrt(precision + multiplier * self._strengths)
        across = math.sqrt(precision + multiplier * self._background)
        gaussian = SpectralGaussian(self._prior, self._directions, along, across, self._centre)
        gaussian.mean = self._centre + gaussian.stretch(force, -2)
        return gaussian
