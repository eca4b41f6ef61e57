"""A table of cells that remembers where each row came from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.io import cells
from pymc_twostage.io.names import ROW_NAMES, words
from pymc_twostage.stage_one.labels import preview


@dataclass(frozen=True)
class Table:
    """Named columns of equal length, of any dtype.

    Attributes
    ----------
    lines
        The number by which a user would find each row.
    separator
        The field separator, if the table was text.
    notes
        What was left out on the way, for the log.
    """

    names: list[Any]
    columns: list[np.ndarray]
    lines: np.ndarray
    separator: str | None = None
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    _kinds: dict[int, str] = field(default_factory=dict, init=False, repr=False)
    _labels: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, decimal: str | None = None) -> "Table":
        """Wrap a data frame, with its index as columns unless that only counts the rows."""
        names = [cells.tidy(name) for name in frame.columns]
        columns = [column.to_numpy() for _, column in frame.items()]
        index = frame.index
        if index.name is not None or not index.equals(pd.RangeIndex(len(index))):
            for k, name in reversed(list(enumerate(index.names))):
                if name is None or name not in names:
                    unnamed = ROW_NAMES if k == 0 else f"level_{k}"
                    names.insert(0, unnamed if name is None else name)
                    columns.insert(0, index.get_level_values(k).to_numpy())
        return cls(names, columns, np.arange(1, len(frame) + 1), decimal=decimal)

    def __len__(self) -> int:
        return len(self.lines)

    def where(self, row: int) -> str:
        """Name a row as the user's editor would."""
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    def show(self, columns: Sequence[int]) -> str:
        """List the names of some columns, for a message."""
        return preview([self.names[j] for j in columns])

    def rows(self, keep: np.ndarray | slice) -> "Table":
        """Return some of the rows."""
        return replace(self, columns=[c[keep] for c in self.columns], lines=self.lines[keep])

    def find(self, name: Hashable) -> int | None:
        """Return the position of a column, forgiving case and punctuation if there is no doubt."""
        if name in self.names:
            return self.names.index(name)
        found = [j for j, other in enumerate(self.names) if words(other) == words(name)]
        return found[0] if len(found) == 1 else None

    def require(self, names: Sequence[Hashable], argument: str) -> list[int]:
        """Return the positions of the columns that an argument names."""
        found = [self.find(name) for name in names]
        if None in found:
            raise ValueError(
                f"{argument}={names[found.index(None)]!r} names no column. "
                f"The columns are {preview(self.names)}."
            )
        return [j for j in found if j is not None]

    def kind(self, j: int) -> str:
        """Return "missing", "text", "whole" or "fraction": what a column mostly holds."""
        if j not in self._kinds:
            self._kinds[j] = _column_kind(self.columns[j])
        return self._kinds[j]

    def varies(self, j: int) -> bool:
        """Say whether a column holds more than one value."""
        return len(pd.unique(self.labels(j))) > 1

    def labels(self, j: int) -> np.ndarray:
        """Return a column as labels."""
        if j not in self._labels:
            self._labels[j] = cells.to_labels(self.columns[j])
        return self._labels[j]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Return columns as a float matrix, with NaN for a missing cell. Text is an error."""
        values = np.empty((len(self), len(columns)))
        unread = []
        for k, j in enumerate(columns):
            if self.columns[j].dtype.kind in "fiub":
                values[:, k] = self.columns[j]
            else:
                unread.append(k)
        if not unread:
            return values
        block = np.stack([self.columns[columns[k]].astype(object) for k in unread], axis=1)
        pointed = self.separator and len(unread) < len(columns)
        mark = self.decimal or ("." if pointed else cells.decimal_mark(block, self.separator))
        for (i, k), cell in np.ndenumerate(block):
            number = np.nan if cells.is_missing(cell) else cells.to_number(cell, mark)
            if number is None:
                other = "," if mark == "." else "."
                hint = f", or pass decimal={other!r}" if cells.to_number(cell, other) else ""
                raise ValueError(
                    f"{self.where(i)}, column {self.names[columns[unread[k]]]!r}: {cell!r} is not "
                    f"a number. Correct the cell or delete the row{hint}."
                )
            values[i, unread[k]] = number
        return values

    def refuse_gaps(self, values: np.ndarray, columns: Sequence[int], empty: np.ndarray) -> None:
        """Refuse a missing or infinite draw, except in the cells marked ``empty``."""
        bad = ~np.isfinite(values) & (~empty | empty.all())
        if bad.any():
            i, k = np.unravel_index(bad.argmax(), bad.shape)
            raise ValueError(
                f"{self.where(int(i))}, column {self.names[columns[k]]!r}: the value is "
                f"{'missing' if np.isnan(values[i, k]) else 'infinite'} ({bad.sum()} such in "
                "all). Every draw needs a finite value for every unit: correct the cell, or "
                "delete that draw or unit."
            )


def _column_kind(column: np.ndarray) -> str:
    if column.dtype.kind == "f":
        known = column[np.isfinite(column)]
        return "missing" if not known.size else "fraction" if (known % 1).any() else "whole"
    if column.dtype.kind in "mM":
        return "text"
    kinds = [cells.kind_of(cell) for cell in pd.unique(column)[:200]]
    numbers = kinds.count("whole") + kinds.count("fraction")
    if kinds.count("text") > numbers:
        return "text"
    return "fraction" if "fraction" in kinds else "whole" if numbers else "missing"
