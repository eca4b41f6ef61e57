"""Find the draws in an array, and pool its chains."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.request import Request
from pymc_twostage.io.variables import choose_variable, has_indices, shape_variable
from pymc_twostage.stage_one.labels import preview


def draw_dims(array: xr.DataArray) -> list[Hashable]:
    """Return the dimensions that are named as chains or draws, chains first."""
    found = [dim for dim in array.dims if names.is_draw(dim)]
    if "draw" in found:  # then "sample" or "replicate" is a dimension of the user's model
        found = [dim for dim in found if dim == "draw" or names.is_chain(dim)]
    if all(map(names.is_chain, found)):
        return []
    return sorted(found, key=lambda dim: not names.is_chain(dim))


def read_array(array: xr.DataArray, request: Request) -> xr.DataArray:
    """Return an array with its draws along one first dimension."""
    if array.dtype.kind not in "fiub" or not array.ndim:
        raise ValueError(f"the array holds {array.dtype} in shape {array.shape}, not draws.")
    pooled, layout = _find_draws(array, request)
    rest = [dim for dim in array.dims if dim not in pooled]
    if "draw" in rest:
        raise ValueError("a dimension named 'draw' is left over. Add it to draw=, or rename it.")
    n_draws = int(np.prod([array.sizes[dim] for dim in pooled]))
    values = np.array(array.transpose(*pooled, *rest).values, dtype=float, order="C")
    stale = [name for name, coord in array.coords.items() if set(coord.dims) & set(pooled)]
    draws = xr.DataArray(
        values.reshape(n_draws, *values.shape[len(pooled) :]),
        dims=("draw", *rest),
        coords=array.drop_vars(stale).drop_vars("draw", errors="ignore").coords,
        name=array.name,
    )
    if not rest:
        draws = draws.expand_dims("unit", axis=1)

    labels = list(draws.indexes.get(draws.dims[1], [])) if draws.ndim == 2 else []
    if request.var_name not in (None, array.name) or has_indices(labels):
        if not labels:
            raise ValueError(f"the array has no variable {request.var_name!r}. Leave var_name out.")
        columns = choose_variable(labels, request.var_name)
        draws = shape_variable(draws.values[:, columns], [labels[j] for j in columns])
    return _label_units(draws, request).assign_attrs(layout=layout)


def _find_draws(array: xr.DataArray, request: Request) -> tuple[list[Hashable], str]:
    if request.draw:
        pooled = [_dimension(array, key, "draw") for key in request.draw]
        pooled = [d for d in array.dims if names.is_chain(d) and d not in pooled] + pooled
    elif request.unit and all(key in array.dims or isinstance(key, int) for key in request.unit):
        units = [_dimension(array, key, "unit") for key in request.unit]
        rest = [dim for dim in array.dims if dim not in units]
        pooled = draw_dims(array) or (rest if len(rest) == 1 else [])
    else:
        pooled = draw_dims(array)
    if pooled:
        return pooled, f"draws along {preview(pooled)}"
    unnamed = all(str(dim).startswith("dim_") for dim in array.dims)
    if array.ndim == 1 or (unnamed and array.ndim == 2 and array.shape[0] != array.shape[1]):
        return [array.dims[0]], "draws taken to run along the first axis"
    raise ValueError(
        f"nothing shows which axes of {dict(array.sizes)} are the draws. Pass draw= their name or "
        "position: draw=0 for (draw, unit, ...), draw=1 for (unit, draw), draw=(0, 1) for "
        "(chain, draw, unit)."
    )


def _dimension(array: xr.DataArray, key: Any, argument: str) -> Hashable:
    if key in array.dims:
        return key
    if isinstance(key, int) and -array.ndim <= key < array.ndim:
        return array.dims[key]
    raise ValueError(f"{argument}={key!r} is none of the dimensions {dict(array.sizes)}.")


def _label_units(draws: xr.DataArray, request: Request) -> xr.DataArray:
    """Label a dimension by the coordinate that ``unit`` names, or by its only id."""
    for dim in draws.dims[1:]:
        along = [name for name, coord in draws.coords.items() if coord.dims == (dim,)]
        chosen = [name for name in along if name in request.unit]
        if not chosen and dim not in along:
            chosen = [name for name in along if names.id_rank(name) == 2]
        if len(chosen) == 1 and chosen[0] != dim:
            draws = draws.swap_dims({dim: chosen[0]})
    if len(request.unit) > 1 and set(request.unit) == set(draws.dims[1:]):
        draws = draws.transpose("draw", *request.unit)
    if draws.ndim == 2 and str(draws.dims[1]).startswith("dim_"):
        draws = draws.rename({draws.dims[1]: "unit"})
    return draws
