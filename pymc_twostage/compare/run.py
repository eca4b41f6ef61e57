"""``compare_methods``: check the request, fit each method as a job, and gather the fits."""

import inspect
import os
import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pymc.step_methods import STEP_METHODS

from pymc_twostage.compare.checkpoint import Checkpoint
from pymc_twostage.compare.comparison import Comparison
from pymc_twostage.compare.jobs import Failure, as_executor, run_jobs
from pymc_twostage.compare.methods import Fitter
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.terms import stage_one_variables
from pymc_twostage.names import with_model_labels
from pymc_twostage.stage_one.draws.alignment import per_element
from pymc_twostage.steps.methods import METHODS

DEFAULT_METHODS = ("ais", "iis", "plug_in", "ukde", "partial")

_RESERVED = {
    "step": "each method chooses the steps, and another one could change what it samples",
    "model": "it is an argument of compare_methods",
    "random_seed": "it is an argument of compare_methods",
    "trace": "the fits cannot share one",
    "return_inferencedata": "every fit is ArviZ data",
}


def compare_methods(
    model: pm.Model | None = None,
    methods: str | Sequence[str] | None = None,
    *,
    plug_in: Any = None,
    executor: Executor | None = None,
    random_seed: int | np.random.Generator | None = None,
    sample_kwargs: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Comparison:
    """Fit one model by several ways of handling its stage-one draws.

    Parameters
    ----------
    model : Model, optional
        A model with at least one :class:`StageOneDraws`; by default the one in context. It is
        left as it was.
    methods : list of str, optional
        By default ``"ais"``, ``"iis"``, ``"plug_in"``, ``"ukde"`` and ``"partial"``, which the
        application in Larin and Kowal, arXiv:2512.18143, compares.

        - ``"ais"``, ``"iis"``: :class:`AISStep` and :class:`IISStep`.
        - ``"ais_resample"``: ``AISStep(method="resample")``, the paper's Algorithm 5.
        - ``"plug_in"``: the exposures fixed at the mean of their draws (for classes, the most
          likely one), or at ``plug_in``.
        - ``"partial"``: a random row of the draws, then one update of the parameters.
        - ``"cut"``: a random row, then a chain of updates: the cut posterior, with no feedback.
        - ``"importance"``: whole rows, weighted by their likelihood.
        - ``"ukde"``, ``"mvn"``: independent kernel densities, or one multivariate normal, as
          the prior for the exposures.
    plug_in : array, Series, DataArray or dict, optional
        The exposures for ``"plug_in"``, or a dict of them by variable name. Labelled values are
        matched by label, and others follow the model's order.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs each method as one job. Rounding aside, the results do not depend on it.
    random_seed : int or Generator, optional
        Seeds every fit.
    sample_kwargs : dict, optional
        Passed to ``pm.sample``. ``chains`` is 4 unless given.
    checkpoint : path, optional
        A directory in which to save each fit as it ends. The same call then resumes after a kill,
        and fits only what is missing. A change to the model, its data, the seed or
        ``sample_kwargs`` starts afresh, and leaves the old files alone.

    Returns
    -------
    Comparison
        A mapping from each method to its ArviZ data, with a ``summary(var_names=None)`` table. A
        method that fails raises a warning, and is in ``failures`` in place of the mapping.

    Raises
    ------
    RuntimeError
        If every method fails.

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
    ...     _ = pm.Normal("y", pm.Normal("slope", 0, 10) * zeta, 1.0, observed=y)
    ...     quick = {"draws": 200, "tune": 200, "chains": 2, "progressbar": False}
    ...     fits = ts.compare_methods(methods=["ais", "partial"], sample_kwargs=quick)
    >>> fits.summary().index.tolist()
    [('slope', 'ais'), ('slope', 'partial')]
    """
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(
            f"The first argument is the model; got {type(model).__name__}. To name methods inside "
            "a model's context, write methods=[...]."
        )
    model, names, executor = pm.modelcontext(model), _method_names(methods), as_executor(executor)
    variables = stage_one_variables(model)
    hidden = {*variables, *(white for parts in discrepancies(model) for white in parts.whites)}
    parameters = [rv.name for rv in model.free_RVs if rv not in hidden]
    if not variables or not parameters:
        raise ValueError(
            "There is nothing to compare: the model needs a StageOneDraws variable and at least "
            "one other free variable."
        )
    if plug_in is not None and "plug_in" not in names:
        raise ValueError("plug_in was given, but 'plug_in' is not in methods. Add it there.")

    kwargs = _sample_kwargs(sample_kwargs or {})
    progressbar = executor is not None and bool(kwargs.get("progressbar", True))
    if executor is not None:
        kwargs = {"cores": 1} | kwargs | {"progressbar": False}
    entropy = int(np.random.default_rng(random_seed).integers(2**63))
    fitter = Fitter(cloudpickle.dumps(model), _plug_in_values(plug_in, model), entropy, kwargs)
    saved, outcomes = None, {}
    if checkpoint is not None:
        seed = None if random_seed is None else entropy
        saved = Checkpoint(checkpoint, model, fitter.plug_in, seed, kwargs)
        outcomes = {name: found for name in names if (found := saved.load(name))}
    missing = [name for name in names if name not in outcomes]
    with closing(run_jobs(fitter, missing, executor=executor, progressbar=progressbar)) as jobs:
        for name, outcome in jobs:
            outcomes[name] = outcome
            if saved and not isinstance(outcome, Failure):
                saved.save(name, outcome)
    return _gather({name: outcomes[name] for name in names}, parameters)


def _method_names(methods: str | Sequence[str] | None) -> list[str]:
    if methods is None:
        return list(DEFAULT_METHODS)
    names = [methods] if isinstance(methods, str) else list(methods)
    if not names or any(name not in METHODS for name in names):
        raise ValueError(f"methods must be one or more of {tuple(METHODS)}; got {names}.")
    return list(dict.fromkeys(names))


def _sample_kwargs(given: Mapping[str, Any]) -> dict[str, Any]:
    for key, reason in _RESERVED.items():
        if key in given:
            raise ValueError(f"Leave {key!r} out of sample_kwargs: {reason}.")
    if given.get("nuts_sampler") not in (None, "pymc"):
        raise ValueError(
            f"nuts_sampler={given['nuts_sampler']!r} would sample the joint posterior whatever the "
            "method, as it cannot run beside another step. Leave it out of sample_kwargs."
        )
    step_names = {step.name for step in STEP_METHODS}
    allowed = {*inspect.signature(pm.sample).parameters, *step_names, "target_accept"}
    if unknown := [key for key in given if key not in allowed]:
        raise ValueError(f"sample_kwargs has {unknown}, which pm.sample does not take.")
    # PyMC's own default follows the number of cores, which would tie the result to the executor.
    kwargs = {**given, "chains": given.get("chains") or 4}
    if (starts := kwargs.get("initvals")) is not None:
        # A copy of the model has variables of its own, with the same names.
        starts = [starts] * kwargs["chains"] if isinstance(starts, Mapping) else starts
        kwargs["initvals"] = [_by_name(start or {}) for start in starts]
    return kwargs


def _by_name(values: Mapping[Any, Any]) -> dict[str, Any]:
    return {getattr(key, "name", key): value for key, value in values.items()}


def _plug_in_values(plug_in: Any, model: pm.Model) -> dict[str, np.ndarray]:
    variables = stage_one_variables(model)
    draws = {
        rv.name: with_model_labels(rv.owner.op.stage_one, model, rv.name).draws for rv in variables
    }
    if plug_in is None:
        plug_in = {}
    elif not isinstance(plug_in, dict):
        if len(variables) > 1:
            raise ValueError(f"plug_in must be a dict, whose keys are among {list(draws)}.")
        plug_in = {variables[0].name: plug_in}

    values = {rv.name: np.asarray(rv.owner.op.stage_one.plug_in()) for rv in variables}
    for name, given in _by_name(plug_in).items():
        if name not in draws:
            raise ValueError(
                f"plug_in names {name!r}, but the stage-one variables are {list(draws)}."
            )
        own, what = draws[name], f"plug_in for {name!r}"
        # Labelled values may hold more units than the model, but none may be broadcast.
        if np.ndim(given) != len(own.shape) or np.less(np.shape(given), own.shape).any():
            raise ValueError(f"{what} has shape {np.shape(given)}, but must have {own.shape}.")
        flat = per_element(own, given, what)
        if not (finite := np.isfinite(flat)).all():
            raise ValueError(f"{what} is not finite at {own.name(int(finite.argmin()))}.")
        if model[name].dtype.startswith("int") and (flat % 1).any():
            raise ValueError(
                f"{what} has fractions, but the draws are whole numbers. Give whole numbers, or "
                "pass kind='continuous' to StageOneDraws if values between them make sense."
            )
        values[name] = flat.reshape(own.shape)
    return values


def _gather(outcomes: Mapping[str, Any], parameters: list[str]) -> Comparison:
    failures = {name: why for name, why in outcomes.items() if isinstance(why, Failure)}
    if len(failures) == len(outcomes):
        reasons = "\n".join(f"{name}: {why.reason}" for name, why in failures.items())
        error = RuntimeError(f"Every method failed.\n{reasons}")
        error.add_note(f"\nThe first failure:\n{next(iter(failures.values())).traceback}")
        raise error
    fits = {}
    for name, outcome in outcomes.items():
        if name in failures:
            warnings.warn(f"{name!r} failed and is left out. {outcome.reason}", stacklevel=3)
            continue
        fits[name], messages = outcome
        for message in messages:
            warnings.warn(f"{name}: {message}", stacklevel=3)
    return Comparison(fits, {name: why.traceback for name, why in failures.items()}, parameters)
