"""``StageOneDraws``, the variable that users put in a model."""

import warnings
from typing import Any

from pytensor.tensor import TensorVariable

from pymc_twostage.stage_one.draws.parsing import parse_draws
from pymc_twostage.stage_one.options import Options
from pymc_twostage.stage_one.partial_posterior import PartialPosterior, select_units
from pymc_twostage.stage_one.public import StageOne
from pymc_twostage.variable.from_summary import from_summary
from pymc_twostage.variable.operator import Dims, model_and_dims, register
from pymc_twostage.variable.placement import place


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
    weights : array, optional
        One non-negative weight for each draw, on any scale. A ``.log_weight`` column, or weights
        that :func:`read_draws` found, are used without being asked for.
    kind : {"auto", "continuous", "zero_inflated", "count", "ordinal", "categorical"} or list
        What values the units take; a list has one entry for each unit, or for each column of the
        last axis. Whole numbers stay whole, and the variable then holds integers. An ``"ordinal"``
        unit keeps to the values in its own draws. A plug-in fit may average a ``"count"``.
        ``"categorical"`` classes have no order, and are taken as independent.
        ``"zero_inflated"`` is continuous but for a mass on one value or a few.
    constraint : {"auto", "sum", "ordered", "none"}
        Whether every draw sums to a constant, or keeps its values in one order, along an axis.
        Every posterior draw then does so too. By default this is detected and logged.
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
        variable to NUTS, as ``nuts_sampler="nutpie"`` requires. Draws that are only rounded or
        clipped are then taken as continuous, with a warning.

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
        weights: Any = None,
        kind: Any = "auto",
        constraint: str = "auto",
        marginals: str = "auto",
        dependence: Any = "auto",
        locations: Any = None,
        lower: Any = None,
        upper: Any = None,
        auto_step: bool = True,
    ) -> TensorVariable:
        """Fit the density and add the variable to the model in context."""
        model, dims = model_and_dims(name, dims)
        if isinstance(draws, StageOne):
            named = [kind, constraint, marginals, dependence]
            if any(not isinstance(x, str) or x != "auto" for x in named) or any(
                x is not None for x in (weights, locations, lower, upper)
            ):
                raise ValueError(
                    "A StageOne is already fitted, so its weights, marginals, dependence and "
                    "other options cannot change here. Pass them to StageOne instead."
                )
            partial = draws._partial.select(*place(draws._partial.draws, dims, model))
        else:
            parsed = parse_draws(draws, weights=weights)
            placed = place(parsed, dims, model)
            options = Options.parse(
                parsed, marginals, dependence, locations, lower, upper, kind, constraint
            )
            parsed, options, _ = select_units(parsed, options, *placed)
            partial = PartialPosterior.estimate(parsed, options)
        if not auto_step and partial.nearly_continuous:
            warnings.warn(
                f"With auto_step=False, {name!r} is taken as continuous for NUTS to sample, "
                f"though {partial.why_not_smooth}. Confirm this with kind='continuous', or leave "
                "auto_step out to keep the draws' own kind.",
                stacklevel=2,
            )
            partial = partial.as_continuous()
        return register(model, name, partial, dims, auto_step)

    from_summary = staticmethod(from_summary)
