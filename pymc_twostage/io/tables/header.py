"""Find the column names among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_twostage.io.names import ROW_NAMES, id_rank, is_counter, is_draw, runs
from pymc_twostage.io.request import ReadRequest, one_of
from pymc_twostage.io.tables.cells import is_blank, kind_of, tidy, to_number
from pymc_twostage.io.tables.table import Column, Table

#: A row's number in its file, and its cells.
Record = tuple[int, Sequence[Any]]


class Header(NamedTuple):
    """The column names, and the position of the first record of data."""

    names: list[Any]
    start: int

    def table(self, cells: Sequence[Any], lines: np.ndarray, *dialect: Any) -> Table:
        """Name the columns below the header, leaving out those that are empty throughout."""
        columns = []
        for j, (name, column) in enumerate(zip(self.names, cells, strict=True)):
            if not is_blank(name):
                name = re.sub(r"^(\d+),(\d+)$", r"\1.\2", name) if "," in dialect[1:] else name
                columns.append(Column(name, column, bool(dialect)))
            elif not all(map(is_blank, pd.unique(column))):
                raise ValueError(f"column {j + 1} has values but no name. Name it or delete it.")
        return Table(columns, lines, *dialect)

    def check(self, record: Record, shortest: int) -> Sequence[Any]:
        """Return a row's cells, unless it is too short or has more than there are names."""
        (line, row), width = record, len(self.names)
        if len(row) < shortest or (len(row) > width and not all(map(is_blank, row[width:]))):
            raise ValueError(
                f"line {line} has {len(row)} fields where {max(shortest, width)} are expected, "
                f"starting {row[0]!r}. The file is cut short or the row is ragged: correct or "
                "delete it."
            )
        return row[:width]


def find_header(records: Sequence[Record], request: ReadRequest) -> Header:
    """Skip any title, and name the columns: V1, V2, ... if the table has no header."""
    if len(records) < 2:
        raise ValueError("there are no rows of data. Check that the export finished.")
    records = records[: max(20, 100_000 // len(records[-1][1]))]
    filled = [{j for j, cell in enumerate(row) if not is_blank(cell)} for _, row in records]
    body = filled[len(filled) // 2 :]
    usual = {j for j, n in Counter(j for row in body for j in row).items() if 2 * n > len(body)}
    usual = usual or filled[-1]
    first, last = min(usual), max(usual)

    def names_every_column(k: int) -> bool:
        if len(filled[k]) == 1 and len(usual) > 1 and filled[k] != {last}:
            return False
        if len(filled[k + 1]) == 1 < len(usual) and kinds(k) == kinds(k + 1) == {"text"}:
            return False  # the title goes on
        row_names_last = usual - filled[k] == {last} and len(filled[k]) > 2 and kinds(k) == {"text"}
        return usual - {first} <= filled[k] or lacks_row_names(k) or row_names_last

    def lacks_row_names(k: int) -> bool:  # as R's write.table leaves it
        return len(records[k][1]) == last > 1 and len(filled[k]) == last

    def kinds(k: int) -> set[str]:
        return {kind_of(cell) for cell in records[k][1][:500]} - {"missing"}

    k = next((k for k in range(len(records) - 1) if names_every_column(k)), 0)
    variety = [len(set(row)) for _, row in records[:-1]] + [0]
    while variety[k + 1] > variety[k] and kinds(k) == kinds(k + 1) == {"text"}:
        k += 1  # group names above the column names
    if kinds(k) != {"text"}:
        for above in range(k):
            gap = kinds(above) == {"whole"} and {first, last} <= filled[above]  # an id is lost
            if gap or len(filled[above]) > max(2, len(usual) / 2) or "fraction" in kinds(above):
                raise ValueError(
                    f"line {records[above][0]} fills {len(filled[above])} cells and the rows "
                    f"below it {len(usual)}. Give every column a name and every row its values."
                )
    request.notes.extend([f"skipped {k} title line(s)"] if k else [])
    (line, row), header = records[k], request.header
    if header is None:
        below = set().union(*(kinds(i) for i in range(k + 1, min(k + 20, len(records)))))
        plainly = first not in filled[k] or kinds(k) == {"text"}
        header = plainly or _is_header(records[k:], kinds(k), below)
    if not header:
        return Header([f"V{j + 1}" for j in range(max(map(max, filled[k:])) + 1)], k)

    names = [tidy(cell) for cell in row[: max(filled[k]) + 1]]
    for j in sorted(usual - filled[k])[:1]:
        at = 0 if lacks_row_names(k) else j
        below_it = [cells[at] for _, cells in records[k + 1 :] if at < len(cells)]
        # Decimals below it are draws that have lost their name, unless the others are complete.
        given = [name for name in names if not is_blank(name)]
        complete = at == 0 and (is_counter(given, r"\D*") or runs(given, of_draws=True))
        if at not in (0, first, last) or ("fraction" in map(kind_of, below_it) and not complete):
            raise ValueError(
                f"line {line} names {len(filled[k])} columns and the rows below it have "
                f"{len(usual)}. Give every column a name."
            )
        names[at : at + (not lacks_row_names(k))] = [ROW_NAMES]
    if str(names[0]).startswith("#"):
        names[0] = names[0].removeprefix("#").strip() or ROW_NAMES
    return Header(names, k + 1)


def _is_header(records: Sequence[Record], kinds: set[str], below: set[str]) -> bool:
    """Say whether a first row that holds numbers names the columns."""
    (line, row), body = records[0], [cells for _, cells in records[1:]]
    if any(re.fullmatch(r"\s*-?\d\.00+e.\d+\s*", str(cell)) for cell in row):  # numpy.savetxt
        return False
    text = [j for j, cell in enumerate(row[:500]) if kind_of(cell) == "text"]
    under = {j: [kind_of(r[j]) == "text" for r in body if j < len(r)] for j in text}
    # A word above mostly numbers is a name, but a code such as 2A004 may be one id among them.
    share = {j: 0 if re.search(r"\d", str(row[j])) else 0.3 for j in text}
    titles = [row[j] for j in text if sum(under[j]) <= share[j] * len(body)]
    if titles and ("fraction" not in kinds or any(is_draw(t) or id_rank(t) for t in titles)):
        return True
    names = [str(cell).strip() for cell in row if not is_blank(cell)]
    doubled = len(set(names)) < len(names)
    if "fraction" in kinds:
        apart, signs = _unlike_draws(row, body) if not doubled else (False, False)
        if apart == (signs or bool(titles)):
            return apart
    elif doubled and "fraction" not in below:
        return False
    elif (len(names) > 1 and "fraction" in below) or (
        all(len(name) == len(names[0]) > 1 for name in names) and min(names).startswith("0")
    ):
        return True
    raise one_of(f"line {line} holds numbers, and could be ids or data", "header", [True, False])


def _unlike_draws(row: Sequence[Any], body: list[Sequence[Any]]) -> tuple[bool, bool]:
    """Say whether a row lies far from those below it, and whether it is written as ids are.

    Both hold for census tracts such as 101.01. A chain's starting point only lies far away.
    """
    columns = [j for j, cell in enumerate(row[:200]) if kind_of(cell) in ("whole", "fraction")]
    cells = [[str(r[j]).strip() for j in columns] for r in [row, *body[:60]] if len(r) >= len(row)]
    if len(cells) < 4:
        return False, False
    values = np.array([[to_number(c.replace(",", "."), ".") for c in r] for r in cells], float)
    digits = [max(len(re.split("[.,]", c + ".")[1]) for c in r) for r in cells]
    low, high = np.fmin.reduce(values[1:]), np.fmax.reduce(values[1:])
    gap = np.maximum(low - values[0], values[0] - high)
    apart = np.mean(gap > (high - low) * max(1, 30 / (len(cells) - 3) ** 2)) > 0.5
    rising = np.asarray((np.diff(values) > 0).all(axis=1))
    shorter = len(columns) > 2 and digits[0] < min(digits[1:])
    ordered = rising[0] and len(columns) > (2 if apart else 6) and not rising[1:].any()
    return bool(apart), bool(shorter or ordered)
