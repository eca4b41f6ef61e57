"""Copy the draws as the user gives them, find their labels and weights, and check them."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.labels import match_labels
from pymc_twostage.stage_one.draws.weights import effective_count, split_weights

FEWEST_DRAWS = 4
#: Draws times units. Fitting needs about ten float64 copies of the draws.
MOST_NUMBERS = 250_000_000


def parse_draws(source: Any, fewest: int = FEWEST_DRAWS, weights: Any = None) -> Draws:
    """Copy and check an array, a Series, a DataFrame or a DataArray, and any weights."""
    pooled = _draw_dims(source) if isinstance(source, xr.DataArray) else []
    source, weights = split_weights(source, weights, pooled)
    dims: tuple[str | None, ...] = ()
    labels: tuple[pd.Index | None, ...] = ()
    if isinstance(source, xr.DataArray):
        source, dims, labels = _pool(source, pooled)
    elif isinstance(source, pd.DataFrame):
        name = source.columns.name
        dims, labels = (None if name is None else str(name),), (source.columns,)
    values = _numbers(source)
    if not dims:
        dims = labels = (None,) * (values.ndim - 1)
    draws = Draws(values, dims, labels)
    if weights is not None:
        draws = _weighted(draws, weights, fewest)
    _check(draws, fewest)
    return draws


def _weighted(draws: Draws, weights: np.ndarray, fewest: int) -> Draws:
    count = len(draws.values)
    if len(weights) != count:
        raise ValueError(
            f"There are {len(weights)} weights for {count} draws. Give one weight for each "
            "draw, not for each unit."
        )
    if (effective := effective_count(weights, count)) < fewest - 1e-9:
        raise ValueError(
            f"Too few effective draws: the weights leave {effective:.1f} of {count}. At least "
            f"{fewest} are needed and 100 or more are advisable. Get more draws, or draws "
            "that are closer to stage one's posterior."
        )
    # A draw that could never be picked says nothing of the support either.
    return replace(draws, weights=weights).take(np.flatnonzero(weights > 1e-12 / count))


def _check(draws: Draws, fewest: int) -> None:
    count = len(draws.values)
    if count < fewest:
        raise ValueError(
            f"Too few draws: the shape is {draws.values.shape}, which is {count} draws. At "
            f"least {fewest} are needed and 100 or more are advisable. Draws go in "
            "rows and units in columns. With only a mean and a standard error, use "
            "StageOneDraws.from_summary."
        )
    if not draws.values.size:
        raise ValueError(f"The draws have shape {draws.values.shape}: there are no units.")
    for labels in draws.labels:
        if labels is not None:
            match_labels(labels, labels, what="the draws")
    if not (finite := np.isfinite(draws.flat)).all():
        bad = np.flatnonzero(~finite.all(axis=0))
        row = int(finite[:, bad[0]].argmin())
        raise ValueError(
            f"The draws must be finite, but {draws.name(bad[0])} is {draws.flat[row, bad[0]]} "
            f"in draw {row} (units with NaN or inf: {len(bad)}). Drop those draws or units."
        )
    if draws.shape == (count,) and draws.labels[0] is None and count >= 20:
        by_row, by_column = (draws.values.mean(axis=axis).var() for axis in (1, 0))
        if by_row > 10 * draws.values.var() / count > 5 * by_column:
            warnings.warn(
                "The draws are square, and their rows differ while their columns do not. If "
                "each row is a unit, pass draws.T: draws go in rows and units in columns.",
                stacklevel=5,
            )


def _draw_dims(array: xr.DataArray) -> list[str]:
    counter = "draw" if "draw" in array.dims else "sample"
    pooled = [dim for dim in ("chain", counter) if dim in array.dims]
    if not pooled:
        raise ValueError(
            f"The draws have dims {array.dims}, and none is called 'draw', 'sample' or 'chain'. "
            "Rename the one that counts the draws: draws.rename({'...': 'draw'})."
        )
    return pooled


def _pool(
    array: xr.DataArray, pooled: list[str]
) -> tuple[np.ndarray, tuple[str, ...], tuple[pd.Index | None, ...]]:
    units = [dim for dim in array.dims if dim not in pooled]
    values = array.transpose(*pooled, *units).to_numpy()
    count = math.prod(values.shape[: len(pooled)])
    labels = tuple(array.indexes.get(dim) for dim in units)
    return values.reshape(count, *values.shape[len(pooled) :]), tuple(map(str, units)), labels


def _numbers(source: Any) -> np.ndarray:
    if isinstance(source, pd.DataFrame):
        text = [c for c, kind in source.dtypes.items() if not pd.api.types.is_numeric_dtype(kind)]
        if text:
            raise ValueError(
                f"Column {text[0]!r} of the draws is not numeric. Each column must be a unit and "
                "each row a draw: drop id columns, or let read_draws work out the layout."
            )
        source = source.to_numpy(dtype=np.float64, na_value=np.nan)
    if isinstance(source, np.ma.MaskedArray):
        source = np.ma.filled(source.astype(np.float64), np.nan)
    readable = isinstance(source, np.ndarray | list | tuple | pd.Series)
    array = np.asarray(source) if readable else np.empty((), object)
    if not array.ndim or array.dtype.kind not in "biuf":
        raise TypeError(
            "The draws must be numbers in an array, a DataFrame or a DataArray, with a row for "
            f"each draw; got {type(source).__name__}. For a file or a whole fit, use read_draws."
        )
    if array.size > MOST_NUMBERS:
        raise ValueError(
            f"Draws of shape {array.shape} would need about {array.size * 80 / 1e9:.0f} GB to "
            f"fit, and the limit is {MOST_NUMBERS:,} numbers. Thin the draws or aggregate the "
            "units."
        )
    values = np.array(array, dtype=np.float64, order="C")
    if values.size and np.isfinite(values).all():
        # A unit that differs between draws only by rounding error is a constant.
        steady = np.ptp(values, axis=0) <= 1e-14 * np.abs(values[0])
        np.copyto(values, values[0].copy(), where=steady)
    values.flags.writeable = False
    return values
