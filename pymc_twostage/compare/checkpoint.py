"""Keep each finished fit as a netCDF file, named by everything that the fit depends on."""

import hashlib
import json
import logging
import os
import warnings
from collections.abc import Iterator, Mapping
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
        fit = rv.owner.op.stage_one
        yield [vars(fit.options), fit.describe()]
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    variables = list(ancestors([*model.named_vars.values(), *observed]))
    number = {variable: k for k, variable in enumerate(variables)}
    for variable in variables:
        if node := variable.owner:
            yield [variable.name, str(node.op), variable.index, [number[v] for v in node.inputs]]
        else:
            yield _numbers(variable)
    # An operation's name does not show all that it does: a CustomDist's logp, for one.
    start, rng = model.initial_point(0), np.random.default_rng(0)
    logp = model.compile_logp()
    for spread in (0.0, 0.1, 1.0):
        point = {
            name: (value + rng.normal(0, spread, value.shape)).astype(value.dtype)
            if value.dtype.kind == "f"
            else value
            for name, value in start.items()
        }
        with np.errstate(all="ignore"):
            yield [list(point), f"{logp(point):.10g}"]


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
