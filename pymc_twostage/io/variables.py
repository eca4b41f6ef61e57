"""Gather flat names such as ``zeta[10]`` or ``z.3.2`` into the variables they belong to."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io.names import is_counter, is_log_weight, is_sampler_statistic
from pymc_twostage.io.request import left_out, noted, one_of
from pymc_twostage.stage_one.draws.labels import preview

_BRACKETS = re.compile(r"([^\[\]]+?)\s*\[(.+)\]")
_DOTS = re.compile(r"([A-Za-z].*?)((?:\.[0-9]+)+)\.?")


def split_name(name: Hashable) -> tuple[str, tuple[str, ...]]:
    """Return a variable's name and the element's indices: none for a scalar."""
    text = str(name)
    if match := _BRACKETS.fullmatch(text):
        return match[1], tuple(index.strip(" '\"") for index in match[2].split(","))
    if match := _DOTS.fullmatch(text):
        return match[1], tuple(match[2][1:].split("."))
    return text, ()


def has_indices(names: Sequence[Hashable]) -> bool:
    """Say whether some names are elements of a variable, and not decimals as ``depth_0.5`` is."""
    dotted: dict[str, set[str]] = defaultdict(set)
    present = set(names)
    for name in map(str, names):
        if _BRACKETS.fullmatch(name):
            return True
        if match := _DOTS.fullmatch(name):
            dotted[match[1]].add(match[2])
    firsts = {base: [*{tail.split(".")[1] for tail in dotted[base]}] for base in dotted}
    if any(b[-1].isdigit() and (b in present or not is_counter(firsts[b])) for b in dotted):
        dotted = {base: tails for base, tails in dotted.items() if not base[-1].isdigit()}
    return any(len(tails) > 1 for tails in dotted.values())


def elements_of(names: Sequence[Hashable], var_name: str) -> list[int]:
    """Return the positions of a variable's elements. Letter case counts only if it must."""
    bases = [split_name(name)[0] for name in names]
    if var_name not in bases:
        alike = {base for base in bases if base.casefold() == var_name.casefold()}
        if len(alike) != 1:
            return [j for j, name in enumerate(names) if str(name) == var_name]
        var_name = alike.pop()
    return [j for j, base in enumerate(bases) if base == var_name]


def find_variable(names: Sequence[Hashable], var_name: str | None) -> list[int]:
    """Return the positions of the variable asked for, or of the only one."""
    own = (name for name in names if not (is_sampler_statistic(name) or is_log_weight(name)))
    found = list(dict.fromkeys(split_name(name)[0] for name in own))
    wanted = found[0] if var_name is None and len(found) == 1 else var_name
    if wanted is not None and (positions := elements_of(names, wanted)):
        return positions
    problem = "there are several variables" if var_name is None else f"there is no {var_name!r}"
    raise one_of(problem, "var_name", found)


def take_variable(draws: xr.DataArray, var_name: str | None) -> xr.DataArray:
    """Pick one variable from draws whose units are the elements of several, and shape it."""
    names = list(draws.indexes[draws.dims[1]])
    chosen = find_variable(names, var_name)
    shaped = shape_variable(draws.values[:, chosen], [names[j] for j in chosen])
    others = dict.fromkeys(split_name(name)[0] for name in names)
    return noted(shaped, left_out([base for base in others if base != shaped.name]))


def with_labels(draws: xr.DataArray, dim: Any, index: pd.Index) -> xr.DataArray:
    """Label one dimension, with tuples if the index has several levels."""
    if isinstance(index, pd.MultiIndex):
        return draws.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    return draws.assign_coords({dim: index.to_numpy()})


def shape_variable(values: np.ndarray, names: Sequence[Hashable]) -> xr.DataArray:
    """Arrange the columns of one variable by their indices.

    A bare index is a position in someone else's program, not an id. It is labelled
    ``"zeta[1]"``, which cannot be taken for the 1 of a model that counts from 0.
    """
    base = split_name(names[0])[0]
    indices = [split_name(name)[1] for name in names]
    if indices == [()]:
        return xr.DataArray(values, dims=("draw", "unit"), coords={"unit": [base]}, name=base)
    rank = len(indices[0])
    if len(set(indices)) < len(indices) or any(len(index) != rank for index in indices):
        raise ValueError(
            f"the elements of {base!r} are doubled or differ in rank: {preview(names)}. "
            "Keep each element once."
        )
    bare = all(re.fullmatch("0|[1-9][0-9]*", part) for index in indices for part in index)
    levels: list[list[Any]] = [list(dict.fromkeys(axis)) for axis in zip(*indices, strict=True)]
    if bare:
        levels = [sorted(level, key=int) for level in levels]
    shape = tuple(map(len, levels))
    if prod(shape) != len(indices):
        raise ValueError(
            f"{base!r} has {len(indices)} of the elements of a {shape} array. Save all of it, or "
            "list the columns to read in unit=[...]."
        )
    lookup = [{part: i for i, part in enumerate(level)} for level in levels]
    codes = [[lookup[k][index[k]] for index in indices] for k in range(rank)]
    order = np.argsort(np.ravel_multi_index(tuple(codes), shape))
    if bare:
        levels = [
            [f"{base}[{',' * k}{part}{',' * (rank - k - 1)}]" for part in level]
            for k, level in enumerate(levels)
        ]
    coords = {f"{base}_dim_{k}": level for k, level in enumerate(levels)}
    draws = xr.DataArray(
        values[:, order].reshape(-1, *shape), dims=("draw", *coords), coords=coords, name=base
    )
    # brms writes r_county[05001,Intercept]: one term is not a dimension of the units.
    single = [dim for dim in list(coords)[1:] if not bare and draws.sizes[dim] == 1]
    return draws.squeeze(single, drop=True)
