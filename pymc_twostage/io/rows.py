"""Read the draws from a table whose layout is known."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.ids import choose_ids, describe, number_draws, number_units, with_labels
from pymc_twostage.io.request import Request
from pymc_twostage.io.table import Table
from pymc_twostage.io.variables import choose_variable, elements_of, has_indices, shape_variable

_VALUE_NAMES = ("value", "val", "epred", "prediction", "linpred")


def read_row_per_draw(table: Table, counters: Sequence[int], request: Request) -> xr.DataArray:
    """Read a table with a column for each unit."""
    rest = []
    for j, name in enumerate(table.names):
        if names.words(name) == "log weight":
            raise ValueError("these draws are weighted. Resample them first (resample_draws in R).")
        if names.is_row_names(name):
            number_draws(table, [j])  # refuses a row of means below the draws
        elif j not in counters and not (names.is_draw(name) and table.kind(j) != "fraction"):
            rest.append(j)
    by_variable = len(request.unit) < 2 and (
        request.var_name is not None or has_indices([table.names[j] for j in rest])
    )
    if by_variable:
        if request.var_name is None:
            rest = [j for j in rest if table.kind(j) != "text"]
        columns = [
            rest[k] for k in choose_variable([table.names[j] for j in rest], request.var_name)
        ]
    elif len(request.unit) > 1:
        columns = table.require(request.unit, "unit")
    else:
        odd = set(strangers(table, rest))
        columns = [
            j for j in rest if j not in odd and not names.is_sampler_statistic(table.names[j])
        ]
    if not columns:
        raise ValueError(
            f"none of the columns {table.show(rest)} looks like a unit's draws. List those that "
            "are in unit=[...], or name one in var_name=."
        )

    values = table.numbers(columns)
    table.refuse_gaps(values, columns, _wholly_missing(values))
    if counters:
        values = values[np.argsort(number_draws(table, counters), kind="stable")]
    labels = [table.names[j] for j in columns]
    layout = "a row per draw"
    if by_variable:
        return shape_variable(values, labels).assign_attrs(layout=layout)
    if left_out := sorted(set(rest) - set(columns)):
        layout += f"; left out {table.show(left_out)}"
    draws = xr.DataArray(values, dims=("draw", "unit"), attrs={"layout": layout})
    if names.is_counter(labels, "v|x"):  # R's names for columns that have none
        return draws[:, sorted(range(len(labels)), key=lambda k: names.natural_order(labels[k]))]
    if all(re.fullmatch(r"X\d+", str(label)) for label in labels):  # from R's make.names
        labels = [label[1:] for label in labels]
    return with_labels(draws, "unit", pd.Index(labels))


def read_row_per_unit(table: Table, columns: Sequence[int], request: Request) -> xr.DataArray:
    """Read a table with a column for each draw."""
    beside = sorted(set(range(len(table.names))) - set(columns))
    table = _rows_of_variable(table, beside, request.var_name)
    values = table.numbers(columns)
    table.refuse_gaps(values, columns, _wholly_missing(values))
    one_draw = np.zeros(len(table), dtype=int)
    ids = table.require(request.unit, "unit") or choose_ids(table, beside, one_draw)
    if ids:
        units = number_units(table, ids, one_draw, chosen=bool(request.unit))
        order = np.argsort(units.codes)
        draws = units.label(values.T if (np.diff(order) > 0).all() else values[order].T)
    else:
        draws = xr.DataArray(values.T, dims=("draw", "unit"))
    if draws.ndim == 2:  # keep what else is known of each unit, such as its place or population
        for j in beside:
            name = str(table.names[j])
            if j not in ids and name not in (*draws.dims, *draws.coords):
                draws.coords[name] = (draws.dims[1], _attribute(table, j))
    layout = f"a row per unit, draws in {table.names[columns[0]]!r} to {table.names[columns[-1]]!r}"
    return _by_index(draws, request).assign_attrs(layout=layout)


def read_long(table: Table, counters: Sequence[int], request: Request) -> xr.DataArray:
    """Read a table with a row for each draw of each unit."""
    rest = [
        j
        for j, name in enumerate(table.names)
        if j not in counters and not (names.is_draw(name) and table.kind(j) != "fraction")
    ]
    value = None if request.var_name is None else table.find(request.var_name)
    if value is None:
        table = _rows_of_variable(table, rest, request.var_name)
    draw = number_draws(table, counters)
    ids = table.require(request.unit, "unit")
    if value is None:
        value = _value_column(
            table, [j for j in rest if j not in ids], int(np.bincount(draw).max())
        )
    ids = ids or choose_ids(table, [j for j in rest if j != value], draw)
    if not ids:
        raise ValueError(
            f"{table.show(counters)} repeats, but no column plainly identifies the units. Name "
            "the column(s) in unit=, or pass draw=0 if each row is a draw."
        )
    units = number_units(table, ids, draw, chosen=bool(request.unit))
    shape = (draw.max() + 1, units.size)
    if len(table) < shape[0] * shape[1]:
        short = int(np.bincount(units.codes).argmin())
        mine = units.codes == short
        absent = int(np.argmin(np.isin(draw, draw[mine])))
        raise ValueError(
            f"{describe(table, ids, int(mine.argmax()))} has {mine.sum()} of the {shape[0]} draws: "
            f"it lacks {describe(table, counters, absent)}. The file may be cut short. Every "
            "unit needs the same draws."
        )
    column = table.numbers([value])
    values = np.empty(shape)
    values[draw, units.codes] = column[:, 0]
    table.refuse_gaps(column, [value], _wholly_missing(values)[draw, units.codes, None])
    layout = f"long form, values in {table.names[value]!r}, draws by {table.show(counters)}"
    return _by_index(units.label(values), request).assign_attrs(layout=layout)


def strangers(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the columns that look, by name or content, like something other than draws."""
    fractional = any(table.kind(j) == "fraction" for j in columns)
    runs = names.numbered_families([table.names[j] for j in columns])
    run = {columns[k] for k in max(runs.values(), key=len, default=[])}
    headless = names.is_counter([table.names[j] for j in run], "v")
    mostly_run = 2 * len(run) > len(columns) and "*" in runs

    def is_strange(j: int) -> bool:
        name, kind = table.names[j], table.kind(j)
        if j in run and not headless:
            return False
        if kind == "text" or names.id_rank(name) or names.is_measure(name):
            return True
        if mostly_run and j not in run:
            return True
        return kind == "whole" and table.varies(j) and (fractional or counts_rows(j))

    def counts_rows(j: int) -> bool:
        steps = np.diff(pd.to_numeric(table.labels(j), errors="coerce"))
        return len(steps) > 3 and steps[0] > 0 and (steps == steps[0]).all()

    return [j for j in columns if is_strange(j) and not names.is_sampler_statistic(table.names[j])]


def _wholly_missing(values: np.ndarray) -> np.ndarray:
    """Mark the units and draws that have no value at all, as sea cells and failed runs do."""
    missing = np.isnan(values)
    if 1 in values.shape:
        return np.zeros_like(missing)
    return missing.all(axis=0) | missing.all(axis=1, keepdims=True)


def _value_column(table: Table, columns: Sequence[int], n_units: int) -> int:
    named = [j for j in columns if names.words(table.names[j]) in _VALUE_NAMES]
    numeric = [
        j
        for j in columns
        if table.kind(j) in ("fraction", "whole")
        and not (names.is_row_names(table.names[j]) or names.id_rank(table.names[j]))
    ]
    changing = [j for j in numeric if len(pd.unique(table.columns[j])) > n_units]
    found = named or changing
    if len(found) != 1:
        raise ValueError(
            f"the table is in long form, but it is unclear which of {table.show(found or columns)} "
            "holds the values. Pass it as var_name=, or pass draw=0 if each row is a draw."
        )
    return found[0]


def _rows_of_variable(table: Table, columns: Sequence[int], var_name: str | None) -> Table:
    """Keep the rows that a text column marks as belonging to this variable."""
    if var_name is None:
        return table
    for j in columns:
        if table.kind(j) == "text":
            codes, labels = pd.factorize(table.labels(j))
            if found := elements_of(list(labels), var_name):
                return table.rows(np.isin(codes, found))
    raise ValueError(
        f"var_name={var_name!r} is neither a column nor a value in {table.show(columns)}. "
        "Check the spelling, or leave it out."
    )


def _by_index(draws: xr.DataArray, request: Request) -> xr.DataArray:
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
    return pd.Series(table.labels(j)).infer_objects().to_numpy()
