"""Carry the error of a fitted dependence into the one contrast that an effect is read from.

A regression on the exposures weighs the sites so that the pattern of their means stands out
against their noise. Those weights seek out whatever the fit wrongly takes to be quiet, so unseen
draws vary along them more than the fit says, and the effect's interval comes out too narrow.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.draws.weights import effective_count
from pymc_twostage.stage_one.marginals.maps import Marginals

#: The outcome's noise, as a share of the exposures' mean variance. This is strong feedback, where
#: the shortfall matters most.
_NOISE = 0.05
_ITERATIONS = 100
#: A ratio below this, or within this many standard errors of 1, is left alone.
_LEAST_RATIO, _STANDARD_ERRORS = 1.2, 1.5
#: No row counts for more than this many median ones: a chain's first draw may be far out.
_WILDEST = 30.0


def effect_weights(marginals: Marginals, dependence: Dependence, own: np.ndarray) -> np.ndarray:
    """Return the scores' weights in a generalised least squares slope, scaled to variance 1.

    The regression is on the sites that ``own`` marks. If they share one median, all are zero.
    """
    weights = np.zeros(len(own))
    medians, slopes = (x[own] for x in marginals.forward(weights))
    if np.ptp(medians) <= 1e-9 * max(slopes.max(), np.abs(medians).max()):
        return weights
    medians, slopes = (medians - medians[0]) / np.ptp(medians), slopes / slopes.max()
    noise = _NOISE * np.mean(slopes**2)

    def spread(trial: np.ndarray) -> np.ndarray:
        weights[own] = slopes * trial
        total = slopes * dependence.multiply(weights)[own] + noise * trial
        return total - total.mean()  # The regression has an intercept.

    operator = LinearOperator((len(slopes),) * 2, spread, dtype=float)
    solved = cg(operator, medians - medians.mean(), rtol=1e-3, maxiter=_ITERATIONS)[0]
    weights[own] = slopes * solved
    return weights / math.sqrt(weights @ dependence.multiply(weights))


def held_out_ratio(
    folds: Sequence[tuple[Marginals, Dependence, np.ndarray]],
    own: np.ndarray,
    row_weights: np.ndarray | None,
    light_tails: bool,
) -> float:
    """Return the ratio to widen by, from each fold's fit and unseen scores."""
    squares, nu = [], folds[0][1].nu
    for marginals, dependence, unseen in folds:
        # Each row's own shared scale, which its many sites fix well.
        scales = (1 + dependence.distance(unseen) / nu) / (1 + unseen.shape[1] / nu)
        squares.extend((unseen @ effect_weights(marginals, dependence, own)) ** 2 / scales)
    ratio = float(np.average(np.minimum(squares, _WILDEST * np.median(squares)), None, row_weights))
    if ratio < 1 + _STANDARD_ERRORS * math.sqrt(2 / effective_count(row_weights, len(squares))):
        return 1.0
    if light_tails:
        # The outcome's spread then measures the effect too. On kriged fields the posterior is
        # closest to the exact one at about half the widening, on the log scale.
        ratio = math.sqrt(ratio)
    return ratio if ratio > _LEAST_RATIO else 1.0


def widen(dependence: Dependence, weights: np.ndarray, ratio: float) -> Dependence:
    """Add a factor that multiplies a contrast's variance, and no independent one's, by ratio."""
    loading = math.sqrt(ratio - 1) * dependence.multiply(weights)
    return replace(dependence, loadings=np.column_stack([dependence.loadings, loading]))
