import logging
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import sparse

from pymc_twostage.io import aggregate
from pymc_twostage.io.areas import grid

VALUES = np.random.default_rng(0).normal(size=(4, 6))
CELLS = [1, 2, 3, 4, 5, 6]
GROUPS = ["b", "a", None, "b", "a", "b"]
WEIGHTS = [1.0, 2.0, np.nan, 3.0, 6.0, 0.0]
TRUTH = np.column_stack(
    [(2 * VALUES[:, 1] + 6 * VALUES[:, 4]) / 8, (VALUES[:, 0] + 3 * VALUES[:, 3]) / 4]
)
FRAME = pd.DataFrame(VALUES, columns=CELLS)
ARRAY = xr.DataArray(VALUES, dims=("draw", "cell"), coords={"cell": CELLS})


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(grid, "_BLOCK_VALUES", 8)


def check(result, dim="area"):
    assert result.dims == ("draw", dim)
    np.testing.assert_allclose(result.sel({dim: ["a", "b"]}), TRUTH)


@pytest.mark.parametrize("draws", [VALUES, FRAME, ARRAY, ARRAY.T])
def test_by_position(draws, small_blocks, caplog):
    with caplog.at_level(logging.INFO, "pymc.twostage"):
        check(aggregate(draws, GROUPS, weights=WEIGHTS))
    assert "dropped 1 cells" in caplog.text
    np.testing.assert_allclose(aggregate(draws, GROUPS)[:, 0], VALUES[:, [1, 4]].mean(axis=1))


@pytest.mark.parametrize("draws", [FRAME, ARRAY])
def test_by_label(draws):
    groups = pd.Series(GROUPS, [f"0{cell}" for cell in CELLS], name="county").dropna()[::-1]
    weights = pd.Series([9.0, *WEIGHTS], [99, *CELLS]).sample(frac=1, random_state=1)
    check(aggregate(draws, groups, weights=weights), "county")
    check(aggregate(draws, groups.astype("category"), weights=weights.to_dict()), "county")


def test_a_masked_raster_of_codes():
    result = aggregate(VALUES, np.ma.masked_equal([7, 5, -1, 7, 5, 7], -1), weights=WEIGHTS)
    np.testing.assert_allclose(result.sel(area=[5, 7]), TRUTH)


def test_by_coordinate():
    draws = ARRAY.assign_coords(county=("cell", GROUPS), pop=("cell", WEIGHTS))
    check(aggregate(draws, "county", weights="pop"), "county")


def test_a_lattice_with_chains(small_blocks):
    coords = {"lat": [30.1, 30.2], "lon": [-91.0, -90.0, -89.0]}
    draws = xr.DataArray(VALUES.reshape(2, 2, 2, 3), coords, ("chain", "draw", "lat", "lon"))
    groups = xr.DataArray(np.reshape(GROUPS, (2, 3)), coords)
    weights = xr.DataArray(np.reshape(WEIGHTS, (2, 3)), coords)
    check(aggregate(draws.transpose(*draws.dims[::-1]), groups.T, weights=weights[::-1]))
    check(aggregate(draws, groups.values, weights=WEIGHTS))
    check(aggregate(draws, groups.to_series()[::-1], weights=weights.to_series()))


def test_other_dimensions_are_kept(small_blocks):
    draws = xr.concat([ARRAY, 2 * ARRAY], pd.Index([2010, 2011], name="year"))
    result = aggregate(draws, GROUPS, weights=WEIGHTS)
    assert result.dims == ("draw", "area", "year")
    check(result.sel(year=2011) / 2)


def test_partial_overlaps():
    shares = np.array([[0.5, 1, 0, 0, 0, 0], [0.5, 0, 0, 0.25, 0, 0]])
    truth = np.column_stack(
        [
            (0.5 * VALUES[:, 0] + 2 * VALUES[:, 1]) / 2.5,
            (0.5 * VALUES[:, 0] + 0.75 * VALUES[:, 3]) / 1.25,
        ]
    )
    matrix = sparse.csr_matrix(shares)
    result = aggregate(VALUES, matrix=matrix, weights=WEIGHTS)
    np.testing.assert_allclose(result, truth)
    assert "area" not in result.coords
    np.testing.assert_array_equal(matrix.toarray(), shares)
    labelled = pd.DataFrame(shares, ["y", "x"], CELLS)[[4, 1, 2]]
    for result in (
        aggregate(ARRAY, ["y", "x"], matrix=matrix, weights=WEIGHTS),
        aggregate(ARRAY, matrix=labelled, weights=WEIGHTS),
        aggregate(ARRAY, matrix=labelled.astype(pd.SparseDtype(float, 0)), weights=WEIGHTS),
    ):
        np.testing.assert_allclose(result.sel(area=["y", "x"]), truth)


def test_missing_draws_matter_only_where_they_count():
    values = VALUES.copy()
    values[:, [2, 5]] = np.nan
    check(aggregate(values, GROUPS, weights=WEIGHTS))
    with pytest.raises(ValueError, match="missing or infinite draws: 5"):
        aggregate(values, GROUPS)


@pytest.mark.parametrize(
    ("draws", "arguments", "message"),
    [
        (VALUES, {}, "Pass groups"),
        (VALUES.T, {"groups": GROUPS}, "a column, not a row"),
        (VALUES, {"groups": [None] * 6}, "No cell lies in any area"),
        (VALUES, {"groups": [1, "01", 1, 2, 2, 2]}, "several ways"),
        (VALUES, {"groups": GROUPS, "weights": [1, 0, 1, 1, 0, 1]}, "no weight: 'a'"),
        (ARRAY, {"groups": GROUPS, "weights": [1, -1, 1, 1, 1, 1]}, "negative weight: 2"),
        (ARRAY, {"groups": GROUPS, "weights": {1: 1.0}}, "negative weight: 2, 4, 5, 6"),
        (ARRAY, {"groups": pd.Series(GROUPS)}, "indexed 0, 1, 2"),
        (ARRAY, {"groups": GROUPS, "weights": pd.Series(np.ones(7))}, "indexed 0, 1, 2"),
        (ARRAY, {"groups": {1: "a", 7: "a"}}, "missing from the draws' cells: 7"),
        (ARRAY, {"groups": pd.Series(["a", "b"], [1, 1])}, "more than once"),
        (VALUES, {"groups": pd.Series(GROUPS).sort_values()}, "reordered"),
        (VALUES, {"matrix": np.ones((6, 2))}, "areas x cells"),
        (VALUES, {"matrix": -np.ones((2, 6))}, "negative"),
        (VALUES, {"matrix": np.eye(6)[:2] * [[1], [0]]}, "no weight: 1"),
        (VALUES, {"groups": GROUPS, "matrix": np.ones((2, 6))}, "labels its 2 rows"),
        (ARRAY.rename(draw="t"), {"groups": GROUPS}, "named 'draw'"),
    ],
)
def test_refusals(draws, arguments, message):
    with pytest.raises(ValueError, match=message):
        aggregate(draws, **arguments)


@pytest.mark.parametrize("wrap", [np.asarray, lambda x: pd.DataFrame(x, copy=False)])
def test_the_input_is_not_copied(wrap):
    values = np.ones((1000, 20_000), dtype=np.float32)
    draws = wrap(values)
    tracemalloc.start()
    result = aggregate(draws, np.arange(20_000) // 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(result, 1)
    assert peak < values.nbytes / 2


def test_the_polygon_recipes_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "areas.md").read_text(encoding="utf-8")
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, scope)
    cells, draws = scope["cells"], scope["grid_draws"]
    for result, share in (("by_county", 1), ("by_overlap", 0.75)):
        weights = cells.population * cells.lon.map({-94.5: 1, -93.5: share}).fillna(0)
        truth = np.average(draws, axis=1, weights=weights)
        np.testing.assert_allclose(scope[result].sel(fips="05001"), truth)
