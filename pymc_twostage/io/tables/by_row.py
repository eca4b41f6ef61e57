"""Read a table whose rows belong to units: a long one, or one with a column for each draw."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io import names, variables
from pymc_twostage.io.request import ReadRequest, one_of
from pymc_twostage.io.tables.table import (
    Column,
    Table,
    are_distinct,
    joint_rank,
    named,
    show,
    without,
)


def read_unit_rows(
    table: Table, counters: list[Column], columns: list[Column], request: ReadRequest
) -> xr.DataArray:
    """Return the draws, given ``counters`` that number them or ``columns`` that hold them."""
    wanted, weights = request.var_name, dict[Any, np.ndarray]()
    if not counters and request.weights is None and any(map(names.is_log_weight, table.names)):
        raise one_of("each row has a log weight, as draws do", "weights", [False])
    if counters and wanted is not None and (value := table.find(wanted)):
        columns = [value]
    else:
        columns = columns or _value_column(table, counters, request)
        table, weights = _rows_of_variable(table, counters, columns, request)
        counters, columns = table.require(named(counters)), table.require(named(columns))
    draw, rest = number_draws(table, counters), without(table.columns, counters, columns)
    if counters:
        request.notes.append(f"long form, values in {show(columns)}, draws by {show(counters)}")
        per_draw = partial(_per_draw, table, draw)
        weights = weights or variables.find_weights(named(rest), per_draw, request)
        rest = [c for c in rest if c.name not in weights]
    else:
        first, last = columns[0].name, columns[-1].name
        request.notes.append(f"a row per unit, draws in {first!r} to {last!r}")

    ids = table.require(request.unit, "unit") or _choose_ids(rest, draw)
    if counters and not ids:
        places = tuple(c.name for c in without(rest, table.row_names) if c.varies)
        problem = f"{show(counters)} repeats, but no column plainly identifies the units"
        raise one_of(problem, "unit", [places]) if places else one_of(problem, "draw", [(0,)])
    unit, indexes = _number_units(table, ids, draw, bool(request.unit))
    shape = int(draw.max()) + 1, int(unit.max()) + 1
    if len(table) < prod(shape):
        mine = unit == np.bincount(unit).argmin()
        raise ValueError(
            f"{_spell(ids, mine.argmax())} has {mine.sum()} of the {shape[0]} draws: it lacks "
            f"{_spell(counters, np.argmin(np.isin(draw, draw[mine])))}. The file may be cut "
            "short. Every unit needs the same draws."
        )
    cells = table.numbers(columns)
    if counters:
        values = np.empty(shape)
        values[draw, unit] = cells[:, 0]
        refuse_gaps(table, cells, columns, values, (draw, unit, None))
    else:
        refuse_gaps(table, cells, columns, cells)
        values = cells.T if (np.diff(unit) > 0).all() else cells.T[:, np.argsort(unit)]
    values = values.reshape(len(values), *map(len, indexes.values())) if ids else values
    draws = xr.DataArray(values, dims=("draw", *(indexes or ["unit"])), name=wanted)
    for dim, index in indexes.items():
        draws = variables.with_labels(draws, dim, index)

    rest = without(rest, ids)
    labels = list(draws.indexes.get(draws.dims[1], [])) if draws.ndim == 2 else []
    base = str(labels[0]).partition("[")[0] if labels else ""
    if all(str(n).startswith(f"{base}[") for n in labels) and variables.has_indices(labels):
        draws = variables.shape_variable(draws.values, labels)  # zeta[1], zeta[2], ...
    elif draws.ndim == 2 and not counters:  # what else is known of a unit, such as its place
        for c in rest:
            if str(c.name) not in (*draws.dims, *draws.coords, variables.LOG_WEIGHT):
                draws.coords[str(c.name)] = (draws.dims[1], _attribute(table, c))
    request.leave_out([c.name for c in rest if str(c.name) not in draws.coords])
    return variables.weighted(draws, weights).assign_attrs(facts=constants(rest))


def constants(columns: Sequence[Column]) -> dict[Any, Any]:
    """Return the columns that say one thing of the whole table, such as its year."""
    plain = [c for c in columns if not names.is_sampler_statistic(c.name)]
    return {c.name: c.label(0) for c in plain if not (variables.split_name(c.name)[1] or c.varies)}


def number_draws(table: Table, counters: Sequence[Column]) -> np.ndarray:
    """Return the position of each row's draw: chain after chain, each in numeric order."""
    keys = []
    for c in sorted(_filled(table, counters), key=lambda c: not names.is_chain(c.name)):
        wordy = [i for i, label in enumerate(c.labels) if not re.search(r"\d", str(label))]
        if 0 < 2 * len(wordy) <= len(c.labels):
            raise ValueError(
                f"{table.where(np.argmax(c.codes == wordy[0]))}: {c.labels[wordy[0]]!r} in column "
                f"{c.name!r} is not the number of a draw. Delete the row."
            )
        order = sorted(range(len(c.labels)), key=lambda i: names.natural_order(c.labels[i]))
        keys.append(np.argsort(order).astype(np.int32)[c.codes])
    return keys[0] if len(keys) == 1 else joint_rank(keys or [np.zeros(len(table), dtype=int)])


def refuse_gaps(
    table: Table, cells: np.ndarray, columns: Sequence[Column], matrix: np.ndarray, at: tuple = ()
) -> None:
    """Refuse a missing or infinite cell, unless its whole draw or unit is missing.

    Sea cells and failed runs are so. ``matrix[at]`` are the cells.
    """
    bad = ~np.isfinite(cells)
    if bad.any() and 1 not in matrix.shape and not (missing := np.isnan(matrix)).all():
        bad &= ~(missing.all(axis=0) | missing.all(axis=1, keepdims=True))[at]
    if bad.any():
        i, k = divmod(int(bad.argmax()), bad.shape[1])
        raise ValueError(
            f"{table.where(i)}, column {columns[k].name!r}: the value is "
            f"{'missing' if np.isnan(cells[i, k]) else 'infinite'} ({bad.sum()} such in all). "
            "Every draw needs a finite value for every unit: correct the cell, or delete that "
            "draw or unit."
        )


def _value_column(table: Table, counters: list[Column], request: ReadRequest) -> list[Column]:
    draw = number_draws(table, counters)
    rest = without(table.columns, counters, table.require(request.unit, "unit"))
    early = draw < 20

    def is_drawn(column: Column) -> bool:  # an id or a place has the same values in every draw
        cells, first = pd.factorize(column.cells[early])[0], draw[early]
        same = len({np.sort(cells[first == s]).tobytes() for s in set(first)}) == 1
        return not (same or names.is_weight(column.name))

    numeric = [c for c in without(rest, table.row_names) if c.kind in ("fraction", "whole")]
    numeric = [c for c in numeric if not (names.id_rank(c.name) or names.is_log_weight(c.name))]
    found = [c for c in rest if names.is_value(c.name)] or numeric
    if len(found) > 1:
        found = [*filter(is_drawn, found)] or found
    if len(found) != 1:
        problem = f"in long form, it is unclear which of {show(found or rest)} holds the values"
        raise one_of(problem, "var_name", named(found or rest))
    return found


def _rows_of_variable(
    table: Table, counters: list[Column], columns: list[Column], request: ReadRequest
) -> tuple[Table, dict[Any, np.ndarray]]:
    """Keep the rows that a text column marks as this variable's, and return any of weights."""
    weights: dict[Any, np.ndarray] = {}
    wanted, keep = request.var_name, np.ones(len(table), dtype=bool)
    rest = without(table.columns, counters, columns)

    def marked(column: Column, label: Any) -> np.ndarray:
        rows = table.rows(column.codes == column.labels.index(label))
        order = np.argsort(number_draws(rows, rows.require(named(counters))), kind="stable")
        return rows.numbers(rows.require(named(columns)))[order]

    for c in [c for c in rest if c.kind == "text"]:
        among = "variables" if wanted is not None or variables.has_indices(c.labels) else "units"
        weights |= variables.find_weights(c.labels, partial(marked, c), request, among)
        labels = [label for label in c.labels if label not in weights]
        if wanted is not None and (elements := variables.elements_of(labels, wanted)):
            request.leave_out([*pd.Index(labels).difference(elements, sort=False)])
            wanted, labels = None, elements
        if len(labels) < len(c.labels):
            keep &= np.isin(c.codes, pd.Index(c.labels).get_indexer(labels))
    if wanted is not None:
        raise ValueError(
            f"var_name={wanted!r} is neither a column nor a value in {show(rest)}. "
            "Check the spelling, or leave it out."
        )
    return table if keep.all() else table.rows(keep), weights


def _per_draw(table: Table, draw: np.ndarray, name: Any) -> np.ndarray | None:
    column, once = table.values(name), np.empty(draw.max() + 1)
    once[draw] = column
    return once if np.array_equal(once[draw], column) else None


def _choose_ids(columns: Sequence[Column], draw: np.ndarray) -> list[Column]:
    """Return the columns that tell apart the rows of each draw; none if nothing could."""
    per_draw = int(np.bincount(draw).max())

    def rank(c: Column) -> tuple[int, bool, bool]:
        by_name = -1 if c.kind == "fraction" else names.id_rank(c.name)
        return by_name, not names.is_counter(c.labels), c.kind == "text"

    def suffice(chosen: Sequence[Column]) -> bool:
        return are_distinct([draw, *(c.codes for c in chosen)])

    def could_be_ids(c: Column) -> bool:
        titled = names.id_rank(c.name) or names.is_row_names(c.name)
        decimals = c.kind == "fraction" and not titled
        element = variables.split_name(c.name)[1] and c.kind != "text" and not names.is_code(c.name)
        if decimals or element or c.kind == "missing" or names.is_measure(c.name):
            return False
        return per_draw == 1 or (c.varies and len(c.labels) < 2 * per_draw)

    found = [*filter(could_be_ids, columns)]
    if len(found := [c for c in found if not names.is_row_names(c.name)] or found) < 2:
        return found
    ranked = sorted(found, key=rank)
    if alone := [c for c in ranked if suffice([c])]:
        if per_draw > 1 and len(alone) > 1 and rank(alone[-1]) == rank(alone[-2]):
            raise one_of("several columns could be the ids", "unit", [(c.name,) for c in alone])
        return alone[-1:]
    for column in ranked if suffice(found) else []:  # otherwise a doubled row is reported later
        if suffice(rest := without(found, [column])):
            found = rest
    return found


def _number_units(
    table: Table, ids: Sequence[Column], draw: np.ndarray, chosen: bool
) -> tuple[np.ndarray, dict[str, pd.Index]]:
    """Return the flat position of each row's unit, and the labels along each unit dimension.

    Each id column is a dimension or, if ``chosen`` ones do not cross, a part of a tuple.
    """
    if not ids:
        return np.arange(len(table)), {}
    codes = [c.codes for c in _filled(table, ids)]
    levels = [pd.Index(c.labels, tupleize_cols=False) for c in ids]
    dims = ["unit" if names.is_row_names(c.name) else str(c.name).lstrip(".") for c in ids]
    flat = joint_rank(codes) if len(codes) > 1 else codes[0]
    if not are_distinct([draw, flat]):
        pairs = joint_rank([draw, flat])
        row = pd.Index(pairs).duplicated().argmax()
        raise ValueError(
            f"{table.where(row)} repeats {_spell(ids, row)} of "
            f"{table.where(np.argmax(pairs == pairs[row]))}. Delete one, or name all the "
            "columns that tell them apart in unit=[...] or draw=[...]."
        )
    if flat.max() + 1 == (size := prod(map(len, levels))):
        return flat, dict(zip(dims, levels, strict=True))
    if not chosen:
        problem = f"{show(ids)}: only {flat.max() + 1} of their {size} combinations occur"
        raise one_of(problem, "unit", [tuple(named(ids))], "Restore any lost rows")
    flat = pd.factorize(flat)[0]
    first = np.unique(flat, return_index=True)[1]
    tuples = pd.MultiIndex(levels, [code[first] for code in codes], names=dims)
    return flat, {"units" if "unit" in dims else "unit": tuples}


def _filled(table: Table, columns: Sequence[Column]) -> Sequence[Column]:
    for column in [c for c in columns if c.codes.min() < 0]:
        raise ValueError(
            f"{table.where(column.codes.argmin())} has no id in column {column.name!r}. Fill it "
            "in, delete the row or, if the table mixes variables, pass var_name=."
        )
    return columns


def _spell(columns: Sequence[Column], row: Any) -> str:
    return ", ".join(f"{c.name} {c.label(row)}" for c in columns)


def _attribute(table: Table, column: Column) -> np.ndarray:
    if column.kind == "fraction":
        with suppress(ValueError):
            return table.values(column.name)
    labels = np.fromiter([*column.labels, None], dtype=object)
    return pd.Series(labels[column.codes]).infer_objects().to_numpy()
