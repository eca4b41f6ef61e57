"""Open files by their format. Nothing here unpickles."""

import glob
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io.cells import kind_of
from pymc_twostage.io.coda import find_coda, read_coda
from pymc_twostage.io.delimited import parse_lines, tabulate
from pymc_twostage.io.names import natural_order
from pymc_twostage.io.objects import pool, read_object
from pymc_twostage.io.request import Request
from pymc_twostage.io.rfiles import load_r
from pymc_twostage.io.stan import is_stan, posterior_rows
from pymc_twostage.io.text import read_lines, refuse_undecoded
from pymc_twostage.stage_one.labels import preview

_SUFFIXES = {
    "excel": (".xlsx", ".xlsm"),
    "parquet": (".parquet", ".pq"),
    "r": (".rds", ".rda", ".rdata"),
    "numpy": (".npy", ".npz"),
    "netcdf": (".nc", ".nc4", ".netcdf", ".cdf", ".h5", ".hdf5"),
    "pickle": (".pkl", ".pickle", ".joblib"),
    "other": (".xls", ".ods", ".json", ".mat", ".dta", ".sav", ".sas7bdat", ".feather"),
}
_LIBRARIES = {"excel": "openpyxl", "parquet": "pyarrow", "r": "rdata"}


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
        if path.is_dir() and _format(path) != "parquet":
            raise ValueError(f"{path} is a folder. Name its files, as in {str(path / '*.csv')!r}.")
    return paths


def read_files(paths: Sequence[Path], request: Request) -> xr.DataArray:
    """Read a file for each chain, or a set of CODA files."""
    if coda := find_coda(paths):
        with _blaming(coda[0]):
            return read_coda(*coda, request)
    chains = []
    for path in paths:
        with _blaming(path), ExitStack() as stack:
            chains.append(_read_file(path, request, stack))
    return pool(chains)


def _format(path: Path) -> str:
    return next((key for key, ends in _SUFFIXES.items() if path.suffix.lower() in ends), "text")


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path.name}: {error}") from error


@contextmanager
def _opening(path: Path) -> Iterator[None]:
    """Explain a library's failure. Each has its own exceptions for a damaged file."""
    try:
        yield
    except (MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:
        if "allow_pickle" in str(error):
            raise ValueError(
                "this is not plain NumPy data, and Python objects are never unpickled. Save "
                "numbers as floats and ids as text: ids.astype(str)."
            ) from error
        raise ValueError(
            f"cannot be opened as {path.suffix}: it may be cut short, damaged or of another "
            f"format ({type(error).__name__}: {error})"
        ) from error


def _read_file(path: Path, request: Request, stack: ExitStack) -> xr.DataArray:
    kind = _format(path)
    if kind == "pickle":
        raise ValueError("a pickle can run code, so it is never opened. Ask for netCDF or CSV.")
    if kind == "other":
        raise ValueError("this format is not read. Load it with pandas and pass the DataFrame.")
    if kind in _LIBRARIES and find_spec(library := _LIBRARIES[kind]) is None:
        raise ImportError(f"Reading {path.name} needs {library}: pip install {library}")
    if kind == "text":
        lines = read_lines(path, request.encoding)
        table = parse_lines(lines, request)
        if is_stan(lines):
            table, request = posterior_rows(table, lines), replace(request, draw=(0,))
        del lines
        draws = read_object(table, request)
        for index in draws.indexes.values():
            refuse_undecoded(index)
        return draws
    with _opening(path):
        loaded = _load(path, kind, stack)
    if kind == "excel":
        return _read_workbook(loaded, request)
    if loaded is None:
        raise ValueError(
            "this R object is not a data frame, array or list. If it is a fitted model, save "
            "its draws: saveRDS(posterior::as_draws_df(fit), file)."
        )
    return read_object(loaded, request)


def _load(path: Path, kind: str, stack: ExitStack) -> Any:
    if kind == "excel":
        return pd.read_excel(path, sheet_name=None, header=None, dtype=object, na_filter=False)
    if kind == "parquet":
        return pd.read_parquet(path)
    if kind == "r":
        return load_r(path)
    if kind == "numpy":
        loaded = np.load(stack.enter_context(path.open("rb")), allow_pickle=False)
        return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    with path.open("rb") as file:
        classic = file.read(3) == b"CDF"
    if classic:  # SciPy notices a cut in these, where the netCDF library pads with zeros
        return stack.enter_context(xr.open_dataset(path, engine="scipy"))
    return stack.enter_context(xr.open_datatree(path, engine="h5netcdf"))


def _read_workbook(sheets: dict[str, pd.DataFrame], request: Request) -> xr.DataArray:
    if request.group is None and request.var_name in sheets:
        request = replace(request, group=request.var_name, var_name=None)
    name = request.group
    if name is None:
        found = [key for key, sheet in sheets.items() if len(sheets) == 1 or _has_numbers(sheet)]
        name = found[0] if len(found) == 1 else None
    if name is None or name not in sheets:
        raise ValueError(f"which sheet holds the draws? Pass group= one of {preview([*sheets])}.")
    table = tabulate(enumerate(sheets[name].to_numpy().tolist(), 1), request)
    table = replace(table, notes=(*table.notes, f"sheet {name!r}"))
    return read_object(table, replace(request, group=None))


def _has_numbers(sheet: pd.DataFrame) -> bool:
    """Say whether a sheet is more than notes."""
    corner = sheet.iloc[:60, :60].to_numpy()
    return sum(kind_of(cell) in ("whole", "fraction") for cell in corner.flat) >= 4
