"""Tables that are each one completed data set, as multiple imputation leaves them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_twostage.io import names
from pymc_twostage.io.request import ReadRequest
from pymc_twostage.io.tables import evidence
from pymc_twostage.io.tables.ids import are_distinct
from pymc_twostage.io.tables.table import Table
from pymc_twostage.io.variables import has_indices

#: What ``draw`` calls such tables.
IMPUTATION = "imputation"


def sign_of_imputation(tables: Sequence[Table], request: ReadRequest) -> str | None:
    """Say what shows that each table is one draw: "" if nothing shows, and None if none is."""
    first, second = tables[:2]
    every, counters = first.besides(), evidence.counters(first)
    wide = any(2 * len(run) > len(every) for run in names.runs(first.names).values())
    wide = wide or bool(names.runs(first.names, of_draws=True)) or has_indices(first.names)
    if not len(first) or (wide and first.find(request.var_name) is None):
        return None
    crossing = evidence.crossing(first, every)
    if any(map(first.varies, counters)) or not all(map(names.id_rank, first.named(crossing))):
        return None  # each table numbers draws of its own
    labelled = [j for j in evidence.row_names(first) if evidence.are_ids(first, j)]
    for j in evidence.changing_ids(first) + labelled:
        if set(first.coded(j)[1]) == set(second.coded(j)[1]):
            return f"each table has the same {first.show([j])}"
    drawn = [j for j in every if first.kind(j) == "fraction" and first.varies(j)]
    values = first.numbers(drawn)
    if (same := values == second.numbers(drawn)).any() and not same.all():
        repeated = len(np.unique(values[same]))  # zeros agree by chance
        if (
            repeated > 2
            and (same.mean(axis=0) > 0.5).any()
            and 2 * repeated > same.sum(axis=0).max()
        ):
            return "the tables share their observed values"
        if repeated > 1 and same.mean() > 0.2:
            return ""
    return "" if request.var_name is not None and len(tables) > 8 and len(every) < 30 else None


def stacked(tables: Sequence[Table], request: ReadRequest) -> Table:
    """Return the tables as one long table, keyed by their ids or else by their rows."""
    first, count = tables[0], len(tables[0])
    columns = {
        name: np.concatenate([np.asarray(table.columns[j]) for table in tables])
        for j, name in enumerate(first.names)
    }
    ids = [j for j in evidence.changing_ids(first) if first.names[j] not in ("age", "sex")]
    if not request.unit and not (ids and are_distinct([first.coded(j)[0] for j in ids])):
        rows = [f"{request.var_name or 'row'}[{i + 1}]" for i in range(count)]
        columns["unit"] = columns.pop(names.ROW_NAMES, np.array(rows * len(tables), dtype=object))
    columns[IMPUTATION] = np.repeat(np.arange(len(tables)) + 1, count)
    lines = np.concatenate([table.lines for table in tables])
    return replace(first, names=[*columns], columns=[*columns.values()], lines=lines)
