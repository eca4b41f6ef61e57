"""ArviZ data, netCDF and NumPy files."""

import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_twostage._compat import from_groups
from pymc_twostage.io import read_draws

CHAINS = np.arange(24.0).reshape(2, 4, 3) + 0.5
POOLED = np.concatenate(CHAINS)
IDS = ["c", "a", "b"]
ZETA = xr.DataArray(CHAINS, dims=("chain", "draw", "county"), coords={"county": IDS})


def check(draws, dim="county"):
    assert draws.dims == ("draw", dim)
    np.testing.assert_array_equal(draws.sel({dim: IDS}), POOLED)


@pytest.mark.both
def test_arviz_data(tmp_path):
    results = from_groups(
        {
            "posterior": xr.Dataset({"zeta": ZETA, "mu": ZETA.sum("county")}),
            "prior": xr.Dataset({"zeta": -ZETA}),
            "predictions": xr.Dataset({"new": ZETA.transpose("county", "draw", "chain")}),
        }
    )
    results.to_netcdf(str(tmp_path / "fit.nc"))
    for source in (results, tmp_path / "fit.nc"):
        check(read_draws(source, "zeta"))
        check(read_draws(source, "new"))
        check(-read_draws(source, group="prior"))
        assert read_draws(source, "mu").shape == (8, 1)
        with pytest.raises(ValueError, match="var_name= one of 'zeta', 'mu'"):
            read_draws(source)


def test_labelled_arrays():
    check(read_draws(ZETA.stack(sample=("chain", "draw"))))
    check(read_draws(ZETA.stack(sample=("chain", "draw")).to_pandas()))
    check(read_draws([ZETA[0], ZETA[1, :, ::-1]]))
    check(read_draws(ZETA.rename(draw="t"), draw="t"))
    check(read_draws(ZETA, unit="area"), "area")
    with pytest.raises(ValueError, match="Pass draw="):
        read_draws(ZETA.rename(draw="t"))
    with pytest.raises(ValueError, match="missing from chain 2: 'c'"):
        read_draws([ZETA[0], ZETA[1].assign_coords(county=list("abd"))])
    read_draws(ZETA)[:] = 0
    assert ZETA.min() == 0.5


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_plain_netcdf(tmp_path, engine):
    path = tmp_path / "grid.nc"
    data = xr.Dataset({"pm": (("n", "realization"), POOLED.T), "fips": ("n", IDS)})
    data.to_netcdf(path, engine=engine)
    check(read_draws(path), "fips")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="cut short"):
        read_draws(path)


def test_a_file_for_each_member(tmp_path):
    for s, row in enumerate(POOLED):
        data = xr.Dataset({"pm": ("county", row)}, {"county": IDS, "realization": s})
        data.to_netcdf(tmp_path / f"pm_{s}.nc", engine="h5netcdf")
    check(read_draws(tmp_path / "pm_*.nc"))
    with pytest.raises(ValueError, match="nothing shows which axes"):
        read_draws(data.drop_vars("realization"), "pm")


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", POOLED)
    draws = read_draws(tmp_path / "a.npy")
    assert "unit" not in draws.coords
    np.testing.assert_array_equal(draws, POOLED)
    check(read_draws(POOLED.T, draw=1, labels=IDS), "unit")
    check(read_draws(CHAINS, draw=(0, 1), labels={"county": IDS}))
    np.savez(tmp_path / "a.npz", pm=POOLED.T, county=IDS, lon=[1.5, 2.5, 3.5])
    check(read_draws(tmp_path / "a.npz"))
    np.savez(tmp_path / "b.npz", pm=POOLED, no2=-POOLED, which=IDS)
    check(read_draws(tmp_path / "b.npz", "pm"), "which")
    for unclear in (CHAINS, POOLED[:3], tmp_path / "b.npz"):
        with pytest.raises(ValueError, match=r"draw=|group="):
            read_draws(unclear)


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "a.npy", np.array([Tripwire()]))
    np.savez(tmp_path / "a.npz", pm=POOLED, ids=np.array([Tripwire()] * 3))
    for name in ("a.pkl", "b.npy"):
        (tmp_path / name).write_bytes(pickle.dumps(Tripwire()))
    (tmp_path / "a.zarr").mkdir()
    (tmp_path / "a.zarr" / "0").write_bytes(pickle.dumps(Tripwire()))
    array = {"zarr_format": 2, "shape": [3], "chunks": [3], "dtype": "<f8", "order": "C"}
    array |= {"fill_value": 0, "filters": None, "compressor": {"id": "pickle"}}
    (tmp_path / "a.zarr" / ".zarray").write_text(json.dumps(array))
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="never"):
            read_draws(path)


@pytest.mark.parametrize(
    ("name", "library"), [("a.xlsx", "openpyxl"), ("a.parquet", "pyarrow"), ("a.RData", "rdata")]
)
def test_optional_readers(tmp_path, monkeypatch, name, library):
    (tmp_path / name).write_text("not that format")
    with pytest.raises(ValueError, match="cannot be opened"):
        read_draws(tmp_path / name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ImportError, match=f"pip install {library}"):
        read_draws(tmp_path / name)


def test_other_sources(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_draws(tmp_path / "*.csv")
    with pytest.raises(ValueError, match="is a folder"):
        read_draws(tmp_path)
    with pytest.raises(TypeError, match="Series"):
        read_draws(pd.Series([1.5]))


def test_chains_may_have_their_unit_dims_in_any_order():
    first, second = (xr.DataArray(CHAINS[:, :2].T + k, dims=("draw", "a", "b")) for k in (0, 1))
    first, second = first.pad(b=(0, 1), mode="edge"), second.pad(b=(0, 1), mode="edge")
    found = read_draws([first, second.transpose("draw", "b", "a")])
    np.testing.assert_array_equal(found, np.concatenate([first, second]))
