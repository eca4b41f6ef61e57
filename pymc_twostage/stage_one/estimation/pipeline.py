"""The way from checked draws to a density: their kinds, their constraint, their sites, the fit."""

import math
import warnings
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from pymc_twostage.stage_one.constraints.detection import find_constraint, with_rounding
from pymc_twostage.stage_one.constraints.forms import Constraint, Sorted
from pymc_twostage.stage_one.copula import CopulaDensity
from pymc_twostage.stage_one.dependence.estimators import Geography
from pymc_twostage.stage_one.dependence.time_axis import TimeAxis
from pymc_twostage.stage_one.draws import sites
from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.kinds import Kind, guess_kinds, implied_bounds, is_whole
from pymc_twostage.stage_one.draws.rounding import looks_rounded
from pymc_twostage.stage_one.estimation import agreement
from pymc_twostage.stage_one.estimation.continuous import FEWEST_TO_SELECT, estimate, repeat
from pymc_twostage.stage_one.estimation.discrete import estimate_tied
from pymc_twostage.stage_one.estimation.folds import SiteDraws, distinct_count
from pymc_twostage.stage_one.estimation.progress import Progress
from pymc_twostage.stage_one.options import Options

_TASK = "Fitting the stage-one density"
#: A form of a constraint serves if the elements' sds are right to within this, on the log scale.
_SPREAD_ERROR = 0.06


def fit_draws(
    draws: Draws, options: Options
) -> tuple[np.ndarray, CopulaDensity | None, Constraint | None, np.ndarray | None]:
    """Return each element's site, the density, the constraint and the elements' kinds."""
    flat = draws.flat
    if not (varies := np.ptp(flat, axis=0) > 0).any():
        return np.full(len(varies), -1), None, None, None
    kinds = guess_kinds(flat, options.kind, options.lower, options.upper)
    whole = bool((kinds[varies] >= Kind.COUNT).all() and is_whole(flat).all())
    bounds = implied_bounds(flat, kinds, options.lower, options.upper, (1, *draws.shape)[-1])
    bounded = replace(options, lower=bounds[0], upper=bounds[1])
    unordered = (kinds == Kind.CATEGORICAL).any() and options.constraint == "auto"
    forms = [] if unordered and flat.max() > 1 else find_constraint(draws, options, whole)
    forms = with_rounding(draws, options, forms) if whole else forms
    # One thread: the choice must not depend on the machine's core count.
    with threadpool_limits(1):
        for constraint in [*forms, None]:
            site, density = _fit_free_values(draws, bounded, kinds, constraint)
            if constraint is None or constraint is forms[-1]:
                break
            if _keeps_spread(draws, constraint, site, density):
                break
    return site, density, constraint, None if (kinds == Kind.CONTINUOUS).all() else kinds


def refit_draws(
    draws: Draws, options: Options, site: np.ndarray, chosen: CopulaDensity
) -> CopulaDensity:
    """Fit the recipes of an earlier, smooth density to other rows."""
    own = _site_options(options, site)
    kinds = np.full(len(own.lower), Kind.CONTINUOUS)
    values = _site_draws(draws, draws.flat, own, sites.first_elements(site), kinds)
    _check_enough(values.distinct, values.size, own)
    with threadpool_limits(1):
        return repeat(values, chosen, own.dependence, Progress(_TASK))


def _fit_free_values(
    draws: Draws, options: Options, kinds: np.ndarray, constraint: Constraint | None
) -> tuple[np.ndarray, CopulaDensity]:
    free = draws.flat
    if constraint is not None and not constraint.natural:
        if isinstance(options.dependence, np.ndarray):
            raise ValueError(
                f"The draws are {constraint.description}, and a correlation matrix of the units "
                "cannot be kept together with that. Leave it out, or pass constraint='none'."
            )
        free = constraint.release_draws(free)
        lower, upper = constraint.free_bounds(options.lower, options.upper)
        options = replace(options, lower=lower, upper=upper)
        declared = np.full(len(kinds), Kind.ORDINAL) if constraint.whole else options.kind
        kinds = guess_kinds(free, declared, lower, upper)
    site = sites.find_sites(free, tied=kinds > Kind.CONTINUOUS)
    elements, fitted_as, is_sorted = (
        sites.first_elements(site),
        kinds,
        isinstance(constraint, Sorted),
    )
    if constraint is not None and constraint.lattice:
        step = constraint.lattice[1]
        options = replace(options, lower=options.lower - step / 2, upper=options.upper + step / 2)
        # An order pins down the other elements. Elsewhere they keep the steps of their own values.
        fitted_as = np.where(looks_rounded(free, step) | is_sorted, Kind.CONTINUOUS, kinds)
    own, kinds, fitted_as = _site_options(options, site), kinds[elements], fitted_as[elements]
    if (fitted_as == Kind.CONTINUOUS).all():
        values = _site_draws(draws, free, own, elements, fitted_as)
        _check_enough(values.distinct, values.size, own)
        # Sorting hides a rough row, so an outcome would drive a shared scale far too high.
        values = replace(values, scalable=not is_sorted)
        density = estimate(values, own.marginals, own.dependence, Progress(_TASK))
    else:

        def take(some: np.ndarray) -> SiteDraws:
            return _site_draws(draws, free, own.take(some), elements[some], fitted_as[some])

        first = sites.copied_rows(free[:, elements], fitted_as > Kind.CONTINUOUS)
        _check_enough(distinct_count(first, draws.weights), len(elements), own)
        density = estimate_tied(take, fitted_as, own.marginals, own.dependence, Progress(_TASK))
    searched = isinstance(own.dependence, str) and own.dependence != "independent"
    if searched and (kinds >= Kind.COUNT).any():
        agreement.warn_of_lost_dependence(free[:, elements], draws.weights, kinds, density)
    return site, density


def _site_options(options: Options, site: np.ndarray) -> Options:
    """Return the options of the sites. Identical elements keep each other's bounds."""
    own, varies = options.take(sites.first_elements(site)), site >= 0
    np.maximum.at(own.lower, site[varies], options.lower[varies])
    np.minimum.at(own.upper, site[varies], options.upper[varies])
    return own


def _site_draws(
    draws: Draws, free: np.ndarray, options: Options, elements: np.ndarray, kinds: np.ndarray
) -> SiteDraws:
    """Return the draws of some sites, given an element of each, ready to be fitted."""
    values, smooth = sites.columns(free, elements), kinds == Kind.CONTINUOUS
    unround = options.marginals != "normal"
    if smooth.all():
        values = sites.smooth_ties(values, options.lower, options.upper, unround=unround)
    elif smooth.any():
        bounds, values = (options.lower[smooth], options.upper[smooth]), values.copy()
        values[:, smooth] = sites.smooth_ties(values[:, smooth], *bounds, unround=unround)
    return SiteDraws(
        values,
        draws.weights,
        options.lower,
        options.upper,
        Geography(options.locations, TimeAxis.find(values, elements, draws.shape)),
        sites.components(elements, draws.shape),
        sites.copied_rows(values, ~smooth),
    )


def _check_enough(distinct: float, size: int, options: Options) -> None:
    count, name = int(distinct), options.dependence if isinstance(options.dependence, str) else ""
    if name == "sample" and count <= size:
        raise ValueError(
            f"dependence='sample' needs more distinct draws than units, but S = {count} and "
            f"n = {size}: the sample covariance has no inverse. Use dependence='auto'."
        )
    if count >= FEWEST_TO_SELECT:
        return
    if name in ("factor", "vecchia") or options.marginals == "flexible":
        raise ValueError(
            f"Too few draws: {count} distinct ones cannot support flexible marginals, factors "
            f"or neighbours, which need {FEWEST_TO_SELECT}. Get more draws, or use 'auto'."
        )
    if name == "auto" and size > 1:
        warnings.warn(
            f"With only {count} distinct draws, dependence between the units cannot be "
            "estimated, so they are taken as independent. Get more draws, pass a correlation "
            "matrix, or confirm with dependence='independent'.",
            stacklevel=6,
        )


def _keeps_spread(
    draws: Draws, constraint: Constraint, site: np.ndarray, density: CopulaDensity
) -> bool:
    """Say whether a density of free values reproduces the spread of the elements themselves.

    Small errors in the gaps of an age model add up, and lose the dates that pin it down.
    """
    count = int(np.clip(4_000_000 // len(site), 200, 4000))
    values = density.marginals.forward(density.dependence.sample(count, np.random.default_rng(0)))
    free = np.where(site < 0, constraint.release(draws.flat[0]), values[0][:, site])
    spread = draws.moments()[1]
    errors = np.log(constraint.apply(free).std(axis=0)[spread > 0] / spread[spread > 0])
    return bool(np.sqrt(np.mean(errors**2)) < _SPREAD_ERROR + 0.5 / math.sqrt(draws.effective))
