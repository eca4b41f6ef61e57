"""Draws on a grid, seen as one flat list of cells without being copied."""

from collections.abc import Hashable, Iterator, Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io.arrays import draw_dims
from pymc_twostage.stage_one.draws.labels import label_key, match_labels, plain_labels, preview

_BLOCK_VALUES = 1_000_000


class Grid:
    """The cells of some draws.

    The first call of ``per_cell`` settles which dimensions are the cells. Any others are kept.
    """

    def __init__(self, draws: Any) -> None:
        self._frame = draws if isinstance(draws, pd.DataFrame) else None
        if self._frame is not None:
            # Only for its shape and labels: to_numpy could copy the whole frame.
            cells = draws.columns.to_flat_index().to_numpy()
            labelled = not draws.columns.equals(pd.RangeIndex(len(cells)))
            draws = xr.DataArray(
                np.broadcast_to(0.0, draws.shape),
                dims=("draw", "cell"),
                coords={"cell": cells} if labelled else None,
            )
        elif not isinstance(draws, xr.DataArray):
            if np.ndim(draws) < 2:
                raise ValueError(
                    "draws must have a row for each draw and a column for each cell. "
                    "Use read_draws for a file or for ArviZ data."
                )
            draws = xr.DataArray(np.asanyarray(draws)).rename(dim_0="draw")
        self._array: xr.DataArray = draws
        self._draw_dims = draw_dims(draws)
        self._unit_dims = [dim for dim in draws.dims if dim not in self._draw_dims]
        if not self._draw_dims or not self._unit_dims or not draws.size:
            raise ValueError(
                f"draws has dimensions {dict(draws.sizes)}, but needs one named 'draw' and at "
                "least one of cells. Use read_draws(draws, draw=...) to say which is which."
            )
        self._dims: list[Hashable] = []
        self.name = draws.name

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the cells' dimensions."""
        return tuple(self._array.sizes[dim] for dim in self._dims)

    @property
    def kept(self) -> xr.DataArray:
        """An array with the dimensions and coordinates that are neither draws nor cells."""
        return self._array.isel(dict.fromkeys(self._draw_dims + self._dims, 0), drop=True)

    @property
    def values_per_cell(self) -> int:
        """The number of draws, times the size of what is kept."""
        return self._array.size // prod(self.shape)

    def blocks(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the position of a run of cells, and their values with a row for each."""
        inner = prod(self.shape[1:])
        step = max(1, _BLOCK_VALUES // (inner * self.values_per_cell))
        for start in range(0, self.shape[0], step):
            run = slice(start, start + step)
            if self._frame is not None:
                block = self._frame.iloc[:, run].to_numpy(na_value=np.nan).T
            else:
                part = self._array.isel({self._dims[0]: run})
                block = part.transpose(*self._dims, *self._draw_dims, ...).values
            try:
                block = np.ascontiguousarray(block, dtype=float)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"draws must be numbers ({error}). Use read_draws first."
                ) from None
            yield start * inner, block.reshape(-1, self.values_per_cell)

    def show(self, cells: np.ndarray) -> str:
        """List some cells by their labels, for a message."""
        axes = zip(self._dims, np.unravel_index(cells, self.shape), strict=True)
        labels = [self._array.get_index(dim)[positions] for dim, positions in axes]
        return preview(labels[0] if len(labels) == 1 else list(zip(*labels, strict=True)))

    def per_cell(self, given: Any, what: str, extra: bool = False) -> np.ndarray:
        """Return a value for each cell, missing where labelled input has none.

        ``extra`` allows labels that the draws lack.
        """
        if isinstance(given, str):
            if given not in self._array.coords:
                raise ValueError(
                    f"{what}={given!r} is none of the draws' coordinates: "
                    f"{preview(list(self._array.coords))}."
                )
            coord = self._array.coords[given].variable
            given = xr.DataArray(coord.values, dims=coord.dims)
        if isinstance(given, Mapping):
            given = pd.Series(given)
        if isinstance(given, pd.DataFrame):
            raise TypeError(f"{what} must be one column of the table, indexed by cell.")
        if isinstance(given, pd.Series):
            given = self._from_series(given)
        if not isinstance(given, xr.DataArray):
            values = given if isinstance(given, np.ndarray) else np.array(given, dtype=object)
            if np.ma.isMaskedArray(values):
                values = np.ma.filled(values.astype(object), np.nan)
            self._settle(values.shape, what)
            return values.ravel()

        if not set(given.dims) <= set(self._dims or self._unit_dims):
            if given.ndim != 1 or len(self._dims or self._unit_dims) != 1:
                raise ValueError(
                    f"{what} runs along {given.dims}, and the cells along "
                    f"{tuple(self._dims or self._unit_dims)}. Use the same names (for a Series, "
                    "name its index)."
                )
            labels = given.indexes.get(given.dims[0])
            given = _along((self._dims or self._unit_dims)[0], given.values, labels)
        self._dims = self._dims or [dim for dim in self._unit_dims if dim in given.dims]
        variable = xr.Variable(given.dims, given.values.astype(object))
        for dim in given.dims:
            source = self._source(dim, given.indexes.get(dim), given.sizes[dim], what, extra)
            variable = variable.isel({dim: source}).where(xr.Variable(dim, source >= 0))
        return variable.set_dims(dict(zip(self._dims, self.shape, strict=True))).values.ravel()

    def _from_series(self, series: pd.Series) -> xr.DataArray:
        dims = self._dims or self._unit_dims
        if series.index.nlevels > 1 and set(series.index.names) <= set(dims):
            return series.astype(object).to_xarray()
        dim = series.index.name if series.index.name in dims else "index"
        return _along(dim, series.to_numpy(dtype=object), series.index)

    def _settle(self, shape: tuple[int, ...], what: str) -> None:
        """Find the dimensions that unlabelled input of this shape covers."""
        dims = self._dims or self._unit_dims
        sizes = tuple(self._array.sizes[dim] for dim in dims)
        if shape in (sizes, (prod(sizes),)):
            self._dims = dims
        elif not self._dims and len(shape) == 1 and sizes.count(shape[0]) == 1:
            self._dims = [dims[sizes.index(shape[0])]]
        else:
            raise ValueError(
                f"{what} has shape {shape}, but the cells have shape {sizes}. Give one value "
                "for each cell, and check that the draws have a column, not a row, for each cell."
            )

    def _source(
        self, dim: Hashable, theirs: pd.Index | None, length: int, what: str, extra: bool
    ) -> np.ndarray:
        """Return where each cell along a dimension is found in the input, or -1."""
        ours, n = self._array.indexes.get(dim), self._array.sizes[dim]
        positions = pd.RangeIndex(length)
        remedy = "Label both by the cells' ids or, if they are in the same order, pass an array."
        if ours is None or theirs is None:
            if length != n:
                raise ValueError(f"{what} has {length} values for {n} cells. {remedy}")
            if theirs is not None and set(theirs) == set(positions) and any(theirs != positions):
                raise ValueError(f"{what} has been reordered, and the draws have no ids. {remedy}")
            return np.arange(n)
        if theirs.equals(positions) and set(ours) != set(positions):
            # pandas' default index: matched to ids that count from 1, it would shift every cell.
            counts_from_zero = 0 in ours and set(ours) <= set(positions)
            if not counts_from_zero and {str(label) for label in ours} != set(map(str, positions)):
                raise ValueError(
                    f"{what} is indexed 0, 1, 2, ... and the cells are {preview(ours, 3)}. {remedy}"
                )
        match_labels(theirs, [], what=what)
        if extra:
            keys = set(map(label_key, plain_labels(ours)))
            wanted = np.flatnonzero([label_key(label) in keys for label in plain_labels(theirs)])
        else:
            wanted = np.arange(length)
        source = np.full(n, -1)
        source[match_labels(ours, theirs[wanted], what="the draws' cells")] = wanted
        return source


def _along(dim: Hashable, values: np.ndarray, labels: pd.Index | None) -> xr.DataArray:
    coords = None if labels is None else {dim: labels.to_flat_index().to_numpy()}
    return xr.DataArray(values, dims=[dim], coords=coords)
