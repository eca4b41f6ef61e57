"""Fit a private copy of a model by one named method."""

import inspect
import logging
import multiprocessing
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
from pymc.util import UNSET
from pytensor.tensor import TensorVariable

from pymc_twostage import _compat
from pymc_twostage.graph.terms import stage_one_variables
from pymc_twostage.kernels.importance import collapsed
from pymc_twostage.steps.ais import AISStep
from pymc_twostage.steps.bending import bent_message
from pymc_twostage.steps.cut import CutStep
from pymc_twostage.steps.methods import METHODS, density_used
from pymc_twostage.steps.record import stat_name
from pymc_twostage.variable.value import ScoreTransform

_log = logging.getLogger("pymc.twostage")

#: A fit, and the warnings for the caller to raise in its own process.
Outcome = tuple[_compat.Results, list[str]]


@dataclass(frozen=True)
class Fitter:
    """Everything that a worker needs to fit the model by any method."""

    #: Pickled, so that each fit works on a copy of its own.
    model: bytes
    plug_in: Mapping[str, np.ndarray]
    entropy: int
    sample_kwargs: Mapping[str, Any]

    def __call__(self, method: str) -> Outcome:
        """Fit the model by one method."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            results = self._sample(method)
        results.posterior.attrs["twostage_method"] = method
        messages = [str(warning.message) for warning in caught if warning.category is UserWarning]
        return results, list(dict.fromkeys(messages))

    def _sample(self, method: str) -> _compat.Results:
        _log.info("Fitting by %s", method)
        model = cloudpickle.loads(self.model)
        variables = stage_one_variables(model)
        # A method's seed does not depend on which others are fitted with it.
        rng = np.random.default_rng([self.entropy, list(METHODS).index(method)])
        kwargs = {**self.sample_kwargs, "random_seed": rng, "nuts_sampler": "pymc"}
        if multiprocessing.current_process().daemon:  # As in Dask. It may not have children.
            kwargs["cores"] = 1
        if "target_accept" in kwargs:
            kwargs["nuts"] = kwargs.get("nuts", {}) | {"target_accept": kwargs.pop("target_accept")}

        if METHODS[method].density:
            for rv in variables:
                _refit(model, rv, method)
        if (step := METHODS[method].step) is None:
            model = _fix(model, self.plug_in, kwargs)
        elif step is not AISStep or not all(map(_gets_ais_by_default, variables)):
            kwargs["step"] = _steps(step, model, variables, kwargs)
        with _warn_if_bent(variables):
            results = pm.sample(model=model, **kwargs)
        for rv in variables:
            _check_stats(method, rv, results)
        return results


@contextmanager
def _warn_if_bent(variables: list[TensorVariable]) -> Iterator[None]:
    """Turn the logged warning of bent exposures into one that reaches the caller from any job."""
    starts = tuple(bent_message(rv.name) for rv in variables)

    def relay(record: logging.LogRecord) -> bool:
        if bent := record.getMessage().startswith(starts):
            warnings.warn(record.getMessage(), stacklevel=2)
        return not bent

    logger = logging.getLogger("pymc.stats.convergence")
    logger.addFilter(relay)
    try:
        yield
    finally:
        logger.removeFilter(relay)


def _gets_ais_by_default(rv: TensorVariable) -> bool:
    """Say whether plain ``pm.sample`` runs exact AIS on a variable."""
    op = rv.owner.op
    return op.auto_step and not op.stage_one.suits_iis


def _steps(
    step: Callable[..., Any],
    model: pm.Model,
    variables: list[TensorVariable],
    kwargs: dict[str, Any],
) -> Any:
    common = {"model": model, "compile_kwargs": kwargs.get("compile_kwargs")}
    if step is CutStep:  # It samples every variable, so it takes the other steps' arguments.
        for_steps = set(kwargs) - set(inspect.signature(pm.sample).parameters)
        return step(variables, step_kwargs={key: kwargs.pop(key) for key in for_steps}, **common)
    return [step([rv], **common) for rv in variables]


def _refit(model: pm.Model, rv: TensorVariable, method: str) -> None:
    """Give a variable another density for the same draws, in place."""
    op = rv.owner.op
    op.stage_one = density_used(op.stage_one, method)
    op.scores = ScoreTransform(op.stage_one) if op.stage_one.density else None
    del model.values_to_rvs[model.rvs_to_values[rv]]
    model.create_value_var(rv, default_transform=op.value_transform, transform=UNSET)


def _fix(model: pm.Model, values: Mapping[str, np.ndarray], kwargs: dict[str, Any]) -> pm.Model:
    """Return the model with data in place of some variables, and drop them from ``kwargs``."""
    # pm.do refuses a model with initial values, so they go around it.
    starts = {rv.name: start for rv, start in model.rvs_to_initial_values.items()}
    model.rvs_to_initial_values.update(dict.fromkeys(model.rvs_to_initial_values))
    fixed = pm.do(model, {name: value.astype(model[name].dtype) for name, value in values.items()})
    for rv in fixed.free_RVs:
        if not isinstance(starts[rv.name], TensorVariable):
            fixed.rvs_to_initial_values[rv] = starts[rv.name]
    if kwargs.get("var_names") is not None:
        kwargs["var_names"] = [name for name in kwargs["var_names"] if name not in values]
    if kwargs.get("initvals") is not None:
        kwargs["initvals"] = [
            {name: start for name, start in chain.items() if name not in values}
            for chain in kwargs["initvals"]
        ]
    return fixed


def _check_stats(method: str, rv: TensorVariable, results: _compat.Results) -> None:
    def stat(name: str) -> np.ndarray:
        return results.sample_stats[stat_name(rv.name, method, name)].to_numpy()

    if method == "importance":
        size, count = np.median(stat("weight_ess")), len(rv.owner.op.stage_one.draws.values)
        if collapsed(size, count):
            warnings.warn(
                f"The weights of {rv.name!r} have collapsed: {size:.1f} of {count} rows count, "
                f"and the largest weight is typically {np.median(stat('largest_weight')):.2f}. "
                "The fit rests on those few rows. Use 'ais'.",
                stacklevel=2,
            )
    if method == "cut" and stat("unsettled")[:, -1].any():
        warnings.warn(
            f"Inner chains of about {np.median(stat('inner_steps')):.0f} steps still remember "
            "the last row, so this is not yet the cut posterior. Tune for longer, or "
            "reparameterise the model so that it mixes with the exposures fixed.",
            stacklevel=2,
        )
