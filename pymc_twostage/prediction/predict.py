"""``predict``: run the resized model once for each posterior draw."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_twostage import _compat
from pymc_twostage.discrepancy import DiscrepancyParts
from pymc_twostage.graph.walk import rebuild
from pymc_twostage.posterior import Posterior, find_model
from pymc_twostage.prediction.discrepancy import new_discrepancy
from pymc_twostage.prediction.generative import Generative
from pymc_twostage.prediction.replay import check_by_replay
from pymc_twostage.prediction.request import Request
from pymc_twostage.prediction.resize import Resizer
from pymc_twostage.prediction.spelling import spell
from pymc_twostage.prediction.summaries import FITTED, NEW

_log = logging.getLogger("pymc.twostage")


def predict(
    idata: _compat.Results,
    stage_one: Mapping[str, Any],
    *,
    data: Mapping[str, Any] | None = None,
    coords: Mapping[str, Sequence] | None = None,
    model: pm.Model | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> _compat.Results:
    """Draw from the posterior predictive distribution of units that were not in the fit.

    Each posterior draw of the parameters is paired with a whole row of the new stage-one draws.
    As in Larin and Kowal, arXiv:2512.18143, the new exposures get no feedback from the fitted
    ones. The model and ``idata`` are left as they are.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit. It need not hold the fitted exposures.
    stage_one : dict
        For each variable's name, ``S' x m`` draws of the new units, in any form that
        :class:`StageOneDraws` takes. Any ``m`` will do. If the model has a :func:`Discrepancy`
        that is smooth in space, give a :class:`StageOne` that has the new units' ``locations``.
    data : dict, optional
        New values for ``pm.Data``. Every covariate, offset and index that has a value for each
        unit or row must be here. The observed outcomes need not.
    coords : dict, optional
        New labels for the model's dims. Labelled draws are matched to them; otherwise they label
        the result.
    model : Model, optional
        The fitted model, or one built in the same way. By default, the one in context.
    random_seed : int or Generator, optional
        Seeds the choice of rows and the draws.

    Returns
    -------
    InferenceData or DataTree
        Its ``predictions`` group has the outcomes and Deterministics that depend on the new
        exposures, the rows that were used, and any redrawn effects.

    Raises
    ------
    ValueError
        If something of the fitted units would have to be reused: a constant array, ``pm.Data``
        that is not in ``data``, or a random effect that cannot be redrawn, such as an ICAR. Also
        if an operation across the units cannot be shown to be right for new ones, or if
        :func:`replace_prior` has changed the exposures' prior.

    Notes
    -----
    Independent unit-level random effects are redrawn from their fitted distribution. A summary
    over the units that feeds back into them, as in ``zeta - zeta.mean()``, keeps its fitted
    value. A plug-in fit from :func:`compare_methods` predicts from the mean of the new draws.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> draws = rng.normal(size=60) + rng.normal(0, 0.5, size=(200, 60))
    >>> y = 2 * draws[0, :50] + rng.normal(size=50)
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", draws[1:, :50])
    ...     _ = pm.Normal("y", pm.Normal("slope", 0, 10) * zeta, 1.0, observed=y)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    ...     new = ts.predict(idata, {"zeta": draws[1:, 50:]}, random_seed=1)
    >>> new.predictions["y"].shape
    (1, 200, 10)
    """
    model = find_model(model)
    if not isinstance(stage_one, Mapping) or not stage_one:
        raise TypeError(
            "stage_one must map the name of a StageOneDraws variable to its new draws, as in "
            f"{{'zeta': draws}}; got {type(stage_one).__name__}."
        )
    posterior, rng = Posterior(idata, model), np.random.default_rng(random_seed)
    request = Request(Generative(model), stage_one, data or {}, coords or {})
    resizer = Resizer(request, posterior, {})
    resizer.supplied.update(_supplied(resizer, rng))
    outputs = _outputs(request, resizer)
    results = _run(list(outputs.values()), resizer.inputs, posterior.size, rng)

    predictions = {
        own.name: _labelled(request, own, values, posterior)
        for own, values in zip(outputs, results, strict=True)
    }
    groups = {"predictions": xr.Dataset(predictions)}
    if request.data:
        groups["predictions_constant_data"] = xr.Dataset(
            {
                v.name: _labelled(request, model[v.name], values)
                for v, values in request.data.items()
            }
        )
    return _compat.from_groups(groups)


def _supplied(resizer: Resizer, rng: np.random.Generator) -> dict[Variable, np.ndarray]:
    """Return the new exposures and their discrepancy terms for each posterior draw."""
    request, posterior = resizer.request, resizer.posterior
    supplied = {}
    for zeta, draws in request.draws.items():
        if posterior.method == "plug_in":
            value = request.generative.random[zeta].owner.op.stage_one.plug_in(draws)
            supplied[zeta] = np.broadcast_to(value, (posterior.size, *draws.shape))
        else:
            supplied[zeta] = draws.values[draws.balanced_rows(rng, posterior.size)]
    for term, parts in request.discrepancies.items():

        def field(term: Variable = term, parts: DiscrepancyParts = parts) -> np.ndarray:
            scale = resizer.build(request.generative.graph[parts.copy_scale], FITTED)
            white = resizer.build(request.generative.graph[parts.whites[0]], FITTED)
            without = {v: pt.zeros(v.type.shape, v.dtype) for v in (scale, white)}
            smooth = rebuild([resizer.build(term, FITTED)], without)
            return _run(smooth, resizer.inputs, posterior.size, rng)[0]

        supplied[term] = new_discrepancy(parts, request, posterior, field, rng)
    return supplied


def _outputs(request: Request, resizer: Resizer) -> dict[Variable, Variable]:
    """Return the new graph of each model variable that the result holds."""
    model, generative = request.model, request.generative
    outputs = {generative.random[v]: resizer.build(v) for v in (*request.outcomes, *request.draws)}
    for parameter, scope in resizer.parameters:
        check_by_replay(resizer, parameter, scope)
    exposures = {resizer.build(zeta) for zeta in request.draws}
    if exposures.isdisjoint(ancestors(map(resizer.build, request.outcomes))):
        raise ValueError(
            "The outcomes see the exposures only through a summary, such as their mean, which "
            "keeps its fitted value, so the new draws would play no part. Use "
            "pm.sample_posterior_predictive for more rows of the same units."
        )
    for own in model.deterministics:
        variable = generative.graph[own]
        changed = not request.changed.isdisjoint(request.axes.of(variable))
        if own not in outputs and (changed or variable in request.downstream):
            try:
                built = resizer.build(variable)
                check_by_replay(resizer, variable, NEW)
                outputs[own] = built
            except ValueError as error:
                _log.warning("Leaving %s out of the predictions. %s", own.name, error)
    needed = set(ancestors(outputs.values()))
    redrawn = {
        generative.random[variable]: resizer.build(variable)
        for variable in resizer.latent.redrawn
        if _is_built(resizer, variable, needed)
    }
    if redrawn:
        _log.info("Redrawing for the new units: %s", ", ".join(own.name for own in redrawn))
    if resizer.held:
        held = dict.fromkeys(spell(variable, generative) for variable in resizer.held)
        _log.info("These summaries keep their fitted values: %s", ", ".join(held))
    if ignored := [p.name for p in model.potentials if generative.graph[p] in request.downstream]:
        warnings.warn(
            f"The Potentials {ignored} depend on the exposures, but play no part in predictions.",
            stacklevel=3,
        )
    return outputs | redrawn


def _is_built(resizer: Resizer, variable: Variable, needed: set[Variable]) -> bool:
    """Say whether an effect is in use, and not left over from a Deterministic that failed."""
    try:
        return resizer.build(variable) in needed
    except ValueError:
        return False


def _run(
    outputs: list[Variable],
    inputs: Mapping[Variable, np.ndarray],
    count: int,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    needed = set(ancestors(outputs))
    used = {placeholder: values for placeholder, values in inputs.items() if placeholder in needed}
    function = pm.pytensorf.compile(
        list(used), outputs, random_seed=int(rng.integers(2**62)), on_unused_input="ignore"
    )
    results: list[np.ndarray] = []
    for draw in range(count):
        found = function(*(np.array(values[draw], v.dtype) for v, values in used.items()))
        if not results:
            results = [np.empty((count, *np.shape(v)), np.asarray(v).dtype) for v in found]
        for result, value in zip(results, found, strict=True):
            result[draw] = value
    return results


def _labelled(
    request: Request, own: Variable, values: np.ndarray, posterior: Posterior | None = None
) -> xr.DataArray:
    """Name and label the axes of a result; with a posterior, its first axis counts the draws."""
    coords: dict[str, Any] = {}
    if posterior is not None:
        coords = dict(posterior.coords)
        values = values.reshape(*posterior.shape, *values.shape[1:])
    extents = request.axes.of(request.generative.graph[own])
    for axis, (dim, extent) in enumerate(zip(request.generative.dims(own), extents, strict=True)):
        dim = dim or request.dim(extent)
        if dim is None or dim in coords:
            dim = f"{own.name}_dim_{axis}"
        labels = request.coords.get(dim, request.labels.get(extent))
        if labels is None and extent not in request.changed:
            labels = request.model.coords.get(dim)
        if labels is None:
            labels = np.arange(values.shape[len(coords)])
        coords[dim] = pd.Index(labels, tupleize_cols=False).to_numpy()
    return xr.DataArray(values, coords=coords, dims=list(coords))
