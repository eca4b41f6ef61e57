"""The rows that hold each day's earlier exposures."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd


def lag_index(time: Any, max_lag: int, *, place: Any = None) -> np.ndarray:
    """Return the positions of each row's lags, which never cross a place or a gap in time.

    Parameters
    ----------
    time : array of dates, periods or whole numbers
        The time of each row, in any order. A lag is one day, one period or one unit.
    max_lag : int
        The longest lag. The lags run from 0 to this.
    place : array, optional
        The place of each row, when the rows hold several series.

    Returns
    -------
    ndarray of shape (complete rows, max_lag + 1)
        Column ``k`` holds the position of the row ``k`` steps earlier in the same place. A row that
        lacks any of its lags is left out, and column 0 says which rows are left. So
        ``zeta[index]`` is the lag matrix, and ``deaths[index[:, 0]]`` the outcomes that go with it.

    Examples
    --------
    >>> import pymc_twostage as ts
    >>> ts.lag_index([1, 2, 3, 1, 2, 4], 1, place=["a", "a", "a", "b", "b", "b"])
    array([[1, 0],
           [2, 1],
           [4, 3]])
    """
    if isinstance(max_lag, bool) or not isinstance(max_lag, Integral) or max_lag < 0:
        raise ValueError(f"max_lag must be a whole number, at least 0; got {max_lag!r}.")
    steps = _steps(time)
    places = np.zeros(len(steps), int) if place is None else pd.factorize(pd.Index(place))[0]
    if len(places) != len(steps) or (places < 0).any():
        raise ValueError(
            f"place needs a label, and no missing one, for each of the {len(steps)} rows of time."
        )
    rows = pd.MultiIndex.from_arrays([places, steps])
    if rows.has_duplicates:
        raise ValueError(
            f"Row {int(rows.duplicated().argmax())} repeats the time of an earlier row in its "
            "place. If the rows hold several series, name each row's series with place=."
        )
    earlier = (pd.MultiIndex.from_arrays([places, steps - lag]) for lag in range(max_lag + 1))
    index = np.column_stack([rows.get_indexer(wanted) for wanted in earlier])
    if not (complete := (index >= 0).all(axis=1)).any():
        raise ValueError(
            f"No row has all of its {max_lag} earlier steps. Lower max_lag. If the dates are weeks "
            "or months, pass periods, such as pd.DatetimeIndex(dates).to_period('W')."
        )
    return index[complete]


def _steps(time: Any) -> np.ndarray:
    """Return each time as a whole number of steps."""
    if np.ndim(time) != 1 or not len(time):
        raise ValueError(f"time needs one value for each row; got shape {np.shape(time)}.")
    labels = pd.Index(time)
    if labels.hasnans:
        raise ValueError(f"The time of row {int(labels.isna().argmax())} is missing. Drop the row.")
    if isinstance(labels, pd.PeriodIndex):
        return labels.asi8 // labels.freq.n
    if pd.api.types.is_numeric_dtype(labels):
        if (labels % 1).any():
            raise ValueError("time holds fractions. Pass whole numbers, dates or periods.")
        return labels.to_numpy(np.int64)
    try:
        dates = pd.to_datetime(labels, format="ISO8601").tz_localize(None)
    except (TypeError, ValueError):
        raise ValueError(
            f"time holds {labels[0]!r} and the like, which are not dates in the form 2020-01-31. "
            "Convert them with pd.to_datetime."
        ) from None
    if (dates - dates.normalize()).nunique() > 1:
        raise ValueError(
            "time holds several times of day, so the length of a lag is unclear. Pass periods, "
            "such as pd.DatetimeIndex(times).to_period('h') for hours or 'D' for days."
        )
    return dates.to_period("D").asi8
