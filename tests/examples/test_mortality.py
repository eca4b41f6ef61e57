import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from examples import mortality, mortality_stage_one
from pymc_twostage import _compat


@pytest.fixture(scope="module")
def stand_ins():
    return mortality.simulate(np.random.default_rng(0), n=30)


def cells(lon, **coords):
    values = np.arange(len(lon)) + 10.0 * np.arange(2)[:, None]
    coords = {name: ("cell", own) for name, own in {"lon": lon, **coords}.items()}
    return xr.DataArray(values, dims=("draw", "cell"), coords=coords)


def test_cells_go_to_the_nearest_county_or_to_the_one_they_name():
    counties = pd.DataFrame({"lon": [-95.0, -95.5, -95.52], "lat": 32.0}, index=["a", "b", "c"])
    grid = cells([-94.9, -95.1, -95.4, -99.0], lat=[32.0] * 4)
    averaged = mortality.to_counties(grid, counties)
    np.testing.assert_allclose(averaged, [[0.5, 2, 2], [10.5, 12, 12]])
    named = mortality.to_counties(grid.assign_coords(fips=("cell", list("abbc"))), counties)
    np.testing.assert_allclose(named, [[0, 1.5, 3], [10, 11.5, 13]])
    with pytest.raises(SystemExit, match="misses county"):
        mortality.to_counties(grid[:, 3:], counties)


def test_incomplete_counties_are_left_out_and_named(stand_ins, tmp_path, capsys):
    table = stand_ins[0].copy()
    table.loc["00002", "share_black"] = np.nan
    table.to_csv(tmp_path / "counties.csv")
    assert len(mortality.read_counties(tmp_path / "counties.csv")) == 29
    assert "['00002']" in capsys.readouterr().out
    table.drop(columns="metro").to_csv(tmp_path / "counties.csv")
    with pytest.raises(SystemExit, match="metro"):
        mortality.read_counties(tmp_path / "counties.csv")


def test_the_model_has_the_papers_seven_covariates(stand_ins):
    counties, grid = stand_ins
    model = mortality.build_model(counties, mortality.to_counties(grid, counties))
    assert model.named_vars_to_dims["rest"] == ("county",)
    assert list(model.coords["covariate"]) == [*mortality.COVARIATES, "LA", "OK", "TX"]


def test_stage_one_draws_follow_the_kriging_equations():
    monitors = pd.DataFrame(
        {"lon": [-95, -97, -96], "lat": [32, 33, 30], "pm25_observed": [8, 12, 9]}
    )
    grid = pd.DataFrame({"lon": [-95.5, -96.0], "lat": [32.0, 31.5]})
    fixed = {"amplitude": 0.3, "length": 300.0, "noise": 0.1}
    posterior = xr.Dataset(
        {k: (("chain", "draw"), np.full((1, 4000), v)) for k, v in fixed.items()}
    )
    idata, rng = _compat.from_groups({"posterior": posterior}), np.random.default_rng(0)
    fields = np.log(mortality_stage_one.draw_fields(idata, monitors, grid, 4000, rng) / 10)

    points = mortality_stage_one.positions(pd.concat([monitors, grid]))
    prior = 1 + 0.3**2 * np.exp(-cdist(points, points) / 300)
    gain = prior[3:, :3] @ np.linalg.inv(prior[:3, :3] + 0.1**2 * np.eye(3))
    cov = prior[3:, 3:] - gain @ prior[:3, 3:]
    mean = gain @ np.log(monitors["pm25_observed"] / 10)
    np.testing.assert_allclose(fields.mean(axis=0), mean, atol=4 * np.sqrt(cov.max() / 4000))
    np.testing.assert_allclose(np.cov(fields.T), cov, atol=4 * cov.max() * np.sqrt(2 / 4000))


@pytest.mark.slow
def test_the_analysis_of_the_stand_ins_finds_their_effect(tmp_path):
    mortality.main(["--output", str(tmp_path), "--samples", "150", "--cores", "1"])
    slopes = pd.read_csv(tmp_path / "estimates.csv", index_col=["variable", "method"]).loc["slope"]
    assert slopes.index.tolist() == ["ais", "plug_in"]
    assert abs(slopes["mean"]["ais"] - 0.02) < 3 * slopes["sd"]["ais"]
    ratio = pd.read_csv(tmp_path / "effects.csv").iloc[0]
    assert ratio["2.5%"] == pytest.approx(np.exp(10 * slopes["2.5%"]["ais"]), rel=1e-3)
    assert {path.stem for path in tmp_path.glob("*.png")} == {"maps", "estimates", "response"}


@pytest.mark.parametrize(
    "path", sorted(Path(mortality.__file__).parent.glob("*.py")), ids=lambda p: p.stem
)
def test_an_example_uses_only_the_public_names(path):
    text = path.read_text(encoding="utf-8")
    assert not re.search(r"pymc_twostage\.|from pymc_twostage|\.owner\b|\._[a-z]", text)
    assert set(re.findall(r"\bts\.(\w+)", text)) <= set(ts.__all__)


def test_draws_for_more_counties_than_the_table_keep_their_locations(stand_ins):
    counties, grid = stand_ins
    model = mortality.build_model(counties.iloc[:0:-1], mortality.to_counties(grid, counties))
    expected = mortality.kilometres(counties["lon"], counties["lat"])[:0:-1]
    np.testing.assert_allclose(model["pm25"].owner.op.stage_one.options.locations, expected)
