"""A Gaussian approximation to the latent vector, for a likelihood with terms for each site.

Each site's log likelihood is replaced by the parabola through three fixed points. The result
depends on the parameters, the shared scale and those points, and never on the current scores.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import njit

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.likelihood import ScoreLikelihood, Values
from pymc_twostage.kernels.local_gaussian import LocalGaussian, SiteCurvature
from pymc_twostage.kernels.prior import LatentPrior, combine

#: The outer points' distance from the centre in standard deviations: a Gauss-Hermite rule.
_SPAN = math.sqrt(3)


class LocalApproximation:
    """Makes the Gaussian for any parameters, about a centre that tuning provides."""

    most_rounds = 3

    def __init__(self, prior: LatentPrior, likelihood: ScoreLikelihood) -> None:
        self._prior, self._likelihood = prior, likelihood
        self._sites = SiteCurvature(prior)
        #: A guess at the latent vector from the parameters and the log scale alone.
        self.guess: Callable[[Values, float], np.ndarray] | None = None
        #: With no rounds the points stay fixed, which is exact for a Gaussian likelihood. The
        #: first round puts them at the guess, and each later one at the last round's mean.
        self.rounds = 0

    def recentre(
        self, centre: np.ndarray, spread: np.ndarray, values: Values, log_scale: float = 0.0
    ) -> None:
        """Fix the points, from the latent vector's mean and the scores' standard deviations."""
        self._spread = spread
        rough = self._anchor_at(centre, np.zeros(len(spread)))
        self._curvature = self._fit(values, 0.0, *rough).curvature
        self._sites.choose_damping(math.exp(log_scale) * self._curvature)
        self._anchor = self._anchor_at(centre, self._curvature)

    def __call__(self, values: Values, log_scale: float) -> LocalGaussian:
        """Return the Gaussian for these parameters and this shared scale."""
        anchor = self._anchor
        if self.rounds and self.guess:
            anchor = self._anchor_at(self.guess(values, log_scale), self._curvature)
        gaussian = self._fit(values, log_scale, *anchor)
        for _ in range(1, self.rounds):
            anchor = self._anchor_at(gaussian.arrays[-1], gaussian.curvature)
            gaussian = self._fit(values, log_scale, *anchor)
        return gaussian

    def _anchor_at(self, centre: np.ndarray, curvature: np.ndarray) -> tuple:
        """Return the three points' exposures and spacing, the centre and the prior's pull on it."""
        # Given the parameters, a site with much data is far tighter than its marginal spread.
        span = _SPAN / np.sqrt(np.maximum(self._spread**-2, np.minimum(curvature, 1e10)))
        prior, k = self._prior, self._prior.factors
        scores = combine(centre[:k], prior.loadings, centre[k:])
        points = [self._likelihood.exposures(scores + side * span) for side in (-1, 0, 1)]
        white = triangular.multiply(*prior.root, centre[k:])
        pull = np.concatenate((centre[:k], triangular.multiply_transposed(*prior.root, white)))
        return points, span, centre, pull

    def _fit(
        self,
        values: Values,
        log_scale: float,
        points: list[np.ndarray],
        span: np.ndarray,
        centre: np.ndarray,
        pull: np.ndarray,
    ) -> LocalGaussian:
        prior, at, (below, middle, above) = self._prior, self._likelihood.at, points
        loglik = at(below, values)[0], at(middle, values)[0], at(above, values)[0]
        slope, curvature = _parabolas(
            *loglik, self._likelihood.group, span, *points, self._likelihood.element
        )
        precision = math.exp(-log_scale)
        return self._sites.gaussian(slope, curvature, precision, centre, pull, prior.loadings)


@njit(cache=True, error_model="numpy")
def _parabolas(
    below: np.ndarray,
    middle: np.ndarray,
    above: np.ndarray,
    group: np.ndarray,
    span: np.ndarray,
    low: np.ndarray,
    mid: np.ndarray,
    high: np.ndarray,
    element: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's slope and curvature in its score, from log likelihoods at three points."""
    slope, curvature = np.zeros(len(group)), np.zeros(len(group))
    for i, g in enumerate(group):
        left, right = middle[g] - below[g], above[g] - middle[g]
        bend = (left - right) / span[i] ** 2
        if abs(bend) < 1e100:  # otherwise, as at minus infinity, the site falls back to its prior
            # A skewed marginal can cancel the likelihood's curvature, and the mean would then
            # overshoot. So keep at least half of the curvature in the exposure itself.
            first, second = mid[element[i]] - low[element[i]], high[element[i]] - mid[element[i]]
            floor = (left / first - right / second) * (first + second) / (4 * span[i] ** 2)
            slope[i] = (left + right) / (2 * span[i])
            curvature[i] = max(bend, floor if 0 < floor < 1e100 else 0.0)
    return slope, curvature
