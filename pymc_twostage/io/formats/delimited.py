"""Delimited text to a table.

The top of the file is read row by row, to find its dialect, its header and its kinds of column.
pandas or NumPy parses the bulk. A block that is not plainly regular is checked row by row first,
since pandas fills a short row without a word.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from pymc_twostage._compat import EXACT_CSV
from pymc_twostage.io.formats.encoding import read_blocks
from pymc_twostage.io.limits import check_size
from pymc_twostage.io.request import ReadRequest
from pymc_twostage.io.tables.cells import is_blank, kind_of, to_number
from pymc_twostage.io.tables.header import Record, find_header
from pymc_twostage.io.tables.table import Table

_SAMPLE_ROWS, _WIDE = 60, 300
_MISSING = ["", "NA", "NaN", "nan"]


def read_text(path: Path, request: ReadRequest) -> tuple[Table, dict[int, str]]:
    """Read CSV, TSV or the like. Return the table, and the comment on each line that has one."""
    with closing(read_blocks(path, request)) as blocks:
        text = next(blocks, "")
        top = text.split("\n")
        separator, width = _dialect([s for s in top if s.strip() and s[0] != "#"][:_SAMPLE_ROWS])
        comments: dict[int, str] = {}
        records = list(_records(top, 1, separator, width, comments))
        header = find_header(records[:_SAMPLE_ROWS], request)
        body, width = records[header.start :], len(header.names)
        shortest = max(width, Counter(len(row) for _, row in body).most_common(1)[0][0])
        sample = [header.check(record, shortest) for record in body]
        mark, numeric = _number_columns(sample, separator, request.decimal)

        def checked(rows: Iterable[Record]) -> tuple[list[Any], np.ndarray]:
            clean, found = io.StringIO(), []
            writer = csv.writer(clean, delimiter="\t", lineterminator="\n")
            for record in rows:
                writer.writerow(header.check(record, shortest))
                found.append(record[0])
            columns = _parse(clean.getvalue(), "\t", mark, numeric) if found else []
            return columns, np.array(found, dtype=np.int32)

        pieces, line, done = [checked(body)], len(top), len(text)
        for text in blocks:
            count, done = text.count("\n") + (not text.endswith("\n")), done + len(text)
            # Once a fair share is seen, a file far past the limit is refused on its estimate.
            check_size((line + count) * width * max(1, path.stat().st_size / done / 2))
            columns = None
            if shortest == width and not ("#" in text and re.search("^#", text, re.MULTILINE)):
                with suppress(ValueError):
                    columns = _parse(text, separator, mark, numeric)
            if columns and len(columns) == width and len(columns[0]) == count and _filled(columns):
                pieces.append((columns, np.arange(line, line + count, dtype=np.int32)))
            else:
                pieces.append(checked(_records(text.split("\n"), line, separator, width, comments)))
            line += count
            top = (top[-_SAMPLE_ROWS:-1] + text.rsplit("\n", _SAMPLE_ROWS))[-_SAMPLE_ROWS:]

    lines = np.concatenate([numbers for _, numbers in pieces])
    parts = [columns for columns, _ in pieces if columns]
    merged = [_merge([columns[j] for columns in parts]) for j in range(width)]
    if top[-1].strip() and not top[-1].startswith("#"):
        _refuse_cut_number(top[-min(len(lines), _SAMPLE_ROWS) :], separator, lines[-1])
    return header.table(merged, lines, separator, mark), comments


def _number_columns(
    rows: list[Sequence[str]], separator: str, told: str | None
) -> tuple[str | None, list[bool]]:
    """Return the decimal mark if it is plain, and which columns lose nothing by being numbers.

    The others are kept as text, since they may be ids with leading zeros.
    """
    usual, other = ",." if separator == ";" else ".,"
    columns = list(zip(*rows, strict=True))
    for mark in told or (usual, other):
        plain = re.compile(rf"\s*-?(0|[1-9]\d*)?\{mark}\d*[1-9]\d*([eE][+-]?\d+)?\s*", re.ASCII)
        found = [next(filter(plain.fullmatch, column[:5]), "") for column in columns]
        if any(c and (told or mark == usual or to_number(c, usual) is None) for c in found):
            break
    else:
        mark, found = told or "", [""] * len(columns)

    def is_count(j: int) -> bool:
        cells = set(columns[j]) - set(_MISSING)
        lengths = {len(cell) for cell in cells}
        unpadded = lengths == {1} or len(lengths) > 1 or 20 < j < len(columns) - 20
        return unpadded and all(re.fullmatch(r"0|-?[1-9][0-9]{0,8}", cell) for cell in cells)

    counts = bool(mark or separator == ",")
    return mark or None, [bool(cell) or (counts and is_count(j)) for j, cell in enumerate(found)]


def _parse(text: str, separator: str, mark: str | None, numeric: list[bool]) -> list[Any]:
    if len(numeric) > _WIDE and text.strip() and mark != "," and ' "' not in text:
        with suppress(ValueError):
            return _parse_wide(text, separator, numeric)
    frame = pd.read_csv(
        io.BytesIO(text.encode()),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        dtype={j: object for j, number in enumerate(numeric) if not number},
        na_values={j: _MISSING for j, number in enumerate(numeric) if number},
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=separator != " ",
        decimal=mark or ".",
        low_memory=False,
        **EXACT_CSV,
    )
    columns = [column.to_numpy() for _, column in frame.items()]
    return [c if c.dtype.kind in "fiu" else _compact(c) for c in columns]


def _parse_wide(text: str, separator: str, numeric: list[bool]) -> list[Any]:
    """Parse with NumPy, which is slower than pandas for each cell but free for each column."""
    seen: dict[int, dict[str, int]] = {j: {} for j, number in enumerate(numeric) if not number}
    coders: Any = {j: lambda cell, s=s: s.setdefault(cell, len(s)) for j, s in seen.items()}
    delimiter = None if separator == " " else separator
    block = np.loadtxt(io.StringIO(text), float, None, delimiter, coders, ndmin=2, quotechar='"')
    return [
        _compact(np.array([*seen[j]], dtype=object)[column.astype(int)]) if j in seen else column
        for j, column in enumerate(block.T)
    ]


def _compact(cells: np.ndarray) -> pd.Categorical:
    codes, distinct = pd.factorize(cells)
    return pd.Categorical.from_codes(codes, pd.Index(distinct, dtype=object), validate=False)


def _filled(columns: list[Any]) -> bool:
    """Say whether every row has its last cell, as no short or empty row does."""
    last = columns[-1]
    return not pd.isna(last).any() and not any(map(is_blank, getattr(last, "categories", [])))


def _merge(parts: list[Any]) -> Any:
    if all(isinstance(part, pd.Categorical) for part in parts):
        return parts[0] if len(parts) == 1 else union_categoricals(parts)
    return np.concatenate([np.asarray(part) for part in parts])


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


def _records(
    lines: Sequence[str], start: int, separator: str, width: int, comments: dict[int, str]
) -> Iterator[Record]:
    """Yield each row that is not empty with its line number, and set the comments aside."""
    rows = (i for i, line in enumerate(lines) if line.strip() and line[0] != "#")
    first = next(rows, 0) if start == 1 else -1

    def is_comment(i: int, line: str) -> bool:
        if not line.startswith("#"):
            return line.startswith("```") or (i == first and line.lstrip('"').startswith("sep="))
        comments[start + i] = line
        fields: list[str] = next(_split([line.lstrip("# ")], separator), [])
        if len(fields) != width or width == 1:
            return not re.match(r"#[A-Z/0]+[!?]?$", line)  # a spreadsheet's error is a cell
        if i == first - 1:  # numpy.savetxt puts its header in a comment
            return "fraction" not in map(kind_of, next(_split([lines[first]], separator)))
        return line.startswith("# ")

    kept = ("" if is_comment(i, s) else s.removeprefix("# ") + "\n" for i, s in enumerate(lines))
    reader, read = _split(kept, separator), 0
    try:
        for row in reader:
            spans = reader.line_num > read + 1
            if spans and any(c.count(separator) >= width - 1 for c in row if "\n" in c):
                raise csv.Error
            if not all(map(is_blank, row)):
                yield start + read, row
            read = reader.line_num
    except csv.Error:
        raise ValueError(f"line {start + read} opens a quote and never closes it.") from None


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
