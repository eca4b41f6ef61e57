"""Find the column names among the first rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from pymc_twostage.io.cells import is_blank, kind_of, tidy
from pymc_twostage.io.names import ROW_NAMES

#: A row's number in its file, and its cells.
Record = tuple[int, Sequence[Any]]


class Header(NamedTuple):
    """The column names, the position of the first record of data, and notes for the log."""

    names: list[Any]
    start: int
    notes: tuple[str, ...]


def find_header(records: Sequence[Record], header: bool | None) -> Header:
    """Skip any title, and name the columns: V1, V2, ... if the table has no header."""
    if len(records) < 2:
        raise ValueError("there are no rows of data. Check that the export finished.")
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
    while (
        k + 2 < len(records)
        and kinds(k) == kinds(k + 1) == {"text"}
        and len(set(records[k + 1][1])) > len(set(records[k][1]))
    ):
        k += 1  # group names above the column names
    if kinds(k) != {"text"}:
        for above in range(k):
            if len(filled[above]) > max(2, len(usual) / 2) or "fraction" in kinds(above):
                raise ValueError(
                    f"line {records[above][0]} fills {len(filled[above])} cells and the rows "
                    f"below it {len(usual)}. Give every column a name and every row its values."
                )
    notes = (f"skipped {k} title line(s)",) if k else ()
    line, row = records[k]
    if header is None:
        below = set().union(*(kinds(i) for i in range(k + 1, min(k + 20, len(records)))))
        header = _is_header(records[k], kinds(k), below, first in filled[k])
    if not header:
        return Header([f"V{j + 1}" for j in range(max(map(max, filled[k:])) + 1)], k, notes)

    names = [tidy(cell) for cell in row[: max(filled[k]) + 1]]
    for j in sorted(usual - filled[k])[:1]:
        at = 0 if lacks_row_names(k) else j
        below_it = [cells[at] for _, cells in records[k + 1 :] if at < len(cells)]
        if at not in (0, first, last) or "fraction" in map(kind_of, below_it):
            raise ValueError(
                f"line {line} names {len(filled[k])} columns and the rows below it have "
                f"{len(usual)}. Give every column a name."
            )
        names[at : at + (not lacks_row_names(k))] = [ROW_NAMES]
    if str(names[0]).startswith("#"):
        names[0] = names[0].removeprefix("#").strip() or ROW_NAMES
    return Header(names, k + 1, notes)


def _is_header(record: Record, kinds: set[str], below: set[str], has_corner: bool) -> bool:
    line, row = record
    if not has_corner or kinds == {"text"}:
        return True
    if "fraction" in kinds or any(re.fullmatch(r"\s*-?\d\.00+e.\d+\s*", str(cell)) for cell in row):
        return False
    if "text" in kinds and "text" not in below:
        return True
    names = [str(cell).strip() for cell in row if not is_blank(cell)]
    if len(set(names)) < len(names) and "fraction" not in below:
        return False
    if len(names) > 1 and "fraction" in below:
        return True
    if all(len(name) == len(names[0]) > 1 for name in names) and min(names).startswith("0"):
        return True
    raise ValueError(
        f"line {line} holds whole numbers, like the rows below it, so it could be ids or data. "
        "Pass header=True or header=False."
    )
