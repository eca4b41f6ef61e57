"""Decide which columns of a table identify the units and the draws, and number the rows by them."""

import re
from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.table import Table


class Units(NamedTuple):
    """The flat position of each row's unit, and the labels along each unit dimension."""

    codes: np.ndarray
    indexes: dict[str, pd.Index]

    @property
    def size(self) -> int:
        """The number of units."""
        return prod(map(len, self.indexes.values()))

    def label(self, values: np.ndarray) -> xr.DataArray:
        """Label a draws x units matrix."""
        shape = [len(index) for index in self.indexes.values()]
        draws = xr.DataArray(values.reshape(-1, *shape), dims=("draw", *self.indexes))
        for dim, index in self.indexes.items():
            draws = with_labels(draws, dim, index)
        return draws


def with_labels(draws: xr.DataArray, dim: Any, index: pd.Index) -> xr.DataArray:
    """Label one dimension, with tuples if the index has several levels."""
    if isinstance(index, pd.MultiIndex):
        return draws.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    return draws.assign_coords({dim: index.to_numpy()})


def number_draws(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Return the position of each row's draw: chain after chain, each in numeric order."""
    keys = []
    for j in sorted(columns, key=lambda j: not names.is_chain(table.names[j])):
        codes, labels = _factorize(table, j)
        order = sorted(range(len(labels)), key=lambda i: names.natural_order(labels[i]))
        wordy = [i for i, label in enumerate(labels) if not re.search(r"\d", str(label))]
        if 0 < len(wordy) < len(labels):
            raise ValueError(
                f"{table.where(int(np.argmax(codes == wordy[0])))}: {labels[wordy[0]]!r} in column "
                f"{table.names[j]!r} is not the number of a draw. Delete the row."
            )
        keys.append(np.argsort(order)[codes])
    return _combine(keys)


def choose_ids(table: Table, columns: Sequence[int], draws: np.ndarray) -> list[int]:
    """Return the columns that tell apart the rows of each draw; none if nothing could."""
    per_draw = np.bincount(draws).max()
    codes = {
        j: pd.factorize(table.labels(j), use_na_sentinel=False)[0]
        for j in columns
        if table.kind(j) != "missing"
        and (table.kind(j) != "fraction" or names.id_rank(table.names[j]))
        and not names.is_measure(table.names[j])
    }
    if per_draw > 1:
        codes = {j: c for j, c in codes.items() if 0 < c.max() < 2 * per_draw - 1}
    named = [j for j in codes if not names.is_row_names(table.names[j])]
    candidates = named or list(codes)

    def rank(j: int) -> tuple[int, bool, bool]:
        counts = names.is_counter(list(pd.unique(table.labels(j))))
        named = -1 if table.kind(j) == "fraction" else names.id_rank(table.names[j])
        return named, not counts, table.kind(j) == "text"

    def suffice(chosen: Sequence[int]) -> bool:
        return _combine([draws, *(codes[j] for j in chosen)]).max() + 1 == len(table)

    candidates.sort(key=rank)
    if per_draw == 1 or not candidates:
        return candidates[-1:]
    alone = [j for j in candidates if suffice([j])]
    if len(alone) > 1 and rank(alone[-1]) == rank(alone[-2]):
        raise ValueError(
            f"each of the columns {table.show(alone)} could identify the units. "
            f"Choose one, as in unit={table.names[alone[0]]!r}."
        )
    if alone:
        return alone[-1:]
    if not suffice(candidates):
        return sorted(candidates)  # the caller reports the doubled row
    for j in list(candidates):
        if suffice(rest := [k for k in candidates if k != j]):
            candidates = rest
    return sorted(candidates)


def number_units(table: Table, columns: Sequence[int], draws: np.ndarray, chosen: bool) -> Units:
    """Give each id column a dimension or, if ``chosen`` ones do not cross, one of tuples."""
    codes, levels = zip(*(_factorize(table, j) for j in columns), strict=True)
    dims = [str(table.names[j]).lstrip(".") for j in columns]
    dims = ["unit" if names.is_row_names(dim) else dim for dim in dims]
    flat = _combine(codes)
    pairs = _combine([draws, flat])
    if (doubled := pd.Index(pairs).duplicated()).any():
        row = int(doubled.argmax())
        raise ValueError(
            f"{table.where(row)} repeats {describe(table, columns, row)} of "
            f"{table.where(int(np.argmax(pairs == pairs[row])))}. Delete one, or name all the "
            "columns that tell them apart in unit=[...] or draw=[...]."
        )
    units = Units(flat, dict(zip(dims, levels, strict=True)))
    if flat.max() + 1 == units.size:
        return units
    if not chosen:
        raise ValueError(
            f"the columns {table.show(columns)} identify the units, but only {flat.max() + 1} of "
            f"their {units.size} combinations are present. If no row is lost, pass "
            f"unit=[{table.show(columns)}] to label each unit by a tuple."
        )
    flat = pd.factorize(flat)[0]
    first = np.unique(flat, return_index=True)[1]
    tuples = pd.MultiIndex(levels, [code[first] for code in codes], names=dims)
    return Units(flat, {"units" if "unit" in dims else "unit": tuples})


def describe(table: Table, columns: Sequence[int], row: int) -> str:
    """Spell out the ids of one row."""
    return ", ".join(f"{table.names[j]} {table.labels(j)[row]}" for j in columns)


def _factorize(table: Table, j: int) -> tuple[np.ndarray, pd.Index]:
    codes, labels = pd.factorize(table.labels(j))
    if codes.min() < 0:
        raise ValueError(
            f"{table.where(int(codes.argmin()))} has no id in column {table.names[j]!r}. Fill it "
            "in, delete the row or, if the table mixes variables, pass var_name=."
        )
    return codes, pd.Index(list(labels), tupleize_cols=False)


def _combine(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Return the rank of each row's combination of integer keys, in lexicographic order."""
    combined = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        combined = pd.factorize(combined * (key.max() + 1) + key, sort=True)[0]
    return combined
