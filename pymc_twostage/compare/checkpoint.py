"""Keep each finished fit as a netCDF file, named by everything that the fit depends on."""

import hashlib
import json
import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from scipy import sparse

from pymc_twostage import _compat
from pymc_twostage.compare.methods import Outcome
from pymc_twostage.graph.terms import stage_one_variables
from pymc_twostage.stage_one.storage import write_whole

_log = logging.getLogger("pymc.twostage")

_WARNINGS = "twostage_warnings"
#: Arguments of ``pm.sample`` that change no draw.
_INERT = ("progressbar", "progressbar_theme", "quiet", "cores", "blas_cores", "mp_ctx")


class Checkpoint:
    """The saved fits of one request. Any other model, data or options get files of their own.

    ``entropy`` is None when any seed will do.
    """

    def __init__(
        self,
        directory: str | os.PathLike[str],
        model: pm.Model,
        plug_in: Mapping[str, np.ndarray],
        entropy: int | None,
        sample_kwargs: Mapping[str, Any],
    ) -> None:
        self._directory = Path(directory)
        if self._directory.exists() and not self._directory.is_dir():
            raise NotADirectoryError(f"checkpoint must name a directory; {directory} is a file.")
        self._directory.mkdir(parents=True, exist_ok=True)
        kwargs = {key: value for key, value in sample_kwargs.items() if key not in _INERT}
        self._request, self._plug_in = _digest([entropy, kwargs, *_identity(model)]), plug_in

    def _path(self, method: str) -> Path:
        digest = _digest([self._request, self._plug_in if method == "plug_in" else None])
        return self._directory / f"{method}-{digest}.nc"

    def load(self, method: str) -> Outcome | None:
        """Return a method's saved fit and warnings, or None if it has yet to be fitted."""
        if not (path := self._path(method)).exists():
            return None
        try:
            with xr.open_datatree(path, engine="h5netcdf") as tree:
                groups = _compat.groups(tree.load())
            messages = json.loads(groups["posterior"].attrs[_WARNINGS])
        except (OSError, KeyError, ValueError) as error:
            raise ValueError(f"{path} is damaged. Delete it, and it is fitted again.") from error
        _log.info("Using the saved fit %s", path)
        return _compat.from_groups(groups), messages

    def save(self, method: str, outcome: Outcome) -> None:
        """Write a fit. If that fails, warn: the fit itself is still good."""
        groups = _compat.groups(outcome[0])
        groups["posterior"] = groups["posterior"].assign_attrs({_WARNINGS: json.dumps(outcome[1])})
        try:
            tree = xr.DataTree.from_dict(groups)
            write_whole(self._path(method), lambda path: tree.to_netcdf(path, engine="h5netcdf"))
        except (OSError, TypeError, ValueError, NotImplementedError) as error:
            warnings.warn(f"The {method!r} fit could not be saved: {error}", stacklevel=3)


def _identity(model: pm.Model) -> Iterator[Any]:
    """Give what makes a model this one, in a form that is the same in every process."""
    yield [model.coords, model.named_vars_to_dims, [rv.name for rv in model.potentials]]
    for rv in stage_one_variables(model):
        partial = rv.owner.op.stage_one
        yield [
            vars(partial.options),
            partial.describe(),
            partial.draws.weights,
            rv.owner.op.auto_step,
        ]
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    # The forward graph does not show a CustomDist's logp, and the log density has no Deterministic.
    terms = model.logp(sum=False)
    yield from _structure([*model.named_vars.values(), *observed, *terms])
    # Nor does a graph show what is inside an operation that is written in Python.
    function = model.compile_fn(terms, inputs=model.value_vars, on_unused_input="ignore")
    for point in _probes(model):
        with np.errstate(all="ignore"):
            found = [np.ravel(term).astype(np.float64) for term in function(point)]
        sums = [np.abs(term[np.isfinite(term)]).sum() for term in found]
        yield [list(point), [f"{total:.8g}" for total in sums]]


def _structure(outputs: Sequence[Variable]) -> Iterator[Any]:
    """Give each operation and number of a graph, and of the graphs within its operations."""
    variables = list(ancestors(outputs))
    number = {variable: k for k, variable in enumerate(variables)}
    for variable in variables:
        if (node := variable.owner) is None:
            yield _numbers(variable)
            continue
        yield [variable.name, str(node.op), variable.index, [number[v] for v in node.inputs]]
        yield from _structure(getattr(node.op, "inner_outputs", ()))


def _probes(model: pm.Model) -> Iterator[dict[str, np.ndarray]]:
    """Give points at which every variable has moved, and the exposures are among their draws."""
    start, rng = model.initial_point(0), np.random.default_rng(0)
    own = {rv.name: rv.owner.op.stage_one.draws for rv in stage_one_variables(model)}
    for row, spread in enumerate((0.0, 0.1, 0.5, 1.0, 3.0)):
        point = {}
        for name, value in start.items():
            if name in own:
                moved = own[name].values[row % len(own[name].values)]
            elif value.dtype.kind == "f":
                moved = value + rng.normal(0, spread, value.shape)
            else:
                moved = value - rng.binomial(1, min(spread, 0.5), value.shape) * np.sign(
                    value - 0.5
                )
            point[name] = np.asarray(moved, value.dtype)
        yield point


def _numbers(variable: Variable) -> Any:
    if isinstance(variable, SharedVariable):
        value = variable.get_value(borrow=True)
        return None if isinstance(value, np.random.Generator) else value
    return variable.data if isinstance(variable, Constant) else str(variable.type)


def _digest(description: Any) -> str:
    def spell(value: Any) -> Any:
        if sparse.issparse(value):
            entries = value.tocoo()
            return [entries.shape, entries.data, entries.row, entries.col]
        if not hasattr(value, "__array__") or isinstance(value, Variable):
            return repr(value)
        array = np.asarray(value)
        if array.dtype == object:
            return array.tolist()
        return [array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).hexdigest()]

    text = json.dumps(description, default=spell, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
