"""Which axis of the exposures is time, and when each of its positions is."""

import datetime
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd

_NAMES = {"time", "hour", "day", "date", "week", "month", "year"}


def find_time_axis(
    time: str | int | bool | None,
    names: Sequence[str | None],
    labels: Sequence[pd.Index | None],
) -> int | None:
    """Return the axis that the user named, or else the one with dates or with a name like "day"."""
    if time is False:
        return None
    if time is not None:
        if isinstance(time, str) and time in names:
            return names.index(time)
        if isinstance(time, Integral) and time is not True and -len(names) <= time < len(names):
            return int(time) % len(names)
        raise ValueError(
            f"time={time!r} is not an axis of the exposures, whose dims are {tuple(names)}. Give "
            "the name or the number of the time axis, or False if there is none."
        )
    found = [
        axis
        for axis, (name, index) in enumerate(zip(names, labels, strict=True))
        if _dates(index) is not None or str(name).lower().removesuffix("s") in _NAMES
    ]
    if len(found) > 1:
        raise ValueError(
            f"Axes {found} of the exposures all look like time. Choose one with time=, or pass "
            "time=False."
        )
    return found[0] if found else None


def times(labels: pd.Index | None, size: int) -> np.ndarray:
    """Return days for dates, numbers as they are, and otherwise the positions themselves."""
    if (dates := _dates(labels)) is not None:
        return np.asarray((dates - dates.min()) / pd.Timedelta(days=1), dtype=float)
    if labels is not None and pd.api.types.is_numeric_dtype(labels):
        return labels.to_numpy(float)
    return np.arange(size, dtype=float)


def _dates(labels: pd.Index | None) -> pd.Index | None:
    if labels is None or isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return labels
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp()
    if all(isinstance(label, datetime.date | np.datetime64) for label in labels):
        return pd.to_datetime(labels)
    if all(isinstance(label, str) and label[4:5] == "-" for label in labels):
        parsed = pd.to_datetime(labels, format="ISO8601", errors="coerce")
        return None if parsed.hasnans else parsed
    return None
