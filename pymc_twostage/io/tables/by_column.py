"""Read a table that has a column for each unit, and so a row for each draw."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io import names, variables
from pymc_twostage.io.request import ReadRequest, one_of
from pymc_twostage.io.tables.by_row import constants, number_draws, refuse_gaps
from pymc_twostage.io.tables.table import Column, Table, named, show, without

_SUMMARY_NAMES = ("mean", "median", "sd", "se", "std", "lower", "upper")
_SUMMARIES = (np.mean, np.median, np.sum, np.std, lambda rows, axis: rows.std(axis, ddof=1))


def read_unit_columns(table: Table, counters: list[Column], request: ReadRequest) -> xr.DataArray:
    """Return the draws, in the order of the columns that number them."""
    for column in table.row_names:
        number_draws(table, [column])  # refuses a row of means below the draws
    order = np.argsort(number_draws(table, counters), kind="stable")
    rest = without(table.columns, counters, table.row_names)
    request.notes.append("a row per draw")
    picked = len(request.unit) < 2 and (request.var_name is not None or table.indexed)
    # The one word among codes is neither a unit nor a variable, unless the codes are positions.
    codes = [c.name for c in rest if re.search(r"\d", str(c.name))]
    positions = table.indexed or (not counters and names.is_counter(codes, r"\D*|.* "))
    alike = not counters or sum(_style(c.name) == _style("weight") for c in rest) > 1
    among = "units" if alike and not (picked or request.unit[1:]) else "variables"
    among = "" if 0 < len(codes) == len(rest) - 1 and not positions else among
    weights = variables.find_weights(named(rest), lambda n: table.values(n)[order], request, among)
    rest = [c for c in rest if c.name not in weights]
    if picked:
        text = [c for c in rest if request.var_name is None and c.kind == "text"]
        text = [c for c in text if not variables.split_name(c.name)[1]]  # an element is never lost
        columns = table.require(variables.find_variable(named(without(rest, text)), request))
        request.leave_out(named(text + table.row_names))
    else:
        told = table.require(request.unit, "unit") if request.unit[1:] else []
        columns = told or _unit_columns(table, rest, request)
        request.leave_out(named(without(rest, columns) + table.row_names))

    values, labels = table.numbers(columns), named(columns)
    refuse_gaps(table, values, columns, values)
    draws = xr.DataArray(np.ascontiguousarray(values[order]), dims=("draw", table.across))
    if picked:
        draws = variables.shape_variable(draws.values, labels)
    elif names.is_counter(labels, "v|x"):  # R's names for columns that have none
        draws = draws[:, sorted(range(len(labels)), key=lambda k: names.natural_order(labels[k]))]
    else:
        if all(re.fullmatch(r"X\d+(\.\d+)?", str(label)) for label in labels):  # R's make.names
            labels = [label[1:] for label in labels]
        draws = variables.with_labels(draws, table.across, pd.Index(labels))
    return variables.weighted(draws, weights).assign_attrs(facts=constants(without(rest, columns)))


def strangers(table: Table, columns: list[Column]) -> list[Column]:
    """Return the columns that look, by name or content, like something other than draws."""
    fractional = sum(c.kind == "fraction" for c in columns)
    runs = [[columns[k] for k in run] for run in names.runs(named(columns)).values()]
    longest = sorted(runs, key=len)[-1] if runs else []
    numbered = {*longest, *(c for run in runs for c in run if c.kind != "text")}
    headless = bool(longest) and names.is_counter(named(longest), "v")
    # A code is spelled as 05001, 101.01 or 2A004 is, and not as V1.
    codes = {c for c in columns if re.fullmatch(r"-?\d[^\s%]*|[A-Z]\d{3,}", str(c.name))}
    mostly_codes = 2 * len(codes) > max(len(columns), 2)
    # In a table with no header, ids come first, or else stand out by their many values.
    first = table.columns[:4] if table.names[0] == "V1" else []
    leading = [c for j, c in enumerate(first) if all(k.kind != "fraction" for k in first[:j])]

    def is_strange(c: Column) -> bool:
        if (c in numbered and not headless) or (c in codes and mostly_codes):
            return False
        if c.kind == "text" or mostly_codes or names.id_rank(c.name) or names.is_measure(c.name):
            return True
        if c.kind != "whole" or not c.varies:
            return False
        if not fractional:  # counts repeat, and ids do not
            distinct = len(c.labels) == len(table) > max(20, 2 * len(columns[-1].labels))
            return (len(table) > 4 and c.counts_rows) or (distinct and c in columns[:2])
        many = 2 * len(c.labels) > len(table) > 20 and 2 * fractional >= len(columns)
        return c not in numbered or c in leading or many

    return [c for c in columns if not names.is_sampler_statistic(c.name) and is_strange(c)]


def _unit_columns(table: Table, columns: list[Column], request: ReadRequest) -> list[Column]:
    """Return the units' columns.

    A column with the name of an id or a summary stays if it is drawn and spelled as its peers
    are, as the states ID and SD are among WA and OR.
    """
    own = [c for c in columns if not names.is_sampler_statistic(c.name)]
    own = [c for c in own if not names.is_log_weight(c.name)]
    odd = strangers(table, own)
    peers = without(own, odd)
    styles = {_style(c.name) for c in peers}
    numbered = bool(peers) and all(re.search(r"\d", str(c.name)) for c in peers)
    capitalised = bool(peers) and not any(lower for _, lower, _ in styles)

    def is_unit(c: Column) -> bool | None:
        name, alike = str(c.name), not peers or _style(c.name) in styles
        if c.kind == "text" or c.counts_rows:
            return False
        if numbered:  # smoker_1 beside bmi_1, but not a headless table's column of ids
            return alike and bool(re.fullmatch(r"(?!V\d).*\d.*", name))
        if not c.varies:  # a year, or a unit whose 0/1 draws happen to agree
            binary = c.label(0) in (0, 1) and not name.islower()
            return alike and (len(name) == 2 or (None if binary else False))
        if (name in _SUMMARY_NAMES and capitalised) or _summarises(table, c, peers):
            return False
        unit = alike and not (c.kind == "whole" and names.id_rank(name) and len(name) > 2)
        if not name.islower() or (alike and not unit):
            return unit or None
        if not unit or len(name) > 2:
            taken = "taken for a unit" if unit else "left out"
            request.doubts.append(f"{name!r} is {taken}. If that is wrong, list the units in unit=")
        return unit

    verdicts = {c: is_unit(c) for c in odd}
    units = without(own, [c for c in odd if not verdicts[c]])
    if unclear := [c for c in odd if verdicts[c] is None]:
        ways = without(own, [c for c in odd if verdicts[c] is False]), units
        problem = f"{show(unclear)} may be units, or ids or summaries beside them"
        raise one_of(problem, "unit", [tuple(named(way)) for way in ways if len(way) > 1])
    if not units:
        raise one_of(f"none of {show(columns)} looks like a unit's draws", "var_name", named(own))
    return units


def _style(name: object) -> tuple[bool, bool, int]:
    return str(name).isupper(), str(name).islower(), min(len(str(name)), 3)


def _summarises(table: Table, column: Column, peers: Sequence[Column]) -> bool:
    """Say whether a column with a summary's name is that summary of its row."""
    if len(peers) < 2 or not names.is_measure(column.name):
        return False
    rows, values = table.numbers(peers)[:50], table.values(column.name)[:50]
    errors = [np.abs(summary(rows, axis=1) - values).max() for summary in _SUMMARIES]
    return bool(min(errors) < 0.05 * np.ptp(values))
