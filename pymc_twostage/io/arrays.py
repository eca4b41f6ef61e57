"""Find the draws in an array, and pool its chains."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_twostage.io import names, variables
from pymc_twostage.io.formats.netcdf import load_values
from pymc_twostage.io.request import Reading, ReadRequest, choose
from pymc_twostage.stage_one.draws.labels import preview

_FEW_DRAWS = 20


def contrast(values: np.ndarray) -> float:
    """Return the variance within a matrix's rows over that within its columns.

    Draws are exchangeable and units seldom are, so it is large when the columns are the units.
    Units with one mean and a strong shared error make it small, so it is never proof alone.
    """
    part = values[:: len(values) // 300 + 1, :: values.shape[1] // 300 + 1]
    part = part[:, np.isfinite(part).all(axis=0)]
    if min(part.shape) < 2 or not np.ptp(part):
        return 1.0
    return float(part.var(axis=1, ddof=1).mean() / (part.var(axis=0, ddof=1).mean() + 1e-100))


def agree(groups: Sequence[np.ndarray], slack: float = 0.02) -> bool:
    """Say whether groups of draws differ by no more than chains of one fit do.

    The variance between them may be ``slack`` times that within them, beyond what chance gives.
    """
    flat = [group.reshape(len(group), -1)[:, :500] for group in groups]
    means = np.array([rows.mean(axis=0) for rows in flat])
    within = np.mean([rows.var(axis=0, ddof=len(rows) > 1) for rows in flat], axis=0)
    ratio = means.var(axis=0, ddof=1) / (within + 1e-20 * means[0] ** 2 + 1e-100)  # for rounding
    return np.nan_to_num(ratio).mean() < slack + (2 + 4 / len(ratio)) / min(map(len, flat))


def look_imputed(values: np.ndarray) -> bool:
    """Say whether some rows hold one value throughout, as people do whose value was observed."""
    same = (values == values[:, :1]).all(axis=1)
    return values.shape[1] > 2 and 0.2 < same.mean() < 1 and len(np.unique(values[same, 0])) > 5


def by_convention(values: np.ndarray, columns: int, request: ReadRequest) -> bool:
    """Say whether to take the rows of a matrix that nothing labels for draws, and log it if so.

    ``values`` may be a sample of its ``columns``.
    """
    rows, ratio = len(values), contrast(values)
    if look_imputed(values) or (ratio < 0.1 and rows < _FEW_DRAWS <= columns):
        return False
    taken = f"the {rows} rows are taken for draws and the {columns} columns for units"
    request.notes.append(f"by convention, {taken} (draw=1 gives the reverse)")
    if ratio < 0.1 and columns > 2:
        request.doubts.append(
            f"{taken}, though the rows differ as units do. Pass draw=1 if each row is a unit, or "
            "draw=0 if it is a draw"
        )
    return True


def numbers_more_draws(
    name: Any, groups: Sequence[np.ndarray], others: Sequence[Any], request: ReadRequest
) -> bool:
    """Say whether a "sample" that crosses other counters numbers draws too, and warn if so.

    ``groups`` are the draws at each of its values. An ensemble's members may differ as they like.
    """
    if pooled := not groups or "member" in names.words(name) or agree(groups, 0.3):
        request.doubts.append(
            f"{name!r} is taken to number draws, as {preview(others)} does. If it tells units "
            f"apart, pass draw={[*others]!r}"
        )
    return pooled


def draw_dims(array: xr.DataArray) -> list[Hashable]:
    """Return the dimensions that are named as chains or draws, chains first."""
    found = [dim for dim in array.dims if names.is_draw(dim)]
    if "draw" in found:  # then "sample" or "replicate" is a dimension of the user's model
        found = [dim for dim in found if dim == "draw" or names.is_chain(dim)]
    if all(map(names.is_chain, found)):
        return []
    return sorted(found, key=lambda dim: not names.is_chain(dim))


def single_draw(array: xr.DataArray) -> list[Hashable]:
    """Return any scalar coordinate which shows that an array is one draw, as a member's file is."""
    found = [name for name, c in array.coords.items() if not c.ndim and names.is_draw(name)]
    return [] if draw_dims(array) else [name for name in found if not names.is_chain(name)]


def read_array(source: xr.DataArray | np.ndarray, request: ReadRequest) -> xr.DataArray:
    """Return an array with its draws along one first dimension."""
    array = xr.DataArray(source) if isinstance(source, np.ndarray) else source
    if array.dtype.kind not in "fiub" or not array.ndim or not array.size:
        raise ValueError(f"the array holds {array.dtype} in shape {array.shape}, and no draws.")
    array = array.copy(deep=False, data=load_values(array))
    array = array.expand_dims([n for n in single_draw(array) if n in (request.draw or [n])])
    told = request if request.draw else choose(_readings(array, request), request)
    pooled = [_dimension(array, key, "draw") for key in told.draw]
    pooled = [dim for dim in array.dims if names.is_chain(dim) and dim not in pooled] + pooled
    rest = [dim for dim in array.dims if dim not in pooled]
    if "draw" in rest:
        raise ValueError("a dimension named 'draw' is left over. Add it to draw=, or rename it.")
    values = np.ascontiguousarray(array.transpose(*pooled, *rest).values)
    stale = [name for name, coord in array.coords.items() if set(coord.dims) & set(pooled)]
    coords = array.drop_vars(stale).drop_vars("draw", errors="ignore").coords
    values = values.reshape(-1, *values.shape[len(pooled) :])
    draws = xr.DataArray(values, coords, ("draw", *rest), array.name)
    draws = draws if rest else draws.expand_dims("unit", axis=1)
    request.notes.append(f"draws along {preview(pooled)}")

    along = {n: array[n].variable for n in stale if {*array[n].dims} <= {*pooled}}
    sizes = {dim: array.sizes[dim] for dim in pooled}
    weights = variables.find_weights(along, lambda n: along[n].set_dims(sizes), request)
    request.leave_out([n for n in stale if not (n in pooled or n in weights or names.is_draw(n))])
    labels = list(draws.indexes.get(draws.dims[1], [])) if draws.ndim == 2 else []
    picked = request.var_name not in (None, array.name) or variables.has_indices(labels)
    if picked and not labels:
        raise ValueError(f"the array has no variable {request.var_name!r}. Leave var_name out.")
    among = "variables" if picked else "units"
    weights = weights or variables.find_weights(labels, lambda n: draws.loc[:, n], request, among)
    if inside := [label for label in weights if label in labels]:
        draws = draws.drop_sel({rest[0]: inside})
    if picked:
        elements = variables.find_variable([n for n in labels if n not in weights], request)
        draws = variables.shape_variable(draws.sel({rest[0]: elements}).values, elements)
    constants = {n: c.to_numpy()[()] for n, c in array.coords.items() if not c.ndim}
    return variables.weighted(_label_units(draws, request), weights).assign_attrs(facts=constants)


def _readings(array: xr.DataArray, request: ReadRequest) -> list[Reading]:
    """Return each choice of axes that could be the draws."""
    told = [key for key in request.unit if key in array.dims or isinstance(key, int)]
    rest = [dim for dim in array.dims if dim not in {_dimension(array, k, "unit") for k in told}]
    if pooled := [dim for dim in draw_dims(array) or filter(names.is_run, rest) if dim in rest]:
        counted = [dim for dim in pooled if not names.is_chain(dim) and array.sizes[dim] > 1]
        loose = [dim for dim in counted if len(counted) > 1 and names.is_loose(dim)]
        ways = [pooled]
        for dim in loose if set(counted) != {"ensemble", "member"} else []:
            others = [other for other in pooled if other != dim]
            groups = array.transpose(dim, *others, ...).values
            groups = groups.reshape(len(groups), -1, groups[(0,) * len(pooled)].size)
            numbered = array.ndim > len(pooled) and names.is_counter(array[dim].values)
            if not (numbered and numbers_more_draws(dim, [*groups], others, request)):
                ways.append(others)
        return [Reading({"draw": tuple(dims)}, f"draws along {preview(dims)}") for dims in ways]
    if len(rest) == 1 and (told or rest == ["index"] or not names.id_rank(rest[0])):
        return [Reading({"draw": tuple(rest)})]
    bare = array.dims == ("dim_0", "dim_1") and array.shape[0] != array.shape[1]
    if bare and by_convention(array.values, array.shape[1], request):
        return [Reading({"draw": (0,)})]
    keys = [k if re.match("(phony_)?dim_", str(dim)) else dim for k, dim in enumerate(array.dims)]
    against = f"nothing shows which axes of {dict(array.sizes)} are the draws"
    readings = [Reading({"draw": (key,)}, "draws along that axis", against) for key in keys]
    chains = Reading({"draw": tuple(keys[:2])}, "chains and draws", against)
    return [*readings, chains] if array.ndim > 2 else readings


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
