"""Carry the error of a fitted dependence into the one contrast that an effect is read from.

A regression on the exposures weighs the sites so that the pattern of their means stands out
against their noise. Those weights seek out whatever the fit wrongly takes to be quiet, so unseen
draws vary along them more than the fit says, and the effect's interval comes out too narrow.
"""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymc_twostage.stage_one.dependence import Dependence
from pymc_twostage.stage_one.marginals import Marginals

#: The outcome's noise, as a share of the exposures' mean variance. This is strong feedback, where
#: the shortfall matters most.
_NOISE = 0.05
_ITERATIONS = 100
#: A ratio below this, or within this many standard errors of 1, is left alone.
_LEAST_RATIO, _STANDARD_ERRORS = 1.2, 1.5


def effect_weights(marginals: Marginals, dependence: Dependence) -> np.ndarray:
    """Return the scores' weights in a generalised least squares slope, scaled to variance 1.

    They are zero if all the sites have one median.
    """
    size = len(dependence.order)
    medians, slopes = marginals.forward(np.zeros(size))
    if np.ptp(medians) <= 1e-9 * max(slopes.max(), np.abs(medians).max()):
        return np.zeros(size)
    medians, slopes = (medians - medians[0]) / np.ptp(medians), slopes / slopes.max()
    noise = _NOISE * np.mean(slopes**2)

    def spread(weights: np.ndarray) -> np.ndarray:
        total = slopes * dependence.multiply(slopes * weights) + noise * weights
        return total - total.mean()  # The regression has an intercept.

    operator = LinearOperator((size, size), spread, dtype=float)
    weights = slopes * cg(operator, medians - medians.mean(), rtol=1e-3, maxiter=_ITERATIONS)[0]
    return weights / math.sqrt(weights @ dependence.multiply(weights))


def held_out_ratio(folds: Iterable[tuple[Marginals, Dependence, np.ndarray]], nu: float) -> float:
    """Return the ratio to widen by, from each fold's fit and unseen scores."""
    squares = []
    for marginals, dependence, unseen in folds:
        # Each row's own shared scale, which its many sites fix well.
        scales = (1 + dependence.distance(unseen) / nu) / (1 + unseen.shape[1] / nu)
        squares.extend((unseen @ effect_weights(marginals, dependence)) ** 2 / scales)
    ratio = float(np.mean(squares))
    if ratio < 1 + _STANDARD_ERRORS * math.sqrt(2 / len(squares)):
        return 1.0
    if math.isinf(nu):
        # With no shared scale the outcome's spread measures the effect too. On kriged fields the
        # posterior is then closest to the exact one at about half the widening, on the log scale.
        ratio = math.sqrt(ratio)
    return ratio if ratio > _LEAST_RATIO else 1.0


def widen(marginals: Marginals, dependence: Dependence, ratio: float) -> Dependence:
    """Add a factor that multiplies the contrast's variance, and no independent one's, by ratio."""
    loading = math.sqrt(ratio - 1) * dependence.multiply(effect_weights(marginals, dependence))
    return replace(dependence, loadings=np.column_stack([dependence.loadings, loading]))
