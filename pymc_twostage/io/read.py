"""The one entry point for reading draws."""

import logging
import os
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from pymc_twostage.io.checks import check_values
from pymc_twostage.io.containers import read_object
from pymc_twostage.io.formats.encoding import refuse_undecoded
from pymc_twostage.io.formats.files import expand, open_files
from pymc_twostage.io.names import is_counter, natural_order, runs
from pymc_twostage.io.pooling import read_parts
from pymc_twostage.io.request import ReadRequest, UnclearError, blaming, with_offers
from pymc_twostage.io.variables import LOG_WEIGHT, with_labels
from pymc_twostage.stage_one.draws.labels import label_key, match_labels, plain_labels, preview
from pymc_twostage.stage_one.draws.weights import WEIGHT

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
    weights: str | Literal[False] | None = None,
) -> xr.DataArray:
    """Read stage-one draws from a file or an object, and label them.

    A layout is taken when the values rule out the others, and it is logged with whatever was left
    out. Otherwise the error shows each possible reading and the argument that picks it. Nothing is
    ever unpickled.

    Parameters
    ----------
    source : path, list of paths, DataFrame, array, dict, or ArviZ or xarray data
        Files may be delimited text, .xlsx, Parquet, Stan CSV, CODA, netCDF, HDF5, Zarr, .rds,
        .RData, .npy or .npz, compressed or not. A list, or a pattern such as ``"fit_*.csv"``,
        gives one item for each chain, imputation or year. For CODA the index file is enough.
    var_name : str, optional
        The variable to read if there are several: ``"zeta"`` for ``zeta[1]``, ``zeta[2]``, ...,
        or the column of values in a long table.
    unit : str or list of str, optional
        The column(s) or coordinate that identify the units; each column becomes a dimension.
        If each row is a draw: a name for the unit dimension, or a list of the units' columns.
        ``"file"`` sets the items of a list side by side.
    draw : str, int or list of them, optional
        The column(s) or dimension(s) that number the draws, chains first; or the columns that
        hold them, as a list or a pattern such as ``"PV*MATH"``; or their axis (0 for a row per
        draw, 1 for a column per draw). ``"file"`` pools the items of a list as chains, and
        ``"imputation"`` takes each as one draw.
    labels : sequence or dict of sequences, optional
        The ids of units that the source only numbers, in the order that stage one used. For
        several unit dimensions, a dict from a name for each to its ids.
    group : str, optional
        The ArviZ group (by default the posterior), the sheet, or the object in an R or .npz file,
        such as ``"fit$samples"``.
    header : bool, optional
        Whether a table's first row names its columns.
    decimal : {".", ","}, optional
        The decimal mark of a text file.
    encoding : str, optional
        The encoding of a text file that is neither UTF-8 nor UTF-16.
    weights : str or False, optional
        The column or variable that holds each draw's weight, or False if none does. One with a
        name such as ``.log_weight`` is found without being asked for, and holds logs.

    Returns
    -------
    xarray.DataArray
        Floats, with the dimension ``draw`` and then the units'. Chains follow one another.
        Numbered elements are labelled ``"zeta[1]"``, ``"zeta[2]"``, ... unless ``labels`` is
        given, so that a position is never mistaken for an id. Any weights are the coordinate
        ``weight``.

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
    if not (weights is None or weights is False or isinstance(weights, str)):
        raise TypeError("weights must be a name or False. Pass numbers to StageOneDraws instead.")
    request = ReadRequest(
        var_name, _several(unit), _several(draw), group, header, decimal, encoding, weights
    )
    parts = source if isinstance(source, list | tuple) else [source]
    paths = expand(parts) if all(isinstance(part, str | os.PathLike) for part in parts) else []
    origin = paths[0].name if paths else f"the {type(source).__name__}"
    origin += f" and {len(paths) - 1} more" * (len(paths) > 1)

    def read(told: ReadRequest) -> xr.DataArray:
        with blaming(""):
            if paths:
                draws = read_parts(open_files(paths, told), read_object, told).load()
            else:
                draws = read_object(source, told)
        with blaming(origin):
            refuse_undecoded(label for index in draws.indexes.values() for label in index)
            if told.weights and LOG_WEIGHT not in draws.coords:
                raise ValueError(f"weights={weights!r} names nothing with a value for each draw.")
            check_values(draws.values.reshape(len(draws), -1), told.doubts)
        if isinstance(unit, str) and draws.ndim == 2 and unit not in (*draws.dims, *draws.coords):
            draws = draws.rename({draws.dims[1]: unit})
        return draws if labels is None else _relabel(draws, labels, told)

    with request.stack:
        try:
            draws = read(request)
        except UnclearError as error:
            raise with_offers(error, read, request) from None
    _report(draws, origin, request)
    if LOG_WEIGHT in draws.coords and WEIGHT not in (*draws.dims, *draws.coords):
        shares = softmax(draws[LOG_WEIGHT].values)
        draws = draws.drop_vars(LOG_WEIGHT).assign_coords({WEIGHT: ("draw", shares)})
    draws.attrs = {}
    return draws.assign_coords(draw=np.arange(len(draws)))


def _several(value: Hashable | Iterable[Hashable]) -> tuple[Any, ...]:
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)


def _relabel(draws: xr.DataArray, labels: Any, request: ReadRequest) -> xr.DataArray:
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
        ours, theirs = [*map(label_key, old)], [*map(label_key, ids)]
        order = sorted(range(len(old)), key=lambda k: natural_order(old[k]))
        # theta_1, theta_10, theta_2 are positions, whatever order a program has sorted them in.
        numbered = is_counter(old, r"\D*|.* ") and [*map(len, runs(old).values())] == [len(old)]
        if old and (is_counter(old) or (numbered and not set(ours) & set(theirs))):
            draws = draws.isel({dim: order})
        elif ours != theirs and set(ours) & set(theirs):
            raise ValueError(
                f"The units already have ids ({preview(old)}), and labels= would move them to "
                "other units. Leave it out: the model matches units by id."
            )
        elif ours != theirs and order != sorted(order) and old == sorted(old, key=str):
            raise ValueError(
                f"The units are sorted as text ({preview(old)}), so it is unclear which order "
                "labels= is in. Leave it out, and rename them with .assign_coords()."
            )
        if old and ours != theirs:
            request.notes.append(f"labels= replaced {preview(draws.indexes[dim], 3)}")
        draws = with_labels(draws.drop_vars([dim], errors="ignore"), dim, pd.Index(ids))
    return draws.rename({old: name for old, name in zip(dims, new, strict=True) if old != name})


def _report(draws: xr.DataArray, origin: str, request: ReadRequest) -> None:
    ids = {dim: preview(index, 2) for dim, index in draws.indexes.items()}
    units = " x ".join(
        f"{draws.sizes[dim]} {dim} ({ids.get(dim, 'no ids: taken by position')})"
        for dim in draws.dims[1:]
    )
    layout = "; ".join(dict.fromkeys(request.notes))
    _log.info("Read %d draws of %s from %s: %s.", len(draws), units, origin, layout)
    for doubt in dict.fromkeys(request.doubts):
        _log.warning("In %s, %s.", origin, doubt)
