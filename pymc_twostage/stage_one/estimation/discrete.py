"""Fit a density to sites with ties, whose scores are known only to lie in intervals.

This is stochastic EM for a Gaussian copula. Each round draws the hidden scores given their
intervals, and fits the dependence to them again. A row's scores are drawn under a fit to the other
folds, since a fit that had seen them would confirm its own noise, round after round.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numba import njit
from scipy import sparse, special

from pymc_twostage.stage_one.copula import CopulaDensity
from pymc_twostage.stage_one.dependence.estimators import (
    SEARCHED,
    Geography,
    Structure,
    given_dependence,
)
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.draws.kinds import Kind
from pymc_twostage.stage_one.draws.sites import looks_dependent
from pymc_twostage.stage_one.estimation import continuous
from pymc_twostage.stage_one.estimation.folds import SiteDraws
from pymc_twostage.stage_one.estimation.selection import Search
from pymc_twostage.stage_one.marginals.estimators import (
    REACH,
    Shape,
    candidate_shapes,
    fit_marginals,
)
from pymc_twostage.stage_one.marginals.maps import Bounds, Marginals
from pymc_twostage.stage_one.marginals.steps import fit_steps

#: Rounds go on until they have used this many numbers, within these limits.
_WORK, _FEWEST_ROUNDS, _MOST_ROUNDS = 2_000_000, 20, 60
#: The rounds in which the structure is chosen afresh.
_CHOOSING = (12, 30)
_FIRST_NEIGHBOURS = 10
_SWEEPS = 6
_SCORES = Shape(pooled=True)


def estimate_tied(
    take: Callable[[np.ndarray], SiteDraws],
    kinds: np.ndarray,
    marginals: str,
    dependence: str | np.ndarray,
    report: continuous.LogProgress,
) -> CopulaDensity:
    """Fit maps and a dependence to sites of several kinds; ``take`` gives the draws of some."""
    everything = take(np.arange(len(kinds)))
    maps, shape = _fit_maps(everything, kinds, marginals, report)
    assert maps.steps is not None
    low = maps.inverse(everything.values)
    high = low.copy()
    tied = maps.steps.sites
    low[:, tied], high[:, tied] = maps.steps.intervals(everything.values[:, tied])

    # Classes with no order do not fit one scale of scores.
    ordered = np.flatnonzero(kinds != Kind.CATEGORICAL)
    fitted, name, structure = Dependence.diagonal(np.ones(len(ordered))), "independent", None
    if isinstance(dependence, np.ndarray):
        fitted, name = given_dependence(dependence[np.ix_(ordered, ordered)], low, None)
    elif dependence != "independent" and len(ordered) > 1:
        draws = everything if len(ordered) == len(kinds) else take(ordered)
        if draws.distinct >= continuous.FEWEST_TO_SELECT:
            fitted, name, structure = _fit_dependence(
                draws, low.take(ordered, axis=1), high.take(ordered, axis=1), dependence, report
            )
    names = [f"{kind.name.lower().replace('_', '-')}" for kind in map(Kind, np.unique(kinds))]
    described = " and ".join(shape.describe() if n == "continuous" else n for n in names)
    description = f"marginals: {described}; dependence: {name}"
    return CopulaDensity(maps, _among(fitted, ordered, len(kinds)), description, shape, structure)


def _fit_maps(
    draws: SiteDraws, kinds: np.ndarray, marginals: str, report: continuous.LogProgress
) -> tuple[Marginals, Shape]:
    """Return smooth maps for the continuous sites and steps for the rest."""
    count, size = draws.values.shape
    probabilities = np.full(count, 1 / count) if draws.weights is None else draws.weights
    steps = fit_steps(draws.values, probabilities, kinds, draws.lower, draws.upper)
    smooth, shape = np.flatnonzero(kinds == Kind.CONTINUOUS), Shape()
    if not len(smooth):
        free = Bounds(np.full(size, -np.inf), np.full(size, np.inf), np.ones(size))
        return Marginals(np.zeros(size), np.ones(size), np.empty((0, 3)), REACH, free, steps), shape
    own = draws.take(smooth, Geography(None, None))
    if own.distinct >= continuous.FEWEST_TO_SELECT:
        shape = Search(own, continuous.CHOOSING_WORK, report).rank_shapes(marginals, shape)[0]
    else:
        shape = candidate_shapes(marginals, shape)[0]
    maps = fit_marginals(own.values, own.weights, own.lower, own.upper, shape)
    # The other sites borrow any smooth map, which their steps then replace.
    borrowed = np.minimum(np.searchsorted(smooth, np.arange(size)), len(smooth) - 1)
    return replace(maps.take(borrowed), steps=steps), shape


def _fit_dependence(
    draws: SiteDraws, low: np.ndarray, high: np.ndarray, option: str, report: continuous.LogProgress
) -> tuple[Dependence, str, Structure | None]:
    rng, size = np.random.default_rng(0), draws.size
    uniform = rng.uniform(special.ndtr(low), special.ndtr(high))
    scores = np.where(low < high, np.clip(special.ndtri(uniform), low, high), low)
    # Hidden scores that start out independent dilute a dependence that the values show.
    evident = looks_dependent(draws.values, draws.weights, np.arange(size))
    unbounded = np.full(size, np.inf)
    middles = np.where(low < high, special.ndtri((special.ndtr(low) + special.ndtr(high)) / 2), low)
    hidden = replace(
        draws, values=scores, lower=-unbounded, upper=unbounded, guide=middles.clip(-8, 8)
    )
    allowed = option if option in SEARCHED else "auto"

    def choose(allowed: str) -> Structure:
        search = Search(continuous.window(hidden), continuous.CHOOSING_WORK, report)
        return search.best_structure(_SCORES, allowed, False).structure

    structure = choose(allowed)
    if allowed == "auto" and (evident or structure != Structure()):
        # Hidden scores can learn only the dependence that the structure allows, so begin richly.
        rich = choose("vecchia")
        count = min(_FIRST_NEIGHBOURS, Search(hidden, 0, report).most_supported()[1])
        structure = Structure(min(structure.factors, 1), count, rich.rule)
    for turn in range(int(np.clip(_WORK // scores.size, _FEWEST_ROUNDS, _MOST_ROUNDS))):
        if turn in _CHOOSING:
            structure = choose(allowed)
        if structure == Structure():
            break
        search = Search(hidden, math.inf, report)
        trial = search.score(_SCORES, structure, False)
        for unseen, fitted in zip(search.folds.unseen, search.fitted, strict=True):
            fitted = _standardised(trial.calibration.apply(fitted), 64)
            scores[unseen] = redraw(scores[unseen], low[unseen], high[unseen], fitted, rng)
    if option not in SEARCHED:
        return *given_dependence(option, scores, draws.weights), None
    if structure == Structure():
        return Dependence.diagonal(np.ones(size)), "independent", structure
    trial = Search(hidden, continuous.CHOOSING_WORK, report).score(_SCORES, structure, False)
    fitted = continuous.calibrated(trial, hidden.scores(_SCORES, None, {})[1], None)[0]
    return _standardised(fitted, 2048), structure.describe(), structure


def _standardised(dependence: Dependence, probes: int) -> Dependence:
    """Give every score a variance of one, which the steps take for granted."""
    spread = np.sqrt(dependence.variances(max(probes, 2_000_000 // len(dependence.order))))
    root = sparse.csr_array(dependence.root * spread)
    return replace(dependence, root=root, loadings=dependence.loadings / spread[:, None])


def _among(dependence: Dependence, sites: np.ndarray, size: int) -> Dependence:
    """Place a dependence among ``size`` sites, the others being independent."""
    if len(sites) == size:
        return dependence
    others = np.setdiff1d(np.arange(size), sites)
    place = np.argsort(np.r_[sites, others])
    root = sparse.block_diag([dependence.root, sparse.eye_array(len(others))], format="csr")
    loadings = np.pad(dependence.loadings, ((0, len(others)), (0, 0)))
    order = np.r_[sites[dependence.order], others]
    return Dependence(sparse.csr_array(root[place][:, place]), loadings[place], order)


def redraw(
    scores: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    dependence: Dependence,
    rng: np.random.Generator,
) -> np.ndarray:
    """Update rows of Gaussian scores by a few Gibbs sweeps, each score within its interval."""
    root = dependence.root.tocsc()
    directions, strengths = dependence.spectrum
    directions = directions / np.sqrt(1 + strengths)
    white = np.ascontiguousarray((root @ scores.T).T)
    arrays = (root.indptr.astype(np.int64), root.indices.astype(np.int64), root.data)
    lean = np.ascontiguousarray(root.T @ directions)
    return _sweeps(scores.copy(), low, high, white, white @ directions, *arrays, lean, rng)


@njit(cache=True, error_model="numpy")
def _sweeps(
    scores: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    white: np.ndarray,
    along: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
    lean: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    for s in range(len(scores)):
        for turn in range(_SWEEPS * scores.shape[1]):
            i = turn % scores.shape[1]
            if low[s, i] == high[s, i]:
                continue
            precision = pull = 0.0
            for a in range(starts[i], starts[i + 1]):
                precision += entries[a] ** 2
                pull += entries[a] * white[s, rows[a]]
            for k in range(lean.shape[1]):
                precision -= lean[i, k] ** 2
                pull -= lean[i, k] * along[s, k]
            precision = max(precision, 1e-3)
            # One slice of the truncated normal, which needs no quantile function.
            offset = pull / precision
            reach = math.sqrt(offset**2 + 2 * rng.standard_exponential() / precision)
            left = max(-offset - reach, low[s, i] - scores[s, i])
            right = min(-offset + reach, high[s, i] - scores[s, i])
            change = left + (right - left) * rng.random()
            scores[s, i] += change
            for a in range(starts[i], starts[i + 1]):
                white[s, rows[a]] += entries[a] * change
            for k in range(lean.shape[1]):
                along[s, k] += lean[i, k] * change
    return scores
