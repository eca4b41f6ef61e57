"""Fit a density to continuous sites: choose the recipes, then fit them to all the draws."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_twostage.stage_one.copula import CopulaDensity
from pymc_twostage.stage_one.dependence.estimators import (
    SEARCHED,
    Geography,
    Scores,
    Structure,
    given_dependence,
)
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.estimation.calibration import narrow, narrowing_needed, spread_target
from pymc_twostage.stage_one.estimation.contrast import effect_weights, held_out_ratio, widen
from pymc_twostage.stage_one.estimation.folds import FOLDS, Folds, SiteDraws
from pymc_twostage.stage_one.estimation.selection import Search, Trial
from pymc_twostage.stage_one.marginals.estimators import Shape, candidate_shapes, fit_marginals

#: With fewer distinct draws nothing can be held out, and the plainest recipes are used.
FEWEST_TO_SELECT = 10
#: The numbers that the folds may use in choosing recipes, and in calibrating the winner.
CHOOSING_WORK, _CALIBRATING_WORK = 1_400_000, 3_000_000
#: Recipes for a long panel are chosen on a run of its steps with about this many sites, and with
#: more steps than factors could stand in for.
_WINDOW_SITES, _WINDOW_STEPS = 7_500, 120
#: In a longer panel no neighbours are searched for, as that takes time in the square of the sites.
_MOST_SEARCHED = 60_000

LogProgress = Callable[[str], None]


def estimate(
    draws: SiteDraws, marginals: str, dependence: str | np.ndarray, report: LogProgress
) -> CopulaDensity:
    """Search within what the user's options allow, and fit the winner to all the draws."""
    name = dependence if isinstance(dependence, str) else "matrix"
    plain = Shape(pooled=marginals == "auto" and name != "sample")
    if draws.distinct < FEWEST_TO_SELECT:
        shape = candidate_shapes(marginals, plain)[0]
        return _fit_given(draws, shape, "independent" if name in SEARCHED else dependence)
    search = Search(window(draws), CHOOSING_WORK, report)
    if name not in SEARCHED:
        return _fit_given(draws, search.rank_shapes(marginals, plain)[0], dependence)
    scaled = draws.scalable and draws.size > 1 and (name == "auto" or marginals != "normal")
    best = search.best(marginals, name, plain, scaled)
    if search.draws is not draws or FOLDS * draws.values.size > CHOOSING_WORK:
        search = Search(draws, _CALIBRATING_WORK, report)
        best = search.score(best.shape, best.structure, scaled)
    return fit_trial(draws, best, search.folds)


def repeat(
    draws: SiteDraws, chosen: CopulaDensity, dependence: str | np.ndarray, report: LogProgress
) -> CopulaDensity:
    """Fit the recipes of an earlier choice, as far as these draws support them."""
    assert chosen.shape is not None
    if chosen.structure is None:
        return _fit_given(draws, chosen.shape, dependence)
    search = Search(draws, _CALIBRATING_WORK, report)
    factors, count = search.most_supported()
    structure = replace(
        chosen.structure,
        factors=min(chosen.structure.factors, factors),
        neighbours=min(chosen.structure.neighbours, count),
    )
    trial = search.score(chosen.shape, structure, math.isfinite(chosen.dependence.nu))
    return fit_trial(draws, trial, search.folds)


def window(draws: SiteDraws) -> SiteDraws:
    """Return the sites on which to choose recipes: all, or a run of a long panel's steps."""
    time, locations = draws.geography.time, draws.geography.locations
    if time is None or time.grid.shape[1] == 1:
        return draws
    steps = max(_WINDOW_STEPS, _WINDOW_SITES // time.grid.shape[1])
    if len(time.grid) < 1.5 * steps:
        return draws
    sites, part = time.window(steps)
    geography = Geography(None if locations is None else locations[sites], part)
    if draws.size > _MOST_SEARCHED:
        geography.rules = ["order"]
    return draws.take(sites, geography)


def calibrated(trial: Trial, training: Scores, amount: float | None) -> tuple[Dependence, float]:
    """Return a trial's dependence for some scores, narrowed by an amount that is given or found."""
    dependence = trial.calibration.apply(training.fit(trial.structure))
    target = spread_target(training.variances, training.count, dependence.nu)
    amount = narrowing_needed(dependence, target) if amount is None else amount
    return narrow(dependence, target, amount), amount


def fit_trial(draws: SiteDraws, trial: Trial, folds: Folds) -> CopulaDensity:
    """Fit a calibrated pair of recipes to all the draws."""
    shortfalls = _shortfalls(draws, trial, folds)
    folds.release()
    marginals, scores = draws.scores(trial.shape, None, {})
    dependence, name = calibrated(trial, scores, None)[0], trial.structure.describe()
    if math.isfinite(dependence.nu):
        name += f", with a shared scale (nu = {dependence.nu:.3g})"
    for own, ratio in shortfalls:
        dependence = widen(dependence, effect_weights(marginals, dependence, own), ratio)
    if shortfalls:
        name += ", widened for its own error"
    description = f"marginals: {trial.shape.describe()}; dependence: {name}"
    return CopulaDensity(marginals, dependence, description, trial.shape, trial.structure)


def _shortfalls(draws: SiteDraws, trial: Trial, folds: Folds) -> list[tuple[np.ndarray, float]]:
    """Return the components whose effect's contrast needs widening, each with its ratio."""
    if trial.structure == Structure():
        return []
    folds.prepare(trial.shape)
    fits, amount = [], None
    for marginals, training, test in folds.parts:
        dependence, amount = calibrated(trial, training, amount)
        fits.append((marginals, dependence, test))
    components = (draws.component == k for k in np.unique(draws.component))
    # Draws that were free to have a shared scale and chose none have light tails.
    light_tails = draws.scalable and math.isinf(trial.calibration.nu)
    ratios = ((own, held_out_ratio(fits, own, folds.weights, light_tails)) for own in components)
    return [(own, ratio) for own, ratio in ratios if ratio > 1]


def _fit_given(draws: SiteDraws, shape: Shape, given: str | np.ndarray) -> CopulaDensity:
    """Fit marginals, under a dependence that needs no choosing."""
    marginals = fit_marginals(draws.values, draws.weights, draws.lower, draws.upper, shape)
    dependence, name = given_dependence(given, marginals.inverse(draws.values), draws.weights)
    description = f"marginals: {shape.describe()}; dependence: {name}"
    return CopulaDensity(marginals, dependence, description, shape)
