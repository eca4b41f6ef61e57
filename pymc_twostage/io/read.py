"""The one entry point for reading draws."""

import logging
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io.files import expand, read_files
from pymc_twostage.io.ids import with_labels
from pymc_twostage.io.names import is_counter
from pymc_twostage.io.objects import read_object
from pymc_twostage.io.request import Request, as_tuple
from pymc_twostage.stage_one.labels import label_key, match_labels, plain_labels, preview

_log = logging.getLogger("pymc.twostage")


def read_draws(
    source: Any,
    var_name: str | None = None,
    *,
    unit: Hashable | Iterable[Hashable] = None,
    draw: Hashable | Iterable[Hashable] = None,
    labels: Iterable[Hashable] | Mapping[str, Iterable[Hashable]] | None = None,
    group: str | None = None,
    header: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> xr.DataArray:
    """Read stage-one draws from a file or an object, and label them.

    The layout is inferred where the source makes it plain, and logged. Where it does not,
    the error names the argument that settles it. Nothing is ever unpickled.

    Parameters
    ----------
    source : path, list of paths, DataFrame, array, dict, or ArviZ or xarray data
        Files may be delimited text (compressed or not), .xlsx, Parquet, Stan CSV, CODA,
        netCDF, .rds, .RData, .npy or .npz. A list, or a pattern such as ``"fit_*.csv"``,
        gives one item for each chain. For CODA the index file is enough.
    var_name : str, optional
        The variable to read if there are several: ``"zeta"`` for ``zeta[1]``, ``zeta[2]``, ...,
        or the column of values in a long table.
    unit : str or list of str, optional
        The column(s) or coordinate that identify the units; each column becomes a dimension.
        If each row is a draw: a name for the unit dimension, or a list of the units' columns.
    draw : str, int or list of them, optional
        The column(s) or dimension(s) that number the draws, chains first; or the columns that
        hold them, as a list or a pattern such as ``"PV*MATH"``; or their axis (0 for a row per
        draw, 1 for a column per draw).
    labels : sequence or dict of sequences, optional
        The ids of units that the source only numbers, in the order that stage one used. For
        several unit dimensions, a dict from a name for each to its ids.
    group : str, optional
        The ArviZ group (by default the posterior), the sheet, or the object in an R or .npz file.
    header : bool, optional
        Whether a table's first row names its columns.
    decimal : {".", ","}, optional
        The decimal mark of a text file.
    encoding : str, optional
        The encoding of a text file that is neither UTF-8 nor UTF-16.

    Returns
    -------
    xarray.DataArray
        Floats, with the dimension ``draw`` and then the units'. Chains follow one another.
        Numbered elements are labelled ``"zeta[1]"``, ``"zeta[2]"``, ... unless ``labels`` is
        given, so that a position is never mistaken for an id.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_twostage as ts
    >>> table = pd.DataFrame(
    ...     {"fips": ["05001", "05003"], "draw_0": [9.1, 8.2], "draw_1": [9.4, 8.0]}
    ... )
    >>> ts.read_draws(table).sel(fips="05003").values
    array([8.2, 8. ])
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if not isinstance(var_name, str | None):
        raise TypeError("var_name must be one name. To list columns, use draw=[...] or unit=[...].")
    if not isinstance(header, bool | None):
        raise TypeError("header must be True or False. Titles above it are skipped in any case.")
    request = Request(var_name, as_tuple(unit), as_tuple(draw), group, header, decimal, encoding)
    parts = source if isinstance(source, list | tuple) else [source]
    if parts and all(isinstance(part, str | os.PathLike) for part in parts):
        paths = expand(parts)
        draws = read_files(paths, request)
        origin = paths[0].name + (f" and {len(paths) - 1} more" if len(paths) > 1 else "")
    else:
        draws, origin = read_object(source, request), f"the {type(source).__name__}"
    if not draws.size:
        raise ValueError(f"{origin} holds no draws: its shape is {draws.shape}.")

    layout = draws.attrs.pop("layout")
    if isinstance(unit, str) and draws.ndim == 2 and unit not in (*draws.dims, *draws.coords):
        draws = draws.rename({draws.dims[1]: unit})
    if labels is not None:
        draws = _relabel(draws, labels)
    _report(draws, origin, layout)
    return draws.assign_coords(draw=np.arange(len(draws)))


def _relabel(draws: xr.DataArray, labels: Any) -> xr.DataArray:
    dims = draws.dims[1:]
    new = dict(labels) if isinstance(labels, Mapping) else {dims[0]: labels}
    if len(new) != len(dims):
        raise ValueError(
            f"The units have dimensions {dict(draws[0].sizes)}. Pass labels= a dict with a name "
            "and ids for each, in that order."
        )
    if set(new) == set(dims):
        new = {dim: new[dim] for dim in dims}
    for dim, ids in zip(dims, new.values(), strict=True):
        if isinstance(ids, str | set | frozenset):
            raise TypeError("labels must be a sequence of ids, in the order that stage one used.")
        ids = plain_labels(ids)
        if len(ids) != draws.sizes[dim]:
            raise ValueError(
                f"labels has {len(ids)} ids for the {draws.sizes[dim]} units along {dim!r}. Give "
                "every unit's id, in the order that stage one used."
            )
        match_labels(ids, ids, what="labels")
        old = plain_labels(draws.indexes.get(dim, []))
        if old and is_counter(old):
            draws = draws.isel({dim: np.argsort([int(label) for label in old])})
        elif (keys := [*map(label_key, old)]) != [*map(label_key, ids)] and set(keys) & {
            *map(label_key, ids)
        }:
            raise ValueError(
                f"The units already have ids ({preview(old)}), and labels= would move them to "
                "other units. Leave it out: the model matches units by id."
            )
        draws = with_labels(draws.drop_vars([dim], errors="ignore"), dim, pd.Index(ids))
    return draws.rename({old: name for old, name in zip(dims, new, strict=True) if old != name})


def _report(draws: xr.DataArray, origin: str, layout: str) -> None:
    units = " x ".join(
        f"{draws.sizes[dim]} {dim} ("
        + (preview(draws.indexes[dim], 2) if dim in draws.indexes else "no ids: taken by position")
        + ")"
        for dim in draws.dims[1:]
    )
    _log.info("Read %d draws of %s from %s: %s.", len(draws), units, origin, layout)
    bad = ~np.isfinite(draws.values).reshape(len(draws), -1)
    empty = bad.all(axis=1)
    if empty.any():
        _log.warning(
            "%d draw(s) in %s are missing for every unit, at position %s. "
            "Leave them out with .dropna('draw', how='all').",
            empty.sum(),
            origin,
            preview(np.flatnonzero(empty).tolist()),
        )
    if n_bad := bad[~empty].any(axis=0).sum():
        _log.warning(
            "%d unit(s) in %s have missing or infinite draws, and cannot enter a model.",
            n_bad,
            origin,
        )
