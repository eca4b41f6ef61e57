"""Leave out the rows and columns of a table that hold no draws, and note each."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_twostage.io import names
from pymc_twostage.io.request import ReadRequest
from pymc_twostage.io.tables.evidence import is_even
from pymc_twostage.io.tables.table import Column, Table, named, without

_FLAGS = {"1": True, "true": True, "t": True, "yes": True}
_FLAGS |= {"0": False, "false": False, "f": False, "no": False}


def without_extras(table: Table, request: ReadRequest) -> Table:
    """Leave out tidybayes' empty columns, warm-up, the data before imputation, and totals."""
    empty = [c for c in table.columns if names.is_draw(c.name) and c.kind == "missing"]
    request.leave_out(named(empty))
    table = _without_warmup(replace(table, columns=without(table.columns, empty)), request)
    for c in [c for c in table.columns if names.is_imputation(c.name)]:
        # mice, Stata and SPSS number the data 0. Other programs number their first draw so.
        if 0 in c.labels and is_even(c, 1.0, 2):
            first = c.codes == c.labels.index(0)
            gaps = (pd.isna(k.cells) if k.is_numeric else k.codes < 0 for k in table.columns)
            if ".id" in table.names or any(g[first].any() and not g[~first].any() for g in gaps):
                request.notes.append(f"left out {c.name} 0, the data before imputation")
                return table.rows(~first)
    for cells in [column.cells for column in table.columns if not column.is_numeric]:
        is_total = names.words(str(cells[-1])) in ("total", "totals", "grand total")
        if is_total and len(table) > 1 and np.sum(cells == cells[-1]) == 1:
            request.notes.append(f"left out the totals on {table.where(-1)}")
            return table.rows(slice(-1))
    return table


def _without_warmup(table: Table, request: ReadRequest) -> Table:
    for column in table.columns:
        if column.name in (*request.unit, request.var_name) or (rows := _warmup(column)) is None:
            continue
        if rows.all():
            raise ValueError(
                f"the column {column.name!r} marks every row as warm-up. Read the draws that "
                "follow it, or delete the column to use these."
            )
        request.notes.append(f"left out {column.name!r} and the {rows.sum()} warm-up rows it marks")
        return replace(table, columns=without(table.columns, [column])).rows(~rows)
    return table


def _warmup(column: Column) -> np.ndarray | None:
    """Return the rows that a column marks as warm-up, or None if it is no such column."""
    if names.is_warmup(column.name):
        marks = [_FLAGS.get(str(label).casefold()) for label in column.labels]
    elif names.is_phase(column.name) and any(map(names.is_warmup, column.labels)):
        marks = [*map(names.is_warmup, column.labels)]
    else:
        return None
    return None if None in marks or (column.codes < 0).any() else np.array(marks)[column.codes]
