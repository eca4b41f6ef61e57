"""``Discrepancy``, the term that users add to a predictor."""

import logging
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pymc_twostage.discrepancy.error_copy import ErrorCopy
from pymc_twostage.discrepancy.field import Axis, Field
from pymc_twostage.discrepancy.time_axis import find_time_axis, times
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.variable import StageOneRV
from pymc_twostage.variable.context import model_in_context

_log = logging.getLogger("pymc.twostage")

#: The scales are sampled as they are above this share of sigma, and as logarithms below it.
_SOFTNESS = 0.2


class Softplus(Transform):
    """Keeps a scale positive, and is linear far from zero, as the model is in the scale."""

    name, ndim_supp = "softplus", 0

    def __init__(self, softness: float) -> None:
        self.softness = softness

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        """Return the unconstrained value of a scale."""
        return value / self.softness + pt.log1mexp(-value / self.softness)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        """Return the scale of an unconstrained value."""
        return self.softness * pt.softplus(value)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        """Return the log of the slope of :meth:`backward`."""
        return math.log(self.softness) - pt.softplus(-value)


class _CopyWhite(NormalRV):
    """The standard normals behind the copy. They say what the term is for, in any model's clone."""

    layout: tuple[str, dict[int, Axis], ErrorCopy, Field | None]


@dataclass(frozen=True)
class DiscrepancyParts:
    """A model's term ``copy_scale * copy + field_scale * field``, taken apart."""

    term: TensorVariable
    #: The name of the stage-one variable that it guards.
    exposure: str
    #: The axes along which the field is correlated. With none there is no field.
    axes: dict[int, Axis]
    copy: ErrorCopy
    field: Field | None
    copy_scale: TensorVariable
    field_scale: TensorVariable | None
    #: The standard normal variables behind the copy and the field.
    whites: tuple[TensorVariable, ...]


def discrepancies(model: pm.Model) -> list[DiscrepancyParts]:
    """Return the model's ``Discrepancy`` terms."""
    found = []
    for white in model.free_RVs:
        if isinstance(op := white.owner.op, _CopyWhite):
            name = white.name.removesuffix("_copy_white")
            term, copy_scale, field_scale, field_white = (
                model.named_vars.get(name + part)
                for part in ("", "_copy_scale", "_field_scale", "_field_white")
            )
            whites = (white,) if field_white is None else (white, field_white)
            parts = DiscrepancyParts(term, *op.layout, copy_scale, field_scale, whites)
            found.append(parts)
    return found


def Discrepancy(
    name: str,
    zeta: TensorVariable,
    *,
    sigma: float,
    time: str | int | bool | None = None,
    correlation_range: float | None = None,
) -> TensorVariable:
    """Return a term for the predictor that takes up pattern which the model would otherwise miss.

    Without it, the fit can explain such pattern by bending the exposures, and then reports an
    effect that is not there. The term is an independent copy of stage one's error, plus a smooth
    field where ``zeta`` has ``locations`` or a time axis. Each part has a scale of its own.

    Parameters
    ----------
    name : str
        The term's name. Its scales are ``{name}_copy_scale`` and ``{name}_field_scale``: each is
        that part's standard deviation, in the predictor's units.
    zeta : TensorVariable
        A :class:`StageOneDraws` variable.
    sigma : float
        The prior scale of both parts, in the predictor's units. Choose about the standard
        deviation of what the covariates leave unexplained.
    time : str, int or False, optional
        The name or number of the time axis, or False for none. By default it is the axis that
        has dates for labels, or a name such as ``"day"``, ``"date"`` or ``"year"``.
    correlation_range : float, optional
        The distance over which the field's correlation falls to 1 / e, in the units of
        ``locations``, or of time (days, for dates) where there are none. By default it is about
        the width of the region, which suits pattern of any smaller size.

    Returns
    -------
    TensorVariable
        With the shape and dims of ``zeta``. Index it as you index ``zeta``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> places = rng.random((50, 2))
    >>> draws = rng.normal(size=50) + rng.normal(0, 0.5, size=(200, 50))
    >>> y = 2 * draws[0] + np.sin(4 * places[:, 0]) + rng.normal(size=50)
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", draws[1:], locations=places)
    ...     mean = pm.Normal("slope", 0, 10) * zeta + ts.Discrepancy("rest", zeta, sigma=1.0)
    ...     _ = pm.Normal("y", mean, 1.0, observed=y)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    """
    model = model_in_context("Discrepancy")
    if not isinstance(name, str):
        raise TypeError(f"The first argument is the term's name; got {type(name).__name__}.")
    partial = _stage_one_of(zeta, model)
    _check_positive(sigma, "sigma")
    if correlation_range is not None:
        _check_positive(correlation_range, "correlation_range")
    dims = model.named_vars_to_dims.get(zeta.name)
    axes = _field_axes(partial, model, dims, time, correlation_range)
    if correlation_range is not None and not axes:
        raise ValueError(
            f"correlation_range is for the smooth field, but {zeta.name!r} has neither locations "
            "nor a time axis. Give StageOneDraws the locations, or name the axis with time=."
        )

    soft = Softplus(_SOFTNESS * sigma)
    copy_scale = pm.HalfNormal(f"{name}_copy_scale", sigma, default_transform=soft)
    copy, field = ErrorCopy(partial), Field(partial.draws.shape, axes) if axes else None
    plain = pm.Normal.dist(shape=copy.size)
    normal = _CopyWhite(dtype=plain.dtype)
    normal.layout = (zeta.name, axes, copy, field)
    white = normal.make_node(*plain.owner.inputs).default_output()
    term = copy_scale * copy(model.register_rv(white, f"{name}_copy_white"))
    if field:
        field_scale = pm.HalfNormal(f"{name}_field_scale", sigma, default_transform=soft)
        term += field_scale * field(pm.Normal(f"{name}_field_white", shape=field.size))
    _log.info("Discrepancy %s: %s", name, _describe(zeta.name, axes))
    shaped = term if len(partial.draws.shape) == 1 else term.reshape(partial.draws.shape)
    return pm.Deterministic(name, shaped, dims=dims)


def _stage_one_of(zeta: Any, model: pm.Model) -> PartialPosterior:
    op = getattr(getattr(zeta, "owner", None), "op", None)
    if not isinstance(op, StageOneRV) or zeta not in model.root.free_RVs:
        raise TypeError(
            "Discrepancy needs this model's StageOneDraws variable itself, not an array or an "
            'expression. Index the term instead, as in Discrepancy("rest", zeta, sigma=1)[county].'
        )
    return op.stage_one


def _check_positive(value: Any, what: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{what} must be one positive number; got {value!r}.")


def _field_axes(
    partial: PartialPosterior, model: pm.Model, dims: Any, time: Any, reach: float | None
) -> dict[int, Axis]:
    shape = partial.draws.shape
    names, labels = list(partial.draws.dims), list(partial.draws.labels)
    for axis, dim in enumerate(dims or ()):
        names[axis] = dim or names[axis]
        if (coords := model.coords.get(dim)) is not None:
            labels[axis] = pd.Index(coords)
    axes = {}
    if partial.options.locations is not None and shape:
        grid = partial.options.locations.reshape((*shape, -1))
        axis = int(np.argmax([np.ptp(grid, axis=axis).max() for axis in range(len(shape))]))
        points = np.moveaxis(grid, axis, 0).reshape(shape[axis], -1, grid.shape[-1])[:, 0]
        if space := Axis.spanning(points, reach):
            axes[axis], reach = space, None
    found = find_time_axis(time, names, labels)
    if found is not None and found not in axes:
        when = times(labels[found], shape[found])
        if not np.isfinite(when).all():
            raise ValueError(f"A label of the time axis {names[found]!r} is missing. Fill it in.")
        if line := Axis.spanning(when[:, None], reach):
            axes[found] = line
    return axes


def _describe(exposure: str, axes: dict[int, Axis]) -> str:
    copy = f"a copy of the error in {exposure}"
    if not axes:
        return f"{copy}, and no smooth field, as there are no locations and no time axis"
    along = " and ".join(f"axis {axis} (range {line.reach:.3g})" for axis, line in axes.items())
    return f"{copy}, and a smooth field along {along}"
