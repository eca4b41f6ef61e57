"""What the values in a table's columns show about their roles."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from pymc_twostage.io import names
from pymc_twostage.io.request import UnclearError, spell_arguments
from pymc_twostage.io.tables.ids import are_distinct
from pymc_twostage.io.tables.table import Table
from pymc_twostage.io.variables import has_indices

#: The stems that programs give to columns that have no names.
ANONYMOUS = "|v|x|col|column|var"
_SUMMARY_NAMES = ("mean", "median", "sd", "se", "std", "lower", "upper")
_SUMMARIES = (np.mean, np.median, np.sum, np.std, lambda rows, axis: rows.std(axis, ddof=1))


def contrast(values: np.ndarray) -> float:
    """Return the variance within a matrix's rows over that within its columns.

    Draws are exchangeable and units seldom are, so it is large when the columns are the units.
    Units with one mean and a strong shared error make it small, so it is never proof alone.
    """
    part = values[:: len(values) // 300 + 1, :: values.shape[1] // 300 + 1]
    part = part[:, np.isfinite(part).all(axis=0)]
    if min(part.shape) < 2 or not np.ptp(part):
        return 1.0
    return float(part.var(axis=1, ddof=1).mean() / (part.var(axis=0, ddof=1).mean() + 1e-100))


def looks_transposed(values: np.ndarray) -> bool:
    """Say whether a matrix that nothing labels is more like units x draws than the reverse."""
    return values.shape[1] > max(len(values), 19) and contrast(values) < 0.1


def column_contrast(table: Table, columns: Sequence[int]) -> float:
    """Return the ``contrast`` of a table's columns of numbers."""
    some = [
        j for j in columns[:: len(columns) // 300 + 1] if table.kind(j) in ("whole", "fraction")
    ]
    with suppress(ValueError):  # a cell of text is reported when it is read
        return contrast(table.numbers(some))
    return 1.0


def main_run(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the columns such as ``pm_1``, ``pm_2``, ... that most of these are, if any."""
    run = [columns[k] for k in max(names.runs(table.named(columns)).values(), key=len, default=[])]
    counts = 2 * len(run) > len(columns) and names.is_counter(table.named(run), r"\D*|.* ")
    return run if counts else []


def doubt_of_orientation(table: Table, columns: Sequence[int], margins: Sequence[int]) -> str:
    """Say why the rows may be units, where ``margins`` label them and nothing else decides."""
    run = main_run(table, columns)
    labelled = [j for j in margins if not names.is_counter(table.coded(j)[1])]
    beside = [j for j in sorted(set(columns) - set(run)) if run and table.varies(j)]
    named = any(not names.is_row_names(name) for name in table.named(margins))
    anonymous = bool(run) and not named and names.is_counter(table.named(run), ANONYMOUS)
    if len(columns) < 2 or not (run or (labelled and not named)):
        return ""
    ratio = column_contrast(table, run or columns)
    if not run:
        doubt = ratio < 0.1
    elif labelled or beside:  # ids, unless they number thinned draws or are one more unit
        even = all(named or counts_rows(table, j) for j in labelled) and len(table) > len(run)
        doubt = (anonymous and bool(labelled)) or not (ratio > 2 or (even and ratio > 0.5))
    else:
        square = anonymous and len(run) == len(table)
        doubt = square or (len(run) > max(len(table), 19) and ratio < 0.1)
    reason = f"the {len(table)} rows or the {len(run or columns)} columns may be the draws"
    return reason if doubt else ""


def counters(table: Table) -> list[int]:
    """Return the columns that, by name and by content, could number the chains and the draws."""
    named = [j for j, name in enumerate(table.names) if names.is_draw(name) or names.is_run(name)]
    named = [j for j in named if table.kind(j) in ("whole", "text")]
    found = [j for j in named if names.is_draw(table.names[j])]
    if named == found or not all(map(names.is_chain, table.named(found))):
        return found
    # A "run" that repeats beside theta[1], theta[2], ... is a chain and not a draw.
    chains = has_indices(table.names) and not are_distinct([table.coded(j)[0] for j in named])
    return [j for j in named if j in found or (table.varies(j) and not chains)]


def row_names(table: Table) -> list[int]:
    """Return the columns of row names."""
    return [j for j, name in enumerate(table.names) if names.is_row_names(name)]


def are_ids(table: Table, j: int) -> bool:
    """Say whether row names cannot be the numbers of draws."""
    labels = table.coded(j)[1][:1000]
    text = [label for label in labels if not re.fullmatch(r"0|[1-9]\d*", str(label))]
    return 2 * len(text) > len(labels) and (has_indices(text) or not names.runs(text, True))


def counts_rows(table: Table, j: int) -> bool:
    """Say whether a column rises by equal whole steps."""
    if table.kind(j) != "whole":
        return False
    with suppress(ValueError):
        steps = np.diff(table.numbers([j])[:, 0])
        return len(steps) > 0 and steps[0] > 0 and bool((steps == steps[0]).all())
    return False


def changing_ids(table: Table) -> list[int]:
    """Return the id columns that vary, as they would not if each row were a draw."""
    return [
        j
        for j, name in enumerate(table.names)
        if names.id_rank(name)
        and not (names.is_draw(name) or re.search(r"\d{3}|]$|^index$", str(name)))
        and table.kind(j) != "fraction"
        and (table.varies(j) or len(table) == 1)
    ]


def crossing(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the columns that could number the draws of a long table: each value has every unit."""
    keys = [j for j in columns[:30] if 1 < len(pd.unique(table.columns[j])) <= (len(table) + 1) / 2]
    counts = {j: np.bincount(table.coded(j)[0] + 1)[1:] for j in keys if len(keys) > 1}
    even = [j for j, n in counts.items() if len(n) > 1 and np.quantile(n, 0.25) >= 0.9 * n.max()]
    return even if len(even) > 1 and are_distinct([table.coded(j)[0] for j in even]) else []


def strangers(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the columns that look, by name or content, like something other than draws."""
    fractional = sum(table.kind(j) == "fraction" for j in columns)
    runs = [[columns[k] for k in run] for run in names.runs(table.named(columns)).values()]
    longest = set(sorted(runs, key=len)[-1] if runs else [])
    numbered = longest | {j for run in runs for j in run if table.kind(j) != "text"}
    headless = bool(longest) and names.is_counter(table.named(sorted(longest)), "v")
    mostly_codes = 2 * sum(map(_is_code, table.named(columns))) > max(len(columns), 2)

    def is_strange(j: int) -> bool:
        name, kind = table.names[j], table.kind(j)
        if (j in numbered and not headless) or (_is_code(name) and mostly_codes):
            return False
        if kind == "text" or mostly_codes or names.id_rank(name) or names.is_measure(name):
            return True
        if kind != "whole" or not table.varies(j):
            return False
        if not fractional:
            return len(table) > 4 and counts_rows(table, j)
        # In a table with no header, ids come first, or else stand out by their many values.
        leading = table.names[0] == "V1" and j < 4 and "fraction" not in map(table.kind, range(j))
        many = 2 * len(table.coded(j)[1]) > len(table) > 20 and 2 * fractional >= len(columns)
        return j not in numbered or leading or many

    return [j for j in columns if not names.is_sampler_statistic(table.names[j]) and is_strange(j)]


def unit_columns(table: Table, columns: Sequence[int]) -> list[int]:
    """Return the units' columns of a table that has a row per draw.

    A column with the name of an id or a summary stays if it is drawn and spelled as its peers
    are, as the states ID and SD are among WA and OR.
    """
    columns = [j for j in columns if not names.is_sampler_statistic(table.names[j])]
    odd = strangers(table, columns)
    peers = sorted(set(columns) - set(odd))
    styles = {_style(name) for name in table.named(peers)}
    numbered = bool(peers) and all(re.search(r"\d", str(name)) for name in table.named(peers))

    def is_unit(j: int) -> bool | None:
        name, alike = str(table.names[j]), not peers or _style(table.names[j]) in styles
        if table.kind(j) == "text" or counts_rows(table, j):
            return False
        if numbered:  # smoker_1 beside bmi_1, but not a headless table's column of ids
            return alike and bool(re.fullmatch(r"(?!V\d).*\d.*", name))
        if not table.varies(j):  # a year, or a unit whose 0/1 draws happen to agree
            return alike and (len(name) == 2 or (None if table.label(j, 0) in (0, 1) else False))
        capitalised = bool(peers) and not any(lower for _, lower, _ in styles)
        if (name in _SUMMARY_NAMES and capitalised) or _summarises(table, j, peers):
            return False
        whole_id = table.kind(j) == "whole" and names.id_rank(name) and len(name) > 2
        return True if alike and not whole_id else None

    verdicts = {j: is_unit(j) for j in odd}
    units = sorted(peers + [j for j in odd if verdicts[j]])
    if unclear := [j for j in odd if verdicts[j] is None]:
        offers = [{"unit": tuple(table.named(found))} for found in (sorted(units + unclear), units)]
        ways = " or ".join(spell_arguments(offer) for offer in offers if len(offer["unit"]) > 1)
        raise UnclearError(
            f"{table.show(unclear)} may be units, or ids or summaries beside them. List the "
            f"units' columns: {ways if len(columns) < 60 else 'unit=[...]'}.",
            offers,
        )
    return units


def _is_code(name: object) -> bool:
    """Say whether a name is spelled as a code is: 05001, 101.01 or 2A004, but not V1."""
    return bool(re.fullmatch(r"-?\d\S*|[A-Z]\d{3,}", str(name)))


def _style(name: object) -> tuple[bool, bool, int]:
    return str(name).isupper(), str(name).islower(), min(len(str(name)), 3)


def _summarises(table: Table, j: int, peers: Sequence[int]) -> bool:
    """Say whether a column with a summary's name is that summary of its row."""
    if len(peers) < 2 or not names.is_measure(table.names[j]):
        return False
    top = table.rows(slice(50))
    rows, column = top.numbers(peers), top.numbers([j])[:, 0]
    errors = [np.abs(summary(rows, axis=1) - column).max() for summary in _SUMMARIES]
    return bool(min(errors) < 0.05 * np.ptp(column))
