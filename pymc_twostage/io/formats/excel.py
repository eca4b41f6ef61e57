"""A sheet of an Excel workbook to a table."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.io.limits import check_size, progress
from pymc_twostage.io.request import ReadRequest, one_of
from pymc_twostage.io.tables.cells import is_blank, kind_of
from pymc_twostage.io.tables.header import Record, find_header
from pymc_twostage.io.tables.table import Table


def find_sheet(book: Any, request: ReadRequest) -> str:
    """Return the name of the sheet asked for, or of the only one that is more than notes."""
    sheets, name = [sheet.title for sheet in book.worksheets], request.group or request.var_name
    if name not in sheets:
        found = [key for key in sheets if _has_numbers(book[key])] or sheets
        if request.group is not None or len(found) > 1:
            raise one_of("it is unclear which sheet holds the draws", "group", found)
        name = found[0]
        request.notes.append(f"in {name!r}")
    request.leave_out([key for key in sheets if key != name])
    return str(name)


def read_sheet(sheet: Any, request: ReadRequest) -> Table:
    """Return the table in a sheet."""
    records = _records(sheet)
    top = list(islice(records, 60))
    widest = max((len(row) for _, row in top), default=0)
    header = find_header([(i, [*row, *[""] * (widest - len(row))]) for i, row in top], request)
    rows, width = dict[int, list](), len(header.names)
    for line, row in chain(top[header.start :], records):
        check_size(len(rows) * width)
        rows[line] = [*header.check((line, row), 0), *[None] * (width - len(row))]
    columns = Table.of(pd.DataFrame([*rows.values()], dtype=object).infer_objects()).columns
    return header.table([column.cells for column in columns], np.array([*rows]))


def _records(sheet: Any) -> Iterator[Record]:
    """Yield the rows that hold something, each up to its last cell that does."""
    sheet.reset_dimensions()  # or one stray cell would pad every row to its own column
    report = progress(f"Reading sheet {sheet.title!r}")
    for line, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        row = list(cells)
        while row and (row[-1] is None or is_blank(row[-1])):
            row.pop()
        if row:
            report(f"row {line:,}")
            yield line, row


def _has_numbers(sheet: Any) -> bool:
    """Say whether a sheet is more than notes."""
    corner = (cell for _, row in islice(_records(sheet), 60) for cell in row[:60])
    return sum(kind_of(cell) in ("whole", "fraction") for cell in corner) >= 4
