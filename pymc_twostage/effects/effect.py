"""``effect``: the outcome's expected total, as fitted and with changed exposures."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_twostage import _compat
from pymc_twostage.effects.response import Response
from pymc_twostage.effects.rows import Rows
from pymc_twostage.posterior import SAMPLE_DIMS, find_model

Change = Callable[[np.ndarray], Any]


def effect(
    idata: _compat.Results,
    changes: Mapping[str, Change],
    *,
    outcome: str | None = None,
    by: Any = None,
    weights: Any = None,
    model: pm.Model | None = None,
) -> xr.Dataset:
    """Find what a change in the exposures does to the outcome: a rate ratio, or deaths avoided.

    In each posterior draw, the outcome's expected value is summed over its rows twice: at that
    draw's fitted exposures, and at the changed ones. The model and ``idata`` are left as they are.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``, or one fit from :func:`compare_methods`. It must hold the
        exposures.
    changes : dict
        For the name of each :class:`StageOneDraws` to change, a function that takes one draw of
        the fitted exposures as a NumPy array, and returns the changed ones. A name may also be
        that of a Deterministic which is computed from the exposures.
    outcome : str, optional
        An observed variable or a Deterministic. By default, the one observed variable that
        depends on the exposures. For a Cox or case-crossover model, name its relative risk.
    by : str, array, Series or DataArray, optional
        The groups to sum within: a label for each row, or the name of one of the outcome's dims or
        of a ``pm.Data``. A list of names or of Series crosses them.
    weights : str, array, Series or DataArray, optional
        A weight for each row, such as person-years when the outcome is a rate, or the name of a
        ``pm.Data``. Labelled weights and groups are matched to the outcome's coords.
    model : Model, optional
        The fitted model, or one built in the same way. By default, the one in context.

    Returns
    -------
    xarray.Dataset
        For each chain, draw and group: ``fitted`` and ``changed``, the two sums; ``difference``,
        which is ``changed - fitted``; and ``ratio``, which is ``changed / fitted``.

    Raises
    ------
    ValueError
        If the outcome has no known mean, or the fit lacks a variable that it needs.

    Notes
    -----
    The change is followed through lags, splines, interactions and the link. Everything else keeps
    its posterior value: random effects, a :class:`Discrepancy`, other observed variables, and
    summaries such as the mean in ``zeta - zeta.mean()``. Rows with a missing outcome count too.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> draws = rng.normal(10, 2, size=50) + rng.normal(0, 0.5, size=(200, 50))
    >>> deaths = rng.poisson(100 * np.exp(0.05 * (draws[0] - 10)))
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", draws[1:])
    ...     rate = pm.math.exp(pm.Normal("slope", 0, 0.1) * (zeta - 10))
    ...     _ = pm.Poisson("deaths", 100 * rate, observed=deaths)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    ...     rate_ratio = ts.effect(idata, {"zeta": lambda z: z + 10})["ratio"]
    ...     avoided = -ts.effect(idata, {"zeta": lambda z: np.minimum(z, 9)})["difference"]
    >>> rate_ratio.shape
    (1, 200)
    """
    if not isinstance(changes, Mapping) or not changes or not all(map(callable, changes.values())):
        raise TypeError(
            "The second argument must map the name of each exposure to a function that changes "
            "it, as in {'zeta': lambda z: z + 10}."
        )
    functions = {getattr(key, "name", key): change for key, change in changes.items()}
    response = Response(idata, find_model(model), list(functions), outcome)
    posterior = response.posterior
    rows = Rows(response.generative, response.outcome, response.shape, by, weights)
    totals = np.empty((2, posterior.size, *rows.shape))
    moved = answered = False
    for number, draw in enumerate(response.draws()):
        old = response.fitted_exposures(draw)
        new = [_apply(name, functions[name], z) for name, z in zip(functions, old, strict=True)]
        before, after = response.expected(draw, old), response.expected(draw, new)
        totals[:, number] = rows.total(before), rows.total(after)
        moved = moved or not all(map(np.array_equal, old, new))
        answered = answered or not np.allclose(before, after, rtol=1e-10, atol=1e-300)
    if moved and not answered:
        warnings.warn(
            f"The change leaves {response.outcome.name!r} as it was, in every row and draw. If the "
            "model centres or normalises the exposures, check that this does not undo the change.",
            stacklevel=2,
        )

    fitted, changed = totals.reshape(2, *posterior.shape, *rows.shape)
    with np.errstate(divide="ignore", invalid="ignore"):  # A group may have no weight.
        ratio = changed / fitted
    arrays = {"fitted": fitted, "changed": changed, "difference": changed - fitted, "ratio": ratio}
    dims = (*SAMPLE_DIMS, *rows.groups)
    return xr.Dataset(
        {name: (dims, values) for name, values in arrays.items()},
        {**posterior.coords, **rows.groups},
        {"outcome": response.outcome.name},
    )


def _apply(name: str, change: Change, fitted: np.ndarray) -> np.ndarray:
    """Return one draw's changed exposures. The function gets a copy, which it may alter."""
    result = change(fitted.copy())
    if result is None:
        raise TypeError(f"The function for {name!r} returned None. Return the changed exposures.")
    changed = np.asarray(result, np.float64)
    if changed.ndim and changed.shape != fitted.shape:
        raise ValueError(
            f"The function for {name!r} returned shape {changed.shape}. It is given one draw, of "
            f"shape {fitted.shape}, and must return that shape or one number."
        )
    if not np.isfinite(changed).all():
        raise ValueError(f"The function for {name!r} returned missing or infinite exposures.")
    return np.broadcast_to(changed, fitted.shape)
