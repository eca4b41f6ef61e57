"""Sum an outcome over its rows, with weights and by group."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.names import check_unambiguous, is_numbered
from pymc_twostage.posterior import SAMPLE_DIMS
from pymc_twostage.prediction.generative import Generative
from pymc_twostage.stage_one.draws.labels import is_row_count, match_labels


class Rows:
    """The rows of an outcome, each with a weight and a group.

    Attributes
    ----------
    weights
        One for each element of the outcome, flat.
    groups
        The labels along each dim of the totals.
    """

    def __init__(
        self, generative: Generative, own: Variable, shape: tuple[int, ...], by: Any, weights: Any
    ) -> None:
        self._generative, self._name, self._shape = generative, own.name, shape
        self.dims = generative.dims(own)
        self.weights = np.ones(int(np.prod(shape)))
        if weights is not None:
            self.weights = self._read_weights(weights)
        self.groups: dict[Hashable, pd.Index] = {}
        self._codes = np.zeros(len(self.weights), np.intp)
        for key in [] if by is None else by if self._is_several(by) else [by]:
            self._add_grouping(key)
        self.shape = tuple(map(len, self.groups.values()))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the weighted sum of an array of the outcome's shape, within each group."""
        size = int(np.prod(self.shape))
        return np.bincount(self._codes, self.weights * values.ravel(), size).reshape(self.shape)

    def _is_several(self, by: Any) -> bool:
        """Tell a list of groupings from a list with a label for each row."""
        if not isinstance(by, list | tuple) or not by:
            return False
        model = self._generative.model
        return all(
            isinstance(key, pd.Series | xr.DataArray)
            or (isinstance(key, str) and (key in self.dims or key in model.named_vars))
            for key in by
        )

    def _read_weights(self, given: Any) -> np.ndarray:
        values = self._per_row(given, "weights")
        try:
            weights = values.astype(np.float64)
        except (TypeError, ValueError):
            raise TypeError("weights must be numbers, one for each row.") from None
        if not np.isfinite(weights).all() or (weights < 0).any() or not weights.any():
            raise ValueError("weights must be finite, not negative and not all zero.")
        return weights

    def _add_grouping(self, key: Any) -> None:
        name = key if isinstance(key, str) else getattr(key, "name", None)
        if isinstance(key, str) and key in self.dims:
            axis = self.dims.index(key)
            codes, labels = np.indices(self._shape)[axis].ravel(), self._labels(axis)
            labels = pd.RangeIndex(self._shape[axis]) if labels is None else labels
        else:
            values = self._per_row(key, "by")
            if pd.isna(values).any():
                raise ValueError("by has a missing label. Give every row a group.")
            if isinstance(getattr(key, "dtype", None), pd.CategoricalDtype):
                values = pd.Categorical(values, dtype=key.dtype)
            codes, labels = pd.factorize(values, sort=True)
        name = "group" if name is None else str(name)
        if name in (*self.groups, *SAMPLE_DIMS, "fitted", "changed", "difference", "ratio"):
            raise ValueError(f"The result already has a {name!r}. Rename that grouping in by.")
        labels = np.asarray(labels)
        if labels.dtype == object and not all(isinstance(label, str) for label in labels):
            labels = np.array([str(label) for label in labels])  # Such as the bins of pd.cut.
        self.groups[name] = pd.Index(labels)
        self._codes = self._codes * len(labels) + codes

    def _labels(self, axis: int) -> pd.Index | None:
        labels = self._generative.model.coords.get(self.dims[axis])
        return None if labels is None else pd.Index(labels, tupleize_cols=False)

    def _per_row(self, given: Any, what: str) -> np.ndarray:
        """Return one value for each element of the outcome, matching any labels."""
        if isinstance(given, str | Variable):
            given = self._data(getattr(given, "name", given), what)
        values = np.asarray(given)
        axes = self._axes_of(given, values.ndim, what)
        if isinstance(given, xr.DataArray):
            indexes = [given.indexes.get(dim) for dim in given.dims]
        else:
            indexes = list(getattr(given, "axes", [None] * values.ndim))
        for own, (axis, have) in enumerate(zip(axes, indexes, strict=True)):
            values = self._in_order(values, own, have, self._labels(axis), what)
        wanted = tuple(self._shape[axis] for axis in axes)
        stretch = values.ndim > 1  # A column or a row of a table stands for the whole of it.
        if any(
            n != full and not (stretch and n == 1)
            for n, full in zip(values.shape, wanted, strict=True)
        ):
            raise self._misfit(values.shape, what)
        missing = tuple(axis for axis in range(len(self._shape)) if axis not in axes)
        values = np.expand_dims(values.transpose(np.argsort(axes).astype(int)), missing)
        return np.broadcast_to(values, self._shape).ravel()

    def _axes_of(self, given: Any, ndim: int, what: str) -> list[int]:
        """Return which of the outcome's axes an array runs along."""
        names = list(getattr(given, "dims", None) or [a.name for a in getattr(given, "axes", ())])
        if names and None not in names and set(names) <= set(self.dims):
            return [self.dims.index(name) for name in names]
        if ndim in (0, len(self._shape)):
            return list(range(ndim))
        if ndim == 1:
            fits = [axis for axis, length in enumerate(self._shape) if length == len(given)]
            if len(fits) == 1:
                return fits
        raise self._misfit(np.shape(given), what)

    def _misfit(self, shape: tuple[int, ...], what: str) -> ValueError:
        return ValueError(
            f"{what} has shape {shape}, but the outcome {self._name!r} has shape {self._shape}. "
            "Give one value for each of its rows, in an array of that shape or in a DataArray "
            "with its dims."
        )

    @staticmethod
    def _in_order(
        values: np.ndarray, axis: int, have: pd.Index | None, wanted: pd.Index | None, what: str
    ) -> np.ndarray:
        if have is None or wanted is None or is_row_count(have, wanted) or have.equals(wanted):
            return values
        try:
            order = match_labels(have, wanted, what=what)
        except ValueError:
            if is_numbered(have):
                return values
            raise
        check_unambiguous(have, order, what)
        return values.take(order, axis)

    def _data(self, name: str, what: str) -> np.ndarray | xr.DataArray:
        generative = self._generative
        known = {own.name: own for own in generative.model.data_vars}
        if name not in known:
            also = f"the outcome's dims are {[dim for dim in self.dims if dim]} and " * (
                what == "by"
            )
            raise ValueError(
                f"{what} names {name!r}, but {also}the model's pm.Data are {list(known)}. Give "
                "one of those, or a value for each row."
            )
        values, dims = Fixed({}).value(generative.graph[known[name]]), generative.dims(known[name])
        return values if None in dims else xr.DataArray(values, dims=dims)
