"""Find the draws in any object, looking inside groups, workspaces and lists."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage._compat import groups
from pymc_twostage.io import names
from pymc_twostage.io.objects.arrays import draw_dims, read_array
from pymc_twostage.io.objects.pooling import read_parts
from pymc_twostage.io.request import ReadRequest, UnclearError, left_out, noted, one_of
from pymc_twostage.io.tables.inference import read_table
from pymc_twostage.io.tables.table import Table
from pymc_twostage.io.weights import LOG_WEIGHT_COORD, could_be_weights, find_weights, weighted
from pymc_twostage.stage_one.draws.labels import preview

_POSTERIOR_GROUPS = ("posterior", "posterior_predictive", "predictions")
#: A list's keys, where its items are parts of one set of draws.
_PARTS = "chain|imp|imputation"


def read_object(source: Any, request: ReadRequest) -> xr.DataArray:
    """Return the draws in an object, with notes on how they were found in ``attrs["notes"]``."""
    if isinstance(source, xr.DataTree) or type(source).__name__ == "InferenceData":
        return _read_groups(source, request)
    if isinstance(source, xr.Dataset):
        return _read_dataset(source, request)
    if isinstance(source, Mapping):
        return _read_collection(source, request)
    if isinstance(source, list | tuple):
        if not all(isinstance(p, Mapping | Table) or np.ndim(p) > 1 for p in source):
            raise TypeError("a list must hold a file, table or array for each chain.")
        return read_parts([("", part) for part in source], read_object, request)
    if request.group is not None:
        raise ValueError(f"there are no groups, sheets or objects for group={request.group!r}.")
    if isinstance(source, Table | pd.DataFrame):
        return read_table(
            source if isinstance(source, Table) else Table.from_frame(source), request
        )
    if isinstance(source, np.ndarray | xr.DataArray):
        return read_array(
            source if isinstance(source, xr.DataArray) else xr.DataArray(source), request
        )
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
        found = [
            name for name in datasets if len(datasets) == 1 and "draw" not in datasets[name].dims
        ]
    if len(found) != 1:
        problem = f"there is no group {request.group or 'posterior'!r}"
        raise one_of("several groups hold it" if found else problem, "group", found or [*datasets])
    dataset, stats = datasets[found[0]], datasets.get("sample_stats", xr.Dataset())
    if found[0] in _POSTERIOR_GROUPS:
        dataset = dataset.assign_coords(
            {n: stats[n] for n in stats if could_be_weights(n, request)}
        )
    return noted(_read_dataset(dataset, request), f"in {found[0]!r}" * bool(found[0]))


def _read_dataset(dataset: xr.Dataset, request: ReadRequest) -> xr.DataArray:
    ids = [
        name
        for name, array in dataset.data_vars.items()
        if array.ndim < 2 and not draw_dims(array) and (name in request.unit or names.id_rank(name))
    ]
    dataset = dataset.set_coords(ids)
    found = [key for key in dataset.data_vars if not could_be_weights(key, request)]
    found = [key for key in found if draw_dims(dataset[key])] or [
        key for key in found if dataset[key].ndim > 1
    ]
    name: Any = found[0] if request.var_name is None and len(found) == 1 else request.var_name
    if name not in dataset.data_vars:
        problem = "there are several variables" if name is None else f"there is no {name!r}"
        raise one_of(problem, "var_name", found or [*dataset.data_vars])
    array, others = dataset[name], [key for key in dataset.data_vars if key != name]
    pooled = {*draw_dims(array), *request.draw}
    beside = [key for key in others if set() < set(dataset[key].dims) <= pooled]
    weights = find_weights(beside, lambda k: dataset[beside[k]].values.ravel(), request)
    if weights:
        array = array.assign_coords({weights[0]: dataset[weights[0]]})
    others = [key for key in others if not weights or key != weights[0]]
    return noted(read_array(array, request), left_out(others))


def _walk(items: Mapping[Any, Any], path: tuple = ()) -> Iterator[tuple[tuple, Mapping[Any, Any]]]:
    """Yield the path of every item, however deep, and the collection that holds it."""
    for key, item in items.items():
        yield (*path, key), items
        if isinstance(item, Mapping) and not isinstance(item, xr.Dataset | xr.DataTree):
            yield from _walk(item, (*path, key))


def _read_collection(items: Mapping[Any, Any], request: ReadRequest) -> xr.DataArray:
    """Read from the arrays of an archive or the objects of R."""
    if request.group is not None:  # a path such as "fit$samples", or the end of one
        paths = {"$".join(map(str, path)): (path, parent) for path, parent in _walk(items)}
        tail = str(request.group).replace("/", "$")
        found = [p for p in paths if p in (tail, request.group)] or [
            p for p in paths if p.endswith(f"${tail}")
        ]
        if len(found) != 1:
            problem = f"there are several {tail!r}" if found else f"there is no {request.group!r}"
            raise one_of(problem, "group", found or [*paths])
        path, parent = paths[found[0]]
        return _read_item(parent, path[-1], replace(request, group=None))
    tables = all(isinstance(item, Table | pd.DataFrame) for item in items.values())
    if len(items) > 1 and names.is_counter([*items], _PARTS + "|" * tables):
        return read_object([items[key] for key in sorted(items, key=names.natural_order)], request)
    if "sims.list" in items:  # jagsUI, R2jags and R2OpenBUGS: the rest repeats or summarises it
        return _read_item(items, "sims.list", request)

    keys = [key for key, item in items.items() if getattr(item, "ndim", 2) > 1]
    keys = [key for key in keys if key == request.var_name or not names.is_summary(key)]
    if request.var_name in keys or (len(keys) == 1 and request.var_name not in items):
        return _read_item(items, request.var_name if request.var_name in keys else keys[0], request)
    if not keys and request.var_name not in items and len({len(v) for v in items.values()}) == 1:
        return read_object(pd.DataFrame({key: np.asarray(v) for key, v in items.items()}), request)
    drawn, unclear, reasons = {}, {}, ""
    for key in keys + [request.var_name] * (request.var_name in items):
        try:
            drawn[key] = _read_item(items, key, request)
        except (ValueError, TypeError) as error:
            reasons += f"\n  {key}: {error}"
            offers = getattr(error, "offers", None)
            if offers is not None and not (request.var_name and offers and "var_name" in offers[0]):
                unclear[key] = error
    if request.var_name is not None and len(drawn) == 1 and not unclear:
        return drawn.popitem()[1]
    if len(unclear) == 1 and not drawn:
        raise unclear.popitem()[1]
    if drawn or unclear:
        raise one_of(
            f"it is unclear which of {preview([*items])} holds the draws",
            "group",
            [*drawn, *unclear],
        )
    raise ValueError(
        f"there is no {request.var_name or 'set of draws'!r} in {preview([*items])}.{reasons}"
    )


def _read_item(items: Mapping[Any, Any], key: Any, request: ReadRequest) -> xr.DataArray:
    item, named = items[key], key == request.var_name and not isinstance(items[key], Mapping)
    inner = replace(request, var_name=None) if named else request
    if isinstance(item, np.ndarray) and item.ndim > 1:
        item, inner = _with_ids(xr.DataArray(item), items, inner)
    draws = read_object(item, inner)

    others = [other for other in items if other != key and other not in draws.dims]

    def per_draw(k: int) -> np.ndarray | None:
        vector = items[others[k]]
        if not isinstance(vector, np.ndarray | xr.DataArray) or vector.size != len(draws):
            return None
        return np.asarray(vector, dtype=float).ravel()

    weights = None if LOG_WEIGHT_COORD in draws.coords else find_weights(others, per_draw, request)
    others = [other for other in others if not weights or other != weights[0]]
    draws = weighted(noted(draws, f"in {key!r}", left_out(others)), weights)
    return draws.rename(key) if named else draws


def _with_ids(
    array: xr.DataArray, items: Mapping[Any, Any], request: ReadRequest
) -> tuple[xr.DataArray, ReadRequest]:
    """Label a bare array by a vector of ids saved beside it, which also shows its orientation."""
    vectors = {
        key: item
        for key, item in items.items()
        if isinstance(item, np.ndarray) and item.ndim == 1 and not names.is_draw(key)
    }
    keys = [key for key in request.unit if key in vectors] or [
        key
        for key, item in vectors.items()
        if len(item) in array.shape
        and (
            item.dtype.kind in "USOM"
            or names.id_rank(key)
            or names.words(key) in ("ids", "labels", "units")
        )
    ]
    for key in keys:
        ids = vectors[key]
        axes = [k for k, n in enumerate(array.shape) if n == len(ids) and k not in request.draw]
        if len(axes) != 1 or array.dims[axes[0]] in keys:
            raise UnclearError(
                f"it is unclear how {preview(keys)} label an array of shape {array.shape}. Name "
                "the ids in unit=, and the axis of the draws in draw=.",
                [
                    {"unit": (key,), "draw": (k,)}
                    for key in keys
                    for k in range(array.ndim)
                    if len(vectors[key]) in np.delete(array.shape, k)
                ],
            )
        array = array.rename({array.dims[axes[0]]: key})
        array = array.assign_coords({key: ids.astype(str) if ids.dtype.kind == "S" else ids})
    return array, replace(request, unit=tuple(keys) or request.unit)
