"""The table that every tabular format becomes, and what its columns show about themselves."""

import re
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.io import names
from pymc_twostage.io.request import one_of
from pymc_twostage.io.tables import cells
from pymc_twostage.io.variables import has_indices
from pymc_twostage.stage_one.draws.labels import preview

_LOGICAL = {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}


@dataclass(eq=False)
class Column:
    """A name, and cells in a NumPy or pandas array."""

    name: Any
    cells: Any
    from_text: bool = False

    @property
    def is_numeric(self) -> bool:
        """Whether the cells are held as numbers."""
        return self.cells.dtype.kind in "fiub"

    @cached_property
    def kind(self) -> str:
        """What the column mostly holds: "missing", "text", "whole" or "fraction"."""
        column = self.cells
        if self.is_numeric:
            if column.dtype.kind == "f" and any(
                (np.floor(c) < c).any() for c in (column[:20], column)
            ):
                return "fraction"
            return "whole" if np.isfinite(column).any() else "missing"
        kinds = [cells.kind_of(cell) for cell in pd.unique(column[:100_000])[:200]]
        numbers = kinds.count("whole") + kinds.count("fraction")
        if kinds.count("text") > numbers or column.dtype.kind in "mM":
            return "text"
        return "fraction" if "fraction" in kinds else "whole" if numbers else "missing"

    @cached_property
    def _coded(self) -> tuple[np.ndarray, list[Any]]:
        codes, distinct = pd.factorize(self.cells)
        if distinct.dtype.kind not in "iumM":
            labels = cells.to_labels(distinct.tolist(), self.from_text)
            merged, distinct = pd.factorize(np.fromiter([*labels, None], dtype=object))
            codes = merged[codes]
        return codes.astype(np.int32), distinct.tolist()

    @property
    def codes(self) -> np.ndarray:
        """Each row's position among the ``labels``, or -1 if it is blank."""
        return self._coded[0]

    @property
    def labels(self) -> list[Any]:
        """The distinct cells, as labels."""
        return self._coded[1]

    def label(self, row: Any) -> Any:
        """Return one cell as a label."""
        return None if self.codes[row] < 0 else self.labels[self.codes[row]]

    @cached_property
    def varies(self) -> bool:
        """Whether the column holds more than one value."""
        if self.is_numeric:
            return bool(self.cells.min() != self.cells.max()) and self.kind != "missing"
        return bool(self.codes.min() < self.codes.max())

    @cached_property
    def counts_rows(self) -> bool:
        """Whether the column rises by equal whole steps."""
        if self.kind != "whole" or len(self.cells) < 2:
            return False
        steps = np.diff(pd.to_numeric(np.asarray(self.cells), errors="coerce").astype(float))
        return bool(steps[0] > 0 and (steps == steps[0]).all())


@dataclass(frozen=True)
class Table:
    """Columns of equal length.

    Attributes
    ----------
    lines
        The number by which a user would find each row.
    separator, decimal
        The field separator and the decimal mark, if the table was text.
    sampled
        Whether the format itself says that each row is a draw.
    across
        What the columns stand for, if the source says.
    """

    columns: list[Column]
    lines: np.ndarray
    separator: str | None = None
    decimal: str | None = None
    sampled: bool = False
    across: Hashable = "unit"

    @classmethod
    def of(cls, frame: pd.DataFrame, sampled: bool = False) -> "Table":
        """Wrap a data frame, with its index as columns unless that only counts the rows."""
        titles, across = [*map(cells.tidy, frame.columns)], frame.columns.name or "unit"
        if frame.columns.nlevels > 1 and all(map(names.is_draw, frame.columns.names)):
            titles = [f"draw_{s}" for s in range(len(titles))]  # chains and draws, stacked
        elif names.is_draw(across):
            titles, across = [f"draw_{n}" if str(n).isdigit() else n for n in titles], "unit"
        pairs = list(zip(titles, (series for _, series in frame.items()), strict=True))
        index = frame.index
        if index.name is not None or not index.equals(pd.RangeIndex(len(index))):
            for k, name in reversed(list(enumerate(index.names))):
                if name is None or name not in titles:
                    unnamed = f"level_{k}" if k else names.ROW_NAMES
                    pairs.insert(0, (unnamed if name is None else name, index.get_level_values(k)))
        columns = []
        for name, s in pairs:
            plain = s.dtype.kind in "fiub" or s.dtype == object
            columns += spread(name, s.to_numpy() if plain else s.array)
        return cls(columns, np.arange(len(frame)) + 1, sampled=sampled, across=across)

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def names(self) -> list[Any]:
        """The columns' names."""
        return named(self.columns)

    @cached_property
    def indexed(self) -> bool:
        """Whether some columns are elements of a variable, as ``zeta[1]`` is."""
        return has_indices(self.names)

    @cached_property
    def row_names(self) -> list[Column]:
        """The columns of row names."""
        return [c for c in self.columns if names.is_row_names(c.name)]

    @cached_property
    def row_ids(self) -> list[Column]:
        """The row names that cannot be the numbers of draws."""

        def are_ids(column: Column) -> bool:
            labels = column.labels[:1000]
            text = [label for label in labels if not re.fullmatch(r"0|[1-9]\d*", str(label))]
            padded = any(re.fullmatch(r"0\d+", str(t)) for t in text) and not column.counts_rows
            many = padded or 2 * len(text) > len(labels)
            return many and (has_indices(text) or not names.runs(text, of_draws=True))

        return [*filter(are_ids, self.row_names)]

    @cached_property
    def changing_ids(self) -> list[Column]:
        """The id columns that vary, as they would not if each row were a draw."""
        found = [c for c in self.columns if names.id_rank(c.name) and not names.is_draw(c.name)]
        found = [c for c in found if not re.search(r"\d{3}|]$|^index$", str(c.name))]
        return [c for c in found if c.kind != "fraction" and (c.varies or len(self) == 1)]

    @cached_property
    def counters(self) -> list[Column]:
        """The columns that, by name and by content, could number the chains and the draws."""
        maybe = [c for c in self.columns if names.is_draw(c.name) or names.is_run(c.name)]
        maybe = [c for c in maybe if c.kind in ("whole", "text")]
        found = [c for c in maybe if names.is_draw(c.name)]
        if maybe == found or not all(map(names.is_chain, named(found))):
            return found
        # A "run" that repeats beside theta[1], theta[2], ... is a chain and not a draw.
        chains = self.indexed and not are_distinct([c.codes for c in maybe])
        return [c for c in maybe if c in found or (c.varies and not chains)]

    def where(self, row: Any) -> str:
        """Name a row as the user's editor would."""
        return f"{'line' if self.separator else 'row'} {self.lines[row]}"

    def rows(self, keep: np.ndarray | slice) -> "Table":
        """Return some of the rows."""
        columns = [replace(column, cells=column.cells[keep]) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[keep])

    def find(self, name: Hashable) -> Column | None:
        """Return a column, forgiving case and punctuation if there is no doubt."""
        found = [c for c in self.columns if c.name == name]
        found = found or [c for c in self.columns if names.words(c.name) == names.words(name)]
        return found[0] if len(found) == 1 else None

    def require(self, wanted: Sequence[Hashable], argument: str = "") -> list[Column]:
        """Return the columns that an argument names."""
        exact = {column.name: column for column in self.columns}
        found: list[Any] = [exact.get(name) or self.find(name) for name in wanted]
        if None in found:
            raise ValueError(
                f"{argument}={wanted[found.index(None)]!r} names no column. "
                f"The columns are {preview(self.names)}."
            )
        return found

    def numbers(self, columns: Sequence[Column]) -> np.ndarray:
        """Return columns as a float matrix, with NaN for a missing cell. Text is an error."""
        unread = (cell for c in columns if not c.is_numeric for cell in c.cells)
        mark = self.decimal or cells.decimal_mark(unread, self.separator)
        values = np.empty((len(columns), len(self)))
        for k, column in enumerate(columns):
            values[k] = column.cells if column.is_numeric else self._parse(column, mark)
        return values.T

    def values(self, name: Hashable) -> np.ndarray:
        """Return the numbers in one column."""
        return self.numbers([self.columns[self.names.index(name)]])[:, 0]

    def _parse(self, column: Column, mark: str) -> np.ndarray:
        codes, distinct = pd.factorize(column.cells)
        if mark == "." and distinct.dtype.kind not in "mM":
            with suppress(ValueError, TypeError):
                return np.append(np.asarray(distinct, object).astype(float), np.nan)[codes]
        numbers = [
            np.nan if cells.is_missing(c) else _LOGICAL.get(c, cells.to_number(c, mark))
            for c in distinct
        ]
        if None in numbers:
            bad, other = numbers.index(None), "," if mark == "." else "."
            place = f"{self.where(np.argmax(codes == bad))}, column {column.name!r}"
            marks = [other] if cells.to_number(distinct[bad], other) else []
            problem = f"{place}: {distinct[bad]!r} is not a number"
            raise one_of(problem, "decimal", marks, "Correct the cell or delete the row")
        return np.array([*numbers, np.nan])[codes]


def spread(name: Any, items: Any) -> list[Column]:
    """Return a column or, if each of its cells is a vector of draws, a column for each draw."""
    if not (len(items) and isinstance(items[0], np.ndarray | list)):
        return [Column(name, items)]
    with suppress(ValueError):  # of unequal lengths
        if (
            (matrix := np.stack(items, axis=1)).ndim == 2
            and matrix.dtype.kind in "fi"
            and len(matrix) > 1
        ):
            return [Column(f"{name} draw {s + 1}", row) for s, row in enumerate(matrix)]
    return [Column(name, np.full(len(items), "<list>", dtype=object))]


def named(columns: Iterable[Column]) -> list[Any]:
    """Return the names of some columns."""
    return [column.name for column in columns]


def show(columns: Iterable[Column]) -> str:
    """List the names of some columns, for a message."""
    return preview([*dict.fromkeys(named(columns))])


def without(columns: Iterable[Column], *others: Iterable[Column]) -> list[Column]:
    """Return the columns that are not among others."""
    taken = set().union(*others)
    return [column for column in columns if column not in taken]


def joint_rank(keys: Sequence[np.ndarray]) -> np.ndarray:
    """Return the rank of each row's combination of integer keys, in lexicographic order."""
    ranks = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        ranks *= int(key.max()) + 2
        ranks += key + 1
        if ranks.max() > 4 * len(ranks):
            ranks = pd.factorize(ranks, sort=True)[0]
        else:
            present = np.zeros(ranks.max() + 1, dtype=bool)
            present[ranks] = True
            ranks = (present.cumsum() - 1)[ranks]
    return ranks


def are_distinct(keys: Sequence[np.ndarray]) -> bool:
    """Say whether no two rows have the same keys."""
    return prod(int(key.max()) + 2 for key in keys) >= len(keys[0]) == joint_rank(keys).max() + 1
