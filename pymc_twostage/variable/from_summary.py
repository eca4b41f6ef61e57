"""``StageOneDraws.from_summary``: the variable for a published mean and standard error."""

from typing import Any

from pytensor.tensor import TensorVariable

from pymc_twostage.stage_one.summary.normals import Summary
from pymc_twostage.variable.operator import Dims, model_and_dims, register
from pymc_twostage.variable.placement import place


def from_summary(
    name: str,
    mean: Any,
    sd: Any = None,
    *,
    dims: Dims = None,
    lower: Any = None,
    upper: Any = None,
    correlation: Any = None,
    locations: Any = None,
    correlation_range: float | None = None,
    precision: Any = None,
) -> TensorVariable:
    """Make the variable from a published mean and standard error for each unit.

    The units are independent unless you give ``correlation``, ``correlation_range`` or
    ``precision``. If stage one's errors are really shared, that biases the effect and narrows its
    interval. If the means are raw measurements, give them a prior with :func:`replace_prior`.

    Parameters
    ----------
    name : str
        The variable's name.
    mean, sd : array, Series or DataArray
        Each unit's normal distribution. An sd of zero marks a unit measured exactly. Leave
        ``sd`` out only if ``precision`` should supply it.
    dims : str or tuple of str, optional
        The model's dims for the units, matched by label when ``mean`` has labels.
    lower, upper : float or array, optional
        Bounds at which the normals are cut off. That moves the mean of a unit that lies
        within two or three sds of one.
    correlation : matrix, optional
        The units' correlations, for up to 6,000 units.
    locations : array or DataFrame, optional
        A row of coordinates for each unit, on a flat map. By themselves they serve only
        :func:`Discrepancy`, the checks and the plots.
    correlation_range : float, optional
        Makes the correlation of two units ``exp(-distance / correlation_range)``, in the units
        of ``locations``.
    precision : sparse or full matrix, optional
        The inverse of stage one's posterior covariance, with rows in the order of ``mean``. If
        ``sd`` is given too, only its correlations are used.

    Returns
    -------
    TensorVariable

    Notes
    -----
    For speed, each unit is made to depend on a few neighbours. A matrix for over 250 units is
    approximated in that way only if the Kullback-Leibler divergence is under 0.003 for each unit,
    and no pattern has over 1.6 times the variance that the approximation gives it. Otherwise it is
    used in full, which is slow for thousands of units. The log says which was done.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws.from_summary("zeta", [8.1, 9.4], [1.2, 0.9], lower=0)
    """
    model, dims = model_and_dims(name, dims)
    wanted = model.coords.get(dims[0]) if dims else None
    summary = Summary.parse(
        mean,
        sd,
        wanted,
        lower=lower,
        upper=upper,
        correlation=correlation,
        locations=locations,
        correlation_range=correlation_range,
        precision=precision,
    )
    summary = summary.select(*place(summary.draws, dims, model))
    return register(model, name, summary.partial(), dims, auto_step=True)
