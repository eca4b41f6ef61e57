"""Lines of delimited text, or the rows of a sheet, to a table."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np

from pymc_twostage.io.cells import is_blank, kind_of, to_number
from pymc_twostage.io.header import Record, find_header
from pymc_twostage.io.request import Request
from pymc_twostage.io.table import Table

_SAMPLE_ROWS = 60
_CHUNK_CELLS = 10_000


def parse_lines(lines: Sequence[str], request: Request) -> Table:
    """Read CSV, TSV or the like. Rows are split one by one, so a short one cannot go unseen."""
    sample = list(islice((s for s in lines if s.strip() and s[0] != "#"), _SAMPLE_ROWS))
    separator, width = _dialect(sample)
    table = tabulate(_records(lines, separator, width), request, separator)
    if lines[-1].strip() and table.lines[-1] == len(lines):
        _refuse_cut_number(lines[-min(len(table), 200) :], separator, len(lines))
    return table


def tabulate(records: Iterable[Record], request: Request, separator: str | None = None) -> Table:
    """Build a table from numbered rows, skipping empty ones and any title."""
    records = (record for record in records if not all(map(is_blank, record[1])))
    sample = list(islice(records, _SAMPLE_ROWS))
    names, start, notes = find_header(sample, request.header)
    body = sample[start:]
    width = len(names)
    shortest = max(width, Counter(len(row) for _, row in body).most_common(1)[0][0])
    # Plain decimals become floats at once; the rest stay as they are, since they may be ids.
    plain = np.zeros(width, dtype=bool)
    if separator not in (None, ";") and request.decimal != ",":
        for _, row in body[:3]:
            plain[: len(row)] |= [_is_plain_decimal(cell) for cell in row[:width]]

    lines, floats, others = [], [], []
    records = chain(body, records)
    while chunk := list(islice(records, max(1, _CHUNK_CELLS // width))):
        for line, row in chunk:
            if len(row) < shortest or (len(row) > width and not all(map(is_blank, row[width:]))):
                raise ValueError(
                    f"line {line} has {len(row)} fields where {shortest} are expected, starting "
                    f"{row[0]!r}. The file is cut short or the row is ragged: correct or delete it."
                )
            lines.append(line)
        block = np.array([row[:width] for _, row in chunk], dtype=object)
        numbers = block[:, plain]
        with suppress(ValueError):
            numbers = numbers.astype(float)
        floats.append(numbers)
        others.append(block[:, ~plain])
    parts = iter(np.concatenate(others).T), iter(np.concatenate(floats).T)
    columns = [next(parts[is_plain]) for is_plain in plain.tolist()]

    for j, name in enumerate(names):
        if is_blank(name) and not all(map(is_blank, columns[j])):
            raise ValueError(f"column {j + 1} has values but no name. Name it or delete it.")
    keep = [j for j, name in enumerate(names) if not is_blank(name)]
    return Table(
        [names[j] for j in keep],
        [columns[j] for j in keep],
        np.array(lines),
        separator,
        request.decimal,
        notes,
    )


def _is_plain_decimal(cell: str) -> bool:
    return bool(re.fullmatch(r"\s*-?(0|[1-9]\d*)?\.\d*[1-9]\d*([eE][+-]?\d+)?\s*", cell))


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _dialect(sample: Sequence[str]) -> tuple[str, int]:
    """Return the separator that gives most lines the same number of fields, and that number."""
    if sample and "," not in sample[0] and all(re.fullmatch(r"-?\d+,\d+", s) for s in sample[1:]):
        return ";", 1  # one column, with decimal commas
    best, most = (",", 1), len(sample) / 3
    for separator in "\t;|, ":
        if separator == " " and best[1] > 1:
            break
        try:
            widths = Counter(len(next(_split([line], separator))) for line in sample)
        except csv.Error:  # a long line as one field
            continue
        del widths[1]
        if widths and (top := widths.most_common(1)[0])[1] > most:
            best, most = (separator, top[0]), top[1]
    return best


def _records(lines: Sequence[str], separator: str, width: int) -> Iterator[Record]:
    """Yield each row with its line number, leaving out comments."""
    first = next((i for i, line in enumerate(lines) if line.strip() and line[0] != "#"), 0)

    def is_comment(i: int, line: str) -> bool:
        if not line.startswith("#"):
            return line.startswith("```") or (i == first and line.lstrip('"').startswith("sep="))
        fields: list[str] = next(_split([line.lstrip("# ")], separator), [])
        if len(fields) != width or width == 1:
            return not re.match(r"#[A-Z/0]+[!?]?$", line)  # a spreadsheet's error is a cell
        if i == first - 1:  # numpy.savetxt puts its header in a comment
            return "fraction" not in map(kind_of, next(_split([lines[first]], separator)))
        return line.startswith("# ")

    kept = (
        "" if is_comment(i, line) else line.removeprefix("# ") + "\n"
        for i, line in enumerate(lines)
    )
    reader, line = _split(kept, separator), 1
    try:
        for row in reader:
            if reader.line_num > line and any(
                c.count(separator) >= width - 1 for c in row if "\n" in c
            ):
                raise csv.Error
            yield line, row
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {line} opens a quote that it does not close. Correct it.") from None


def _refuse_cut_number(tail: Sequence[str], separator: str, line: int) -> None:
    """Refuse a last cell that lacks both its line end and the digits of all those above it."""
    *above, last = (text.rsplit(separator, 1)[-1].strip() for text in tail if text.strip())
    if len(above) < 5 or any(to_number(cell, ".") is None for cell in above):
        return
    if len(last) + 3 <= min(map(len, above)):
        raise ValueError(
            f"line {line} stops at {last!r} with no line end, so the file looks cut short. "
            "Fetch it again, or add a line end if it is whole."
        )
