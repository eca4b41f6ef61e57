"""Gather the layouts that a table allows, and test each against its values and structure."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from fnmatch import fnmatchcase

import xarray as xr

from pymc_twostage.io import arrays, names
from pymc_twostage.io.request import Reading, ReadRequest, choose, one_of
from pymc_twostage.io.tables.by_column import read_unit_columns, strangers
from pymc_twostage.io.tables.by_row import read_unit_rows
from pymc_twostage.io.tables.evidence import (
    crossing,
    doubt_of_orientation,
    draws_at_each,
    ids_beside,
    is_even,
    is_nested,
    main_run,
    sample,
)
from pymc_twostage.io.tables.extras import without_extras
from pymc_twostage.io.tables.table import (
    Column,
    Table,
    are_distinct,
    named,
    show,
    without,
)
from pymc_twostage.io.variables import could_be_weights, elements_of, has_indices
from pymc_twostage.stage_one.draws.labels import preview


def read_table(table: Table, request: ReadRequest) -> xr.DataArray:
    """Return the draws in a table."""
    if not len(table) or not table.columns:
        raise ValueError("there are no rows of data. Check that the export finished.")
    if doubled := [name for name, count in Counter(table.names).items() if count > 1]:
        problem = f"several columns are named {preview(doubled)}"
        raise one_of(problem, "header", [False], "Keep one of each")
    table = without_extras(replace(table, decimal=request.decimal or table.decimal), request)
    if not (request.draw or table.sampled):
        request = choose(_readings(table, request), request)
    draw, counters = request.draw or (0,), table.counters
    if draw == (0,):
        return read_unit_columns(table, counters, request)
    if columns := _draw_columns(table, request):
        if request.var_name is not None and _answers_to(str(draw[0]), request.var_name):
            request = replace(request, var_name=None)
        return read_unit_rows(table, [], columns, request)
    told = table.require(draw, "draw")
    told = [c for c in without(counters, told) if names.is_chain(c.name)] + told
    repeats = not (all(map(names.is_chain, named(told))) or are_distinct([c.codes for c in told]))
    if repeats or _told_ids(table, request):
        # A counter that only repeats the others, as .iteration does .draw, is no id.
        told += [c for c in without(counters, told) if is_nested(c, told)]
        return read_unit_rows(table, told, [], request)
    return read_unit_columns(table, told + without(counters, told), request)


def _draw_columns(table: Table, request: ReadRequest) -> list[Column]:
    """Return the columns that hold the draws, or none if ``draw`` names those that number them."""
    if request.draw == (1,):
        rest = without(table.columns, table.require(request.unit, "unit"), table.row_names)
        odd, run = strangers(table, rest), main_run(rest)
        beside = [c for c in without(rest, run) if run and str(c.name) not in str(run[0].name)]
        odd += [c for c in beside if c.kind == "whole"]  # an id beside numbered columns of counts
        if table.names[0] == "V1":  # with no header, a constant before an id is an id too
            odd += table.columns[: max(j * (c in odd) for j, c in enumerate(table.columns[:4]))]
        return without(rest, odd) or rest
    pattern = str(request.draw[0])
    literal = pattern in table.names or ("*" not in pattern and table.find(pattern))
    if len(request.draw) == 1 and not literal:
        parts = pattern.split("*") if "*" in pattern else [pattern, ""]
        numbered = re.compile(r" ?\d+ ?".join(re.escape(names.words(part)) for part in parts))
        found = [c for c in table.columns if numbered.fullmatch(names.words(c.name))]
        if len(found) < 2:  # a star is a number if it can be
            found = [c for c in table.columns if fnmatchcase(str(c.name).lower(), pattern.lower())]
        return sorted(found, key=lambda c: names.natural_order(names.words(c.name)))
    found = table.require(request.draw, "draw")
    if len(found) == 1 or not without(found, table.counters):
        return []
    values = len(found) > 3 or any(c.kind == "fraction" for c in found)
    return found if values or any(2 * c.codes.max() >= len(table) for c in found[:-1]) else []


def _readings(table: Table, request: ReadRequest) -> list[Reading]:
    counters = [c for c in table.counters if c.name not in request.unit]
    by_unit = list(_column_per_draw(table, [c for c in counters if c.varies], request))
    named_draws = any(reading.evident and not reading.against for reading in by_unit)
    if any(c.varies or not named_draws for c in counters if not names.is_chain(c.name)):
        return [*_numbered_draws(table, counters, request), *by_unit]
    return [*_unnumbered_draws(table, named_draws, request), *by_unit]


def _numbered_draws(
    table: Table, counters: list[Column], request: ReadRequest
) -> Iterator[Reading]:
    """Yield the readings in which named columns number the draws."""
    counted = [c for c in counters if not names.is_chain(c.name)]
    loose = [c for c in counted if names.is_loose(c.name)]
    rest, against = without(table.columns, counters, table.row_names), ""
    whole = are_distinct([c.codes for c in counters]) and not _told_ids(table, request)
    if whole and (odd := table.changing_ids):
        against = f"each row has its own {show(counters)}, yet {show(odd)} changes too"
    elif whole and loose == counted and not table.indexed:
        against = doubt_of_orientation(table, rest, loose, request)
    meaning = "a row per draw" if whole else "long form"
    yield Reading({"draw": tuple(named(counters))}, meaning, against)

    # A "sample" that crosses other counters may number more draws, or it may be the units.
    for column in loose if len(counted) > 1 else []:
        if is_nested(column, others := without(counters, [column])):
            continue
        # The units are plainly elsewhere if they are elements, codes or named by the caller.
        plain = whole and 2 * sum(bool(re.search(r"\d", str(c.name))) for c in rest) > len(rest)
        plain = plain or (bool(request.unit) and not whole) or not any(c.varies for c in others)
        room = not whole or (len(rest) > 1 and (plain or request.var_name is None))
        if room and not against and names.is_counter(column.labels):
            groups = [] if plain else draws_at_each(table, column, others, rest)
            if arrays.numbers_more_draws(column.name, groups, named(others), request):
                continue
        yield Reading({"draw": tuple(named(others))}, f"units in {column.name!r}")
    if loose == counted and not whole:
        labelled = not names.is_counter(loose[0].labels)
        free = [c for c in rest if c.name not in (*request.unit, request.var_name)]
        for c in [c for c in free if c.kind == "whole" and not names.id_rank(c.name)]:
            if names.is_run(c.name) or (
                labelled and names.is_counter(c.labels) and is_even(c, 0.9, 2)
            ):
                yield Reading({"draw": (c.name,)}, f"units in {show(loose)}")


def _unnumbered_draws(table: Table, named_draws: bool, request: ReadRequest) -> Iterator[Reading]:
    """Yield the readings in which each row belongs to one draw, though no name says which."""
    rest = without(table.columns, table.counters, table.row_names)
    rest = [c for c in rest if not could_be_weights(c.name, request)]
    wide = table.indexed or named_draws or len(main_run(rest)) >= min(len(rest), 5)
    keys = [] if wide else crossing([c for c in rest if c.name != request.var_name])
    suspects, units = table.row_ids + _told_ids(table, request), rest
    elements = elements_of(table.names, request.var_name) if request.var_name else []
    if request.var_name is not None or table.indexed:
        text = [c for c in rest if c.kind == "text" and c.varies]
        suspects, units = suspects + table.changing_ids + keys + text * (not table.indexed), []
        own = table.require(elements) or main_run(rest)
        scalar = table.indexed and len(own) < 2
        if own and not (scalar or "[" in str(own[0].name) or "lp__" in table.names):
            # No sampler need have written pm.1, pm.2, ..., which may be the draws in an id's row.
            suspects += ids_beside(table, own, without(rest, own)[:30])
            units = [] if table.indexed else own
    elif len(request.unit) < 2:
        odd = strangers(table, rest)
        units = without(rest, odd)
        # Free text beside columns that are plainly named by their ids is a remark.
        if len(units) > 1 and all(re.fullmatch(r"\d{5,}(\.0)?", str(c.name)) for c in units):
            odd = [c for c in odd if c.kind != "text" or names.id_rank(c.name)]
        suspects += [c for c in odd if c.varies or len(table) == 1] + keys
    if len(elements) == 1 and not table.indexed:  # a long table may have no column of draws
        others = [c for c in rest[:30] if c.name != elements[0]]
        suspects += [c for c in others if is_even(c, 1.0, 2 if names.id_rank(c.name) else 5)]
    if suspects:
        against = f"{show(suspects)} may be ids, coordinates or summaries, and no column numbers "
        against += "the draws"
    elif arrays.look_imputed(sample(table, table.require(elements))):
        against = "many rows hold one value throughout, as imputed data do"
    elif named_draws and arrays.contrast(sample(table, main_run(rest) or rest)) < 10:
        against = "the columns are named as draws"
    else:
        against = doubt_of_orientation(table, units, table.row_names, request)
    yield Reading({"draw": (0,)}, "a row per draw", against)
    for column in [c for c in keys if not names.id_rank(c.name)] or keys:
        yield Reading({"draw": (column.name,)}, "long form", evident=False)


def _column_per_draw(
    table: Table, counted: list[Column], request: ReadRequest
) -> Iterator[Reading]:
    """Yield the readings in which each draw is a column."""
    families, wanted = names.runs(table.names, of_draws=True), request.var_name
    runs = {key: run for key, run in families.items() if wanted and _answers_to(key, wanted)}
    runs, told = runs or families or names.runs(table.names), _told_ids(table, request)
    for pattern, positions in sorted(runs.items(), key=lambda item: -len(item[1]))[:20]:
        run = [table.columns[j] for j in positions]
        rest = without(table.columns, run, table.row_names)
        ids = without(told + table.changing_ids + table.row_ids, run)
        if not families:
            anonymous = names.is_counter(named(run), names.ANONYMOUS)
            # Decimals under an id's name are ids, as tracts are, unless they measure time.
            ids += [c for c in rest if names.id_rank(c.name) and not names.is_span(c.name)]
            if any(names.id_rank(c.name) for c in rest):  # text is an id too beside, say, a year
                ids += [c for c in rest if c.kind == "text"]
            ids = [c for c in ids if c.varies or c in told or len(table) == 1]
            years = all(re.fullmatch(r"(.*\D)?(19|20)\d\d\D*", str(c.name)) for c in run)
            evident = ids and not counted and (anonymous or (told and len(runs) == 1 and not years))
            against = "" if evident else "no column is named as a draw"
            yield Reading({"draw": (pattern if rest else 1,)}, "a column per draw", against)
            continue
        if "[" not in pattern:  # any text that differs in every row is an id
            text = [c for c in without(rest, counted) if c.kind == "text"]
            ids += [c for c in text if are_distinct([c.codes])]
        # y_rep[1] and y_sim_1 are how samplers name units, and draw_1 is not.
        plain = re.match(r"[\W_]*[a-z]+[\W_]*\*|.*draw", pattern, re.I) and "[" not in pattern
        elements = "[" in pattern or (not plain and has_indices(named(run)))
        numbered = any(not (plain and names.is_loose(c.name)) for c in counted)
        sampled = any(map(names.is_sampler_statistic, table.names))
        reading = Reading({"draw": (pattern,)}, "a column per draw")
        if not ids and (elements or numbered or sampled or elements_of(named(run), wanted or "")):
            reading = reading._replace(against=f"{pattern!r} are a variable's elements")
        elif not ids and not plain:
            ratio = arrays.contrast(sample(table, run))
            against = f"{pattern!r} differ as units do" if ratio > 2 else ""
            reading = reading._replace(against=against, evident=ratio < 0.1)
        yield reading
    if not runs and not counted:
        yield Reading({"draw": (1,)}, "a column per draw", "no column is named as a draw")


def _answers_to(pattern: str, var_name: str) -> bool:
    """Say whether a name picks a run of draws, as PVMATH, MATH and PV all pick ``PV*MATH``."""
    parts = names.words(pattern).split()
    return names.words(var_name).replace(" ", "") in map("".join, (parts, parts[1:], parts[:-1]))


def _told_ids(table: Table, request: ReadRequest) -> list[Column]:
    """Return the columns in ``unit`` if they hold ids, and none if they are the units' own."""
    found = [column for name in request.unit[:6] if (column := table.find(name))]
    if len(request.unit) < 2 or any(c.kind == "text" for c in found):
        return found
    ids = all(names.id_rank(c.name) or names.is_measure(c.name) for c in found)
    return found if ids and names.runs(named(without(table.columns, found))) else []
