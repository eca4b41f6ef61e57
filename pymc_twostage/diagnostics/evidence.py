"""The log likelihood of the parameters with the exposures integrated out, up to a constant."""

import math

import numpy as np

from pymc_twostage.kernels.exact import ExactSampler
from pymc_twostage.kernels.importance import DrawWeights
from pymc_twostage.kernels.likelihood import LikelihoodTerms, Values
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

_CENTRING_ROUNDS = 4
#: The spacing of the three points by which the log of the shared scale is integrated out.
_SCALE_STEP = 0.4


def over_rows(
    partial: PartialPosterior, terms: LikelihoodTerms, parameters: list[Values], masks: np.ndarray
) -> np.ndarray:
    """Return it exactly for IIS on each subset of the rows, less its value on all of them."""
    weigh, changes = DrawWeights(partial, terms), []
    for values in parameters:
        weights = weigh(values)[0]
        changes.append(np.log(masks @ weights / weights.sum(axis=0)).sum(axis=1))
    return np.array(changes).T


def over_density(
    partial: PartialPosterior,
    terms: LikelihoodTerms,
    parameters: list[Values],
    exposures: np.ndarray,
) -> np.ndarray | None:
    """Return its Laplace approximation, or None if the likelihood offers no curvature.

    ``exposures`` are posterior draws, which show where to expand the likelihood.
    """
    laplace = _Laplace(partial, terms, parameters[0])
    if not (laplace.sampler.likelihood.by_site or terms.prepare_gradient()):
        return None
    laplace.centre(exposures, parameters[0])
    return np.array([laplace.integrate(values)[0] for values in parameters])


class _Laplace:
    """The exact sampler's own Gaussian approximation, used as a quadrature rule."""

    def __init__(self, partial: PartialPosterior, terms: LikelihoodTerms, values: Values) -> None:
        self._partial = partial
        self.sampler = ExactSampler(partial, terms, values, joint_moves=0)

    def _log_density(self, latent: np.ndarray, values: Values, log_scale: float) -> float:
        scores, log_prior = self.sampler.prior.evaluate(latent, log_scale)
        return log_prior + self.sampler.likelihood(scores, values)[1]

    def centre(self, exposures: np.ndarray, values: Values) -> None:
        """Move the expansion from the posterior that was sampled to this density's own."""
        density, prior = self._partial.density, self.sampler.prior
        assert density is not None
        scores = density.marginals.inverse(self._partial.contract(exposures))
        scores = scores[:, density.dependence.order]
        spread = np.maximum(scores.std(axis=0), 1e-3)
        rng = np.random.default_rng(0)
        centre = np.mean([prior.complete(scores.mean(axis=0), rng)[0] for _ in range(20)], axis=0)
        self._origin, self._log_scale = np.zeros_like(centre), 0.0
        approximation = self.sampler.approximation
        approximation.recentre(centre, spread, values)
        for _ in range(_CENTRING_ROUNDS if self.sampler.likelihood.by_site else 1):
            for _ in range(3 * prior.scaled):
                self._log_scale = self.integrate(values)[1]
            step = approximation(values, self._log_scale).colour(self._origin) - centre
            trials = [centre + share * step for share in (0.0, 0.5, 1.0)]
            centre = max(
                trials, key=lambda latent: self._log_density(latent, values, self._log_scale)
            )
            approximation.recentre(centre, spread, values)

    def _given_scale(self, values: Values, log_scale: float) -> float:
        gaussian = self.sampler.approximation(values, log_scale)
        return (
            self._log_density(gaussian.colour(self._origin), values, log_scale) - gaussian.log_det
        )

    def integrate(self, values: Values) -> tuple[float, float]:
        """Return the log integral, and the log of the shared scale at which it peaks."""
        if not self.sampler.prior.scaled:
            return self._given_scale(values, 0.0), 0.0
        places = self._log_scale + _SCALE_STEP * np.array([-1.0, 0.0, 1.0])
        below, middle, above = (self._given_scale(values, place) for place in places)
        if not math.isfinite(below + middle + above):
            return -math.inf, self._log_scale
        slope, bend = (above - below) / 2, max(2 * middle - below - above, 0.05)
        shift = min(max(slope / bend, -3.0), 3.0)
        peak = middle + slope * shift - bend * shift**2 / 2
        return peak - math.log(bend) / 2, self._log_scale + _SCALE_STEP * shift
