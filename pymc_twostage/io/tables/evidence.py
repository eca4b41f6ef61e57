"""What a table's values show about its layout, whatever its columns are named."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from pymc_twostage.io import arrays, names
from pymc_twostage.io.request import ReadRequest
from pymc_twostage.io.tables.by_row import number_draws
from pymc_twostage.io.tables.table import Column, Table, are_distinct, joint_rank, named, without


def doubt_of_orientation(
    table: Table, columns: list[Column], margins: list[Column], request: ReadRequest
) -> str:
    """Say why the rows may be units, where ``margins`` label them and nothing else decides."""
    run = main_run(columns)
    labelled = [c for c in margins if not names.is_counter(c.labels)]
    titled = bool(without(margins, table.row_names))
    anonymous = bool(run) and not titled and names.is_counter(named(run), names.ANONYMOUS)
    if len(columns) < 2 or "lp__" in table.names or not (run or (labelled and not titled)):
        return ""
    ratio = arrays.contrast(values := sample(table, run or columns))
    if not run:
        doubt = ratio < 0.1
    elif labelled or any(c.varies for c in without(columns, run)):
        # These are ids, unless they number thinned draws or are one more unit.
        even = all(titled or c.counts_rows for c in labelled) and len(table) > len(run)
        ids = labelled or [c for c in without(columns, run) if c.kind == "whole" and c.varies]
        doubt = (anonymous and bool(ids)) or not (ratio > 2 or (even and ratio > 0.5))
    else:
        square = anonymous and len(run) == len(table)
        doubt = square or not arrays.by_convention(values, len(run), request)
    return f"the {len(table)} rows or the {len(run or columns)} columns may be the draws" * doubt


def ids_beside(table: Table, elements: list[Column], others: list[Column]) -> list[Column]:
    """Return the columns that may identify the rows, unless the elements differ as units do."""
    ratio = arrays.contrast(sample(table, elements))

    def is_id(c: Column) -> bool:
        if c.kind == "fraction":
            return names.is_measure(c.name) and ratio < 0.5
        most = 2 if not c.counts_rows else 0.1 if table.indexed else 0.5  # it may count the draws
        return len(c.labels) == len(table) and (ratio < most or not isinstance(c.labels[0], int))

    return [c for c in others if not names.is_sampler_statistic(c.name) and is_id(c)]


def draws_at_each(
    table: Table, column: Column, others: list[Column], rest: list[Column]
) -> list[np.ndarray]:
    """Return, for each value of a column, the means of the numbers in each draw."""
    values = pd.DataFrame(sample(table, [c for c in rest[:20] if c.is_numeric]))
    means = values.groupby([column.codes, number_draws(table, others)]).mean()
    return [group.to_numpy() for _, group in means.groupby(level=0)]


def crossing(columns: Sequence[Column]) -> list[Column]:
    """Return the columns that could number the draws of a long table: each value has every unit."""
    even = [c for c in columns[:30] if is_even(c, 0.9, 2)]
    return even if len(even) > 1 and are_distinct([c.codes for c in even]) else []


def is_even(column: Column, share: float, fewest: int) -> bool:
    """Say whether a column repeats each of its values about equally often, as a key does."""
    counts = np.bincount(pd.factorize(column.cells)[0] + 1)[1:]
    repeats = fewest <= len(counts) <= (len(column.cells) + 1) / 2
    return bool(repeats and np.quantile(counts, 0.25) >= share * counts.max())


def is_nested(column: Column, others: list[Column]) -> bool:
    """Say whether a column tells apart no rows that others do not."""
    keys = [c.codes for c in others]
    return joint_rank([*keys, column.codes]).max() == joint_rank(keys).max()


def main_run(columns: list[Column]) -> list[Column]:
    """Return the columns such as ``pm_1``, ``pm_2``, ... that most of these are, if any."""
    run = [columns[k] for k in max(names.runs(named(columns)).values(), key=len, default=[])]
    return run if 2 * len(run) > len(columns) and names.is_counter(named(run), r"\D*|.* ") else []


def sample(table: Table, columns: list[Column]) -> np.ndarray:
    """Return the numbers in a few hundred of some columns."""
    some = [c for c in columns[:: len(columns) // 300 + 1] if c.kind in ("whole", "fraction")]
    with suppress(ValueError):  # a cell of text is reported when it is read
        return table.numbers(some)
    return np.empty((len(table), 0))
