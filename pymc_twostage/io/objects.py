"""Find the draws in an object: a table, an array, or a collection of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage._compat import groups
from pymc_twostage.io import names
from pymc_twostage.io.arrays import draw_dims, read_array
from pymc_twostage.io.layouts import read_table
from pymc_twostage.io.request import Request
from pymc_twostage.io.table import Table
from pymc_twostage.stage_one.labels import match_labels, preview

_POSTERIOR_GROUPS = ("posterior", "posterior_predictive", "predictions")


def read_object(source: Any, request: Request) -> xr.DataArray:
    """Return the draws in an object, with the layout described in ``attrs["layout"]``."""
    if isinstance(source, xr.DataTree) or type(source).__name__ == "InferenceData":
        return _read_groups(source, request)
    if isinstance(source, xr.Dataset):
        return _read_dataset(source, request)
    if isinstance(source, Mapping):
        return _read_collection(source, request)
    if isinstance(source, list | tuple):
        if not all(np.ndim(part) > 1 or isinstance(part, Mapping) for part in source):
            raise TypeError("a list must hold a file, table or array for each chain.")
        return pool([read_object(part, request) for part in source])
    if request.group is not None:
        raise ValueError(f"there are no groups, sheets or objects for group={request.group!r}.")
    if isinstance(source, Table):
        return read_table(source, request)
    if isinstance(source, pd.DataFrame):
        draws = read_table(Table.from_frame(source, request.decimal), request)
        name = source.columns.name
        by_column = draws.dims[1:] == ("unit",) and draws.attrs["layout"].startswith("a row per d")
        return draws.rename(unit=name) if by_column and name and not names.is_draw(name) else draws
    if isinstance(source, np.ndarray | xr.DataArray):
        return read_array(xr.DataArray(source), request)
    raise TypeError(
        f"cannot read draws from {type(source).__name__}. Pass a path, a list of paths, a "
        "DataFrame, an array, or ArviZ or xarray data."
    )


def pool(chains: Sequence[xr.DataArray]) -> xr.DataArray:
    """Join chains one after another, with their units in the order of the first."""
    if not chains:
        raise ValueError("the list is empty. Pass a file, table or array for each chain.")
    first = chains[0]
    aligned: list[np.ndarray] = []
    if len(chains) == 1:
        return first
    for k, chain in enumerate(chains, 1):
        if set(chain.dims) == set(first.dims):
            chain = chain.transpose(*first.dims)
        if chain.shape[1:] != first.shape[1:] or len(chain.indexes) != len(first.indexes):
            raise ValueError(
                f"chain {k} has units {dict(chain[0].sizes)} and chain 1 {dict(first[0].sizes)}, "
                "or only one has labels. Every chain needs the same units."
            )
        for dim, ours in zip(chain.dims[1:], first.dims[1:], strict=True):
            if dim in chain.indexes:
                order = match_labels(chain.indexes[dim], first.indexes[ours], what=f"chain {k}")
                chain = chain.isel({dim: order})
        moves = (chain.values != chain.values[:1]).any()
        if moves and any(np.array_equal(chain.values, earlier) for earlier in aligned):
            raise ValueError(f"chain {k} is a copy of an earlier one. Pass each chain once.")
        aligned.append(chain.values)
    draws = xr.DataArray(np.concatenate(aligned), first.coords, first.dims, first.name)
    return draws.assign_attrs(layout=f"{len(chains)} chains; {first.attrs['layout']}")


def _within(name: Any, draws: xr.DataArray) -> xr.DataArray:
    return draws.assign_attrs(layout=f"in {name!r}; {draws.attrs['layout']}")


def _read_groups(results: Any, request: Request) -> xr.DataArray:
    datasets = groups(results)
    group = request.group
    if group is None:
        usual = [name for name in _POSTERIOR_GROUPS if name in datasets]
        if not usual and isinstance(results, xr.DataTree) and results.data_vars:
            return _read_dataset(results.to_dataset(), request)
        holding = [name for name in usual if request.var_name in datasets[name]]
        if len(holding) > 1 and "posterior" not in holding:
            raise ValueError(f"{request.var_name!r} is in {preview(holding)}. Pass one as group=.")
        group = next(iter(holding or usual), "posterior")
    if group not in datasets:
        raise ValueError(f"there is no group {group!r}. Pass group= one of {preview([*datasets])}.")
    return _within(group, _read_dataset(datasets[group], request))


def _read_dataset(dataset: xr.Dataset, request: Request) -> xr.DataArray:
    ids = [
        name
        for name, array in dataset.data_vars.items()
        if array.ndim == 1
        and not draw_dims(array)
        and (name in request.unit or names.id_rank(name))
    ]
    dataset = dataset.set_coords(ids)
    name: Any = request.var_name
    if name is None:
        found = [key for key, array in dataset.data_vars.items() if draw_dims(array)]
        found = found or [key for key, array in dataset.data_vars.items() if array.ndim > 1]
        name = found[0] if len(found) == 1 else None
    if name not in dataset.data_vars:
        problem = "there are several variables" if name is None else f"there is no {name!r}"
        raise ValueError(f"{problem}. Pass var_name= one of {preview([*dataset.data_vars], 20)}.")
    return read_array(dataset[name], request)


def _read_collection(items: Mapping[Any, Any], request: Request) -> xr.DataArray:
    """Read from the arrays of an archive or the objects of R."""
    inner = replace(request, group=None)
    if request.group is not None:
        if request.group not in items:
            raise ValueError(
                f"there is no {request.group!r}. Pass group= one of {preview([*items])}."
            )
        return _read_item(items, request.group, inner)
    if request.var_name in items:
        return _read_item(items, request.var_name, replace(inner, var_name=None)).rename(
            request.var_name
        )
    keys = [key for key, item in items.items() if getattr(item, "ndim", 2) > 1]
    if len(keys) == 1:
        return _read_item(items, keys[0], inner)
    found, reasons = [], ""
    for key in keys if request.var_name is not None else []:
        try:
            found.append(_read_item(items, key, inner))
        except (ValueError, TypeError) as error:
            reasons += f"\n  {key}: {error}"
    if len(found) == 1:
        return found[0]
    raise ValueError(
        f"it is unclear which of {preview([*items], 20)} holds the draws. Pass one as group=."
        + ("" if found else reasons)
    )


def _read_item(items: Mapping[Any, Any], key: Any, request: Request) -> xr.DataArray:
    item = items[key]
    if isinstance(item, np.ndarray) and item.ndim > 1:
        item, request = _with_ids(xr.DataArray(item), items, request)
    return _within(key, read_object(item, request))


def _with_ids(
    array: xr.DataArray, items: Mapping[Any, Any], request: Request
) -> tuple[xr.DataArray, Request]:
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
            item.dtype.kind in "US"
            or names.id_rank(key)
            or names.words(key) in ("ids", "labels", "units")
        )
    ]
    for key in keys:
        ids = vectors[key]
        axes = [k for k, n in enumerate(array.shape) if n == len(ids) and k not in request.draw]
        if len(axes) != 1 or array.dims[axes[0]] in keys:
            raise ValueError(
                f"it is unclear how {preview(keys)} label an array of shape {array.shape}. Name "
                "the ids in unit=, and the axis of the draws in draw=."
            )
        array = array.rename({array.dims[axes[0]]: key})
        array = array.assign_coords({key: ids.astype(str) if ids.dtype.kind == "S" else ids})
    return array, replace(request, unit=tuple(keys) or request.unit)
