from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_twostage import StageOne
from tests.stage_one.random_draws import simulate

RNG = np.random.default_rng(0)
DRAWS = np.exp(RNG.normal(size=(80, 12)).cumsum(axis=1) / 3)
DAYS = pd.date_range("2010-01-01", periods=3)
CASES = {
    "plain": (DRAWS, {"marginals": "normal", "dependence": "independent"}),
    "scalar": (DRAWS[:, 0], {}),
    "labelled": (
        pd.DataFrame(DRAWS, columns=[f"0{i}é" for i in range(12)]),
        {"marginals": "kde", "dependence": "vecchia", "locations": RNG.random((12, 2)), "lower": 0},
    ),
    "pairs": (pd.DataFrame(DRAWS, columns=pd.MultiIndex.from_product([list("abc"), range(4)])), {}),
    "days": (
        xr.DataArray(
            DRAWS.reshape(80, 4, 3),
            {"county": [5, 3, 9, 1], "day": DAYS},
            ("draw", "county", "day"),
        ),
        {"dependence": np.eye(12) + 0.5},
    ),
    "discrete": (DRAWS > 1, {}),
    "constant": (np.ones((20, 3)), {}),
    "mixed": (np.stack([DRAWS[:, :3], DRAWS[:, :3] > 1], -1), {"kind": ["auto", "count"]}),
    "shares": (DRAWS[:, :4] / DRAWS[:, :4].sum(axis=1, keepdims=True), {"weights": DRAWS[:, 0]}),
    "ordered": (np.sort(DRAWS).round(1), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_saved_fit_comes_back_whole(name, tmp_path):
    draws, options = CASES[name]
    original = StageOne(draws, **options)
    original.save(tmp_path / "fit.nc")
    loaded = StageOne.load(tmp_path / "fit.nc")
    old, new = original._partial, loaded._partial
    assert repr(loaded) == repr(original)
    assert new.draws.dims == old.draws.dims
    np.testing.assert_array_equal(new.draws.values, old.draws.values)
    np.testing.assert_equal(vars(new.options), vars(old.options))
    for before, after in zip(old.draws.labels, new.draws.labels, strict=True):
        assert after is before or list(after) == list(before)
    if old.density:
        assert (new.density.shape, new.density.structure) == (
            old.density.shape,
            old.density.structure,
        )
        np.testing.assert_array_equal(*(simulate(partial, 50) for partial in (old, new)))
    np.testing.assert_array_equal(new.plug_in(), old.plug_in())


def test_format_one_still_opens():
    """The file holds 30 simulated draws of 5 counties; the density is as it was when saved."""
    partial = StageOne.load(Path(__file__).with_name("format_1.nc"))._partial
    assert list(partial.draws.labels[0]) == ["05001", "05003", "05005", "05007", "05009"]
    assert partial.density.log_density(partial.site_draws[0]) == pytest.approx(-2.84219967)


def test_discrete_draws_of_format_one_keep_their_frequencies_and_their_step():
    """The file holds 40 simulated draws of 6 units, each 0 or 1 independently."""
    partial = StageOne.load(Path(__file__).with_name("format_1_discrete.nc"))._partial
    assert partial.suits_iis
    np.testing.assert_allclose(
        simulate(partial, 40_000).mean(axis=0), partial.draws.flat.mean(0), atol=0.012
    )


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    stage_one = StageOne(DRAWS[:, 0])
    stage_one.save(tmp_path / "fit.nc")

    def fail(self, path, **options):
        Path(path).write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        stage_one.save(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]
    assert repr(StageOne.load(tmp_path / "fit.nc")) == repr(stage_one)


@pytest.mark.parametrize(
    ("attrs", "message"), [({}, "no fitted stage one"), ({"pymc_twostage_format": 99}, "Upgrade")]
)
def test_other_files_are_refused(tmp_path, attrs, message):
    xr.Dataset(attrs=attrs).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(ValueError, match=message):
        StageOne.load(tmp_path / "other.nc")


def test_a_changed_number_is_noticed(tmp_path):
    path = tmp_path / "fit.nc"
    StageOne(DRAWS[:, 0]).save(path)
    path.write_bytes(path.read_bytes().replace(DRAWS[5, 0].tobytes(), DRAWS[6, 0].tobytes()))
    with pytest.raises(ValueError, match="damaged"):
        StageOne.load(path)


def test_a_truncated_file_is_refused(tmp_path):
    path = tmp_path / "fit.nc"
    StageOne(DRAWS[:, 0]).save(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match="damaged"):
        StageOne.load(path)
