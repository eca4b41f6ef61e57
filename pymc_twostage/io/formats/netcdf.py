"""netCDF, HDF5 and Zarr, with the conventions of climate data and of emcee."""

import json
import re
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io.formats.archives import library
from pymc_twostage.io.limits import check_size
from pymc_twostage.io.request import ReadRequest
from pymc_twostage.stage_one.storage import saved_draws

#: What netcdf.h writes where no value was, unless a variable names its own. Bytes have none.
_FILL = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295, "i8": 2 - 2**63}
_FLOAT_FILL = 9.969209968386869e36


def open_netcdf(path: Path, request: ReadRequest) -> xr.DataTree | xr.DataArray:
    """Open a netCDF or HDF5 file, without loading its draws."""
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"CDF\x05":
        raise NotImplementedError("the CDF-5 kind of netCDF is not read. Run: nccopy -k nc4 IN OUT")
    if start.startswith(b"CDF"):  # SciPy notices a cut in these, where netCDF pads with zeros
        data = xr.open_dataset(path, engine="scipy", decode_times=False)
        return _decoded(xr.DataTree(request.stack.enter_context(data)), request)
    with h5py.File(path) as file:
        file.visititems(_check_coordinate)
    opened = xr.open_datatree(path, engine="h5netcdf", decode_times=False, phony_dims="access")
    return _decoded(request.stack.enter_context(opened), request)


def open_zarr(path: Path, request: ReadRequest) -> xr.DataTree | xr.DataArray | np.ndarray:
    """Open a Zarr store that is a folder or a zip file."""
    zarr, stack = library("zarr", path.name), request.stack
    root = path if path.is_dir() else zipfile.Path(stack.enter_context(zipfile.ZipFile(path)))
    if _names_pickle(root):
        raise ValueError("an array of the store is encoded as a pickle")
    store = path if path.is_dir() else stack.enter_context(zarr.storage.ZipStore(path, mode="r"))
    if isinstance(array := zarr.open(store, mode="r"), zarr.Array):
        check_size(array.size)
        return array[...]
    opened = xr.open_datatree(store, engine="zarr", decode_times=False, consolidated=False)
    return _decoded(request.stack.enter_context(opened), request)


def load_values(array: xr.DataArray) -> np.ndarray:
    """Return a copy of an array's values as floats, with NaN where netCDF says that none is."""
    check_size(array.size)
    try:
        values = np.array(array.values, dtype=float, order="C")
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{array.name!r} is cut short or damaged ({error}).") from None
    values[values == _FLOAT_FILL] = np.nan
    code, attrs = array.encoding, array.attrs
    if "dtype" not in code:  # not as it came from a file, so its attributes may be stale
        return values
    scale, offset = float(code.get("scale_factor", 1)), float(code.get("add_offset", 0))
    stored = np.dtype(code["dtype"])
    if "_FillValue" not in code and stored.str[1:] in _FILL:
        values[np.abs((values - offset) / scale - _FILL[stored.str[1:]]) < 0.5] = np.nan
    # The valid range is in packed units, though some producers give it unpacked, as floats.
    bounds = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    for bound, side in zip(bounds, (-1, 1), strict=False):
        if isinstance(bound, np.integer) and stored.kind != "f":
            values[side * ((values - offset) / scale - bound) > 0.5] = np.nan
        elif isinstance(bound, np.number):
            values[side * (values - bound) > 1e-6 * abs(bound)] = np.nan
    return values


def _names_pickle(item: Any) -> bool:
    """Say whether the metadata in a Zarr folder ask for the codec that can run code."""
    if item.is_dir():
        return any(map(_names_pickle, item.iterdir()))
    is_metadata = item.name in (".zarray", ".zmetadata", "zarr.json")
    return is_metadata and bool(re.search(r'pickle"', json.dumps(json.loads(item.read_bytes()))))


def _check_coordinate(name: str, item: Any) -> None:
    """Refuse a vector that is too long, before xarray loads it as a coordinate."""
    if getattr(item, "ndim", 0) == 1 and b"not a netCDF var" not in item.attrs.get("NAME", b""):
        check_size(item.size)


def _decoded(tree: xr.DataTree, request: ReadRequest) -> xr.DataTree | xr.DataArray:
    datasets = {}
    for node in tree.subtree:
        data = node.to_dataset(inherit=False)
        if "iteration" in data.attrs and "chain" in data and data["chain"].ndim == 3:
            # emcee makes room for a whole run, and counts the steps that it has written.
            chain, count = data["chain"].variable, int(data.attrs["iteration"])
            if count < len(chain):
                request.doubts.append(f"the run stopped after {count} of its {len(chain)} steps")
            values = load_values(xr.DataArray(chain[:count]))
            data = xr.Dataset({"chain": (("iteration", "walker", "dim_2"), values)})
        for name, times in [item for item in data.variables.items() if item[1].ndim < 2]:
            units = f"{times.attrs.get('units')}{times.attrs.get('dtype')}"
            try:
                if re.search(" since |timedelta", units):
                    data[name] = _dates(times)
            except (ValueError, OverflowError):
                request.doubts.append(f"the times in {name!r} cannot be decoded and stay numbers")
        datasets[node.path] = data
    saved = saved_draws(datasets["/"])
    return xr.DataTree.from_dict(datasets) if saved is None else saved


def _dates(times: xr.Variable) -> xr.Variable:
    """Decode times to dates, or to ISO text if their calendar has days such as 30 February."""
    dates: Any
    if match := re.fullmatch(r"\s*(month|year)s? since (.*)", str(times.attrs["units"]), re.I):
        # Producers mean calendar months, although UDUNITS defines a twelfth of a mean year.
        origin = pd.Timestamp(match[2]).tz_localize(None)
        months = times.values.ravel().astype(float) * (12 if match[1].lower() == "year" else 1)
        dates = [_months_later(origin, count) for count in months]
    else:
        with warnings.catch_warnings(action="ignore"):  # that far-off dates become cftime's
            dates = xr.decode_cf(xr.Dataset({"_": times.to_base_variable()}))["_"].values.ravel()
        if dates.dtype.kind == "O":
            dates = np.array([date.isoformat().removesuffix("T00:00:00") for date in dates])
            with suppress(ValueError):
                dates = dates.astype("datetime64[us]")
    return xr.Variable(times.dims, pd.Index(dates).to_numpy().reshape(times.shape))


def _months_later(origin: pd.Timestamp, count: float) -> pd.Timestamp:
    start, end = (origin + pd.DateOffset(months=int(count // 1) + k) for k in (0, 1))
    return (start + (end - start) * (count % 1)).round("s")
