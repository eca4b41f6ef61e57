"""Find the table or array of draws in any object, looking inside groups, workspaces and lists."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage._compat import groups
from pymc_twostage.io import names
from pymc_twostage.io.arrays import draw_dims, read_array, single_draw
from pymc_twostage.io.pooling import read_parts
from pymc_twostage.io.request import Reading, ReadRequest, UnclearError, one_of
from pymc_twostage.io.tables.layouts import read_table
from pymc_twostage.io.tables.table import Table
from pymc_twostage.io.variables import LOG_WEIGHT, could_be_weights, find_weights, weighted
from pymc_twostage.stage_one.draws.labels import preview

_POSTERIOR_GROUPS = ("posterior", "posterior_predictive", "predictions")
#: A list's keys, where its items are parts of one set of draws.
_PARTS = "chain|imp|imputation"


def read_object(source: Any, request: ReadRequest) -> xr.DataArray:
    """Return the draws in an object."""
    if isinstance(source, xr.DataTree) or type(source).__name__ == "InferenceData":
        return _read_groups(source, request)
    if isinstance(source, xr.Dataset):
        return _read_dataset(source, request)
    if isinstance(source, Mapping):
        return _read_collection(source, request)
    if isinstance(source, list | tuple):
        if not all(isinstance(p, Mapping | Table) or np.ndim(p) > 1 for p in source):
            raise TypeError(
                "a list must hold a file, table or matrix for each chain. If it holds a vector "
                "for each draw, bind them first: np.array(draws), or do.call(rbind, draws) in R."
            )
        return read_parts([("", part) for part in source], read_object, request)
    if request.group is not None:
        raise ValueError(f"there are no groups, sheets or objects for group={request.group!r}.")
    if isinstance(source, Table | pd.DataFrame):
        return read_table(source if isinstance(source, Table) else Table.of(source), request)
    if isinstance(source, np.ndarray | xr.DataArray):
        return read_array(source, request)
    raise TypeError(
        f"cannot read draws from {type(source).__name__}. Pass a path, a list of paths, a "
        "DataFrame, an array, or ArviZ or xarray data."
    )


def _read_groups(results: Any, request: ReadRequest) -> xr.DataArray:
    datasets = groups(results)
    if isinstance(results, xr.DataTree):
        datasets = {n.path.lstrip("/"): n.to_dataset() for n in results.subtree if n.data_vars}
    usual = [name for name in _POSTERIOR_GROUPS if name in datasets] or [""] * ("" in datasets)
    holding = [name for name in usual if request.var_name in datasets[name]]
    if request.group is not None:
        found = [name for name in datasets if name == request.group.strip("/")]
    elif usual:
        found = holding if holding and "posterior" not in holding else usual[:1]
    else:  # ArviZ's other groups hold the prior or the data, which must be asked for
        found = [key for key in datasets if len(datasets) == 1 and "draw" not in datasets[key].dims]
    if len(found) != 1:
        problem = f"there is no group {request.group or 'posterior'!r}"
        raise one_of("several groups hold it" if found else problem, "group", found or [*datasets])
    dataset, stats = datasets[found[0]], datasets.get("sample_stats", xr.Dataset())
    if found[0] in _POSTERIOR_GROUPS:
        weights = {name: stats[name] for name in stats if could_be_weights(name, request)}
        dataset = dataset.assign_coords(weights)
    request.notes.extend(f"in {name!r}" for name in found if name)
    return _read_dataset(dataset, request)


def _read_dataset(data: xr.Dataset, request: ReadRequest) -> xr.DataArray:
    vectors = [key for key in data if data[key].ndim < 2 and not draw_dims(data[key])]
    data = data.set_coords([key for key in vectors if key in request.unit or names.id_rank(key)])
    own = [key for key in data if not could_be_weights(key, request)]
    found = [k for k in own if data[k].ndim and (draw_dims(data[k]) or single_draw(data[k]))]
    found = found or [key for key in own if data[key].ndim > 1]
    name: Any = found[0] if request.var_name is None and len(found) == 1 else request.var_name
    if name not in data.data_vars:
        problem = "there are several variables" if found else "no variable plainly holds draws"
        problem = problem if name is None else f"there is no {name!r}"
        raise one_of(problem, "var_name", found or [*data])
    pooled = {*draw_dims(data[name]), *request.draw}
    beside = [key for key in data if key != name and set() < {*data[key].dims} <= pooled]
    weights = find_weights(beside, data.get, request, "variables")
    request.leave_out([key for key in data if key != name and key not in weights])
    return read_array(data.set_coords([*weights])[name], request)


def _walk(items: Mapping[Any, Any], path: str = "") -> Iterator[tuple[str, Mapping[Any, Any], Any]]:
    """Yield the path of every item, however deep, with the collection that holds it and its key."""
    for key, item in items.items():
        yield f"{path}{key}", items, key
        if isinstance(item, Mapping) and not isinstance(item, xr.Dataset | xr.DataTree):
            yield from _walk(item, f"{path}{key}$")


def _read_collection(items: Mapping[Any, Any], request: ReadRequest) -> xr.DataArray:
    """Read from the arrays of an archive or the objects of R."""
    wanted = request.var_name
    if request.group is not None:  # a path such as "fit$samples", or the end of one
        paths = {path: (parent, key) for path, parent, key in _walk(items)}
        tail = str(request.group).replace("/", "$")
        found = [path for path in paths if path in (tail, request.group)]
        if len(found := found or [path for path in paths if path.endswith(f"${tail}")]) != 1:
            problem = f"there are several {tail!r}" if found else f"there is no {request.group!r}"
            raise one_of(problem, "group", found or [*paths])
        return _read_item(*paths[found[0]], replace(request, group=None))
    tables = all(isinstance(item, Table | pd.DataFrame) for item in items.values())
    if len(items) > 1 and names.is_counter([*items], _PARTS + "|" * tables):
        return read_object([items[key] for key in sorted(items, key=names.natural_order)], request)
    for key in ("sims.list", "imputations"):  # of JAGS' wrappers and Amelia; the rest describes it
        if isinstance(items.get(key), Mapping):
            return _read_item(items, key, request)

    keys = [key for key, item in items.items() if getattr(item, "ndim", 2) > 1]
    keys = [key for key in keys if key == wanted or not names.is_summary(key)]
    if wanted in keys or (len(keys) == 1 and wanted not in items):
        return _read_item(items, wanted if wanted in keys else keys[0], request)
    if not keys and wanted not in items and len({len(item) for item in items.values()}) == 1:
        return read_object(pd.DataFrame({key: np.asarray(v) for key, v in items.items()}), request)
    readings, reasons = [], ""
    for key in keys + [wanted] * (wanted in items):
        try:
            _read_item(items, key, replace(request, notes=[], doubts=[]))
        except (ValueError, TypeError) as error:
            reasons += f"\n  {key}: {error}"
            ways = getattr(error, "readings", None)
            if not ways or (wanted and "var_name" in ways[0].arguments):
                continue
        readings.append(key)
    if len(readings) == 1 and (wanted is not None or f"\n  {readings[0]}: " in reasons):
        return _read_item(items, readings[0], request)
    if readings:
        raise one_of(f"any of {preview(readings)} may hold the draws", "group", readings)
    raise ValueError(f"there is no {wanted or 'set of draws'!r} in {preview([*items])}.{reasons}")


def _read_item(items: Mapping[Any, Any], key: Any, request: ReadRequest) -> xr.DataArray:
    item, named = items[key], key == request.var_name and not isinstance(items[key], Mapping)
    inner = replace(request, var_name=None) if named else request
    if isinstance(item, np.ndarray) and item.ndim > 1:
        item, inner = _with_ids(xr.DataArray(item), items, inner)
    request.notes.append(f"in {key!r}")
    draws = read_object(item, inner)
    others = [other for other in items if other != key and other not in draws.dims]
    per_draw = {k: items[k] for k in others if getattr(items[k], "size", 0) == len(draws)}
    maybe = [] if LOG_WEIGHT in draws.coords else others
    weights = find_weights(maybe, per_draw.get, request, "variables")
    request.leave_out([other for other in others if other not in weights])
    return weighted(draws.rename(key) if named else draws, weights)


def _with_ids(
    array: xr.DataArray, items: Mapping[Any, Any], request: ReadRequest
) -> tuple[xr.DataArray, ReadRequest]:
    """Label a bare array by a vector of ids saved beside it, which also shows its orientation."""
    vectors = {k: v for k, v in items.items() if isinstance(v, np.ndarray) and v.ndim == 1}
    vectors = {key: ids for key, ids in vectors.items() if not names.is_draw(key)}
    keys = [key for key in request.unit if key in vectors] or [
        key
        for key, ids in vectors.items()
        if len(ids) in array.shape
        and (ids.dtype.kind in "USOM" or names.id_rank(key) or names.is_list_of_ids(key))
    ]
    for key in keys:
        ids = vectors[key]
        axes = [k for k, n in enumerate(array.shape) if n == len(ids) and k not in request.draw]
        if len(axes) != 1 or array.dims[axes[0]] in keys:
            ways = [Reading({"unit": (k,), "draw": (i,)}) for k in keys for i in range(array.ndim)]
            raise UnclearError(f"it is unclear which axis {preview(keys)} label", ways)
        array = array.rename({array.dims[axes[0]]: key})
        array = array.assign_coords({key: ids.astype(str) if ids.dtype.kind == "S" else ids})
    return array, replace(request, unit=tuple(keys) or request.unit)
