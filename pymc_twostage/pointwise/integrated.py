"""``log_likelihood``: each unit's likelihood, averaged over what its exposure could have been."""

import logging
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_twostage import _compat
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.prior_ratio import prior_ratio
from pymc_twostage.graph.terms import stage_one_variables
from pymc_twostage.pointwise import cubature, quadrature
from pymc_twostage.pointwise.conditional import UnitConditional, own_groups
from pymc_twostage.pointwise.error_copy import ConditionalCopy
from pymc_twostage.pointwise.units import UnitLikelihood, outcomes_of
from pymc_twostage.posterior import Posterior, check_data, imputed
from pymc_twostage.stage_one.estimation.progress import Progress
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.steps.methods import NO_FEEDBACK, WHOLE_ROWS, density_used, method_of

_log = logging.getLogger("pymc.twostage")

#: Draws times units that are integrated together.
_CHUNK = 5000
#: Degrees of freedom from which a Student-t needs no nodes far out in its tails.
_NEARLY_NORMAL = 40
#: Why a method's fit cannot be scored. Of the reasons that apply, the last is given.
_REFUSED = {
    **dict.fromkeys(
        WHOLE_ROWS, "moves whole rows of draws, so the other units fix each unit's exposure"
    ),
    **dict.fromkeys(
        NO_FEEDBACK,
        "gives the exposures no feedback from the outcomes, so it is no Bayesian posterior",
    ),
    "plug_in": "fixes the exposures, so there is nothing to integrate out",
}


def log_likelihood(idata: _compat.Results, model: pm.Model | None = None) -> _compat.Results:
    """Add a log likelihood for ``az.loo``, with each unit's own exposure integrated out.

    ``pm.compute_log_likelihood`` conditions on each unit's fitted exposure, which has adapted to
    that unit's outcome. With a strong effect, its Pareto k values are then useless. Here a unit's
    term is the density of all its rows and outcomes given the parameters and the *other* units'
    exposures, so ``az.loo`` estimates leave-one-unit-out prediction.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit, with the exposures in its posterior. Any ``log_likelihood`` group is replaced.
    model : Model, optional
        The fitted model. By default, the one in context.

    Returns
    -------
    InferenceData or DataTree
        ``idata`` itself. The group's variable is named after the outcome, or after several joined
        by ``_``, and has a term for each unit with an observed row.

    Raises
    ------
    ValueError
        For a likelihood that couples units, a cut, partial or plug-in fit, a posterior without
        the exposures, data that have changed since the fit, or exposures that enter a Potential or
        an unobserved parent of the data.

    Notes
    -----
    After :func:`replace_prior`, the exposure is integrated under its new prior, which must treat
    the units as independent given the parameters.

    A unit's own part of the copy in a :func:`Discrepancy` is integrated out with its exposure,
    which takes several times as long. The smooth field and any unit-level random effects are not.
    Nor is a second stage-one variable in the same outcome: the one with more units, or else the
    first, defines the units.

    Examples
    --------
    >>> import arviz as az
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> draws = rng.normal(size=50) + rng.normal(0, 0.5, size=(200, 50))
    >>> y = 4 * draws[0] + rng.normal(size=50)
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", draws[1:])
    ...     _ = pm.Normal("y", pm.Normal("slope", 0, 10) * zeta, 1.0, observed=y)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    ...     loo = az.loo(ts.log_likelihood(idata))
    """
    model = pm.modelcontext(model)
    posterior = Posterior(idata, model)
    variables = stage_one_variables(model)
    methods = {rv: posterior.method or method_of(idata, rv.name) for rv in variables}
    for method in (posterior.method, *methods.values()):
        if method in _REFUSED:
            raise ValueError(
                f"This is a {method!r} fit, which {_REFUSED[method]}. Score a fit by AISStep or "
                "IISStep instead."
            )
    check_data(idata, model)
    terms = {}
    wholes = {part: whole for whole, (part, _) in imputed(model).items()}
    for zeta, outcomes in _scored(model, variables).items():
        partial = density_used(zeta.owner.op.stage_one, methods[zeta])
        exposures = posterior.values(zeta).reshape(posterior.size, -1).astype(np.float64)
        ratio = [term for term in [prior_ratio(model, zeta)] if term is not None]
        likelihood = UnitLikelihood(model, zeta, outcomes + ratio, posterior)
        by_draws = methods[zeta] == "iis" or partial.suits_iis
        if not by_draws and partial.nearly_continuous:
            warnings.warn(
                f"The log likelihood integrates {zeta.name!r} out as if it were continuous, though "
                f"{partial.why_not_smooth}. Confirm this with kind='continuous' in the fit.",
                stacklevel=2,
            )
            partial = partial.as_continuous()
        if not (by_draws or partial.smooth):
            raise ValueError(
                f"One unit of {zeta.name!r} cannot be integrated out given the others, since "
                f"{partial.why_not_smooth} and the fit rests on their joint density. Use "
                "pm.compute_log_likelihood, and check its Pareto k values."
            )
        integrate = _over_draws if by_draws else _over_density
        copy = (
            None if by_draws else _copy_of(model, zeta, partial, likelihood, posterior, exposures)
        )
        values = (
            _over_density(partial, likelihood, exposures, copy)
            if copy
            else integrate(partial, likelihood, exposures)
        )
        if ratio:  # Stage one times the ratio is a unit's density only once it is normalised.
            alone = UnitLikelihood(model, zeta, ratio, posterior)
            alone.observed = likelihood.observed
            values -= integrate(partial, alone, exposures)
        name = "_".join(wholes.get(outcome, outcome).name for outcome in outcomes)
        terms[name] = _labelled(values, likelihood.observed, model, zeta, posterior)
    _compat.set_group(idata, "log_likelihood", xr.Dataset(terms))
    return idata


def _scored(model: pm.Model, variables: list[Variable]) -> dict[Variable, list[Variable]]:
    """Return the variables to integrate out, each with its outcomes."""
    scored: dict[Variable, list[Variable]] = {}
    with_units = [rv for rv in variables if rv.type.shape[:1] > (1,)]
    for zeta in sorted(with_units, key=lambda rv: -rv.type.shape[0]):
        outcomes = outcomes_of(model, zeta)
        if any(outcome in taken for taken in scored.values() for outcome in outcomes):
            _log.info("%s shares an outcome, so it keeps its fitted values", zeta.name)
        elif outcomes:
            scored[zeta] = outcomes
    if not scored:
        raise ValueError(
            "No observed variable depends on a StageOneDraws variable with several units, so "
            "there is nothing to integrate out. Use pm.compute_log_likelihood."
        )
    used = {outcome for outcomes in scored.values() for outcome in outcomes}
    if others := [rv.name for rv in model.observed_RVs if rv not in used]:
        _log.warning("The log likelihood leaves out %s, with no unit's exposure in it", others)
    return scored


def _copy_of(
    model: pm.Model,
    zeta: Variable,
    partial: PartialPosterior,
    likelihood: UnitLikelihood,
    posterior: Posterior,
    exposures: np.ndarray,
) -> ConditionalCopy | None:
    """Return the copy in a variable's ``Discrepancy``, if it can be integrated out unit by unit."""
    for parts in discrepancies(model):
        if parts.exposure == zeta.name:
            white = parts.whites[0]
            copy = ConditionalCopy(
                partial, likelihood.observed, white.name, posterior.values(white)
            )
            if copy.acts_by_unit(likelihood, exposures):
                return copy
            _log.info("%s joins units, so it keeps its fitted values", parts.term.name)
    return None


def _chunks(count: int, units: int) -> Iterator[np.ndarray]:
    progress, size = Progress("Integrating out the exposures"), max(_CHUNK // units, 1)
    for start in range(0, count, size):
        progress(f"draw {start} of {count}")
        yield np.arange(start, min(start + size, count))


def _over_draws(
    partial: PartialPosterior, likelihood: UnitLikelihood, exposures: np.ndarray
) -> np.ndarray:
    """Average each unit's likelihood over its own stored draws, taking each distinct one once."""
    units = len(likelihood.observed)
    moves = (
        np.append(own_groups(partial, partial.block, likelihood.observed), -1)[partial.moved_by]
        >= 0
    )
    draws = (partial.draws.flat * moves).reshape(len(partial.draws.values), units, -1)
    distinct = [np.unique(draws[:, unit], axis=0, return_inverse=True) for unit in range(units)]
    levels = max(len(rows) for rows, _ in distinct)
    values, log_shares = np.empty((levels, *draws.shape[1:])), np.full((levels, units), -np.inf)
    for unit, (rows, level) in enumerate(distinct):
        values[:, unit] = np.resize(rows, (levels, rows.shape[1]))
        log_shares[: len(rows), unit] = np.log(
            np.bincount(level.ravel(), partial.draws.probabilities)
        )

    result = np.empty((len(exposures), units))
    for chunk in _chunks(len(exposures), units):
        for draw in chunk:
            tried = np.where(moves, values.reshape(levels, -1), exposures[draw])
            terms = likelihood(np.full(levels, draw), tried) + log_shares
            peak = np.nan_to_num(terms.max(axis=0), neginf=0.0)
            result[draw] = peak + np.log(np.exp(terms - peak).sum(axis=0))
    return result


def _over_density(
    partial: PartialPosterior,
    likelihood: UnitLikelihood,
    exposures: np.ndarray,
    copy: ConditionalCopy | None = None,
) -> np.ndarray:
    """Integrate each unit's likelihood under its conditional density, and that of any copy."""
    conditional, rng = UnitConditional(partial, likelihood.observed), np.random.default_rng(0)
    result = np.empty((len(exposures), len(likelihood.observed)))
    rough = np.zeros(result.shape, bool)
    for chunk in _chunks(*result.shape):
        fitted = likelihood(chunk, exposures[chunk])
        if not np.isfinite(fitted).all():
            raise ValueError(
                "The outcomes are impossible under some posterior draws. Use the model and the "
                "data that were fitted."
            )

        def integrand(
            rows: np.ndarray, points: np.ndarray, draws: np.ndarray = chunk
        ) -> np.ndarray:
            own, copied = np.split(np.atleast_3d(points), [conditional.width], axis=-1)
            whites = copy.moved(rows, copied) if copy else None
            terms = likelihood(draws[rows], conditional.exposures(rows, own), whites)
            terms += conditional.log_density(own)
            return terms + copy.conditional.log_density(copied) if copy else terms

        start = conditional.given(exposures[chunk])
        if copy:
            start = np.concatenate([start, copy.given(chunk)], axis=-1)
        if start.shape[-1] == 1:
            heavy = conditional.df is not None and bool(conditional.df.min() < _NEARLY_NORMAL)
            found, settled = quadrature.integrate(integrand, start[..., 0], heavy)
        else:
            found, settled = cubature.integrate(integrand, start, rng)
        known = conditional.sizes == 0
        result[chunk], rough[chunk] = np.where(known, fitted, found), ~(known | settled)
    if (share := rough.mean(axis=0)).max() > 0.01:
        element = int(share.argmax()) * (len(partial.site) // len(share))
        warnings.warn(
            f"The integral did not settle for {(share > 0.01).sum()} units, worst of all for "
            f"{partial.draws.name(element)} ({share.max():.0%} of the draws). Their likelihood is "
            "too ragged in the exposures, so check their scores by refitting without them.",
            stacklevel=3,
        )
    return result


def _labelled(
    values: np.ndarray, observed: np.ndarray, model: pm.Model, zeta: Variable, posterior: Posterior
) -> xr.DataArray:
    dim = (model.named_vars_to_dims.get(zeta.name) or [None])[0] or f"{zeta.name}_dim_0"
    labels = model.coords.get(dim) or zeta.owner.op.stage_one.draws.labels[0]
    index = pd.Index(range(len(observed)) if labels is None else labels, tupleize_cols=False)
    coords = posterior.coords | {dim: index.to_numpy()[observed]}
    return xr.DataArray(values[:, observed].reshape(*posterior.shape, -1), coords, list(coords))
