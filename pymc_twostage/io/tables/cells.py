"""Cells to numbers and labels, however a locale spells them."""

import re
import unicodedata
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.io.request import one_of

_MISSING = frozenset(["", "na", "nan", "n/a", "#n/a", "null", "."])
_WHOLE = re.compile(r"(0|-?[1-9]\d{0,17})(\.0)?")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)(\{mark}\d*)?|\{mark}\d+)(e[+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def tidy(cell: Any) -> Any:
    """Return a cell without outer spaces, and with accents in their composed form."""
    if not isinstance(cell, str):
        return cell
    return unicodedata.normalize("NFC", cell.strip().replace("\xa0", " "))


def is_blank(cell: Any) -> bool:
    """Say whether a cell holds nothing at all."""
    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def is_missing(cell: Any) -> bool:
    """Say whether a cell is blank or spells a missing number."""
    return cell.strip().casefold() in _MISSING if isinstance(cell, str) else is_blank(cell)


def to_number(cell: Any, decimal: str) -> float | None:
    """Return the number in a cell, or None if it holds none under this decimal mark."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, Real | np.bool_) and cell == cell else None
    text = unicodedata.normalize("NFKC", cell).strip().lower().replace("−", "-").replace("’", "'")
    if not _NUMBER[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^\de+\-{decimal}]", "", text).replace(",", "."))


def kind_of(cell: Any) -> str:
    """Return "missing", "text", "whole" or "fraction"."""
    if is_missing(cell):
        return "missing"
    number = to_number(cell, ".")
    if number is None or (isinstance(cell, str) and "," in cell and "." not in cell):
        number = to_number(cell, ",")
    return "text" if number is None else "whole" if number.is_integer() else "fraction"


def decimal_mark(cells: Iterable[Any], separator: str | None) -> str:
    """Infer the decimal mark from the first cell that can be read in only one way."""
    doubtful = {}
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            fits = [mark for mark in ".," if to_number(cell, mark) is not None]
            if len(fits) == 1:
                return fits[0]
            if fits:
                doubtful["," if "," in cell else "."] = cell
    usual = "," if separator == ";" else "."
    for mark in set(doubtful) - {usual}:
        problem = f"{doubtful[mark].strip()!r} may have a decimal mark or a thousands separator"
        raise one_of(problem, "decimal", ".,")
    return usual


def to_labels(cells: list[Any], from_text: bool) -> list[Any]:
    """Return distinct cells as labels: integers if nothing is lost by it, and None where blank."""
    labels = [None if is_blank(cell) else tidy(cell) for cell in cells]
    # "NA" is Namibia among country codes, and a gap among numbers.
    if any(label is not None and kind_of(label) == "text" for label in labels):
        return [str(label) if from_text and label is not None else label for label in labels]
    labels = [None if is_missing(label) else label for label in labels]
    if all(label is None or _WHOLE.fullmatch(str(label)) for label in labels):
        return [None if label is None else int(str(label).removesuffix(".0")) for label in labels]
    return labels
