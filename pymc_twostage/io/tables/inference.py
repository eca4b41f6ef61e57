"""Gather the layouts that a table allows, and test each against its values and structure."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.request import Reading, ReadRequest, UnclearError, choose, noted
from pymc_twostage.io.tables import evidence
from pymc_twostage.io.tables.ids import are_distinct, joint_rank
from pymc_twostage.io.tables.layouts import read_long, read_row_per_draw, read_row_per_unit
from pymc_twostage.io.tables.table import Table
from pymc_twostage.io.variables import elements_of, has_indices
from pymc_twostage.io.weights import could_be_weights
from pymc_twostage.stage_one.draws.labels import preview


def read_table(table: Table, request: ReadRequest) -> xr.DataArray:
    """Return the draws in a table."""
    if not len(table) or not table.names:
        raise ValueError("there are no rows of data. Check that the export finished.")
    if doubled := [name for name, count in Counter(table.names).items() if count > 1]:
        raise ValueError(
            f"several columns are named {preview(doubled)}. Keep one of each, or pass "
            "header=False if the first row is data."
        )
    table = _without_extra_rows(replace(table, decimal=request.decimal or table.decimal))
    if request.draw or table.sampled:
        return _as_told(table, replace(request, draw=request.draw or (0,)))
    by_unit = list(_row_per_unit(table, request))
    named_draws = any(reading.evident and not reading.against for reading in by_unit)
    counters = [j for j in evidence.counters(table) if table.names[j] not in request.unit]
    counted = [j for j in counters if not names.is_chain(table.names[j])]
    if any(table.varies(j) or not named_draws for j in counted):
        readings = [*_by_counters(table, request, counters), *by_unit]
    else:
        readings = [*_without_counters(table, request, named_draws), *by_unit]
    return choose(readings, lambda told: _as_told(table, told), request)


def _as_told(table: Table, request: ReadRequest) -> xr.DataArray:
    """Read the layout that ``draw`` describes."""
    try:
        return _read_layout(table, request)
    except UnclearError as error:
        if len(error.offers) == 1 and "unit" in error.offers[0] and not request.unit:
            # If the only remedy fails too, its error shows the real fault.
            _read_layout(table, replace(request, **error.offers[0]))
        raise


def _read_layout(table: Table, request: ReadRequest) -> xr.DataArray:
    draw, counters = request.draw, evidence.counters(table)
    if draw == (1,):
        rest = table.besides(*table.require(request.unit, "unit"), *evidence.row_names(table))
        odd = evidence.strangers(table, rest)
        if table.names[0] == "V1":  # with no header, a constant before an id is an id too
            odd += range(max([j for j in odd if j < 4], default=0))
        columns = sorted(set(rest) - set(odd))
        return read_row_per_unit(table, columns or rest, request)
    if draw != (0,):
        if len(draw) == 1 and (columns := _matching(table, str(draw[0]))):
            if request.var_name is not None and _answers_to(str(draw[0]), request.var_name):
                request = replace(request, var_name=None)
            return read_row_per_unit(table, columns, request)
        columns = table.require(draw, "draw")
        if len(columns) > 1 and not set(columns) <= set(counters):
            keys = [table.coded(j)[0] for j in columns[:3]]
            repeats = all(2 * key.max() < len(table) for key in keys[:-1])
            if len(columns) > 3 or "fraction" in map(table.kind, columns) or not repeats:
                return read_row_per_unit(table, columns, request)
        chains = [j for j in counters if names.is_chain(table.names[j]) and j not in columns]
        told, keys = chains + columns, [table.coded(j)[0] for j in chains + columns]
        only_chains = all(map(names.is_chain, table.named(told)))
        if _told_ids(table, request) or not (only_chains or are_distinct(keys)):
            # A counter that only repeats the others, as .iteration does .draw, is no id.
            same = [j for j in counters if j not in told and _nested(table, told, [j])]
            return read_long(table, told + same, request)
        counters = told + [j for j in counters if j not in told]
    return noted(read_row_per_draw(table, counters, request), *table.notes)


def _by_counters(table: Table, request: ReadRequest, counters: list[int]) -> Iterator[Reading]:
    """Yield the readings in which named columns number the draws."""
    counted = [j for j in counters if not names.is_chain(table.names[j])]
    loose = [j for j in counted if names.is_loose(table.names[j])]
    rest, against = table.besides(*counters, *evidence.row_names(table)), ""
    whole = are_distinct([table.coded(j)[0] for j in counters]) and not _told_ids(table, request)
    if whole and (odd := evidence.changing_ids(table)):
        against = f"each row has its own {table.show(counters)}, yet {table.show(odd)} changes too"
    elif whole and loose == counted and not has_indices(table.names):
        against = evidence.doubt_of_orientation(table, rest, loose)
    meaning = "a row per draw" if whole else "long form"
    yield Reading({"draw": tuple(table.named(counters))}, meaning, against)

    # A "sample" may count the draws, or it may be a unit.
    for j in loose:
        others = [k for k in counters if k != j]
        if len(counted) > 1 and not _nested(table, others, [j]):
            yield Reading({"draw": tuple(table.named(others))}, f"units in {table.show([j])}")
    if loose == counted and not whole:
        odd_labels = not names.is_counter(table.coded(loose[0])[1])
        for j, name in zip(rest, table.named(rest), strict=True):
            if (
                table.kind(j) != "whole"
                or names.id_rank(name)
                or name in (*request.unit, request.var_name)
            ):
                continue
            if names.is_run(name) or (odd_labels and names.is_counter(table.coded(j)[1])):
                yield Reading({"draw": (name,)}, f"units in {table.show(loose)}")


def _without_counters(table: Table, request: ReadRequest, named_draws: bool) -> Iterator[Reading]:
    """Yield the readings in which each row belongs to one draw, though no name says which."""
    rest = table.besides(*evidence.counters(table), *evidence.row_names(table))
    rest = [j for j in rest if not could_be_weights(table.names[j], request)]
    indexed, crossing = has_indices(table.names), []
    if not (indexed or named_draws or evidence.main_run(table, rest)):
        crossing = evidence.crossing(table, [j for j in rest if table.names[j] != request.var_name])

    suspects = [j for j in evidence.row_names(table) if evidence.are_ids(table, j)]
    suspects += _told_ids(table, request)
    units = rest
    if request.var_name is not None or indexed:
        suspects += evidence.changing_ids(table) + crossing
        suspects += [j for j in rest if not indexed and table.kind(j) == "text" and table.varies(j)]
        units = []
    elif len(request.unit) < 2:
        odd = evidence.strangers(table, rest)
        units = sorted(set(rest) - set(odd))
        # Free text beside columns that are plainly named by their ids is a remark.
        if (
            sum(bool(re.fullmatch(r"\d{5,}(\.0)?", str(n))) for n in table.named(units))
            == len(units)
            > 1
        ):
            odd = [j for j in odd if table.kind(j) != "text" or names.id_rank(table.names[j])]
        suspects += [j for j in odd if table.varies(j) or len(table) == 1] + crossing
    if suspects:
        shown = table.show([*dict.fromkeys(suspects)])
        against = f"{shown} may be ids, coordinates or summaries, and no column numbers the draws"
    elif named_draws and evidence.column_contrast(table, rest) < 10:
        against = "the columns are named as draws"
    else:
        against = evidence.doubt_of_orientation(table, units, evidence.row_names(table))
    yield Reading({"draw": (0,)}, "a row per draw", against)
    for j in [j for j in crossing if not names.id_rank(table.names[j])] or crossing:
        yield Reading({"draw": (table.names[j],)}, "long form", evident=False)


def _row_per_unit(table: Table, request: ReadRequest) -> Iterator[Reading]:
    """Yield the readings in which each draw is a column."""
    families = names.runs(table.names, of_draws=True)
    asked = [key for key in families if request.var_name and _answers_to(key, request.var_name)]
    runs = {key: families[key] for key in asked} or families or names.runs(table.names)
    counted = [j for j in evidence.counters(table) if table.names[j] not in request.unit]
    counted = [j for j in counted if table.varies(j)]
    told = _told_ids(table, request)
    ids = told + evidence.changing_ids(table)
    ids += [j for j in evidence.row_names(table) if evidence.are_ids(table, j)]
    for pattern, run in sorted(runs.items(), key=lambda item: -len(item[1]))[:20]:
        columns, own = table.named(run), set(ids) - set(run)
        if families and "[" not in pattern:  # any text that differs in every row is an id
            rest = table.besides(*run, *counted, *evidence.row_names(table))
            text = [j for j in rest if table.kind(j) == "text"]
            own |= {j for j in text if len(table.coded(j)[1]) == len(table)}
        anonymous, against = names.is_counter(columns, evidence.ANONYMOUS), ""
        evident = bool(families)
        if not families:
            evident = bool(own and not counted and (anonymous or (told and len(runs) == 1)))
            against = "" if evident else "no column is named as a draw"
        elif not own:
            # y_rep[1] and y_sim_1 are how samplers name units, and draw_1 is not.
            plain = re.match(r"[\W_]*[a-z]+[\W_]*\*|.*draw", pattern, re.I) and "[" not in pattern
            elements = "[" in pattern or (not plain and has_indices(columns))
            numbered = any(not (plain and names.is_loose(name)) for name in table.named(counted))
            sampled = any(map(names.is_sampler_statistic, table.names))
            if elements or numbered or sampled or elements_of(columns, request.var_name or ""):
                against = f"{pattern!r} are a variable's elements"
            elif not plain:
                ratio = evidence.column_contrast(table, run)
                evident = ratio < 0.1
                against = f"{pattern!r} differ as units do" if ratio > 2 else ""
        whole = not families and not table.besides(*run, *evidence.row_names(table))
        yield Reading({"draw": (1 if whole else pattern,)}, "a column per draw", against, evident)
    if not runs and not counted:
        yield Reading({"draw": (1,)}, "a column per draw", "no column is named as a draw")


def _matching(table: Table, pattern: str) -> list[int]:
    """Return the columns that a pattern or a stem stands for. A star is a number if it can be."""
    if "*" not in pattern and table.find(pattern) is not None:
        return []
    parts = pattern.split("*") if "*" in pattern else [pattern, ""]
    numbered = re.compile(r" ?\d+ ?".join(re.escape(names.words(part)) for part in parts))
    found = [j for j, name in enumerate(table.names) if numbered.fullmatch(names.words(name))]
    if len(found) < 2:
        lower = [str(name).casefold() for name in table.names]
        found = [j for j, name in enumerate(lower) if fnmatchcase(name, pattern.casefold())]
    return sorted(found, key=lambda j: names.natural_order(names.words(table.names[j])))


def _answers_to(pattern: str, var_name: str) -> bool:
    """Say whether a name picks a run of draws, as PVMATH, MATH and PV all pick ``PV*MATH``."""
    parts = names.words(pattern).split()
    return names.words(var_name).replace(" ", "") in map("".join, (parts, parts[1:], parts[:-1]))


def _told_ids(table: Table, request: ReadRequest) -> list[int]:
    """Return the columns in ``unit`` if they hold ids, and none if they are the units' own."""
    found = [j for name in request.unit[:6] if (j := table.find(name)) is not None]
    named = all(names.id_rank(name) or names.is_measure(name) for name in table.named(found))
    beside = bool(found and names.runs(table.named(table.besides(*found))))
    text = "text" in map(table.kind, found)
    return found if len(request.unit) == 1 or text or (named and beside) else []


def _nested(table: Table, outer: list[int], inner: list[int]) -> bool:
    """Say whether some columns tell apart no rows that others do not."""
    keys = [table.coded(j)[0] for j in outer + inner]
    return joint_rank(keys).max() == joint_rank(keys[: len(outer)]).max()


def _without_extra_rows(table: Table) -> Table:
    """Leave out a last row of totals, and the incomplete data that mice numbers 0."""
    if {".imp", ".id"} <= set(table.names) and 0 in (
        found := table.coded(table.names.index(".imp"))
    )[1]:
        return table.rows(
            found[0] != found[1].index(0), "left out .imp 0, the data before imputation"
        )
    for column in table.columns:
        last = column[-1]
        is_total = isinstance(last, str) and names.words(last) in ("total", "totals", "grand total")
        if is_total and len(table) > 1 and np.sum(column == last) == 1:
            return table.rows(slice(-1), f"left out the totals on {table.where(-1)}")
    return table
