"""Decide which columns of a table identify the units, and number the rows by draw and by unit."""

import re
from collections.abc import Sequence
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.request import UnclearError, spell_arguments
from pymc_twostage.io.tables.table import Table
from pymc_twostage.io.variables import with_labels


def joint_rank(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Return the rank of each row's combination of integer keys, in lexicographic order."""
    ranks = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        ranks *= int(key.max()) + 2
        ranks += key + 1
        if ranks.max() > 4 * len(ranks):
            ranks = pd.factorize(ranks, sort=True)[0]
        else:
            present = np.zeros(ranks.max() + 1, dtype=bool)
            present[ranks] = True
            ranks = (present.cumsum() - 1)[ranks]
    return ranks


def are_distinct(keys: Sequence[np.ndarray]) -> bool:
    """Say whether no two rows have the same keys."""
    return prod(int(key.max()) + 2 for key in keys) >= len(keys[0]) == joint_rank(keys).max() + 1


def number_draws(table: Table, columns: Sequence[int]) -> np.ndarray:
    """Return the position of each row's draw: chain after chain, each in numeric order."""
    keys = []
    for j in sorted(columns, key=lambda j: not names.is_chain(table.names[j])):
        codes, labels = _filled(table, j)
        wordy = [i for i, label in enumerate(labels) if not re.search(r"\d", str(label))]
        if 0 < 2 * len(wordy) <= len(labels):
            raise ValueError(
                f"{table.where(np.argmax(codes == wordy[0]))}: {labels[wordy[0]]!r} in column "
                f"{table.names[j]!r} is not the number of a draw. Delete the row."
            )
        order = sorted(range(len(labels)), key=lambda i: names.natural_order(labels[i]))
        keys.append(np.argsort(order).astype(np.int32)[codes])
    return joint_rank(keys) if len(keys) > 1 else keys[0]


def choose_ids(table: Table, columns: Sequence[int], draws: np.ndarray) -> list[int]:
    """Return the columns that tell apart the rows of each draw; none if nothing could."""
    per_draw = int(np.bincount(draws).max())

    def rank(j: int) -> tuple[int, bool, bool]:
        named = -1 if table.kind(j) == "fraction" else names.id_rank(table.names[j])
        return named, not names.is_counter(table.coded(j)[1]), table.kind(j) == "text"

    def suffice(chosen: Sequence[int]) -> bool:
        return are_distinct([draws, *(table.coded(j)[0] for j in chosen)])

    def could_be_ids(j: int) -> bool:
        name, kind = table.names[j], table.kind(j)
        if kind == "missing" or names.is_measure(name):
            return False
        if kind == "fraction" and not (names.id_rank(name) or names.is_row_names(name)):
            return False
        return per_draw == 1 or (table.varies(j) and len(table.coded(j)[1]) < 2 * per_draw)

    named = [j for j in columns if not names.is_row_names(table.names[j])]
    found = [*filter(could_be_ids, named)] or [*filter(could_be_ids, columns)]
    if len(found) < 2:
        return found
    found.sort(key=rank)
    alone = [j for j in found if suffice([j])]
    if per_draw > 1 and len(alone) > 1 and rank(alone[-1]) == rank(alone[-2]):
        offers = [{"unit": (table.names[j],)} for j in alone]
        ways = " or ".join(map(spell_arguments, offers))
        raise UnclearError(f"several columns could identify the units. Pass {ways}.", offers)
    if alone:
        return alone[-1:]
    if suffice(found):  # otherwise the caller reports the doubled row
        for j in list(found):
            if suffice(rest := [k for k in found if k != j]):
                found = rest
    return sorted(found)


def number_units(
    table: Table, columns: Sequence[int], draws: np.ndarray, chosen: bool
) -> tuple[np.ndarray, dict[str, pd.Index]]:
    """Return the flat position of each row's unit, and the labels along each unit dimension.

    Each id column is a dimension or, if ``chosen`` ones do not cross, a part of a tuple.
    """
    codes, labels = zip(*(_filled(table, j) for j in columns), strict=True)
    levels = [pd.Index(level, tupleize_cols=False) for level in labels]
    dims = ["unit" if names.is_row_names(n) else str(n).lstrip(".") for n in table.named(columns)]
    flat = joint_rank(codes) if len(codes) > 1 else codes[0]
    if not are_distinct([draws, flat]):
        pairs = joint_rank([draws, flat])
        row = pd.Index(pairs).duplicated().argmax()
        raise ValueError(
            f"{table.where(row)} repeats {spell_ids(table, columns, row)} of "
            f"{table.where(np.argmax(pairs == pairs[row]))}. Delete one, or name all the "
            "columns that tell them apart in unit=[...] or draw=[...]."
        )
    if flat.max() + 1 == (size := prod(map(len, levels))):
        return flat, dict(zip(dims, levels, strict=True))
    if not chosen:
        offer = {"unit": tuple(table.named(columns))}
        raise UnclearError(
            f"the columns {table.show(columns)} identify the units, but only {flat.max() + 1} of "
            f"their {size} combinations are present. If no row is lost, pass "
            f"{spell_arguments(offer)} to label each unit by a tuple.",
            [offer],
        )
    flat = pd.factorize(flat)[0]
    first = np.unique(flat, return_index=True)[1]
    tuples = pd.MultiIndex(levels, [code[first] for code in codes], names=dims)
    return flat, {"units" if "unit" in dims else "unit": tuples}


def label_units(values: np.ndarray, indexes: dict[str, pd.Index]) -> xr.DataArray:
    """Shape and label a draws x units matrix."""
    shaped = values.reshape(-1, *map(len, indexes.values()))
    draws = xr.DataArray(shaped, dims=("draw", *indexes))
    for dim, index in indexes.items():
        draws = with_labels(draws, dim, index)
    return draws


def spell_ids(table: Table, columns: Sequence[int], row: int | np.integer) -> str:
    """Spell out the ids of one row."""
    return ", ".join(f"{table.names[j]} {table.label(j, row)}" for j in columns)


def _filled(table: Table, j: int) -> tuple[np.ndarray, list]:
    codes, labels = table.coded(j)
    if codes.min() < 0:
        raise ValueError(
            f"{table.where(codes.argmin())} has no id in column {table.names[j]!r}. Fill it "
            "in, delete the row or, if the table mixes variables, pass var_name=."
        )
    return codes, labels
