"""Join several files or tables: as chains, as imputations, or as slices such as years."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.objects.imputations import IMPUTATION, sign_of_imputation, stacked
from pymc_twostage.io.request import (
    Reading,
    ReadRequest,
    UnclearError,
    blaming,
    choose,
    noted,
    spell_arguments,
)
from pymc_twostage.io.tables.table import Table
from pymc_twostage.io.weights import LOG_WEIGHT_COORD
from pymc_twostage.stage_one.draws.labels import match_labels, preview

_log = logging.getLogger("pymc.twostage")

#: What ``draw`` and ``unit`` call the items of a list.
FILE = "file"
_YEAR = re.compile(r"(?<!\d)(?<!seed)(?<!seed.)(?:19|20)\d\d(?!\d)")


def read_parts(
    parts: Sequence[tuple[str, Any]],
    read: Callable[[Any, ReadRequest], xr.DataArray],
    request: ReadRequest,
) -> xr.DataArray:
    """Read objects that hold one set of draws between them. Each has its file's name, or none."""
    if not parts:
        raise ValueError("the list is empty. Pass a file, table or array for each chain.")
    parts = [(n, Table.from_frame(p) if isinstance(p, pd.DataFrame) else p) for n, p in parts]
    tables = [part for _, part in parts if isinstance(part, Table) and not part.sampled]
    alike = len(tables) == len(parts) > 1 and len({(*t.names, len(t)) for t in tables}) == 1

    def as_told(told: ReadRequest) -> xr.DataArray:
        if alike and told.draw == (IMPUTATION,) and tables[0].find(IMPUTATION) is None:
            draws = read(stacked(tables, told), told)
            return noted(draws, f"a draw in each of {len(parts)} tables")
        inner = told
        if len(parts) > 1:
            draw, unit = (tuple(k for k in keys if k != FILE) for keys in (told.draw, told.unit))
            inner = replace(told, draw=draw, unit=unit)
        pieces = []
        for name, part in parts:
            with blaming(name):
                pieces.append(read(part, inner))
        return _join(pieces, [name for name, _ in parts], told)

    if not alike or request.draw or (sign := sign_of_imputation(tables, request)) is None:
        return as_told(request)
    imputations = Reading({"draw": (IMPUTATION,)}, "a draw in each table")
    chains = Reading({"draw": (FILE,)}, "a chain in each table", sign)
    return choose([imputations, chains], as_told, request)


def _join(pieces: list[xr.DataArray], files: list[str], request: ReadRequest) -> xr.DataArray:
    """Pool the pieces as chains, unless they say that they are of different years or the like."""
    if len(pieces) == 1:
        return pieces[0]
    facts = pd.DataFrame([_constants(piece) for piece in pieces])
    keys = [k for k in facts if facts[k].nunique(dropna=False) > 1]
    chains = [key for key in keys if names.is_draw(key) or names.is_run(key)]
    pieces = [p.drop_vars(set(keys) - set(p.dims), errors="ignore") for p in pieces]
    keys = [key for key in keys if key not in chains]
    dated = len({tuple(_YEAR.findall(name)) for name in files}) > 1
    if FILE in request.draw:
        return _pool(pieces)
    if not (keys or dated or FILE in request.unit):
        _warn_if_apart(pieces)
        return _pool(pieces)
    named = [
        k
        for k in keys
        if k in pieces[0].dims or names.is_place_or_time(names.words(k).split(" ")[0])
    ]
    if not named and FILE not in request.unit:
        offers = [{"draw": (*request.draw, FILE)}, {"unit": (*request.unit, FILE)}]
        raise UnclearError(
            f"the files differ in {preview(keys) or 'the year in their names'}, so they may not "
            f"be chains of one fit. Pass {spell_arguments(offers[0])} to pool them as chains, or "
            f"{spell_arguments(offers[1])} to set them side by side.",
            offers,
        )
    if not keys:
        stems = [name.partition(".")[0] for name in files]
        return _side_by_side(
            pieces, FILE, stems if len(set(stems)) == len(stems) else range(len(stems))
        )
    dim = max(named or keys, key=lambda key: facts[key].nunique())
    if facts[dim].isna().any() or len(facts[keys].drop_duplicates()) > facts[dim].nunique():
        raise ValueError(f"the files differ in {preview(keys)}. Join them in one table first.")
    return _side_by_side(
        [p.squeeze(dim, drop=True) if dim in p.dims else p for p in pieces], dim, facts[dim]
    )


def _side_by_side(pieces: list[xr.DataArray], dim: Hashable, labels: Iterable[Any]) -> xr.DataArray:
    """Give the units one more dimension. Pieces with the same label are its chains."""
    slices = defaultdict(list)
    for label, piece in zip(labels, pieces, strict=True):
        slices[label].append(piece)
    first, *rest = _aligned([_pool(chains) for chains in slices.values()], dim)
    weights = [piece.coords.get(LOG_WEIGHT_COORD, np.zeros(len(piece))) for piece in (first, *rest)]
    if not all(np.array_equal(other, weights[0]) for other in weights):
        raise ValueError(f"each {dim!r} needs the same number of draws, with the same weights.")
    index = pd.Index([*slices], name=dim)
    draws = xr.concat([first, *rest], index, coords="different", compat="equals", join="override")
    note = f"draw s of each {dim!r} is taken to belong with draw s of the others"
    return noted(draws.transpose(*first.dims, dim), note)


def _constants(piece: xr.DataArray) -> dict[Hashable, Any]:
    single = [
        d for d in piece.dims[1:] if piece.ndim > 2 and d in piece.indexes and piece.sizes[d] == 1
    ]
    return piece.attrs.get("constants", {}) | {dim: piece.indexes[dim][0] for dim in single}


def _aligned(pieces: Sequence[xr.DataArray], what: Hashable) -> list[xr.DataArray]:
    """Put the units of each piece in the order of the first."""
    first, aligned = pieces[0], []
    for k, piece in enumerate(pieces, 1):
        if set(piece.dims) == set(first.dims):
            piece = piece.transpose(*first.dims)
        if piece.shape[1:] != first.shape[1:] or len(piece.indexes) != len(first.indexes):
            raise ValueError(
                f"{what} {k} has units {dict(piece[0].sizes)} and {what} 1 {dict(first[0].sizes)}, "
                "or only one has labels. Each needs the same units."
            )
        for dim, ours in zip(piece.dims[1:], first.dims[1:], strict=True):
            if dim in piece.indexes and not piece.indexes[dim].equals(first.indexes[ours]):
                order = match_labels(piece.indexes[dim], first.indexes[ours], what=f"{what} {k}")
                piece = piece.isel({dim: order})
        aligned.append(
            piece.rename({a: b for a, b in zip(piece.dims, first.dims, strict=True) if a != b})
        )
    return aligned


def _pool(chains: Sequence[xr.DataArray]) -> xr.DataArray:
    """Join chains one after another."""
    first, chains = chains[0], _aligned(chains, "chain")
    for k, chain in enumerate(chains):
        copies = (np.array_equal(chain.values, earlier.values) for earlier in chains[:k])
        if any(copies) and (chain.values != chain.values[:1]).any():
            raise ValueError(f"chain {k + 1} is a copy of an earlier one. Pass each chain once.")
    coords = first.drop_vars(LOG_WEIGHT_COORD, errors="ignore").coords
    draws = xr.DataArray(np.concatenate(chains), coords, first.dims, first.name, first.attrs)
    if weights := [
        chain[LOG_WEIGHT_COORD].values for chain in chains if LOG_WEIGHT_COORD in chain.coords
    ]:
        if len(weights) < len(chains):
            raise ValueError("only some of the chains have weights. Give every chain its weights.")
        draws.coords[LOG_WEIGHT_COORD] = ("draw", np.concatenate(weights))
    return noted(draws, f"{len(chains)} chains") if len(chains) > 1 else draws


def _warn_if_apart(chains: Sequence[xr.DataArray]) -> None:
    flat = [chain.values.reshape(len(chain), -1)[:, :500] for chain in _aligned(chains, "chain")]
    between = np.var([rows.mean(axis=0) for rows in flat], axis=0, ddof=1)
    within = np.mean([rows.var(axis=0) for rows in flat], axis=0)
    if min(map(len, flat)) >= 10 and np.mean(between > 0.5 * within) > 0.5:
        _log.warning(
            "The %d chains disagree about most units. If they are not chains of one fit, but of "
            "different years or exposures, pass unit='file' to set them side by side.",
            len(chains),
        )
