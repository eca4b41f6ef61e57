"""A table of cells that remembers where each row came from."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.io.names import ROW_NAMES, is_draw, words
from pymc_twostage.io.tables import cells
from pymc_twostage.stage_one.draws.labels import preview

_LOGICAL = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}


@dataclass(frozen=True)
class Table:
    """Named columns of equal length, each a NumPy or pandas array.

    Attributes
    ----------
    lines
        The number by which a user would find each row.
    separator
        The field separator, if the table was text.
    notes
        What was left out on the way, for the log.
    sampled
        Whether the format itself says that each row is a draw.
    across
        What the columns stand for, if the source says.
    """

    names: list[Any]
    columns: list[Any]
    lines: np.ndarray
    separator: str | None = None
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    sampled: bool = False
    across: Hashable = "unit"
    _kinds: dict[int, str] = field(default_factory=dict, init=False, repr=False)
    _coded: dict[int, tuple] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Table":
        """Wrap a data frame, with its index as columns unless that only counts the rows."""
        names, across = [cells.tidy(name) for name in frame.columns], frame.columns.name or "unit"
        if is_draw(across):
            names, across = [f"draw_{n}" if str(n).isdigit() else n for n in names], "unit"
        series = [column for _, column in frame.items()]
        index = frame.index
        if index.name is not None or not index.equals(pd.RangeIndex(len(index))):
            for k, name in reversed(list(enumerate(index.names))):
                if name is None or name not in names:
                    unnamed = ROW_NAMES if k == 0 else f"level_{k}"
                    names.insert(0, unnamed if name is None else name)
                    series.insert(0, index.get_level_values(k))
        return cls(names, [*map(as_column, series)], np.arange(1, len(frame) + 1), across=across)

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: Any) -> str:
        """Name a row as the user's editor would."""
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    def named(self, columns: Sequence[int]) -> list[Any]:
        """Return the names of some columns."""
        return [self.names[j] for j in columns]

    def show(self, columns: Sequence[int]) -> str:
        """List the names of some columns, for a message."""
        return preview(self.named(columns))

    def besides(self, *columns: int) -> list[int]:
        """Return the positions of all other columns."""
        return sorted(set(range(len(self.names))) - set(columns))

    def rows(self, keep: np.ndarray | slice, *notes: str) -> "Table":
        """Return some of the rows, noting why."""
        columns, lines = [column[keep] for column in self.columns], self.lines[keep]
        return replace(self, columns=columns, lines=lines, notes=(*self.notes, *notes))

    def find(self, name: Hashable) -> int | None:
        """Return the position of a column, forgiving case and punctuation if there is no doubt."""
        if name in self.names:
            return self.names.index(name)
        found = [j for j, other in enumerate(self.names) if words(other) == words(name)]
        return found[0] if len(found) == 1 else None

    def require(self, names: Sequence[Hashable], argument: str) -> list[int]:
        """Return the positions of the columns that an argument names."""
        exact = {name: j for j, name in enumerate(self.names)}
        found = [exact[name] if name in exact else self.find(name) for name in names]
        if None in found:
            raise ValueError(
                f"{argument}={names[found.index(None)]!r} names no column. "
                f"The columns are {preview(self.names)}."
            )
        return [j for j in found if j is not None]

    def kind(self, j: int) -> str:
        """Return "missing", "text", "whole" or "fraction": what a column mostly holds."""
        if j not in self._kinds:
            self._kinds[j] = _kind(self.columns[j])
        return self._kinds[j]

    def coded(self, j: int) -> tuple[np.ndarray, list[Any]]:
        """Return a column's distinct labels, after each row's position among them (-1 if blank)."""
        if j not in self._coded:
            codes, distinct = pd.factorize(self.columns[j])
            labels = distinct.tolist()
            if distinct.dtype.kind not in "iumM":
                labels = cells.to_labels(labels, bool(self.separator))
                merged, distinct = pd.factorize(np.fromiter([*labels, None], dtype=object))
                codes, labels = merged[codes], distinct.tolist()
            self._coded[j] = codes.astype(np.int32), labels
        return self._coded[j]

    def label(self, j: int, row: Any) -> Any:
        """Return one cell as a label."""
        codes, labels = self.coded(j)
        return None if codes[row] < 0 else labels[codes[row]]

    def varies(self, j: int) -> bool:
        """Say whether a column holds more than one value."""
        column = self.columns[j]
        if column.dtype.kind in "fiub":
            return bool(column.min() != column.max()) and self.kind(j) != "missing"
        return bool(self.coded(j)[0].min() < self.coded(j)[0].max())

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return columns as a float matrix, with NaN for a missing cell. Text is an error."""
        values, mark = np.empty((len(columns), len(self))), self.decimal
        unread = [self.columns[j] for j in columns if self.columns[j].dtype.kind not in "fiub"]
        if unread and mark is None:
            mark = cells.decimal_mark((c for column in unread for c in column), self.separator)
        for k, j in enumerate(columns):
            column = self.columns[j]
            values[k] = column if column.dtype.kind in "fiub" else self._parse(j, mark or ".")
        return values.T

    def _parse(self, j: int, mark: str) -> np.ndarray:
        codes, distinct = pd.factorize(self.columns[j])
        if mark == "." and distinct.dtype.kind not in "mM":
            with suppress(ValueError, TypeError):
                return np.append(np.asarray(distinct, object).astype(float), np.nan)[codes]
        numbers = [
            np.nan if cells.is_missing(c) else _LOGICAL.get(c, cells.to_number(c, mark))
            for c in distinct
        ]
        if None in numbers:
            bad, other = numbers.index(None), "," if mark == "." else "."
            hint = f", or pass decimal={other!r}" if cells.to_number(distinct[bad], other) else ""
            raise ValueError(
                f"{self.where(np.argmax(codes == bad))}, column {self.names[j]!r}: "
                f"{distinct[bad]!r} is not a number. Correct the cell or delete the row{hint}."
            )
        return np.array([*numbers, np.nan])[codes]


def as_column(series: pd.Series | pd.Index) -> Any:
    """Return numbers and objects as a NumPy array, and anything else as pandas holds it."""
    plain = series.dtype.kind in "fiub" or series.dtype == object
    return series.to_numpy() if plain else series.array


def _kind(column: Any) -> str:
    if column.dtype.kind in "mM":
        return "text"
    if column.dtype.kind in "fiub":
        for part in (column[:20], column):
            if column.dtype.kind == "f" and (np.floor(part) < part).any():
                return "fraction"
        return "whole" if np.isfinite(column).any() else "missing"
    kinds = [cells.kind_of(cell) for cell in pd.unique(column[:100_000])[:200]]
    numbers = kinds.count("whole") + kinds.count("fraction")
    if kinds.count("text") > numbers:
        return "text"
    return "fraction" if "fraction" in kinds else "whole" if numbers else "missing"
