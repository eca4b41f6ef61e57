"""``replace_prior``: check the two priors, and add their ratio to the model."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.prior_ratio import prior_ratio, prior_ratio_name
from pymc_twostage.graph.terms import stage_one_variables
from pymc_twostage.melding.propriety import bound_by_site, bound_jointly, name_sites
from pymc_twostage.names import with_model_labels
from pymc_twostage.stage_one.draws.kinds import Kind
from pymc_twostage.stage_one.options import MOST_DENSE
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.variable import StageOneRV
from pymc_twostage.variable.context import model_in_context

#: A published summary has no sampling noise, but is rounded about as finely as this many draws.
_SUMMARY_DRAWS = 10_000


def replace_prior(
    zeta: TensorVariable, new: TensorVariable, *, old: TensorVariable | None = None
) -> TensorVariable:
    """Replace the prior that stage one gave the exposures.

    The posterior is multiplied by ``new(zeta) / old(zeta)``. Use it when the outcome model has a
    covariate that predicts the exposure and that stage one never saw, when the exposure is a
    measured value with a standard error, or when the draws are themselves the outcome.

    Parameters
    ----------
    zeta : TensorVariable
        A :class:`StageOneDraws` variable of the model in context.
    new : TensorVariable
        The prior to use, made with ``.dist()``. It may depend on the model's parameters.
    old : TensorVariable, optional
        The prior that stage one used, made with ``.dist()`` from plain numbers. Leave it out if
        that prior was flat, as for a measured value. One that joins units must be normal.

    Returns
    -------
    TensorVariable
        The ``pm.Potential`` that holds the log of the ratio, named ``<zeta>_prior_ratio``.

    Raises
    ------
    ValueError
        If stage one is wider than ``old`` by more than chance explains, since the posterior would
        be improper. The message names the units.

    Warns
    -----
    UserWarning
        If it is wider only by chance or in its far tails. The ratio is then kept from growing
        beyond the draws of the units named. A shared scale, whose tails are heavier than any
        prior's, is dropped from the density of ``zeta``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.normal(size=100)
    >>> measured, y = rng.normal(truth, 0.5), rng.normal(2 * truth)
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws.from_summary("zeta", measured, 0.5)
    ...     population = pm.Normal.dist(pm.Normal("centre"), pm.HalfNormal("spread", 2))
    ...     _ = ts.replace_prior(zeta, population)
    ...     _ = pm.Normal("y", pm.Normal("slope", 0, 10) * zeta, 1.0, observed=y)
    """
    model = model_in_context("replace_prior")
    if not any(zeta is rv for rv in stage_one_variables(model)):
        raise TypeError(
            "The first argument must be a StageOneDraws variable of this model: the variable "
            "itself, not its draws, a part of it or an expression."
        )
    if prior_ratio(model, zeta) is not None:
        raise ValueError(f"The prior of {zeta.name!r} has already been replaced.")
    partial = zeta.owner.op.stage_one
    _check_units(with_model_labels(partial, model, zeta.name))
    _check_prior(new, "new", zeta, model)
    log_ratio = pm.logp(new, zeta, warn_rvs=False)
    if old is not None:
        _check_prior(old, "old", zeta, model)
        log_old = _old_log_density(old, zeta, model)
        if log_old.ndim != log_ratio.ndim:
            log_ratio, log_old = log_ratio.sum(), log_old.sum()
        # Stage one says nothing of values that its prior ruled out.
        log_ratio = log_ratio - pt.switch(pt.isinf(log_old), np.inf, log_old)
    return pm.Potential(prior_ratio_name(zeta), log_ratio)


def _check_units(partial: PartialPosterior) -> None:
    copies = np.flatnonzero(np.bincount(partial.site[partial.site >= 0]) > 1)
    if len(copies):
        raise ValueError(
            f"Other units have the very same draws as {name_sites(partial, copies)}, so the prior "
            "of one quantity would be replaced several times. Give each quantity one column, and "
            "repeat it with an index: zeta[area]."
        )


def _check_prior(prior: Any, what: str, zeta: TensorVariable, model: pm.Model) -> None:
    """Refuse what is not a distribution for ``zeta`` given the model's other variables."""
    example = f"such as {what}=pm.Normal.dist(0, 1)"
    if not isinstance(prior, TensorVariable) or prior in model.named_vars.values():
        raise TypeError(f"`{what}` must be a distribution made with .dist(), {example}.")
    sources = set(ancestors([prior], blockers=model.basic_RVs))
    named = [v.name for v in (*model.basic_RVs, *model.data_vars) if v in sources]
    if what == "old" and named:
        raise ValueError(
            f"`old` depends on {named[0]!r}, but stage one's prior is as fixed as its draws. Build "
            "it from plain numbers or arrays."
        )
    if zeta in ancestors([prior]):
        raise ValueError(f"`new` is the prior of {zeta.name!r}, so it cannot depend on it.")

    shape, own = zeta.type.shape, Fixed({}).shape(prior)
    fits = len(own) <= len(shape) and all(
        a in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
    )
    if not fits:
        raise ValueError(
            f"`{what}` has shape {own}, but {zeta.name!r} has shape {shape}. Give its parameters "
            "one value, or one for each unit."
        )
    if not prior.dtype.startswith("float") and (zeta.owner.op.stage_one.draws.values % 1).any():
        raise ValueError(f"`{what}` is discrete, but the draws of {zeta.name!r} are not integers.")
    try:
        log_density = pm.logp(prior, zeta, warn_rvs=False)
    except NotImplementedError:
        raise TypeError(f"`{what}` has no density. Give a distribution, {example}.") from None
    inputs = ancestors([log_density], blockers=model.basic_RVs)
    if any(isinstance(v, SharedVariable) and isinstance(v.type, RandomType) for v in inputs):
        raise ValueError(
            f"A parameter of `{what}` is itself a .dist(). Give `new` named variables of the "
            "model, such as pm.Normal('centre'), and `old` plain numbers."
        )


def _numerical(flat: TensorVariable, graph: TensorVariable) -> Callable[[np.ndarray], np.ndarray]:
    # It runs too few times to repay a compilation.
    mode = pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile")
    options = {"on_unused_input": "ignore", "allow_input_downcast": True}
    return pytensor.function([flat], graph.ravel(), mode=mode, **options)


def _old_log_density(old: TensorVariable, zeta: TensorVariable, model: pm.Model) -> TensorVariable:
    """Return the log density to subtract, repaired where the ratio would have no bound."""
    partial = with_model_labels(zeta.owner.op.stage_one, model, zeta.name)
    flat = pt.tensor(dtype="int64" if partial.whole else "float64", shape=(len(partial.site),))
    graph = pm.logp(old, flat.reshape(partial.draws.shape))
    log_prior = _numerical(flat, graph)
    by_element = _acts_by_element(log_prior, partial)
    _check_support(log_prior, partial, by_element)
    terms = [log_prior(row) for row in _unlike_rows(partial)]
    flat_prior = all(np.array_equal(terms[0], other) for other in terms[1:])
    # Discrete draws stay among the values that were drawn, where the ratio is bounded.
    discrete = partial.kinds is not None and (partial.kinds[partial.varies] >= Kind.COUNT).all()
    if partial.density is None or discrete or flat_prior:
        return pm.logp(old, zeta)
    if not partial.smooth:
        raise ValueError(
            f"`old` cannot be divided out of {zeta.name!r}, since {partial.why_not_smooth}: there "
            "is no telling whether the posterior would be proper. Give continuous and discrete "
            "columns a variable each, and constrained ones on a free scale, such as log-ratios."
        )

    scaled = math.isfinite(partial.density.dependence.nu)
    normal = _without_shared_scale(zeta.owner.op.stage_one) if scaled else zeta.owner.op.stage_one
    partial = with_model_labels(normal, model, zeta.name)
    # Half the draws, since those of a Markov chain are worth fewer than their number.
    count = _SUMMARY_DRAWS if partial.from_summary else partial.draws.effective / 2
    if by_element:
        held, sites = _hold_by_site(zeta, partial, log_prior, count)
    else:
        held, sites = _hold_jointly(zeta, partial, _precision(flat, graph, partial), count)

    if scaled:
        op = StageOneRV.build(normal, zeta.owner.op.auto_step).owner.op
        zeta.owner.op, model.rvs_to_transforms[zeta] = op, op.value_transform
        warnings.warn(
            f"The density of {zeta.name!r} had a shared scale, whose heavy tails would make the "
            f"posterior improper for all {len(partial.first_element):,} units once `old` is "
            "divided out. It has been fitted again without one.",
            stacklevel=3,
        )
    if len(sites):
        warnings.warn(
            f"The density of {zeta.name!r} reaches farther than `old` for "
            f"{name_sites(partial, sites)}, as it can by chance where stage one learnt little. The "
            "posterior would be improper, so the ratio is kept from growing beyond their draws. "
            "That does no harm unless `new` is much wider than `old`. More draws, and any lower "
            "and upper bounds, make it rarer.",
            stacklevel=3,
        )
    return pm.logp(old, held)


def _unlike_rows(partial: PartialPosterior) -> np.ndarray:
    """Return the first draw, the one farthest from it, and a few more. Rows may be repeated."""
    draws = partial.draws.flat
    some = draws[:: len(draws) // 20 + 1]
    return np.vstack([some[0], some[np.abs(some - some[0]).sum(axis=1).argmax()], some[1:4]])


def _acts_by_element(
    log_prior: Callable[[np.ndarray], np.ndarray], partial: PartialPosterior
) -> bool:
    """Say whether the log prior has a term for each element, which no other element moves."""
    first, second = _unlike_rows(partial)[:2]
    terms = log_prior(first), log_prior(second)
    if terms[0].shape != first.shape:
        return False
    picks = np.random.default_rng(0).random((4, len(first))) < 0.5
    return all(
        np.allclose(log_prior(np.choose(pick, (second, first))), np.where(pick, *terms))
        for pick in picks
    )


def _check_support(
    log_prior: Callable[[np.ndarray], np.ndarray], partial: PartialPosterior, by_element: bool
) -> None:
    draws = partial.draws.flat
    for row in (draws.min(axis=0), draws.max(axis=0)) if by_element else draws[:20]:
        if not (possible := np.isfinite(log_prior(row))).all():
            first = int(possible.argmin())
            which = f"{partial.draws.name(first)} ({row[first]:g})" if by_element else "the units"
            raise ValueError(
                f"`old` has no finite density at a draw of {which}, so it is not the prior that "
                "stage one used. Correct it, or give the variable its lower and upper bounds."
            )


def _without_shared_scale(partial: PartialPosterior) -> PartialPosterior:
    density = partial.density
    assert density is not None and density.shape is not None
    normal = replace(
        density,
        dependence=replace(density.dependence, nu=math.inf),
        shape=replace(density.shape, nu=math.inf),
    )
    return replace(partial, density=normal).refit(np.arange(len(partial.draws.values)))


def _hold_by_site(
    zeta: TensorVariable,
    partial: PartialPosterior,
    log_prior: Callable[[np.ndarray], np.ndarray],
    count: float,
) -> tuple[TensorVariable, np.ndarray]:
    box = bound_by_site(
        partial, lambda sites: log_prior(partial.expand(sites))[partial.first_element], count
    )
    if not len(box.sites):
        return zeta, box.sites
    low, high = (partial.expand(edge).reshape(partial.draws.shape) for edge in (box.low, box.high))
    return pt.clip(zeta, low, high), box.sites


def _hold_jointly(
    zeta: TensorVariable, partial: PartialPosterior, precision: np.ndarray, count: float
) -> tuple[TensorVariable, np.ndarray]:
    assert partial.density is not None
    slabs = bound_jointly(partial, precision, count)
    if not len(slabs.edges):
        return zeta, slabs.sites
    elements, sites = zeta.ravel(), partial.first_element
    along = pt.dot(slabs.weights, elements[sites] - partial.density.marginals.loc)
    beyond = pt.dot(along - pt.clip(along, -slabs.edges, slabs.edges), slabs.changes)
    return pt.inc_subtensor(elements[sites], -beyond).reshape(partial.draws.shape), slabs.sites


def _precision(
    flat: TensorVariable, log_prior: TensorVariable, partial: PartialPosterior
) -> np.ndarray:
    """Return the sites' precision under a prior that joins them, which must be normal."""
    assert partial.density is not None
    marginals, size = partial.density.marginals, len(partial.first_element)
    if not marginals.linear or size > MOST_DENSE:
        raise ValueError(
            f"An `old` that joins units can be divided out only for up to {MOST_DENSE:,} units "
            "with normal marginals and no bounds. Use marginals='normal', on a scale where the "
            "draws are close to normal."
        )
    gradient = _numerical(flat, pytensor.grad(log_prior.sum(), flat)[partial.first_element])
    centre = gradient(partial.expand(marginals.loc))
    steps = marginals.loc + np.diag(marginals.scale)
    precision = (centre - [gradient(row) for row in partial.expand(steps)]) / marginals.scale[
        :, None
    ]
    step = 3 * (partial.site_draws[0] - marginals.loc)
    change = centre - gradient(partial.expand(marginals.loc + step))
    if not np.linalg.norm(precision @ step - change) <= 1e-4 * np.linalg.norm(change):
        raise ValueError(
            "`old` joins units and is not normal, so there is no telling whether the posterior "
            "would be proper. Give the nearest pm.MvNormal.dist."
        )
    return (precision + precision.T) / 2
