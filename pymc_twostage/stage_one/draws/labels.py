"""Match unit labels that different programs have spelled differently."""

import datetime
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# An exponent needs its sign, as R and Excel write it: "12E3" is a code, "1e+05" a number.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]\d{1,2})?", re.ASCII)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([t ]\d\d:\d\d(:\d\d(\.\d+)?)?(z|[+-]\d\d:?\d\d)?)?")


def match_labels(
    have: Iterable[Hashable], want: Iterable[Hashable], *, what: str = "the draws"
) -> np.ndarray:
    """Return the position in ``have`` of each label in ``want``.

    An exact match wins. Otherwise labels meet if they spell the same number, date or text
    (ignoring letter case and outer spaces), provided that only one pairing is possible.

    Parameters
    ----------
    have : iterable of hashable
        The labels on offer, in any order. There may be more than are wanted.
    want : iterable of hashable
        The labels to find.
    what : str
        What the error messages call ``have``.

    Returns
    -------
    ndarray of int

    Raises
    ------
    ValueError
        If a label is missing, doubled or ambiguous.

    Examples
    --------
    >>> match_labels(["05003", "05001", "05005"], [5001, 5003.0])
    array([1, 0])
    """
    offered, wanted = plain_labels(have), plain_labels(want)
    _refuse_doubles(offered, f"in {what}")
    _refuse_doubles(wanted, f"among the units to look up in {what}")
    exact = {label: i for i, label in enumerate(offered) if label is not None}
    positions = np.array([exact.get(label, -1) for label in wanted], dtype=np.intp)
    unmatched = np.flatnonzero(positions < 0)
    if not unmatched.size:
        return positions

    spellings = defaultdict(list)
    for label, i in exact.items():
        spellings[label_key(label)].append(i)
    owner = {int(i): label for i, label in zip(positions, wanted, strict=True) if i >= 0}
    missing, ambiguous = [], []
    for j in unmatched:
        label = wanted[j]
        found = spellings.get(label_key(label), [])
        if not found:
            missing.append(label)
        elif len(found) > 1:
            ambiguous.append(f"{label!r} could be " + " or ".join(repr(offered[i]) for i in found))
        elif found[0] in owner:
            ambiguous.append(f"{owner[found[0]]!r} and {label!r} both match {offered[found[0]]!r}")
        else:
            positions[j], owner[found[0]] = found[0], label

    if missing:
        raise ValueError(
            f"{len(missing)} of {len(wanted)} units are missing from {what}: {preview(missing)}. "
            f"The labels of {what} are {preview(offered)}. Label both sides with the same ids, "
            f"or leave those units out.{_hint(offered, missing)}"
        )
    if ambiguous:
        raise ValueError(
            f"{len(ambiguous)} label(s) are ambiguous in {what}: {'; '.join(ambiguous[:5])}. "
            "Spell the labels in the same way on both sides."
        )
    return positions


def plain_labels(labels: Iterable[Hashable]) -> list[Any]:
    """Return labels as Python objects that compare by value, with None for a missing one."""
    if hasattr(labels, "to_index"):  # iterating a DataArray would give DataArrays
        labels = labels.to_index()
    return [_plain(label) for label in labels]


def label_key(label: Any) -> Hashable:
    """Return what all spellings of a plain label have in common."""
    if isinstance(label, tuple):
        return label_key(label[0]) if len(label) == 1 else tuple(map(label_key, label))
    if isinstance(label, pd.Period):
        label = str(label)
    if not isinstance(label, str):
        return label
    text = unicodedata.normalize("NFKC", label).strip().casefold()
    if _NUMBER.fullmatch(text):
        number = Decimal(text)
        return int(number) if number == number.to_integral_value() else float(number)
    if _ISO_DATE.fullmatch(text):
        try:
            return pd.Timestamp(text.upper())
        except ValueError:
            pass
    return text


def preview(labels: Sequence[Any], limit: int = 8) -> str:
    """List the first few labels, for a message."""
    shown = ", ".join(repr(_plain(label)) for label in labels[:limit])
    return shown + (f" and {len(labels) - limit} more" if len(labels) > limit else "")


class _RoundedId(float):
    """A float too large to hold every digit of an id. It equals no integer."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _RoundedId) and float(self) == float(other)

    __hash__ = float.__hash__


def _plain(label: Any) -> Any:
    if type(label) in (str, int, _RoundedId):
        return label
    if isinstance(label, tuple | list):
        return tuple(map(_plain, label))
    if label is None or pd.isna(label) is True:
        return None
    if isinstance(label, bytes):
        return label.decode("utf-8", "backslashreplace")
    if isinstance(label, np.datetime64 | datetime.date):
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64):
        return pd.Timedelta(label)
    if isinstance(label, float | np.floating):
        # Through text, so that float32(0.1) meets 0.1.
        return _RoundedId(label) if abs(np.spacing(label)) > 1 else float(str(label))
    return label.item() if isinstance(label, np.generic) else label


def _refuse_doubles(labels: list[Any], where: str) -> None:
    if len(set(labels)) < len(labels):
        doubled = [label for label, count in Counter(labels).items() if count > 1]
        raise ValueError(
            f"{len(doubled)} label(s) appear more than once {where}: {preview(doubled)}. "
            "Give each unit one label of its own."
        )


def _hint(offered: list[Any], missing: list[Any]) -> str:
    if any(isinstance(label, _RoundedId) for label in offered + missing):
        return " Some ids are floats too long to have kept their last digits: read them as text."
    counts = offered in (list(range(len(offered))), list(range(1, len(offered) + 1)))
    if counts or all(re.search(r"\[[\d,]+\]$", str(label)) for label in offered):
        return (
            " If those labels are only positions, give the ids in the order that stage one used: "
            "read_draws(..., labels=ids)."
        )
    return ""


def is_row_count(index: pd.Index, wanted: Any) -> bool:
    """Say whether an index only numbers rows. pandas holds consecutive ids as a range too."""
    if not isinstance(index, pd.RangeIndex):
        return False
    plain = index.name is None and index.start == 0 and index.step == 1
    return plain or wanted is None or not set(plain_labels(wanted)) <= set(index)
