"""Join several files or tables: as chains, as imputations, or as slices such as years."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io import names
from pymc_twostage.io.arrays import agree
from pymc_twostage.io.request import FILE, Reading, ReadRequest, UnclearError, blaming, choose
from pymc_twostage.io.tables.by_row import constants
from pymc_twostage.io.tables.evidence import crossing
from pymc_twostage.io.tables.table import Column, Table, are_distinct
from pymc_twostage.io.variables import LOG_WEIGHT
from pymc_twostage.stage_one.draws.labels import label_key, match_labels, preview

_IMPUTATION = "imputation"
#: In a file's name: what numbers a chain, and then a date, a code or a word.
_OF_CHAIN = re.compile(
    r"seed[\W_]*\d+|chain[\W_]*[a-z]+|(?<![a-z])(first|second|third|one|two|three|four(th)?)", re.I
)
_TELLING = re.compile(
    r"(?<!\d)(?:(?:19|20)\d\d(?:[-_.]?[01]\d(?:[-_.]?[0-3]\d)?)?|\d{5,11})(?!\d)|[^\W\d_]{2,}"
)


def read_parts(
    parts: Sequence[tuple[str, Any]],
    read: Callable[[Any, ReadRequest], xr.DataArray],
    request: ReadRequest,
) -> xr.DataArray:
    """Read objects that hold one set of draws between them. Each has its file's name, or none."""
    if not parts:
        raise ValueError("the list is empty. Pass a file, table or array for each chain.")
    parts = [(name, Table.of(p) if isinstance(p, pd.DataFrame) else p) for name, p in parts]
    tables = [part for _, part in parts if isinstance(part, Table) and not part.sampled]
    telling = {tuple(_TELLING.findall(_OF_CHAIN.sub("", name))) for name, _ in parts}
    by_name = "the word, code or year in their names" * (len(telling) > 1)
    if len(tables) == len(parts) > 1 and len({(*t.names, len(t)) for t in tables}) == 1:
        if not request.draw and (sign := _sign_of_imputation(tables, request)) is not None:
            imputations = Reading({"draw": (_IMPUTATION,)}, "a draw in each table")
            chains = Reading({"draw": (FILE,)}, "a chain in each table", sign)
            keys = _places_and_times(pd.DataFrame([constants(t.columns) for t in tables]))
            if sign and (keys or by_name):
                problem = f"no table has draws, and they differ in {preview(keys) or by_name}"
                raise UnclearError(problem, [imputations])
            request = choose([imputations, chains], request)
        if request.draw == (_IMPUTATION,) and tables[0].find(_IMPUTATION) is None:
            request.notes.append(f"a draw in each of {len(parts)} tables")
            return read(_stacked(tables, request), request)
    draw, unit = (tuple(k for k in keys if k != FILE) for keys in (request.draw, request.unit))
    pieces, inner = [], replace(request, draw=draw, unit=unit) if parts[1:] else request
    for name, part in parts:
        with blaming(name):
            pieces.append(read(part, inner))
    return _join(pieces, [name for name, _ in parts], by_name, request) if parts[1:] else pieces[0]


def _sign_of_imputation(tables: Sequence[Table], request: ReadRequest) -> str | None:
    """Say what shows that each table is one draw: "" if nothing shows, and None if none is."""
    first, second = tables[:2]
    wide = any(2 * len(run) > len(first.names) for run in names.runs(first.names).values())
    wide = wide or bool(names.runs(first.names, of_draws=True)) or first.indexed
    if not len(first) or (wide and first.find(request.var_name) is None):
        return None
    numbered = [c for c in crossing(first.columns) if not names.id_rank(c.name)]
    if numbered or any(c.varies for c in first.counters):
        return None  # each table numbers draws of its own
    ids = first.changing_ids + first.row_ids
    shared = [c for c in ids if set(c.labels) == set(second.require([c.name])[0].labels)]
    # Ids that each repeat equally often may be those of a long table.
    clustered = any(np.ptp(np.bincount(c.codes + 1)[1:]) for c in shared)
    if clustered or (shared and are_distinct([c.codes for c in ids])):
        return f"each table has the same {shared[0].name!r}"
    drawn = [c for c in first.columns if c.kind == "fraction" and c.varies]
    values = first.numbers(drawn)
    if (same := values == second.numbers(second.require([c.name for c in drawn]))).any():
        repeated = len(np.unique(values[same])) * (not same.all())  # zeros agree by chance
        if repeated > 2 and len(first) / 2 < same.sum(axis=0).max() < 2 * repeated:
            return "the tables share their observed values"
        if repeated > 1 and same.mean() > 0.2:
            return ""
    many = request.var_name is not None and len(tables) > 8 and len(first.names) < 30
    return "" if many or shared else None


def _stacked(tables: Sequence[Table], request: ReadRequest) -> Table:
    """Return the tables as one long table, keyed by their ids or else by their rows."""
    first = tables[0]
    cells = {
        name: np.concatenate([np.asarray(table.columns[j].cells) for table in tables])
        for j, name in enumerate(first.names)
    }
    ids = [c.codes for c in first.changing_ids if c.name not in ("age", "sex")]
    if not request.unit and not (ids and are_distinct(ids)):
        rows = [f"{request.var_name or 'row'}[{i + 1}]" for i in range(len(first))]
        cells["unit"] = cells.pop(names.ROW_NAMES, np.array(rows * len(tables), dtype=object))
    cells[_IMPUTATION] = np.repeat(np.arange(len(tables)) + 1, len(first))
    columns = [Column(name, column, bool(first.separator)) for name, column in cells.items()]
    return replace(first, columns=columns, lines=np.concatenate([t.lines for t in tables]))


def _join(
    pieces: list[xr.DataArray], files: list[str], by_name: str, request: ReadRequest
) -> xr.DataArray:
    """Pool the pieces as chains, unless they show that they are of different years or the like."""
    facts = pd.DataFrame([_facts(piece) for piece in pieces])
    if FILE not in request.draw and (dim := _divided_along(pieces)) and dim not in facts:
        return _concatenated(pieces, dim, "file", request)
    keys = [key for key in facts if facts[key].nunique(dropna=False) > 1]
    pieces = [piece.drop_vars(set(keys) - set(piece.dims), errors="ignore") for piece in pieces]
    keys = [key for key in keys if not (names.is_draw(key) or names.is_run(key))]
    named = _places_and_times(facts) + [key for key in keys if key in pieces[0].dims]
    if FILE in request.draw or not (named or FILE in request.unit):
        sign = preview(keys) or by_name
        pieces = _aligned(pieces, "chain")
        values = [piece.values for piece in pieces]
        if FILE not in request.draw and sign and not agree(values):
            pooled = Reading({"draw": (FILE,)}, "chains of one fit")
            beside = Reading({"unit": (FILE,)}, "units side by side")
            raise UnclearError(f"the files differ in {sign}", [pooled, beside])
        if FILE not in request.draw and (sign or (len(values[0]) > 9 and not agree(values, 0.3))):
            doubt = f"files differ in {sign}, but their draws agree" if sign else "chains disagree"
            request.doubts.append(
                f"the {doubt}. If they are not one fit, pass unit='file' to set them side by side"
            )
        return _pool(pieces, request)
    if not keys:
        stems = [name.partition(".")[0] for name in files]
        labels = stems if len(set(stems)) == len(stems) else range(len(stems))
        return _side_by_side(pieces, FILE, labels, request)
    dim = max(named or keys, key=lambda key: facts[key].nunique())
    if facts[dim].isna().any() or len(facts[keys].drop_duplicates()) > facts[dim].nunique():
        raise ValueError(f"the files differ in {preview(keys)}. Join them in one table first.")
    pieces = [piece.squeeze(dim, drop=True) if dim in piece.dims else piece for piece in pieces]
    return _side_by_side(pieces, dim, facts[dim], request)


def _places_and_times(facts: pd.DataFrame) -> list[Any]:
    """Return the facts, such as a year, that set pieces apart. A run's time in seconds does not."""
    keys = [key for key in facts if names.is_place_or_time(names.words(key).split(" ")[0])]
    keys = [key for key in keys if facts[key].nunique(dropna=False) > 1]
    return [key for key in keys if not any(isinstance(x, float) and x % 1 for x in facts[key])]


def _divided_along(pieces: list[xr.DataArray]) -> Hashable:
    """Return any dimension along which each piece has units of its own, as one state's file has."""
    first = pieces[0]
    if any(p.dims != first.dims or {*p.indexes} != {*first.indexes} for p in pieces):
        return None
    dims = [
        d for d, ids in first.indexes.items() if not all(ids.equals(p.indexes[d]) for p in pieces)
    ]
    ids = [label_key(label) for dim in dims for piece in pieces for label in piece.indexes[dim]]
    titled = dims == ["unit"] and len(ids) == len(pieces)  # a lone column may name its chain
    return dims[0] if len(dims) == 1 and len(set(ids)) == len(ids) and not titled else None


def _facts(piece: xr.DataArray) -> dict[Hashable, Any]:
    """Return what holds for all of a piece, such as its year."""
    single = [d for d in piece.dims[1:] if piece.ndim > 2 and piece.sizes[d] == 1]
    return piece.attrs["facts"] | {d: piece.indexes[d][0] for d in single if d in piece.indexes}


def _side_by_side(
    pieces: list[xr.DataArray], dim: Hashable, labels: Iterable[Any], request: ReadRequest
) -> xr.DataArray:
    """Give the units one more dimension. Pieces with the same label are its chains."""
    slices = defaultdict(list)
    for label, piece in zip(labels, pieces, strict=True):
        slices[label].append(piece)
    pieces = _aligned([_pool(_aligned(part, "chain"), request) for part in slices.values()], dim)
    draws = _concatenated(pieces, pd.Index([*slices], name=dim), dim, request)
    return draws.transpose(*pieces[0].dims, dim)


def _concatenated(
    pieces: list[xr.DataArray], along: Any, what: Hashable, request: ReadRequest
) -> xr.DataArray:
    """Join pieces that hold different units, draw by draw."""
    weights = [piece.coords.get(LOG_WEIGHT, np.zeros(len(piece))) for piece in pieces]
    if not all(np.array_equal(other, weights[0]) for other in weights):
        raise ValueError(f"each {what!r} needs the same number of draws, with the same weights.")
    request.notes.append(f"draw s of each {what!r} is taken to belong with draw s of the others")
    counts = Counter(key for piece in pieces for key in piece.coords)
    partial = [key for key in counts if counts[key] < len(pieces)]
    request.leave_out(partial)
    pieces = [piece.drop_vars(partial, errors="ignore") for piece in pieces]
    return xr.concat(pieces, along, coords="different", compat="equals", join="override")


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
        pairs = dict(zip(piece.dims, first.dims, strict=True))
        for dim, ours in pairs.items():
            if dim in piece.indexes and not piece.indexes[dim].equals(first.indexes[ours]):
                order = match_labels(piece.indexes[dim], first.indexes[ours], what=f"{what} {k}")
                piece = piece.isel({dim: order})
        aligned.append(piece.rename({dim: ours for dim, ours in pairs.items() if dim != ours}))
    return aligned


def _pool(chains: Sequence[xr.DataArray], request: ReadRequest) -> xr.DataArray:
    """Join aligned chains one after another."""
    for k, chain in enumerate(chains):
        copies = (np.array_equal(chain.values, earlier.values) for earlier in chains[:k])
        if any(copies) and (chain.values != chain.values[:1]).any():
            raise ValueError(f"chain {k + 1} is a copy of an earlier one. Pass each chain once.")
    first = chains[0].drop_vars(LOG_WEIGHT, errors="ignore")
    draws = xr.DataArray(np.concatenate(chains), first.coords, first.dims, first.name, first.attrs)
    if weights := [chain[LOG_WEIGHT].values for chain in chains if LOG_WEIGHT in chain.coords]:
        if len(weights) < len(chains):
            raise ValueError("only some of the chains have weights. Give every chain its weights.")
        draws.coords[LOG_WEIGHT] = ("draw", np.concatenate(weights))
    request.notes.extend([f"{len(chains)} chains"] * (len(chains) > 1))
    return draws
