"""Infer whether a table has a row per draw, a row per unit or a row per value."""

import re
from collections import Counter
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.ids import number_draws
from pymc_twostage.io.request import Request
from pymc_twostage.io.rows import read_long, read_row_per_draw, read_row_per_unit, strangers
from pymc_twostage.io.table import Table
from pymc_twostage.io.variables import has_indices
from pymc_twostage.stage_one.labels import preview

_ANONYMOUS = "|v|x|col|column|var"


def read_table(table: Table, request: Request) -> xr.DataArray:
    """Return the draws in a table, with the layout described in ``attrs["layout"]``."""
    if not len(table) or not table.names:
        raise ValueError("there are no rows of data. Check that the export finished.")
    if doubled := [name for name, count in Counter(table.names).items() if count > 1]:
        raise ValueError(
            f"several columns are named {preview(doubled)}. Keep one of each, or pass "
            "header=False if the first row is data."
        )
    table = _without_totals(table)
    draws = _as_told(table, request) if request.draw else _inferred(table, request)
    return draws.assign_attrs(layout="; ".join([draws.attrs["layout"], *table.notes]))


def _as_told(table: Table, request: Request) -> xr.DataArray:
    draw, every = request.draw, range(len(table.names))
    if draw == (0,):
        return read_row_per_draw(table, _counters(table), request)
    if draw == (1,):
        taken = {*table.require(request.unit, "unit"), *_row_names(table)}
        rest = [j for j in every if j not in taken]
        taken.update(strangers(table, rest))
        return read_row_per_unit(table, [j for j in rest if j not in taken], request)
    if len(draw) == 1 and table.find(draw[0]) is None:
        stem = re.escape(names.words(draw[0]))
        columns = [
            j
            for j in every
            if fnmatchcase(str(table.names[j]).casefold(), str(draw[0]).casefold())
            or re.fullmatch(rf"{stem} ?\d+", names.words(table.names[j]))
        ]
        if columns:
            columns.sort(key=lambda j: names.natural_order(table.names[j]))
            return read_row_per_unit(table, columns, request)
    columns = table.require(draw, "draw")
    if len(columns) > 3 or (len(columns) > 1 and "fraction" in map(table.kind, columns)):
        return read_row_per_unit(table, columns, request)
    chains = [j for j in _counters(table) if names.is_chain(table.names[j]) and j not in columns]
    return _by_counters(table, chains + columns, request)


def _inferred(table: Table, request: Request) -> xr.DataArray:
    counters = [j for j in _counters(table) if table.names[j] not in request.unit]
    if families := names.draw_families(table.names):
        if any(table.varies(j) for j in counters):
            raise ValueError(
                f"the draws could be numbered by {table.show(counters)} or be the columns "
                f"{preview(list(families))}. Pass one of these as draw=."
            )
        return _by_family(table, families, request)
    if counters:
        return _by_counters(table, counters, request)

    row_names = _row_names(table)
    rest = [j for j in range(len(table.names)) if j not in row_names]
    runs = names.numbered_families(table.names)
    run = max(runs.values(), key=len, default=[])
    anonymous = bool(run) and names.is_counter([table.names[j] for j in run], _ANONYMOUS)
    if len(request.unit) == 1 and table.find(request.unit[0]) is not None:
        if len(runs) == 1 and table.find(request.unit[0]) not in run:
            return read_row_per_unit(table, run, request)
        raise ValueError(
            f"which of the columns {table.show(rest)} hold or number the draws? Pass draw= the "
            "column that numbers them, a pattern such as 'pm_*', or 1 for all other columns."
        )
    beside = sorted(set(rest) - set(run))
    labelled = [j for j in row_names if not names.is_counter(list(table.labels(j)))]
    if anonymous and any(names.id_rank(table.names[j]) for j in beside):
        return read_row_per_unit(table, run, request)
    if anonymous and not beside and any(_are_ids(table, j) for j in labelled):
        return read_row_per_unit(table, run, request)
    if anonymous and not beside and (labelled or len(run) == len(table)):
        raise ValueError(
            f"nothing shows whether the {len(table)} rows or the {len(run)} columns are the "
            "draws. Pass draw=0 for a row per draw, or draw=1 for a column per draw."
        )
    if has_indices(table.names) and request.var_name is not None:
        suspects = _changing_ids(table) + [j for j in labelled if _are_ids(table, j)]
    elif request.var_name is None and len(request.unit) < 2:
        suspects = [j for j in strangers(table, rest) if table.varies(j)]
        suspects = [j for j in suspects if not _is_remark(table, j, run)]
        suspects += [j for j in labelled if _are_ids(table, j)]
    else:
        suspects = []
    if suspects:
        raise ValueError(
            f"the layout is unclear: {table.show(suspects)} may be ids, coordinates or summaries, "
            "and no column is named as a draw. Pass draw= the column that numbers the draws, or "
            "a pattern for the columns that hold them ('pm_*'), or 0 if each row is a draw."
        )
    return read_row_per_draw(table, [], request)


def _by_counters(table: Table, counters: list[int], request: Request) -> xr.DataArray:
    only_chains = all(names.is_chain(table.names[j]) for j in counters)
    if only_chains and not request.draw:
        rest = [j for j in range(len(table.names)) if j not in counters + _row_names(table)]
        if not has_indices(table.names) and (odd := strangers(table, rest)):
            raise ValueError(
                f"{table.show(counters)} numbers the chains, but nothing the draws, and "
                f"{table.show(odd)} may be ids. Pass draw= the column that numbers the draws, "
                "or 0 if each row is a draw."
            )
    ids = [table.find(name) for name in request.unit]
    by_id = len(ids) == 1 and ids[0] is not None and table.kind(ids[0]) != "fraction"
    if by_id or (not only_chains and number_draws(table, counters).max() + 1 < len(table)):
        return read_long(table, counters, request)
    if not request.draw and (odd := _changing_ids(table)):
        raise ValueError(
            f"each row has its own {table.show(counters)}, yet {table.show(odd)} changes too. "
            f"If each row is a draw, pass draw={table.names[counters[-1]]!r}. In long form, "
            "every unit needs the same draw numbers."
        )
    return read_row_per_draw(table, counters, request)


def _changing_ids(table: Table) -> list[int]:
    """Return the id columns that vary, as they would not if each row were a draw."""
    return [
        j
        for j, name in enumerate(table.names)
        if table.kind(j) != "fraction"
        and names.id_rank(name)
        and not (names.is_draw(name) or re.search(r"\d{3}|]$|^index$", str(name)))
        and table.varies(j)
    ]


def _by_family(table: Table, families: dict[str, list[int]], request: Request) -> xr.DataArray:
    if request.var_name is not None:
        wanted = names.words(request.var_name).replace(" ", "")
        found = []
        for key, columns in families.items():
            parts = names.words(key).split()  # "pv*math" answers to PVMATH, MATH and PV
            if wanted in map("".join, (parts, parts[1:], parts[:-1])):
                found.append(columns)
        if len(found) == 1:
            return read_row_per_unit(table, found[0], replace(request, var_name=None))
    if len(families) > 1:
        patterns = [
            re.sub(r"\d+(?=\D*$)", "*", str(table.names[run[0]])) for run in families.values()
        ]
        raise ValueError(f"there are several sets of draws. Pass draw= one of {preview(patterns)}.")
    return read_row_per_unit(table, next(iter(families.values())), request)


def _counters(table: Table) -> list[int]:
    """Return the columns that number the chains and the draws."""
    return [
        j
        for j, name in enumerate(table.names)
        if names.is_draw(name) and table.kind(j) in ("whole", "text")
    ]


def _row_names(table: Table) -> list[int]:
    return [j for j, name in enumerate(table.names) if names.is_row_names(name)]


def _are_ids(table: Table, j: int) -> bool:
    """Say whether row names cannot be the numbers of draws."""
    labels = list(table.labels(j))
    text = [label for label in labels if not re.fullmatch(r"0|[1-9]\d*", str(label))]
    return 2 * len(text) > len(labels) and not names.draw_families(text)


def _is_remark(table: Table, j: int, run: list[int]) -> bool:
    """Say whether a column is free text beside columns that are plainly named by their ids."""
    plain = bool(run) and all(re.fullmatch(r"\d{5,}(\.0)?", str(table.names[k])) for k in run)
    return plain and table.kind(j) == "text" and not names.id_rank(table.names[j])


def _without_totals(table: Table) -> Table:
    for column in table.columns:
        last = column[-1]
        is_total = isinstance(last, str) and names.words(last) in ("total", "totals", "grand total")
        if is_total and len(table) > 1 and np.sum(column == last) == 1:
            note = f"left out the totals on {table.where(-1)}"
            return replace(table.rows(slice(-1)), notes=(*table.notes, note))
    return table
