"""A Hamiltonian trajectory of ordered exposures, about the Gaussian approximation.

The approximation ignores the sorting. Over hundreds of sites that error is too large for a slice,
which sees only the density, but it is small in each direction, so a gradient can follow it.
"""

import math

import numpy as np

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.likelihood import ScoreLikelihood, Values
from pymc_twostage.kernels.local_gaussian import LocalGaussian
from pymc_twostage.kernels.prior import LatentPrior, combine, project

#: The angle that a trajectory aims to turn through, the most steps it takes, and its acceptance.
#: The angle is long because values that cross turn more slowly than the approximation expects.
_TURN, _MOST_STEPS, _ACCEPTANCE = 4.5, 96, 0.65


class SortedLeapfrog:
    """Turns the standard normals exactly, and applies what the Gaussian misses as kicks."""

    def __init__(self, prior: LatentPrior, likelihood: ScoreLikelihood) -> None:
        self._prior, self._likelihood = prior, likelihood
        self._step = 0.1

    def propose(
        self,
        gaussian: LocalGaussian,
        latent: np.ndarray,
        values: Values,
        log_scale: float,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, float]:
        """Return a new latent vector, and the rise in the momentum's log density."""
        prior, k = self._prior, self._prior.factors

        def kick(white: np.ndarray) -> np.ndarray:
            latent = gaussian.colour(white)
            scores = combine(latent[:k], prior.loadings, latent[k:])
            slope = self._likelihood.sorted_gradient(scores, values)
            whitened = triangular.multiply(*prior.root, latent[k:])
            pull = np.append(latent[:k], triangular.multiply_transposed(*prior.root, whitened))
            force = np.append(project(prior.loadings, slope), slope) - math.exp(-log_scale) * pull
            return gaussian.pull_back(force) + white

        white, first = gaussian.whiten(latent), rng.standard_normal(len(latent))
        step = self._step * rng.uniform(0.5, 1.2)
        cos, sin = math.cos(step), math.sin(step)
        momentum, force = first, kick(white)
        for _ in range(min(math.ceil(_TURN / self._step), _MOST_STEPS)):
            momentum = momentum + step / 2 * force
            white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
            force = kick(white)
            momentum = momentum + step / 2 * force
        return gaussian.colour(white), (first.dot(first) - momentum.dot(momentum)) / 2

    def record(self, accepted: bool, adapt: float) -> None:
        """Tune the step size."""
        self._step = min(max(self._step * math.exp(adapt * (accepted - _ACCEPTANCE)), 1e-3), _TURN)
