"""Containers and their conventions: netCDF, emcee, Zarr, archives, long text and the limits."""

import gzip
import logging
import tarfile
import tracemalloc
import zipfile

import h5netcdf
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import pymc_twostage as ts
from pymc_twostage.io import limits, read_draws
from pymc_twostage.io.formats import encoding

VALUES = np.random.default_rng(0).normal([5, 9, 7], 0.3, size=(20, 3))
DATA = xr.Dataset({"pm": (("member", "site"), VALUES)}, coords={"site": ["c", "a", "b"]})


def netcdf(path, values=VALUES, times=None, **attributes):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"member": len(values), "time": 3}
        file.create_variable("pm", ("member", "time"), data=values).attrs.update(attributes)
        if times:
            file.create_variable("time", ("time",), data=times[0]).attrs.update(times[1])
    return path


@pytest.mark.parametrize(
    ("times", "units", "calendar", "dates"),
    [
        (
            [0, 1, 14],
            "months since 2010-01-01",
            "standard",
            ["2010-01-01", "2010-02-01", "2011-03-01"],
        ),
        (
            [0.5, 1.5, 2.0],
            "months since 1960-4-1",
            "360",
            ["1960-04-16", "1960-05-16T12:00", "1960-06-01"],
        ),
        (
            [0, 1, 2],
            "years since 2000-07-01",
            "standard",
            ["2000-07-01", "2001-07-01", "2002-07-01"],
        ),
        (
            [58, 59, 365],
            "days since 2020-01-01",
            "standard",
            ["2020-02-28", "2020-02-29", "2020-12-31"],
        ),
        (
            [58, 59, 365],
            "days since 2020-01-01",
            "noleap",
            ["2020-02-28", "2020-03-01", "2021-01-01"],
        ),
        (
            [58, 59, 60],
            "days since 2020-01-01",
            "360_day",
            ["2020-02-29", "2020-02-30", "2020-03-01"],
        ),
    ],
)
def test_climate_calendars(tmp_path, times, units, calendar, dates):
    path = netcdf(tmp_path / "a.nc", times=(times, {"units": units, "calendar": calendar}))
    expected = dates if calendar == "360_day" else [*map(pd.Timestamp, dates)]
    assert list(read_draws(path).indexes["time"]) == expected


@pytest.mark.parametrize(
    ("dtype", "gap", "attributes"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("f8", 9.969209968386869e36, {}),
        ("i2", -32767, {"scale_factor": np.float32(0.01), "add_offset": np.float32(3)}),
        ("f8", -999, {"valid_range": [0.0, 500.0]}),
        ("i2", 9999, {"scale_factor": 0.01, "valid_max": np.int16(5000)}),
    ],
)
def test_what_netcdf_marks_as_unwritten_is_missing(tmp_path, dtype, gap, attributes, caplog):
    stored = (VALUES - attributes.get("add_offset", 0)) / attributes.get("scale_factor", 1)
    stored[15:] = gap
    draws = read_draws(netcdf(tmp_path / "a.nc", stored.astype(dtype), **attributes))
    np.testing.assert_allclose(draws[:15], VALUES[:15], atol=0.011)
    assert draws[15:].isnull().all()
    assert "5 draw(s)" in caplog.text


def test_a_stopped_run(tmp_path, caplog):
    chain = np.concatenate([VALUES.reshape(5, 4, 3), np.zeros((45, 4, 3))])
    with h5py.File(tmp_path / "run.h5", "w") as file:
        file["mcmc/chain"], file["mcmc/log_prob"] = chain, chain[..., 0]
        file["mcmc"].attrs["iteration"] = 5
    told = read_draws(tmp_path / "run.h5", "chain", group="mcmc", draw=(0, 1))
    np.testing.assert_array_equal(told, VALUES)
    assert "stopped after 5 of its 50 steps" in caplog.text
    np.testing.assert_array_equal(read_draws(tmp_path / "run.h5")[:5], VALUES[::4])
    read_draws(chain.reshape(-1, 3))
    assert "all zero after the first 20" in caplog.text


@pytest.mark.filterwarnings("ignore:.*Zarr")
def test_zarr_and_archives(tmp_path):
    DATA.to_zarr(tmp_path / "store", zarr_format=2)
    xr.DataTree.from_dict({"posterior": DATA, "prior": -DATA}).to_zarr(tmp_path / "fit.zarr")
    with zipfile.ZipFile(tmp_path / "fit.zarr.zip", "w") as archive:
        for path in (tmp_path / "fit.zarr").rglob("*"):
            if path.is_file():
                archive.write(path, path.relative_to(tmp_path / "fit.zarr"))
    DATA.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    (tmp_path / "a.nc.gz").write_bytes(gzip.compress((tmp_path / "a.nc").read_bytes()))
    with tarfile.open(tmp_path / "a.tar.xz", "w:xz") as archive:
        archive.add(tmp_path / "a.nc", "../out/a.nc")
    for name in ("store", "fit.zarr", "fit.zarr.zip", "a.nc.gz", "a.tar.xz"):
        np.testing.assert_array_equal(read_draws(tmp_path / name).sel(site=["c", "a", "b"]), VALUES)
    with tarfile.open(tmp_path / "two.tgz", "w:gz") as archive:
        archive.add(tmp_path / "a.nc", "a.nc")
        archive.add(tmp_path / "a.nc", "b.nc")
    with pytest.raises(ValueError, match="holds 2 files"):
        read_draws(tmp_path / "two.tgz")


def test_a_saved_stage_one(tmp_path):
    days, weights = pd.date_range("2020-01-01", periods=3), np.linspace(1, 2, 20)
    array = xr.DataArray(VALUES, dims=("draw", "day"), coords={"day": days})
    ts.StageOne(array, weights=weights).save(tmp_path / "fit.nc")
    draws = read_draws(tmp_path / "fit.nc")
    np.testing.assert_array_equal(draws.sel(day=days), VALUES)
    np.testing.assert_allclose(draws["weight"], weights / weights.sum())


@pytest.mark.parametrize(
    ("first", "outcome"),
    [
        ("101.01,101.02,102", "ids"),
        ("draw,101.01,101.02", "ids"),
        ("5.0312,9.1234,7.2345", "draw"),
        ("50.0312,90.1234,70.2345", "ask"),
        ("5.1,9.2,7.5", "ask"),
        ("oops,9.1234,7.2345", "fault"),
    ],
)
def test_a_first_row_of_decimals(tmp_path, first, outcome):
    body = np.c_[np.arange(20), VALUES[:, 1:]] if "draw" in first else VALUES
    np.savetxt(tmp_path / "a.csv", body, "%.4f", ",", header=first, comments="")
    errors = {"ask": "header=True or header=False", "fault": "header=False fails: .*'oops' is not"}
    if outcome in errors:
        with pytest.raises(ValueError, match=errors[outcome]):
            read_draws(tmp_path / "a.csv")
    else:
        assert len(read_draws(tmp_path / "a.csv")) == 20 + (outcome == "draw")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("150,05001,{}", None),
        ("# a remark\n\n,,\n150,05001,{},", None),
        ('150,"05001","{}"', None),
        ("150,05001", "line 302 has 2 fields"),
        ("150,05001,{},7", "line 302 has 4 fields"),
        ("150,05001,high", "line 302, column 'value': 'high'"),
        ("150,05001,", "line 302, column 'value': the value is missing"),
        ('150,"05001,{}', "line 302 opens a quote"),
    ],
)
def test_the_bulk_of_a_file_is_checked_as_its_top_is(tmp_path, monkeypatch, row, message):
    monkeypatch.setattr(encoding, "BLOCK_CHARACTERS", 200)
    values = np.random.default_rng(1).normal(size=(300, 2))
    rows = [f"{s},{('05001', '7')[j]},{value}" for (s, j), value in np.ndenumerate(values)]
    rows[300] = row.format(values[150, 0])
    (tmp_path / "a.csv").write_text("\n".join(["draw,fips,value", *rows, ""]))
    if message:
        with pytest.raises(ValueError, match=message):
            read_draws(tmp_path / "a.csv")
    else:
        np.testing.assert_array_equal(
            read_draws(tmp_path / "a.csv").sel(fips=["05001", "7"]), values
        )


def test_a_long_read_reports_its_progress(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(limits, "_REPORT_SECONDS", 0)
    DATA["pm"].to_pandas().to_csv(tmp_path / "a.csv.gz")
    with caplog.at_level(logging.INFO, "pymc.twostage"):
        read_draws(tmp_path / "a.csv.gz")
    assert "Unpacking a.csv.gz" in caplog.text
    assert "Reading a.csv: 100%" in caplog.text


def test_files_that_expand_are_refused_before_they_are_held(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_BYTES", 1_000_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1.5,2.5\n" * 500_000) * 100)
    np.savez_compressed(tmp_path / "a.npz", x=np.zeros((1000, 30_000), "i1"))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/worksheets/sheet1.xml", "<row/>" * 5_000_000)
    with h5netcdf.File(tmp_path / "a.nc", "w") as file:
        file.dimensions = {"draw": 1000, "cell": 2_000_000}
        file.create_variable("x", ("draw", "cell"), "f8", chunks=(1, 10_000))
    tracemalloc.start()
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{path.name}: .*limit"):
            read_draws(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25e6


def test_too_many_values(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_NUMBERS", 1000)
    frame = pd.DataFrame(np.tile(VALUES, (20, 1)), columns=list("abc"))
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx")
    np.save(tmp_path / "a.npy", frame)
    np.savez(tmp_path / "a.npz", frame)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="limit"):
            read_draws(path)


def test_sparse_tables_are_never_filled_in(tmp_path):
    book = openpyxl.Workbook()
    for row in [list("abc"), *VALUES.tolist()]:
        book.active.append(row)
    book.active["XFD100000"] = " "
    book.save(tmp_path / "a.xlsx")
    np.testing.assert_allclose(read_draws(tmp_path / "a.xlsx"), VALUES)
    k = np.arange(100_000)
    with pytest.raises(ValueError, match="site 0 has 1 of the 50000 draws"):
        read_draws(pd.DataFrame({"draw": k // 2, "site": k, "value": k + 0.5}))
