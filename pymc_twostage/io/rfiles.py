"""R's .rds and .RData files, as parsed by ``rdata``.

``rdata`` converts data frames and vectors. Arrays and lists are assembled here, since it cannot
convert the half-named dimensions that RStan writes.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io.names import is_draw


def load_r(path: Path) -> Any:
    """Return the file's object, or a dict of its objects; None if it cannot hold draws."""
    import rdata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about R classes, such as tibbles, that need no support
        parsed = rdata.parser.parse_file(path)
        converter = rdata.conversion.SimpleConverter(
            default_encoding=parsed.extra.encoding or "utf-8"
        )
        return _convert(parsed.object, converter)


def _convert(node: Any, converter: Any) -> Any:
    """Convert an object that could hold draws or ids, and return None for any other."""
    kind = node.info.type.name
    attributes = _pairs(node.attributes)
    if kind == "LIST":
        return _named(_pairs(node), converter)
    classes = list(converter.convert(attributes["class"])) if "class" in attributes else []
    if kind == "VEC" and "data.frame" in classes:
        return _frame(node, attributes, converter)
    if kind == "VEC" and "draws_list" in classes:  # a list of variables for each chain
        return [pd.DataFrame(_convert(chain, converter)) for chain in node.value]
    if kind == "VEC" and "names" in attributes and "mcmc.list" not in classes:
        keys = converter.convert(attributes["names"])
        return _named(dict(zip(keys, node.value, strict=True)), converter)
    if kind == "VEC":
        return [_convert(item, converter) for item in node.value]
    if kind in ("REAL", "INT", "LGL") and "dim" in attributes:
        return _array(node, attributes, converter)
    if kind in ("REAL", "INT", "LGL", "STR"):
        vector = converter.convert(node)
        if "Date" in classes:
            return pd.to_datetime(np.asarray(vector), unit="D").to_numpy()
        return np.asarray(vector).astype(str) if "factor" in classes else vector
    return None


def _named(nodes: dict[str, Any], converter: Any) -> dict[str, Any]:
    items = {str(key): _convert(node, converter) for key, node in nodes.items()}
    return {key: item for key, item in items.items() if item is not None}


def _pairs(node: Any) -> dict[str, Any]:
    """Return the entries of one of R's tagged pair lists."""
    entries = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        entries[symbol.value.value.decode("utf-8", "replace")], node = node.value
    return entries


def _frame(node: Any, attributes: dict[str, Any], converter: Any) -> pd.DataFrame:
    columns = {}
    for name, item in zip(converter.convert(attributes["names"]), node.value, strict=True):
        column = _convert(item, converter)
        if isinstance(column, np.ndarray | xr.DataArray) and column.ndim == 1:
            if name in columns:
                raise ValueError(f"several columns are named {name!r}. Keep one of each.")
            columns[str(name)] = pd.Series(column)
    frame = pd.DataFrame(columns)
    row_names = converter.convert(attributes["row.names"])
    if len(row_names) == len(frame) and not np.ma.is_masked(row_names):
        frame.index = pd.Index(row_names)
    return frame


def _array(node: Any, attributes: dict[str, Any], converter: Any) -> Any:
    values = np.ma.filled(np.ma.asarray(node.value, dtype=float), np.nan)
    values = values.reshape(converter.convert(attributes["dim"]), order="F")
    if "dimnames" not in attributes:
        return values
    labels = [converter.convert(item) for item in attributes["dimnames"].value]
    titles = _pairs(attributes["dimnames"].attributes).get("names")
    dims = [""] * values.ndim if titles is None else list(converter.convert(titles))
    if values.ndim == 2 and not any(map(is_draw, dims)):
        index, columns = labels
        if columns is None:
            columns = [f"V{j + 1}" for j in range(values.shape[1])]
        return pd.DataFrame(values, index=index, columns=columns)
    dims = [str(dim) or f"dim_{k}" for k, dim in enumerate(dims)]
    coords = {dim: label for dim, label in zip(dims, labels, strict=True) if label is not None}
    return xr.DataArray(values, dims=dims, coords=coords)
