"""Average grid cells over areas, draw by draw."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_twostage.io.areas.grid import Grid
from pymc_twostage.io.arrays import draw_dims
from pymc_twostage.io.tables.cells import is_blank
from pymc_twostage.io.variables import with_labels
from pymc_twostage.stage_one.draws.labels import label_key, match_labels, plain_labels, preview
from pymc_twostage.stage_one.draws.weights import WEIGHT, split_weights

_log = logging.getLogger("pymc.twostage")


def aggregate(
    draws: Any, groups: Any = None, *, weights: Any = None, matrix: Any = None
) -> xr.DataArray:
    """Average the cells of each area within every draw, so that their dependence survives.

    Parameters
    ----------
    draws : array, DataFrame or DataArray
        A row for each draw and a column for each cell. A DataArray may have chains, a grid of
        several dimensions, and further dimensions, such as years, which are kept.
    groups : array, Series, dict, DataArray or str, optional
        The area of each cell, or the name of a coordinate of ``draws`` that holds it. Labelled
        input is aligned by label, and an array by position. A cell with a missing area, or that
        labelled input omits, is dropped. With ``matrix``: the label of each of its rows.
    weights : array, Series, dict, DataArray or str, optional
        The weight of each cell, such as its population. Equal by default.
    matrix : sparse matrix, array or DataFrame, optional
        For partial overlaps: the share of each cell (column) that lies in each area (row).
        It is multiplied by ``weights``, and each row is scaled to sum to one.

    Returns
    -------
    xarray.DataArray
        The weighted means, with dimensions ``draw`` and the areas', which takes the name of
        ``groups`` or else is ``area``. Draws that carry weights of their own keep them.

    Raises
    ------
    ValueError
        If an area has no weight, or a cell that counts has a missing draw or weight.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_twostage as ts
    >>> cells = np.array([[1.0, 3.0, 5.0], [2.0, 6.0, 7.0]])
    >>> ts.aggregate(cells, ["a", "a", "b"], weights=[3, 1, 1]).values
    array([[1.5, 5. ],
           [3. , 7. ]])
    """
    if groups is None and matrix is None:
        raise ValueError("Pass groups (the area of each cell) or matrix (areas x cells).")
    pooled: list[Any] = draw_dims(draws) if isinstance(draws, xr.DataArray) else []
    draws, of_draws = split_weights(draws, None, pooled)
    grid = Grid(draws)
    if matrix is None:
        shares, areas = _from_groups(grid, groups)
    else:
        shares, areas = _from_matrix(grid, matrix, groups)
    inside = shares.sum(axis=0) > 0
    if not inside.any():
        raise ValueError("No cell lies in any area. Check that both use the same coordinates.")
    if weights is not None:
        shares = shares @ sparse.diags_array(_weights(grid, weights, inside))
    totals = shares.sum(axis=1)
    if (totals == 0).any():
        raise ValueError(
            f"{(totals == 0).sum()} area(s) have no weight: {preview(areas[totals == 0])}. "
            "Give each a cell with a positive weight, or leave it out."
        )
    means = _multiply(sparse.csc_array(sparse.diags_array(1 / totals) @ shares), grid)

    dim = "area" if areas.name in (None, "draw", *grid.kept.dims) else areas.name
    result = xr.DataArray(
        np.moveaxis(means.reshape(len(areas), -1, *grid.kept.shape), 0, 1),
        dims=("draw", dim, *grid.kept.dims),
        coords=grid.kept.coords,
        name=grid.name,
    )
    if not isinstance(areas, pd.RangeIndex):
        result = with_labels(result, dim, areas)
    if of_draws is not None:
        result.coords[WEIGHT] = ("draw", of_draws)
    _log.info(
        "Averaged %d cells over %d areas; dropped %d cells outside every area.",
        inside.sum(),
        len(areas),
        (~inside).sum(),
    )
    return result.assign_coords(draw=np.arange(len(result)))


def _from_groups(grid: Grid, groups: Any) -> tuple[sparse.csr_array, pd.Index]:
    name = groups if isinstance(groups, str) else getattr(groups, "name", None)
    labels = grid.per_cell(groups, "groups").astype(object)
    labels[[is_blank(label) for label in labels]] = None
    codes, areas = pd.factorize(labels, sort=True)
    if len({label_key(area) for area in plain_labels(areas)}) < len(areas):
        keys = pd.Series([label_key(area) for area in plain_labels(areas)], dtype=object)
        raise ValueError(
            f"groups spells an area in several ways: {preview(areas[keys.duplicated(keep=False)])}."
            " Give each area one label."
        )
    cells = np.flatnonzero(codes >= 0)
    shares = sparse.csr_array(
        (np.ones(len(cells)), (codes[cells], cells)), shape=(len(areas), len(codes))
    )
    return shares, pd.Index(list(areas), tupleize_cols=False, name=name)


def _from_matrix(grid: Grid, matrix: Any, rows: Any) -> tuple[sparse.csr_array, pd.Index]:
    if isinstance(matrix, xr.DataArray):
        matrix = matrix.to_pandas()
    if np.ndim(matrix) != 2:
        raise ValueError("matrix must have a row for each area and a column for each cell.")
    areas: pd.Index = pd.RangeIndex(np.shape(matrix)[0])
    if isinstance(matrix, pd.DataFrame):
        if rows is not None:
            raise ValueError("The index of matrix already labels the areas. Leave groups out.")
        areas = pd.Index(list(matrix.index), name=matrix.index.name, tupleize_cols=False)
        thin = all(isinstance(t, pd.SparseDtype) and t.fill_value == 0 for t in set(matrix.dtypes))
        entries = matrix.sparse.to_coo() if thin else matrix.to_numpy(dtype=float)
        shares = sparse.coo_array(entries, dtype=float)
        column = grid.per_cell(pd.Series(np.arange(matrix.shape[1]), matrix.columns), "matrix")
        cells = np.flatnonzero(pd.notna(column))
        cell = cells[np.argsort(column[cells].astype(int))]
        shares = sparse.csr_array(
            (shares.data, (shares.row, cell[shares.col])), shape=(len(areas), len(column))
        )
    else:
        shares = sparse.csr_array(matrix, dtype=float)
        grid.per_cell(np.empty(shares.shape[1]), "each row of matrix (areas x cells)")
    if rows is not None:
        if len(rows) != len(areas):
            raise ValueError(
                f"With matrix, groups labels its {len(areas)} rows, but it has {len(rows)} "
                "labels. To give the area of each cell, pass groups without matrix."
            )
        areas = pd.Index(list(np.asarray(rows)), name=getattr(rows, "name", None))
    match_labels(areas, [], what="the areas")
    if not (np.isfinite(shares.data) & (shares.data >= 0)).all():
        raise ValueError("matrix has negative or missing entries. Use 0 where there is no overlap.")
    return shares, areas


def _weights(grid: Grid, weights: Any, inside: np.ndarray) -> np.ndarray:
    given = pd.Series(grid.per_cell(weights, "weights", extra=True))
    values = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = np.flatnonzero(inside & ~(np.isfinite(values) & (values >= 0)))
    if bad.size:
        raise ValueError(
            f"{bad.size} cell(s) inside an area have a missing or negative weight: "
            f"{grid.show(bad)}. Use 0 for a cell that should not count."
        )
    return np.where(inside, values, 0.0)


def _multiply(shares: sparse.csc_array, grid: Grid) -> np.ndarray:
    """Return areas x everything else, copying only a block of cells at a time."""
    shares.eliminate_zeros()
    means = np.zeros((shares.shape[0], grid.values_per_cell))
    for start, block in grid.blocks():
        part = shares[:, start : start + len(block)]
        counts = np.diff(part.indptr) > 0
        bad = np.flatnonzero(counts & ~np.isfinite(block).all(axis=1))
        if bad.size:
            raise ValueError(
                f"Some cells inside an area have missing or infinite draws: "
                f"{grid.show(start + bad)}. Give them no area or a weight of 0, or leave out "
                "empty draws with .dropna('draw', how='all')."
            )
        touched = np.unique(part.indices)
        means[touched] += part.tocsr()[touched] @ block
    return means
