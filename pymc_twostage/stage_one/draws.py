"""Draws as the user gives them, checked and brought to one form with their labels."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.stage_one.labels import match_labels
from pymc_twostage.stage_one.weights import effective_count, even_rows, moments, split_weights

FEWEST_DRAWS = 4
#: Draws times units. Fitting needs about ten float64 copies of the draws.
MOST_NUMBERS = 250_000_000


@dataclass(frozen=True)
class Draws:
    """Finite float64 draws of shape ``(S, *units)``, with a name and labels for each unit axis."""

    values: np.ndarray
    dims: tuple[str | None, ...]
    labels: tuple[pd.Index | None, ...]
    #: A positive weight for each draw, summing to one. None when the draws count equally.
    weights: np.ndarray | None = None

    @classmethod
    def parse(cls, source: Any, fewest: int = FEWEST_DRAWS, weights: Any = None) -> "Draws":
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
        draws = cls(values, dims, labels)
        if weights is not None:
            draws = draws._weighted(weights, fewest)
        draws._check(fewest)
        return draws

    def _weighted(self, weights: np.ndarray, fewest: int) -> "Draws":
        count = len(self.values)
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
        return replace(self, weights=weights).take(np.flatnonzero(weights > 1e-12 / count))

    def take(self, rows: np.ndarray) -> "Draws":
        """Return some of the draws, each with its weight."""
        values, weights = self.values[rows], None if self.weights is None else self.weights[rows]
        values.flags.writeable = False
        if weights is None or np.ptp(weights) <= 1e-12 * weights.max():
            return replace(self, values=values, weights=None)
        return replace(self, values=values, weights=weights / weights.sum())

    @property
    def probabilities(self) -> np.ndarray:
        """Each draw's probability, whether or not there are weights."""
        count = len(self.values)
        return np.full(count, 1 / count) if self.weights is None else self.weights

    @property
    def effective(self) -> float:
        """How many equally weighted draws these are worth."""
        return effective_count(self.weights, len(self.values))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each flat element's mean and standard deviation."""
        mean, variance = moments(self.flat, self.weights)
        return mean, np.sqrt(variance)

    def pick(self, rng: np.random.Generator, size: Any = None) -> Any:
        """Return independent random row numbers."""
        if self.weights is None:
            return rng.integers(len(self.values), size=size)
        return rng.choice(len(self.values), size, p=self.weights)

    def deal(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return row numbers in a random order, each as often as its weight asks, to within one."""
        if self.weights is None:
            return rng.permutation(np.resize(rng.permutation(len(self.values)), count))
        return rng.permutation(even_rows(self.weights, count, rng.random()))

    def resampled(self) -> "Draws":
        """Return as many equally weighted draws, in order, with heavy ones repeated."""
        if self.weights is None:
            return self
        return replace(self, weights=None).take(even_rows(self.weights, len(self.values)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self.values.shape[1:]

    @property
    def flat(self) -> np.ndarray:
        """The draws with one column for each element."""
        return self.values.reshape(len(self.values), -1)

    def name(self, element: int) -> str:
        """Name a flat element for a message."""
        if not self.shape:
            return "the value"
        places = zip(np.unravel_index(element, self.shape), self.labels, strict=True)
        return "unit " + ", ".join(
            str(i) if labels is None else repr(labels[i : i + 1].tolist()[0])
            for i, labels in places
        )

    def align(self, value: Any, what: str, axes: tuple[int, ...]) -> np.ndarray:
        """Put a side input in the draws' order; its leading axes follow the unit axes ``axes``."""
        array = np.array(value, dtype=np.float64)
        own: list[pd.Index | None] = []
        if isinstance(value, xr.DataArray):
            own = [value.indexes.get(dim) for dim in value.dims]
        elif isinstance(value, pd.Series | pd.DataFrame):
            own = list(value.axes)
        for position, (have, axis) in enumerate(zip(own, axes, strict=False)):
            want = self.labels[axis]
            if have is None or (isinstance(have, pd.RangeIndex) and _is_count(have, want)):
                continue
            if want is None:
                raise ValueError(
                    f"{what} has labels but the draws have none to match them with. Label the "
                    f"draws, or pass {what} as a plain array in the order of the draws."
                )
            array = array.take(match_labels(have, want, what=what), axis=position)
        return array

    def per_element(self, value: Any, what: str) -> np.ndarray:
        """Spread a number, or an array over some of the unit axes, to one value an element."""
        axes = tuple(range(len(self.shape)))
        if isinstance(value, xr.DataArray) and set(value.dims) <= set(self.dims):
            value = value.expand_dims([d for d in self.dims if d not in value.dims])
            value = value.transpose(*self.dims)
        elif isinstance(value, pd.Series) and len(axes) > 1:
            axes = axes[-1:]
        array = self.align(value, what, axes)
        try:
            return np.broadcast_to(array, self.shape).flatten()
        except ValueError:
            raise ValueError(
                f"{what} has shape {array.shape}, but one draw has shape {self.shape}. "
                "Give one number, or one for each unit."
            ) from None

    def _check(self, fewest: int) -> None:
        count = len(self.values)
        if count < fewest:
            raise ValueError(
                f"Too few draws: the shape is {self.values.shape}, which is {count} draws. At "
                f"least {fewest} are needed and 100 or more are advisable. Draws go in "
                "rows and units in columns. With only a mean and a standard error, use "
                "StageOneDraws.from_summary."
            )
        if not self.values.size:
            raise ValueError(f"The draws have shape {self.values.shape}: there are no units.")
        for labels in self.labels:
            if labels is not None:
                match_labels(labels, labels, what="the draws")
        if not (finite := np.isfinite(self.flat)).all():
            bad = np.flatnonzero(~finite.all(axis=0))
            row = int(finite[:, bad[0]].argmin())
            raise ValueError(
                f"The draws must be finite, but {self.name(bad[0])} is {self.flat[row, bad[0]]} "
                f"in draw {row} (units with NaN or inf: {len(bad)}). Drop those draws or units."
            )
        if self.shape == (count,) and self.labels[0] is None and count >= 20:
            by_row, by_column = (self.values.mean(axis=axis).var() for axis in (1, 0))
            if by_row > 10 * self.values.var() / count > 5 * by_column:
                warnings.warn(
                    "The draws are square, and their rows differ while their columns do not. If "
                    "each row is a unit, pass draws.T: draws go in rows and units in columns.",
                    stacklevel=5,
                )


def _is_count(index: pd.RangeIndex, want: pd.Index | None) -> bool:
    """Say whether an index is only pandas' row count, and so no labelling."""
    counts = index.start == 0 and index.step == 1
    return counts and (want is None or not want.isin(index).all())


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
