"""``StageOneDraws`` and the PyMC operator behind it."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logprob
from pymc.logprob.transform_value import TransformedValue
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_twostage import _compat
from pymc_twostage.stage_one.draws import Draws
from pymc_twostage.stage_one.fit import Fit, select_units
from pymc_twostage.stage_one.fitted import StageOne
from pymc_twostage.stage_one.options import Options
from pymc_twostage.stage_one.summary import fit_summary, parse_summary
from pymc_twostage.variable.forward import warn_if_redrawn
from pymc_twostage.variable.placement import place
from pymc_twostage.variable.symbolic import empirical_log_mass
from pymc_twostage.variable.value import ScoreTransform

_log = logging.getLogger("pymc.twostage")

Dims = str | Sequence[str | None] | None


class StageOneRV(SymbolicRandomVariable):
    """Picks a whole row of the draws; its log density is the one fitted to them."""

    name = "stage_one"
    _print_name = ("StageOneDraws", "\\operatorname{StageOneDraws}")

    stage_one: Fit
    auto_step: bool
    #: None for discrete draws.
    scores: ScoreTransform | None

    @property
    def value_transform(self) -> ScoreTransform | None:
        """The transform to the value variable, or None if the exposures are their own."""
        return None if self.scores is None or self.scores.needless else self.scores

    # Two operators with equal inner graphs still differ in their densities.
    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def update(self, node: Apply) -> dict[Variable, Variable]:
        """Return the generator's update, which PyMC asks for only when it is going to draw."""
        warn_if_redrawn(node.default_output().name)
        return super().update(node)

    @classmethod
    def build(cls, fit: Fit, auto_step: bool, size: Any = None) -> TensorVariable:
        """Return a new random variable."""
        draws = pt.constant(fit.draws.values)
        rng = pytensor.shared(np.random.default_rng())
        size = pt.random.utils.normalize_size_param(size)
        inner_rng, inner_draws = rng.type(), draws.type()
        inner_size = size.type()
        next_rng, row = _compat.random_rows(inner_rng, len(fit.draws.values), size, inner_size)
        core = ",".join(f"n{axis}" for axis in range(len(fit.draws.shape)))
        stacked = f"s,{core}" if core else "s"
        op = cls(
            inputs=[inner_rng, inner_size, inner_draws],
            outputs=[next_rng, inner_draws[row]],
            extended_signature=f"[rng],[size],({stacked})->[rng],({core})",
        )
        op.stage_one, op.auto_step = fit, auto_step
        op.scores = ScoreTransform(fit) if fit.density else None
        return op(rng, size, draws)


@_logprob.register(StageOneRV)
def _stage_one_logp(
    op: StageOneRV, values: Sequence[TensorVariable], *inputs: TensorVariable, **kwargs: Any
) -> TensorVariable:
    (value,), fit, transform = values, op.stage_one, op.scores
    if transform is None:
        batch = tuple(value.shape)[: value.ndim - len(fit.draws.shape)]
        return empirical_log_mass(fit, value.reshape((*batch, len(fit.site))))
    if value.owner and isinstance(value.owner.op, TransformedValue) and not transform.needless:
        # The scores are at hand, so skip the round trip through the exposures.
        scores = value.owner.inputs[1]
        return transform.dependence.log_density(scores) - transform.log_jac_det(scores)
    scores = transform.forward(value)
    logp = transform.dependence.log_density(scores) - transform.log_jac_det(scores)
    if transform.needless:
        return logp
    elements = transform.flatten(value)
    own = elements[..., fit.first_element[np.maximum(fit.site, 0)]]
    possible = pt.eq(elements, pt.switch(fit.site < 0, fit.draws.flat[0], own))
    possible &= (elements >= fit.options.lower) & (elements <= fit.options.upper)
    return pt.switch(possible.all(axis=-1), logp, -np.inf)


@_support_point.register(StageOneRV)
def _stage_one_support_point(
    op: StageOneRV, rv: TensorVariable, rng: Any, size: TensorVariable, draws: TensorVariable
) -> TensorVariable:
    fit = op.stage_one
    point = fit.draws.values[0]
    if fit.density:
        centre = fit.density.marginals.forward(np.zeros(len(fit.first_element)))[0]
        point = fit.expand(centre).reshape(fit.draws.shape)
    held = pytensor.shared(np.array(point), shape=fit.draws.shape)
    return held if rv.ndim == held.ndim else pt.broadcast_to(held, (*size, *fit.draws.shape))


@_change_dist_size.register(StageOneRV)
def _stage_one_resize(
    op: StageOneRV, rv: TensorVariable, new_size: Any, expand: bool
) -> TensorVariable:
    if expand and rv.ndim > op.ndim_supp:
        new_size = (*new_size, *rv.owner.inputs[1])
    return StageOneRV.build(op.stage_one, op.auto_step, new_size)


class StageOneDraws:
    """A PyMC random variable whose prior is another model's posterior, given as draws.

    Its log density is fitted to the draws. Forward sampling returns whole rows of them.

    Parameters
    ----------
    name : str
        The variable's name.
    draws : array, DataFrame, DataArray or StageOne
        ``S`` draws of ``n`` units: an ``S x n`` array (or ``S``, or ``S x n x k``), a DataFrame
        with a column for each unit, or a DataArray, whose ``chain`` and ``draw`` (or ``sample``)
        dims are pooled. A :class:`StageOne` brings its own density and options.
    dims : str or tuple of str, optional
        The model's dims for the units. Labelled draws are matched to their coords by label, and
        may hold more units than the model.
    marginals : {"auto", "normal", "flexible", "kde"}
        How each unit's own distribution is estimated. ``"flexible"`` is a smooth shape, for
        skewed, heavy-tailed or two-humped draws.
    dependence : {"auto", "independent", "factor", "vecchia", "sample"} or matrix
        How the units depend on each other. A covariance or correlation matrix supplies the
        correlations; the spreads still come from the draws.
    locations : array of shape (n, 2), optional
        Coordinates, which help to choose each unit's neighbours.
    lower, upper : float or array, optional
        Bounds that the exposures cannot cross.
    auto_step : bool
        Whether plain ``pm.sample()`` assigns this package's step. Set it to False to leave the
        variable to NUTS, as ``nuts_sampler="nutpie"`` requires.

    Returns
    -------
    TensorVariable

    Notes
    -----
    ``"auto"`` chooses by the likelihood of held-out draws, the same way on every run, and logs
    its choice. What it chooses may change between releases. ``locations``, the bounds and a
    matrix may be labelled; unlabelled ones follow the draws' own order.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> draws = rng.normal(size=50) + rng.normal(0, 0.5, size=(200, 50))
    >>> y = 2 * draws[0] + rng.normal(size=50)
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", draws[1:])
    ...     slope = pm.Normal("slope", 0, 10)
    ...     _ = pm.Normal("y", slope * zeta, 1.0, observed=y)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    """

    def __new__(
        cls,
        name: str,
        draws: Any,
        *,
        dims: Dims = None,
        marginals: str = "auto",
        dependence: Any = "auto",
        locations: Any = None,
        lower: Any = None,
        upper: Any = None,
        auto_step: bool = True,
    ) -> TensorVariable:
        """Fit the density and add the variable to the model in context."""
        model, dims = _context(name, dims)
        if isinstance(draws, StageOne):
            named = [marginals, dependence]
            if any(not isinstance(x, str) or x != "auto" for x in named) or any(
                x is not None for x in (locations, lower, upper)
            ):
                raise ValueError(
                    "A StageOne is already fitted, so marginals, dependence, locations, lower and "
                    "upper cannot change here. Pass them to StageOne instead."
                )
            fit = draws._fit.select(*place(draws._fit.draws, dims, model))
        else:
            parsed = Draws.parse(draws)
            placed = place(parsed, dims, model)
            options = Options.parse(parsed, marginals, dependence, locations, lower, upper)
            parsed, options, _ = select_units(parsed, options, *placed)
            fit = Fit.estimate(parsed, options)
        return register(model, name, fit, dims, auto_step)

    @staticmethod
    def from_summary(
        name: str,
        mean: Any,
        sd: Any,
        *,
        dims: Dims = None,
        lower: Any = None,
        upper: Any = None,
        correlation: Any = None,
    ) -> TensorVariable:
        """Make the variable from a published mean and standard error for each unit.

        Parameters
        ----------
        name : str
            The variable's name.
        mean, sd : array, Series or DataArray
            Each unit's normal distribution. An sd of zero marks a unit measured exactly.
        dims : str or tuple of str, optional
            The model's dims for the units, matched by label when ``mean`` has labels.
        lower, upper : float or array, optional
            Bounds at which the normals are cut off. That moves the mean of a unit that lies
            within two or three sds of one.
        correlation : matrix, optional
            The units' correlations. Without it they are independent, which biases the effect
            and narrows its interval if the errors of stage one are really shared.

        Returns
        -------
        TensorVariable

        Examples
        --------
        >>> import pymc as pm
        >>> import pymc_twostage as ts
        >>> with pm.Model():
        ...     zeta = ts.StageOneDraws.from_summary("zeta", [8.1, 9.4], [1.2, 0.9], lower=0)
        """
        model, dims = _context(name, dims)
        wanted = model.coords.get(dims[0]) if dims else None
        summary, options = parse_summary(mean, sd, lower, upper, correlation, wanted)
        summary, options, _ = select_units(summary, options, *place(summary, dims, model))
        return register(model, name, fit_summary(summary, options), dims, auto_step=True)


def _context(name: str, dims: Dims) -> tuple[pm.Model, tuple[str | None, ...] | None]:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("StageOneDraws must be created inside a `with pm.Model():` block.")
    if not isinstance(name, str):
        raise TypeError(f"The first argument is the variable's name; got {type(name).__name__}.")
    return model, None if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)


def register(
    model: pm.Model, name: str, fit: Fit, dims: Sequence[str | None] | None, auto_step: bool
) -> TensorVariable:
    """Add a variable with a fitted stage one to a model, and any dims that the model lacks."""
    _log.info("Stage one for %s: %s", name, fit.describe())
    for dim, size, labels in zip(dims or (), fit.draws.shape, fit.draws.labels, strict=False):
        if dim is not None and dim not in model.dim_lengths:
            model.add_coord(dim, values=labels, length=size)
    rv = StageOneRV.build(fit, auto_step)
    return model.register_rv(rv, name, dims=dims, default_transform=rv.owner.op.value_transform)
