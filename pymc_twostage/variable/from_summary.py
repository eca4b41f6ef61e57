"""``StageOneDraws.from_summary``: the variable for a published mean and standard error."""

from typing import Any

from pytensor.tensor import TensorVariable

from pymc_twostage.stage_one.fit import select_units
from pymc_twostage.stage_one.summary import fit_summary, parse_summary
from pymc_twostage.variable.operator import Dims, model_and_dims, register
from pymc_twostage.variable.placement import place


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
    model, dims = model_and_dims(name, dims)
    wanted = model.coords.get(dims[0]) if dims else None
    summary, options = parse_summary(mean, sd, lower, upper, correlation, wanted)
    summary, options, _ = select_units(summary, options, *place(summary, dims, model))
    return register(model, name, fit_summary(summary, options), dims, auto_step=True)
