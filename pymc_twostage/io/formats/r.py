"""R's .rds and .RData files, as tables, arrays, lists and dicts. No R code is ever run."""

import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from rdata.parser import DEFAULT_ALTREP_MAP, CharFlags, RObject, parse_data

from pymc_twostage.io.limits import check_size
from pymc_twostage.io.names import ROW_NAMES, is_draw
from pymc_twostage.io.tables.cells import tidy
from pymc_twostage.io.tables.table import Column, Table, spread

#: Lists whose tables and matrices are a model's data, and must not be taken for its draws.
_MODELS = {"lm", "nls", "coxph", "brmsfit", "stanreg", "mids", "inla"}


def read_r(path: Path) -> Any:
    """Return the objects in an uncompressed file that could hold draws or ids."""
    check_size(path.stat().st_size / 8)
    data = path.read_bytes()
    if not (start := re.match(rb"(?:RD[ABX][23]\r?\n)?([ABX])\r?\n", data)):
        raise OSError("it does not start as R's files do")
    try:
        with warnings.catch_warnings(action="ignore"):  # about the file's extension
            parsed = _parse(data, start.end() if start[1] == b"X" else None)
    except (NotImplementedError, RecursionError, ValueError) as error:
        if isinstance(error, ValueError) and "RObjectType" not in str(error):
            raise
        what = "objects that are nested too deep" if isinstance(error, RecursionError) else error
        raise NotImplementedError(
            f"the rdata library cannot parse something in it ({what}). In R, load it and save the "
            'draws alone: saveRDS(as.matrix(draws), "draws.rds", version = 2)'
        ) from None
    if (content := _convert(parsed.object, parsed.extra.encoding or "utf-8")) is None:
        raise NotImplementedError(
            "it holds no data frame, array or list of them. If it is a fitted model, save its "
            "draws in R: saveRDS(posterior::as_draws_df(fit), file), or for mice, "
            'saveRDS(mice::complete(fit, "long"), file).'
        )
    return content


class _Expanders(dict):
    """How to expand each of the compact forms of vector that R calls ALTREP."""

    def __getitem__(self, name: bytes) -> Any:
        def expand(state: RObject) -> Any:
            if name.startswith(b"compact_"):  # such as 1:n, which is saved as its length
                check_size(state.value[0])
            if name == b"wrap_list":
                return state.value[0].info, state.value[0].value
            if name not in DEFAULT_ALTREP_MAP:
                raise NotImplementedError(f"a vector of the ALTREP class {name.decode()}")
            return DEFAULT_ALTREP_MAP[name](state)

        return expand


def _parse(data: bytes, start: int | None) -> Any:
    """Parse with rdata as it is and, if a binary file defeats it, step over the obstacles."""
    try:
        return parse_data(data, altrep_constructor_dict=_Expanders())
    except (NotImplementedError, ValueError, AssertionError, IndexError) as error:
        if start is None:
            raise
        try:
            from pymc_twostage.io.formats.r_models import parse_past_models
        except ImportError:
            raise error from None
    return parse_past_models(data, start, _Expanders())


def _convert(node: RObject, encoding: str) -> Any:
    """Convert a parsed object. Whatever cannot hold draws or ids is None."""
    kind, attributes = node.info.type.name, _pairs(node.attributes)

    def attribute(name: str, default: Any = None) -> Any:
        return _convert(attributes[name], encoding) if name in attributes else default

    if kind == "LIST":
        return _named({key: _convert(item, encoding) for key, item in _pairs(node).items()})
    if kind not in ("VEC", "REAL", "INT", "LGL", "STR"):
        return None
    classes, keys = set(attribute("class", [])), attribute("names", [])
    if "rvar" in classes and "draws" in attributes:
        draws = _array(attributes["draws"], encoding)
        return draws.drop_vars(draws.dims[:1], errors="ignore").rename({draws.dims[0]: "draw"})
    if kind == "VEC":
        items = [] if classes & _MODELS else [_convert(item, encoding) for item in node.value]
        if "data.frame" in classes:
            return _frame(keys, items, attribute("row.names", []))
        if "draws_list" in classes:  # a list of variables for each chain
            return [Table.of(pd.DataFrame(chain), sampled=True) for chain in items]
        if len(keys) and items and "mcmc.list" not in classes:
            return _named({keys[k] or str(k + 1): item for k, item in enumerate(items)})
        if items and all(
            isinstance(item, dict) and isinstance(item.get("latent"), Table) and "logdens" in item
            for item in items
        ):
            others = dict.fromkeys(items[0], np.empty(0))  # for the log to name
            return others | {"latent": _inla_samples([item["latent"] for item in items])}
        return items if any(item is not None for item in items) else None
    if kind == "STR":
        return np.array([_text(item, encoding) for item in node.value], dtype=object)
    if len(attribute("dim", [])) < 2 or classes & {"factor", "Date"}:
        return _vector(node.value, classes, attribute("levels"), attribute("tzone", [""])[0])
    array = _array(node, encoding)
    if not array.coords and all(str(dim).startswith("dim_") for dim in array.dims):
        return array.rename(dim_0="draw") if "mcmc" in classes else array.values
    if array.ndim > 2 or any(map(is_draw, array.dims)) or not array.coords:
        return array
    index, columns = (list(array.indexes.get(dim, [])) for dim in array.dims)
    columns = columns or [f"V{j + 1}" for j in range(array.shape[1])]
    return Table.of(pd.DataFrame(array.values, index or None, columns), "mcmc" in classes)


def _inla_samples(samples: list[Table]) -> Table:
    """Join the one-column matrices of ``inla.posterior.sample``, which has one for each draw."""
    draws = [Column(f"draw {s + 1}", sample.columns[-1].cells) for s, sample in enumerate(samples)]
    return Table(samples[0].columns[:-1] + draws, samples[0].lines)


def _vector(values: Any, classes: set[str], levels: Any, zone: str) -> Any:
    if "factor" in classes:
        return np.array([*levels, None], dtype=object)[np.ma.filled(values, 0) - 1]
    if "integer64" in classes:  # bit64 keeps integers in the bytes of doubles
        values = np.ma.masked_equal(values.view(np.int64), np.iinfo(np.int64).min)
        return np.where(values.mask, None, values.data) if values.mask.any() else values.data
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if not classes & {"Date", "POSIXct"}:
        return np.asarray(values)
    times = pd.to_datetime(np.round(values * (86400e6 if "Date" in classes else 1e6)), unit="us")
    if zone not in ("", "UTC", "GMT"):
        with suppress(KeyError):  # a zone that is unknown here leaves the times in UTC
            return times.tz_localize("UTC").tz_convert(zone).to_numpy()
    return times.to_numpy()


def _text(node: Any, encoding: str) -> str | None:
    flags = node.info.gp
    encoding = (
        "cp1252" if flags & CharFlags.LATIN1 else "utf-8" if flags & CharFlags.UTF8 else encoding
    )
    return None if node.value is None else node.value.decode(encoding, "replace")


def _named(items: dict[str, Any]) -> dict[str, Any] | None:
    kept = {key: item for key, item in items.items() if item is not None and key != ".Random.seed"}
    if isinstance(kept.get("sims.list"), dict):  # BUGS' and JAGS' wrappers put the draws first
        sims = kept["sims.list"].items()
        kept["sims.list"] = {
            k: xr.DataArray(v).rename(dim_0="draw") if isinstance(v, np.ndarray) else v
            for k, v in sims
        }
    return kept or None


def _pairs(node: Any) -> dict[str, Any]:
    """Return the entries of one of R's tagged pair lists."""
    entries = {}
    while node is not None and node.info.type.name == "LIST" and node.tag is not None:
        symbol = node.tag.referenced_object or node.tag
        entries[symbol.value.value.decode("utf-8", "replace")], node = node.value
    return entries


def _frame(names: Any, items: list[Any], row_names: Any) -> Table:
    compact = len(row_names) == 2 and pd.isna(row_names[0])  # R saves 1:n as NA and -n
    count = int(abs(row_names[1])) if compact else len(row_names)
    columns = [] if compact else [Column(ROW_NAMES, row_names)]
    for name, item in zip(map(tidy, names), items, strict=True):
        if isinstance(item, Table):
            columns += [Column(f"{name}.{c.name}", c.cells) for c in item.columns]
        elif isinstance(item, xr.DataArray) and item.shape[1:] == (count,):  # an rvar
            columns += spread(name, item.values.T)
        elif isinstance(item, np.ndarray) and item.ndim == 2:
            columns += [Column(f"{name}.{k + 1}", cells) for k, cells in enumerate(item.T)]
        elif isinstance(item, np.ndarray) and item.shape == (count,):
            columns.append(Column(name, pd.array(item) if item.dtype.kind == "M" else item))
        else:
            listed = isinstance(item, list) and isinstance(item[0], np.ndarray)
            columns += spread(name, item if listed else [[]] * count)
    return Table(columns, np.arange(count) + 1)


def _array(node: Any, encoding: str) -> xr.DataArray:
    """Return an array with its dimensions named by its dimnames or, as rjags does, by its dim."""
    attributes = _pairs(node.attributes)
    values: np.ndarray = np.ma.filled(np.ma.asarray(node.value, dtype=float), np.nan)
    values = values.reshape(attributes["dim"].value, order="F")
    dims, labels = [""] * values.ndim, [None] * values.ndim
    for key in ("dim", "dimnames"):
        if key in attributes and (titles := _pairs(attributes[key].attributes).get("names")):
            dims = [new or old for new, old in zip(_convert(titles, encoding), dims, strict=True)]
    if "dimnames" in attributes:
        labels = [_convert(item, encoding) for item in attributes["dimnames"].value]
    dims = [dim if dim and dims.count(dim) == 1 else f"dim_{k}" for k, dim in enumerate(dims)]
    coords = {dim: label for dim, label in zip(dims, labels, strict=True) if label is not None}
    return xr.DataArray(values, dims=dims, coords=coords)
