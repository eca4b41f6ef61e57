"""Find the files that a user names, and open each by its format."""

import glob
import os
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.io.formats.archives import library, unpack
from pymc_twostage.io.formats.delimited import read_text
from pymc_twostage.io.formats.excel import find_sheet, read_sheet
from pymc_twostage.io.formats.netcdf import open_netcdf, open_zarr
from pymc_twostage.io.formats.samplers import find_coda, read_coda, without_warmup
from pymc_twostage.io.limits import TooLargeError, check_size
from pymc_twostage.io.names import natural_order
from pymc_twostage.io.request import ReadRequest, blaming

_OTHERS = (".xls", ".ods", ".json", ".mat", ".dta", ".sav", ".sas7bdat", ".feather")


def expand(sources: Sequence[Any]) -> list[Path]:
    """Return the files that some paths or patterns name."""
    paths: list[Path] = []
    for source in sources:
        path = Path(source).expanduser()
        found = [path] if path.exists() else sorted(glob.glob(str(path)), key=natural_order)
        if not found:
            raise FileNotFoundError(f"No file matches {os.fspath(source)!r}.")
        paths += map(Path, found)
    for path in paths:
        if path.is_dir() and _loader(path) not in (_load_parquet, open_zarr):
            raise ValueError(f"{path} is a folder. Name its files, as in {str(path / '*.csv')!r}.")
    return paths


def open_files(paths: Sequence[Path], request: ReadRequest) -> list[tuple[str, Any]]:
    """Return each file's name and content. Large arrays stay on disk until they are asked for."""
    index, paths = find_coda(paths) or (None, paths)
    alike = len({path.name for path in paths}) < len(paths)  # then their folders tell them apart
    parts = []
    for path in paths:
        with blaming(name := f"{path.parent.name}/{path.name}" if alike else path.name):
            parts.append((name, read_coda(index, path, request) if index else _open(path, request)))
    return parts


def _open(path: Path, request: ReadRequest) -> Any:
    path = request.once(unpack, path)
    if path.name.lower().endswith((".pkl", ".pickle", ".joblib")):
        raise ValueError("a pickle can run code, so it is never opened. Ask for netCDF or CSV.")
    if path.name.lower().endswith(_OTHERS):
        raise ValueError("this format is not read. Load it with pandas and pass the DataFrame.")
    if (load := _loader(path)) is None:
        table, comments = request.once(read_text, path)
        return without_warmup(table, comments, request)
    with _explaining(path):
        content = request.once(load, path)
    if load is not _load_excel:
        return content
    with _explaining(path, ValueError):
        sheet = find_sheet(content, request)
        table = request.once(read_sheet, content[sheet])
    return {sheet: table} if sheet in (request.group, request.var_name) else table


def _loader(path: Path) -> Callable[[Path, ReadRequest], Any] | None:
    if any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray")):
        return open_zarr
    loaders = {
        (".xlsx", ".xlsm"): _load_excel,
        (".parquet", ".pq"): _load_parquet,
        (".rds", ".rda", ".rdata"): _load_r,
        (".npy", ".npz"): _load_numpy,
        (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5"): open_netcdf,
        (".zarr", ".zarr.zip"): open_zarr,
    }
    return next((load for ends, load in loaders.items() if path.name.lower().endswith(ends)), None)


@contextmanager
def _explaining(path: Path, ours: type[Exception] = TooLargeError) -> Iterator[None]:
    """Explain a library's failure. Each has its own exceptions for a damaged file."""
    try:
        yield
    except (MemoryError, PermissionError, ImportError, ours):
        raise
    except NotImplementedError as error:
        raise ValueError(str(error)) from None
    except Exception as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise ValueError(
                "this is not plain NumPy data, and Python objects are never unpickled. Save "
                "numbers as floats and ids as text: ids.astype(str)."
            ) from error
        raise ValueError(
            f"cannot be opened as {path.suffix}: it may be cut short, damaged or of another "
            f"format ({type(error).__name__}: {error})"
        ) from error


def _load_excel(path: Path, request: ReadRequest) -> Any:
    file = request.stack.enter_context(path.open("rb"))
    return library("openpyxl", path.name).load_workbook(file, read_only=True, data_only=True)


def _load_parquet(path: Path, request: ReadRequest) -> pd.DataFrame:
    library("pyarrow", path.name)
    data = library("pyarrow.dataset", path.name).dataset(path)
    check_size(data.count_rows() * len(data.schema))
    return pd.read_parquet(path)


def _load_r(path: Path, request: ReadRequest) -> Any:
    library("rdata", path.name)
    from pymc_twostage.io.formats.r import read_r

    return read_r(path)


def _load_numpy(path: Path, request: ReadRequest) -> Any:
    if not zipfile.is_zipfile(path) or path.suffix.lower() == ".npy":
        return np.load(path, mmap_mode="r", allow_pickle=False)
    arrays, count = np.load(request.stack.enter_context(path.open("rb")), allow_pickle=False), 0
    for name in [name for name in arrays.zip.namelist() if name.endswith(".npy")]:
        with arrays.zip.open(name) as member:
            version = min(np.lib.format.read_magic(member)[0], 2)
            shape = getattr(np.lib.format, f"read_array_header_{version}_0")(member)[0]
            check_size(count := count + prod(shape))
    return dict(arrays)
