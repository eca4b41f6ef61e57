"""What differs between PyMC 5 and 6, or between ArviZ 0 and 1."""

import inspect
import re
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, TypeAlias

import xarray as xr

PYMC6 = int(version("pymc").split(".")[0]) >= 6
ARVIZ1 = int(version("arviz").split(".")[0]) >= 1
#: What makes ``pandas.read_csv`` return each number as it was written, as it does from 3.1 on.
EXACT_CSV: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, version("pandas").split(".")[:2])) < (3, 1)
    else {}
)

#: ``InferenceData`` with ArviZ 0, ``xarray.DataTree`` with ArviZ 1.
Results: TypeAlias = Any


def groups(results: Results) -> dict[str, xr.Dataset]:
    """Return the groups of either kind of ArviZ data as plain datasets."""
    if isinstance(results, xr.DataTree):
        found = {name: node.to_dataset() for name, node in results.children.items()}
    else:
        found = {name: results[name] for name in results.groups()}
    if "sample_stats" in found:
        found["sample_stats"] = _plain_stats(found["sample_stats"])
    return found


def _plain_stats(stats: xr.Dataset) -> xr.Dataset:
    """Drop the ``sampler_0__`` that ZarrTrace and McBackend put before the name of each stat."""
    for name in list(stats):
        plain = re.sub(r"^sampler_\d+__", "", str(name))
        if plain not in stats:
            stats = stats.rename_vars({name: plain})
        elif plain == "diverging" != name:
            stats = stats.assign(diverging=stats[plain] | stats[name])
    return stats


def from_groups(datasets: Mapping[str, xr.Dataset]) -> Results:
    """Build the kind of ArviZ data that the installed ArviZ uses."""
    if ARVIZ1:
        return xr.DataTree.from_dict(dict(datasets))
    import arviz as az

    return az.InferenceData(**datasets)


def set_group(results: Results, name: str, dataset: xr.Dataset) -> None:
    """Add or replace one group in place."""
    if isinstance(results, xr.DataTree):
        results[name] = xr.DataTree(dataset)
    elif name in results.groups():
        setattr(results, name, dataset)
    else:
        results.add_groups({name: dataset})


def random_rows(rng: Any, count: int, weights: Any, size: Any, placeholder: Any) -> tuple[Any, Any]:
    """Return the next generator and random row numbers, of shape ``placeholder`` like ``size``."""
    from pytensor.tensor.random import categorical, integers

    shape = placeholder if hasattr(size.type, "shape") else None
    draw, parameters = (integers, (0, count)) if weights is None else (categorical, (weights,))
    if PYMC6:
        return draw(*parameters, size=shape, rng=rng, return_next_rng=True)
    return tuple(draw(*parameters, size=shape, rng=rng).owner.outputs)


def step_request() -> tuple[Any, set[Any], Mapping[str, Any]] | None:
    """Return the model, the variables already assigned and the step options of ``pm.sample``.

    PyMC shows a step's ``competence`` one variable and nothing else, so the rest is found on the
    stack. Should PyMC rename these, the result is None and the steps that need no context serve.
    """
    frame, found = inspect.currentframe(), None
    while frame is not None:
        if frame.f_globals.get("__name__") == "pymc.sampling.mcmc":
            if frame.f_code.co_name == "assign_step_methods":
                found = frame.f_locals.get("model"), frame.f_locals.get("assigned_vars")
            elif frame.f_code.co_name == "sample" and found and None not in found:
                model, assigned = found
                return model, set(assigned or ()), frame.f_locals.get("kwargs", {})
        frame = frame.f_back
    return None


def nuts_progress_bar() -> tuple[Any, Any]:
    """Return the two hooks with which NUTS shows divergences and its step size."""
    from pymc import NUTS

    return NUTS._progressbar_config, NUTS._make_progressbar_update_functions


def family_name(op: Any) -> str:
    """Return the name under which PyMC prints a distribution."""
    return str(op._print_name[0])
