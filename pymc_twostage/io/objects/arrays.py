"""Find the draws in an array, and pool its chains."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.formats.netcdf import load_values
from pymc_twostage.io.request import Reading, ReadRequest, choose, left_out, noted
from pymc_twostage.io.tables.evidence import looks_transposed
from pymc_twostage.io.variables import has_indices, take_variable
from pymc_twostage.io.weights import could_be_weights, find_weights, weighted
from pymc_twostage.stage_one.draws.labels import preview


def draw_dims(array: xr.DataArray) -> list[Hashable]:
    """Return the dimensions that are named as chains or draws, chains first."""
    found = [dim for dim in array.dims if names.is_draw(dim)]
    if "draw" in found:  # then "sample" or "replicate" is a dimension of the user's model
        found = [dim for dim in found if dim == "draw" or names.is_chain(dim)]
    if all(map(names.is_chain, found)):
        return []
    return sorted(found, key=lambda dim: not names.is_chain(dim))


def read_array(array: xr.DataArray, request: ReadRequest) -> xr.DataArray:
    """Return an array with its draws along one first dimension."""
    if array.dtype.kind not in "fiub" or not array.ndim or not array.size:
        raise ValueError(f"the array holds {array.dtype} in shape {array.shape}, and no draws.")
    array = array.copy(deep=False, data=load_values(array))
    readings = [Reading({}, "")] if request.draw else _readings(array, request)
    return choose(readings, lambda told: _as_told(array, told), request)


def _readings(array: xr.DataArray, request: ReadRequest) -> list[Reading]:
    """Return each choice of axes that could be the draws."""
    told = [key for key in request.unit if key in array.dims or isinstance(key, int)]
    units = [_dimension(array, key, "unit") for key in told]
    rest = [dim for dim in array.dims if dim not in units]
    if pooled := [dim for dim in draw_dims(array) or filter(names.is_run, rest) if dim in rest]:
        counted = [dim for dim in pooled if not names.is_chain(dim) and array.sizes[dim] > 1]
        loose = [dim for dim in counted if len(counted) > 1 and names.is_loose(dim)]
        loose = [] if set(counted) == {"ensemble", "member"} else loose
        choices = [pooled, *([dim for dim in pooled if dim != other] for other in loose)]
        return [Reading({"draw": tuple(dims)}, f"draws along {preview(dims)}") for dims in choices]
    if len(rest) == 1:
        return [Reading({"draw": tuple(rest)}, "draws along it")]
    bare = [str(dim).startswith(("dim_", "phony_dim_")) for dim in array.dims]
    keys = [k if bare[k] else dim for k, dim in enumerate(array.dims)]
    against = f"nothing shows which axes of {dict(array.sizes)} are the draws"
    by_convention = array.dims == ("dim_0", "dim_1") and array.shape[0] != array.shape[1]
    by_convention = by_convention and not looks_transposed(array.values)
    readings = [
        Reading({"draw": (key,)}, f"draws along axis {k}", against) for k, key in enumerate(keys)
    ]
    if by_convention:
        readings[0] = readings[0]._replace(against="")
    if array.ndim > 2:
        readings.append(Reading({"draw": tuple(keys[:2])}, "chains and draws", against))
    return readings


def _as_told(array: xr.DataArray, request: ReadRequest) -> xr.DataArray:
    pooled = [_dimension(array, key, "draw") for key in request.draw]
    pooled = [dim for dim in array.dims if names.is_chain(dim) and dim not in pooled] + pooled
    rest = [dim for dim in array.dims if dim not in pooled]
    if "draw" in rest:
        raise ValueError("a dimension named 'draw' is left over. Add it to draw=, or rename it.")
    values = np.ascontiguousarray(array.transpose(*pooled, *rest).values)
    stale = [name for name, coord in array.coords.items() if set(coord.dims) & set(pooled)]
    draws = xr.DataArray(
        values.reshape(-1, *values.shape[len(pooled) :]),
        dims=("draw", *rest),
        coords=array.drop_vars(stale).drop_vars("draw", errors="ignore").coords,
        name=array.name,
    )
    draws = draws if rest else draws.expand_dims("unit", axis=1)

    def per_draw(k: int) -> np.ndarray | None:
        coord, sizes = array[stale[k]].variable, {dim: array.sizes[dim] for dim in pooled}
        return (
            coord.set_dims(sizes).values.ravel().astype(float)
            if {*coord.dims} <= {*pooled}
            else None
        )

    weights = find_weights(stale, per_draw, request, apart=True)
    labels = list(draws.indexes.get(draws.dims[1], [])) if draws.ndim == 2 else []
    if weights is None and (weights := find_weights(labels, draws.values.T.__getitem__, request)):
        draws = draws.drop_sel({draws.dims[1]: weights[0]})
    if request.var_name not in (None, array.name) or has_indices(labels):
        if not labels:
            raise ValueError(f"the array has no variable {request.var_name!r}. Leave var_name out.")
        draws = take_variable(draws, request.var_name)
    lost = [
        n for n in stale if not (n in pooled or names.is_draw(n) or could_be_weights(n, request))
    ]
    constants = {n: c.to_numpy()[()] for n, c in array.coords.items() if not c.ndim}
    draws = noted(_label_units(draws, request), f"draws along {preview(pooled)}", left_out(lost))
    return weighted(draws.assign_attrs(constants=constants), weights)


def _dimension(array: xr.DataArray, key: Any, argument: str) -> Hashable:
    if key in array.dims:
        return key
    if isinstance(key, int) and -array.ndim <= key < array.ndim:
        return array.dims[key]
    raise ValueError(f"{argument}={key!r} is none of the dimensions {dict(array.sizes)}.")


def _label_units(draws: xr.DataArray, request: ReadRequest) -> xr.DataArray:
    """Label a dimension by the coordinate that ``unit`` names, or by its only id."""
    for dim in draws.dims[1:]:
        along = [name for name, coord in draws.coords.items() if coord.dims == (dim,)]
        chosen = [name for name in along if name in request.unit]
        if not chosen and dim not in along:
            chosen = [name for name in along if names.is_code(name)]
        if len(chosen) == 1 and chosen[0] != dim:
            draws = draws.swap_dims({dim: chosen[0]})
    if len(request.unit) > 1 and set(request.unit) == set(draws.dims[1:]):
        draws = draws.transpose("draw", *request.unit)
    if draws.ndim == 2 and str(draws.dims[1]).startswith("dim_"):
        draws = draws.rename({draws.dims[1]: "unit"})
    return draws
