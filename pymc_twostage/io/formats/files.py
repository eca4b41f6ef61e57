"""Find the files that a user names, and open each by its format."""

import glob
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.io.formats.archives import library, unpack
from pymc_twostage.io.formats.coda import find_coda, read_coda
from pymc_twostage.io.formats.delimited import read_text
from pymc_twostage.io.formats.excel import read_sheet
from pymc_twostage.io.formats.netcdf import open_netcdf, open_zarr
from pymc_twostage.io.formats.r_objects import SAVE_THE_DRAWS, convert
from pymc_twostage.io.limits import TooLargeError, check_size
from pymc_twostage.io.names import natural_order
from pymc_twostage.io.request import ReadRequest, blaming

_SUFFIXES = {
    "excel": (".xlsx", ".xlsm"),
    "parquet": (".parquet", ".pq"),
    "r": (".rds", ".rda", ".rdata"),
    "numpy": (".npy", ".npz"),
    "netcdf": (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5"),
    "zarr": (".zarr", ".zarr.zip"),
    "pickle": (".pkl", ".pickle", ".joblib"),
    "other": (".xls", ".ods", ".json", ".mat", ".dta", ".sav", ".sas7bdat", ".feather"),
}


def expand(sources: Sequence[str | os.PathLike]) -> list[Path]:
    """Return the files that some paths or patterns name."""
    paths: list[Path] = []
    for source in sources:
        path = Path(source).expanduser()
        found = [path] if path.exists() else sorted(glob.glob(str(path)), key=natural_order)
        if not found:
            raise FileNotFoundError(f"No file matches {os.fspath(source)!r}.")
        paths += map(Path, found)
    for path in paths:
        if path.is_dir() and _format(path) not in ("parquet", "zarr"):
            raise ValueError(f"{path} is a folder. Name its files, as in {str(path / '*.csv')!r}.")
    return paths


def open_files(
    paths: Sequence[Path], request: ReadRequest, stack: ExitStack
) -> tuple[list[tuple[str, Any]], ReadRequest]:
    """Return each file's name and content, and what is left of the request.

    Large arrays stay on disk until they are asked for, and ``stack`` closes their files.
    """
    index, paths = find_coda(paths) or (None, paths)
    parts, rest = [], request
    alike = len({path.name for path in paths}) < len(paths)  # then their folders tell them apart
    for path in paths:
        name = f"{path.parent.name}/{path.name}" if alike else path.name
        with blaming(name):
            if index:
                content = read_coda(index, path, request)
            else:
                content, rest = _open(unpack(path, stack), request, stack)
        parts.append((name, content))
    return parts, rest


def _format(path: Path) -> str:
    if any((path / name).is_file() for name in ("zarr.json", ".zgroup", ".zarray")):
        return "zarr"
    return next((k for k, ends in _SUFFIXES.items() if path.name.lower().endswith(ends)), "text")


def _open(path: Path, request: ReadRequest, stack: ExitStack) -> tuple[Any, ReadRequest]:
    kind = _format(path)
    if kind == "pickle":
        raise ValueError("a pickle can run code, so it is never opened. Ask for netCDF or CSV.")
    if kind == "other":
        raise ValueError("this format is not read. Load it with pandas and pass the DataFrame.")
    if kind == "text":
        return read_text(path, request), request
    with _explaining(path):
        content = _LOADERS[kind](path, stack)
    if content is None:
        raise ValueError(f"it holds no data frame, array or list of them. {SAVE_THE_DRAWS}")
    if kind == "excel":
        with _explaining(path, ValueError):
            return read_sheet(content, request)
    return content, request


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


def _load_excel(path: Path, stack: ExitStack) -> Any:
    file = stack.enter_context(path.open("rb"))
    return library("openpyxl", path.name).load_workbook(file, read_only=True, data_only=True)


def _load_parquet(path: Path, stack: ExitStack) -> pd.DataFrame:
    library("pyarrow", path.name)
    data = library("pyarrow.dataset", path.name).dataset(path)
    check_size(data.count_rows() * len(data.schema))
    return pd.read_parquet(path)


def _load_r(path: Path, stack: ExitStack) -> Any:
    library("rdata", path.name)
    from pymc_twostage.io.formats.r_parser import parse_r

    return convert(*parse_r(path))


def _load_numpy(path: Path, stack: ExitStack) -> Any:
    if not zipfile.is_zipfile(path) or path.suffix.lower() == ".npy":
        check_size(np.load(path, mmap_mode="r", allow_pickle=False).size)
        return np.load(path, allow_pickle=False)
    arrays, count = np.load(stack.enter_context(path.open("rb")), allow_pickle=False), 0
    for name in [name for name in arrays.zip.namelist() if name.endswith(".npy")]:
        with arrays.zip.open(name) as member:
            first = np.lib.format.read_magic(member) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0
                if first
                else np.lib.format.read_array_header_2_0
            )
            check_size(count := count + prod(header(member)[0]))
    return dict(arrays)


_LOADERS = {"excel": _load_excel, "parquet": _load_parquet, "r": _load_r, "numpy": _load_numpy}
_LOADERS |= {"netcdf": open_netcdf, "zarr": open_zarr}
