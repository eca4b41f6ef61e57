"""Read the draws from a table whose layout is known."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.request import (
    ReadRequest,
    UnclearError,
    left_out,
    noted,
    one_of,
    spell_arguments,
)
from pymc_twostage.io.tables import evidence, ids
from pymc_twostage.io.tables.table import Table
from pymc_twostage.io.variables import (
    elements_of,
    find_variable,
    has_indices,
    shape_variable,
    split_name,
    with_labels,
)
from pymc_twostage.io.weights import LOG_WEIGHT_COORD, find_weights, weighted


def read_row_per_draw(table: Table, counters: Sequence[int], request: ReadRequest) -> xr.DataArray:
    """Read a table with a column for each unit."""
    for j in evidence.row_names(table):
        ids.number_draws(table, [j])  # refuses a row of means below the draws
    rest = _others(table, [*counters, *evidence.row_names(table)])
    order = (
        np.argsort(ids.number_draws(table, counters), kind="stable") if counters else slice(None)
    )
    indexed = has_indices(table.named(rest))
    codes = sum(not re.search(r"\d", str(name)) for name in table.named(rest)) == 1 < len(rest)
    weights = find_weights(
        table.named(rest),
        lambda k: table.numbers([rest[k]])[order, 0],
        request,
        apart=codes and not indexed and bool(counters or not evidence.main_run(table, rest)),
    )
    rest = [j for j in rest if not weights or table.names[j] != weights[0]]
    by_variable = len(request.unit) < 2 and (request.var_name is not None or indexed)
    if by_variable:
        pool = [
            j
            for j in rest
            if request.var_name is not None
            or not (table.kind(j) == "text" or names.is_weight(table.names[j]))
        ]
        columns = [pool[k] for k in find_variable(table.named(pool), request.var_name)]
    elif len(request.unit) > 1:
        columns = table.require(request.unit, "unit")
    else:
        pool = [j for j in rest if not names.is_log_weight(table.names[j])]
        columns = evidence.unit_columns(table, pool)
    if not columns:
        raise ValueError(
            f"none of the columns {table.show(rest)} looks like a unit's draws. List those that "
            "are in unit=[...], or name one in var_name=."
        )

    values, labels = table.numbers(columns), table.named(columns)
    _refuse_gaps(table, values, columns, values)
    draws = xr.DataArray(np.ascontiguousarray(values[order]), dims=("draw", table.across))
    if by_variable:
        draws = shape_variable(draws.values, labels)
    elif names.is_counter(labels, "v|x"):  # R's names for columns that have none
        draws = draws[:, sorted(range(len(labels)), key=lambda k: names.natural_order(labels[k]))]
    else:
        if all(re.fullmatch(r"X\d+(\.\d+)?", str(label)) for label in labels):  # R's make.names
            labels = [label[1:] for label in labels]
        draws = with_labels(draws, table.across, pd.Index(labels))
    unused = sorted(set(rest) - set(columns))
    unused += [j for j in evidence.row_names(table) if evidence.are_ids(table, j)]
    bases = dict.fromkeys(split_name(n)[0] if by_variable else n for n in table.named(unused))
    draws = noted(_with_constants(draws, table, unused), "a row per draw", left_out([*bases]))
    return weighted(draws, weights)


def read_row_per_unit(table: Table, columns: Sequence[int], request: ReadRequest) -> xr.DataArray:
    """Read a table with a column for each draw."""
    beside = table.besides(*columns)
    if request.weights is None and any(map(names.is_log_weight, table.names)):
        raise ValueError("each row has a log weight, as draws do. If not, pass weights=False.")
    table, weights = _rows_of_variable(table, beside, request, columns, [])
    values = table.numbers(columns)
    _refuse_gaps(table, values, columns, values)
    one_draw = np.zeros(len(table), dtype=int)
    keys = table.require(request.unit, "unit") or ids.choose_ids(table, beside, one_draw)
    draws = xr.DataArray(values.T, dims=("draw", "unit"))
    if keys:
        unit, indexes = ids.number_units(table, keys, one_draw, chosen=bool(request.unit))
        in_order = (np.diff(unit) > 0).all()
        draws = ids.label_units(values.T if in_order else values.T[:, np.argsort(unit)], indexes)
    rest = [j for j in beside if j not in keys]
    for j in rest if draws.ndim == 2 else []:  # what else is known of a unit, such as its place
        if (name := str(table.names[j])) not in (*draws.dims, *draws.coords, LOG_WEIGHT_COORD):
            draws.coords[name] = (draws.dims[1], _attribute(table, j))
    draws = _by_index(draws, request)
    layout = f"a row per unit, draws in {table.names[columns[0]]!r} to {table.names[columns[-1]]!r}"
    lost = [name for name in table.named(rest) if str(name) not in draws.coords]
    draws = noted(_with_constants(draws, table, rest), layout, left_out(lost), *table.notes)
    return weighted(draws, weights)


def read_long(table: Table, counters: Sequence[int], request: ReadRequest) -> xr.DataArray:
    """Read a table with a row for each draw of each unit."""
    keys = table.require(request.unit, "unit")
    rest = _others(table, counters)
    value = None if request.var_name is None else table.find(request.var_name)
    weights = None
    if value is None:
        draw = ids.number_draws(table, counters)
        value = _value_column(table, [j for j in rest if j not in keys], draw)
        table, weights = _rows_of_variable(table, rest, request, [value], counters)
    draw, rest = ids.number_draws(table, counters), [j for j in rest if j != value]

    def per_draw(k: int) -> np.ndarray | None:
        column, once = table.numbers([rest[k]])[:, 0], np.empty(draw.max() + 1)
        once[draw] = column
        return once if np.array_equal(once[draw], column) else None

    weights = weights or find_weights(table.named(rest), per_draw, request, apart=True)
    rest = [j for j in rest if not weights or table.names[j] != weights[0]]
    if not (keys := keys or ids.choose_ids(table, rest, draw)):
        places = [j for j in rest if table.varies(j) and not names.is_row_names(table.names[j])]
        offer = {"unit": tuple(table.named(places))}
        raise UnclearError(
            f"{table.show(counters)} repeats, but no column plainly identifies the units. Pass "
            + (
                f"{spell_arguments(offer)} if they do."
                if places
                else "draw=0 if each row is a draw."
            ),
            [offer] if places else [],
        )
    unit, indexes = ids.number_units(table, keys, draw, chosen=bool(request.unit))
    shape = (int(draw.max()) + 1, int(unit.max()) + 1)
    if len(table) < shape[0] * shape[1]:
        mine = unit == np.bincount(unit).argmin()
        absent = np.argmin(np.isin(draw, draw[mine]))
        raise ValueError(
            f"{ids.spell_ids(table, keys, mine.argmax())} has {mine.sum()} of the {shape[0]} "
            f"draws: it lacks {ids.spell_ids(table, counters, absent)}. The file may be cut short. "
            "Every unit needs the same draws."
        )
    column, values = table.numbers([value]), np.empty(shape)
    values[draw, unit] = column[:, 0]
    _refuse_gaps(table, column, [value], values, (draw, unit, None))
    draws = _by_index(ids.label_units(values, indexes), request)
    unused = [j for j in rest if j not in keys and not names.is_row_names(table.names[j])]
    layout = f"long form, values in {table.names[value]!r}, draws by {table.show(counters)}"
    draws = noted(draws, layout, left_out(table.named(unused)), *table.notes)
    return weighted(_with_constants(draws, table, unused), weights)


def _others(table: Table, taken: Sequence[int]) -> list[int]:
    """Return the other columns, but for the empty ones that tidybayes has for its chains."""
    empty = [
        j for j, n in enumerate(table.names) if names.is_draw(n) and table.kind(j) == "missing"
    ]
    return table.besides(*taken, *empty)


def _with_constants(draws: xr.DataArray, table: Table, columns: Sequence[int]) -> xr.DataArray:
    """Record the columns that say one thing of the whole table, such as its year."""
    found = {
        table.names[j]: table.label(j, 0)
        for j in columns
        if not (
            names.is_sampler_statistic(table.names[j])
            or split_name(table.names[j])[1]
            or table.varies(j)
        )
    }
    return draws.assign_attrs(constants=found)


def _refuse_gaps(
    table: Table, cells: np.ndarray, columns: Sequence[int], matrix: np.ndarray, at: tuple = ()
) -> None:
    """Refuse a missing or infinite cell, unless its whole draw or unit is missing.

    Sea cells and failed runs are so. ``matrix[at]`` are the cells.
    """
    if not (bad := ~np.isfinite(cells)).any():
        return
    missing = np.isnan(matrix)
    if 1 not in matrix.shape and not missing.all():
        bad &= ~(missing.all(axis=0) | missing.all(axis=1, keepdims=True))[at]
    if bad.any():
        i, k = divmod(int(bad.argmax()), bad.shape[1])
        raise ValueError(
            f"{table.where(i)}, column {table.names[columns[k]]!r}: the value is "
            f"{'missing' if np.isnan(cells[i, k]) else 'infinite'} ({bad.sum()} such in all). "
            "Every draw needs a finite value for every unit: correct the cell, or delete that "
            "draw or unit."
        )


def _value_column(table: Table, columns: Sequence[int], draw: np.ndarray) -> int:
    numeric = [
        j
        for j, name in zip(columns, table.named(columns), strict=True)
        if not (names.is_row_names(name) or names.id_rank(name) or names.is_log_weight(name))
        and table.kind(j) in ("fraction", "whole")
    ]
    found = [j for j in columns if names.is_value(table.names[j])] or numeric
    if len(found) > 1:
        drawn = [j for j in found if not names.is_weight(table.names[j])]
        found = [j for j in drawn if not _is_of_units(table.columns[j], draw)] or found
    if len(found) != 1:
        problem = f"it is unclear which of {table.show(found or columns)} holds the values"
        raise one_of(
            f"the table is in long form, but {problem}", "var_name", table.named(found or columns)
        )
    return found[0]


def _is_of_units(column: Any, draw: np.ndarray) -> bool:
    """Say whether the first draws all hold the same values, as they would a unit's id or place."""
    early = draw < 20
    cells, draw = pd.factorize(column[early])[0], draw[early]
    return all(
        np.array_equal(np.sort(cells[draw == s]), np.sort(cells[draw == 0])) for s in set(draw)
    )


def _rows_of_variable(
    table: Table,
    columns: Sequence[int],
    request: ReadRequest,
    values: Sequence[int],
    counters: Sequence[int],
) -> tuple[Table, tuple | None]:
    """Keep the rows that a text column marks as this variable's, and return any of weights."""
    weights, wanted = None, request.var_name
    for j in [j for j in columns if table.kind(j) == "text"]:
        codes, labels = table.coded(j)

        def per_draw(k: int, table: Table = table, codes: np.ndarray = codes) -> np.ndarray:
            rows = table.rows(codes == k)
            order = np.argsort(ids.number_draws(rows, counters)) if counters else slice(None)
            return rows.numbers(values)[order].ravel()

        keep = list(range(len(labels)))
        if found := find_weights(labels, per_draw, request):
            weights, keep = found, [k for k in keep if labels[k] != found[0]]
        if wanted is not None and (elements := elements_of(labels, wanted)):
            wanted, keep = None, elements
        if len(keep) < len(labels):
            others = [labels[k] for k in sorted(set(range(len(labels))) - set(keep))]
            others = [label for label in others if not weights or label != weights[0]]
            table = table.rows(np.isin(codes, keep), left_out(others))
    if wanted is not None:
        raise ValueError(
            f"var_name={wanted!r} is neither a column nor a value in {table.show(columns)}. "
            "Check the spelling, or leave it out."
        )
    return table, weights


def _by_index(draws: xr.DataArray, request: ReadRequest) -> xr.DataArray:
    """Shape units that are named ``zeta[1]``, ``zeta[2]``, ... as their variable."""
    if draws.ndim == 2 and draws.dims[1] in draws.indexes:
        labels = list(draws.indexes[draws.dims[1]])
        base = str(labels[0]).partition("[")[0]
        if all(str(label).startswith(f"{base}[") for label in labels) and has_indices(labels):
            return shape_variable(draws.values, labels)
    return draws.rename(request.var_name)


def _attribute(table: Table, j: int) -> np.ndarray:
    if table.kind(j) == "fraction":
        try:
            return table.numbers([j])[:, 0]
        except ValueError:
            pass
    codes, labels = table.coded(j)
    return pd.Series(np.fromiter([*labels, None], dtype=object)[codes]).infer_objects().to_numpy()
