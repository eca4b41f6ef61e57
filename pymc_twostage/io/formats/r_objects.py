"""R's objects as tables, arrays, lists and dicts. Whatever cannot hold draws or ids is None."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io.names import ROW_NAMES, is_draw
from pymc_twostage.io.tables.cells import tidy
from pymc_twostage.io.tables.table import Table, as_column

SAVE_THE_DRAWS = (
    "If it is a fitted model, save its draws in R: saveRDS(posterior::as_draws_df(fit), file), "
    'or for mice, saveRDS(mice::complete(fit, "long"), file).'
)
#: Lists whose tables and matrices are a model's data, and must not be taken for its draws.
_MODELS = {"lm", "nls", "coxph", "brmsfit", "stanreg", "mids", "inla"}
_LATIN1, _UTF8 = 4, 8


def convert(node: Any, encoding: str) -> Any:
    """Convert an object that ``rdata`` has parsed."""
    kind, attributes = node.info.type.name, _pairs(node.attributes)

    def attribute(name: str, default: Any = None) -> Any:
        return convert(attributes[name], encoding) if name in attributes else default

    if kind == "LIST":
        return _named({key: convert(item, encoding) for key, item in _pairs(node).items()})
    if kind not in ("VEC", "REAL", "INT", "LGL", "STR"):
        return None
    classes, keys = set(attribute("class", [])), attribute("names", [])
    if "rvar" in classes and "draws" in attributes:
        draws = _array(attributes["draws"], encoding)
        return draws.drop_vars(draws.dims[:1], errors="ignore").rename({draws.dims[0]: "draw"})
    if kind == "VEC":
        items = [] if classes & _MODELS else [convert(item, encoding) for item in node.value]
        if "data.frame" in classes:
            return _frame(keys, items, attribute("row.names", []))
        if "draws_list" in classes:  # a list of variables for each chain
            return [replace(Table.from_frame(pd.DataFrame(chain)), sampled=True) for chain in items]
        if len(keys) and items and "mcmc.list" not in classes:
            return _named({keys[k] or str(k + 1): item for k, item in enumerate(items)})
        return items if any(item is not None for item in items) else None
    if kind == "STR":
        return np.array([_text(item, encoding) for item in node.value], dtype=object)
    if "dim" in attributes and len(attribute("dim")) > 1 and not classes & {"factor", "Date"}:
        array = _array(node, encoding)
        if not array.coords and all(str(dim).startswith("dim_") for dim in array.dims):
            return array.rename(dim_0="draw") if "mcmc" in classes else array.values
        if array.ndim > 2 or any(map(is_draw, array.dims)) or not array.coords:
            return array
        index, columns = (array.indexes.get(dim) for dim in array.dims)
        if columns is None:
            columns = pd.Index([f"V{j + 1}" for j in range(array.shape[1])])
        frame = pd.DataFrame(array.values, None if index is None else list(index), list(columns))
        return replace(Table.from_frame(frame), sampled="mcmc" in classes)
    return _vector(node.value, classes, attribute("levels"), attribute("tzone", [""])[0])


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
    encoding = "cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else encoding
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
    columns: list[tuple[str, Any]] = []
    for name, item in zip(names, items, strict=True):
        if isinstance(item, Table):
            columns += [(f"{name}.{n}", c) for n, c in zip(item.names, item.columns, strict=True)]
        elif isinstance(item, xr.DataArray) and item.shape[1:] == (count,):  # an rvar
            columns += [(f"{name} draw {s + 1}", row) for s, row in enumerate(item.values)]
        elif isinstance(item, np.ndarray) and item.ndim == 2:
            columns += [(f"{name}.{k + 1}", column) for k, column in enumerate(item.T)]
        else:
            plain = isinstance(item, np.ndarray) and item.shape == (count,)
            columns.append((name, item if plain else np.full(count, "<list>", dtype=object)))
    if not compact:
        columns.insert(0, (ROW_NAMES, row_names))
    names = [tidy(name) for name, _ in columns]
    return Table(
        names, [as_column(pd.Series(c, dtype=c.dtype)) for _, c in columns], np.arange(count) + 1
    )


def _array(node: Any, encoding: str) -> xr.DataArray:
    """Return an array with its dimensions named by its dimnames or, as rjags does, by its dim."""
    attributes = _pairs(node.attributes)
    values = np.ma.filled(np.ma.asarray(node.value, dtype=float), np.nan)
    values = values.reshape(attributes["dim"].value, order="F")
    dims, labels = [""] * values.ndim, [None] * values.ndim
    for key in ("dim", "dimnames"):
        if key in attributes and (titles := _pairs(attributes[key].attributes).get("names")):
            dims = [new or old for new, old in zip(convert(titles, encoding), dims, strict=True)]
    if "dimnames" in attributes:
        labels = [convert(item, encoding) for item in attributes["dimnames"].value]
    dims = [dim if dim and dims.count(dim) == 1 else f"dim_{k}" for k, dim in enumerate(dims)]
    coords = {dim: label for dim, label in zip(dims, labels, strict=True) if label is not None}
    return xr.DataArray(values, dims=dims, coords=coords)
