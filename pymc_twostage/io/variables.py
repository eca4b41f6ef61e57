"""Tell apart the variables in a list of names, such as ``zeta[10]``, ``z.3.2`` and the weights."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.io.names import (
    is_counter,
    is_log_weight,
    is_sampler_statistic,
    is_weight,
    natural_order,
    words,
)
from pymc_twostage.io.request import ReadRequest, one_of
from pymc_twostage.stage_one.draws.labels import preview

#: The coordinate that carries weights while reading. Logs keep one scale across the chains.
LOG_WEIGHT = ".log_weight"
_BRACKETS = re.compile(r"([^\[\]]+?)\s*\[(.+)\]")
_DOTS = re.compile(r"([A-Za-z].*?)((?:\.[0-9]+)+)\.?")


def split_name(name: Hashable) -> tuple[str, tuple[str, ...]]:
    """Return a variable's name and the element's indices: none for a scalar."""
    if match := _BRACKETS.fullmatch(str(name)):
        return match[1], tuple(index.strip(" '\"") for index in match[2].split(","))
    if match := _DOTS.fullmatch(str(name)):
        return match[1], tuple(match[2][1:].split("."))
    return str(name), ()


def has_indices(names: Sequence[Hashable]) -> bool:
    """Say whether some names are elements of a variable, and not decimals as ``depth_0.5`` is."""
    dotted, present = defaultdict(set), set(names)
    for name in map(str, names):
        if _BRACKETS.fullmatch(name):
            return True
        if match := _DOTS.fullmatch(name):
            dotted[match[1]].add(match[2])
    decimals = any(
        base[-1].isdigit() and (base in present or not is_counter({t.split(".")[1] for t in tails}))
        for base, tails in dotted.items()
    )
    return any(len(dotted[base]) > 1 and not (decimals and base[-1].isdigit()) for base in dotted)


def elements_of(names: Sequence[Hashable], var_name: str) -> list[Any]:
    """Return the names of a variable's elements. Letter case counts only if it must.

    Failing ``zeta[1]`` and ``zeta.1``, they may be spelled as ``zeta_1`` or ``Predictor:1`` is.
    """
    bases = {name: split_name(name)[0] for name in names}
    alike = {base for base in bases.values() if base.casefold() == var_name.casefold()}
    wanted = alike.pop() if len(alike) == 1 else var_name
    found = [n for n in names if bases[n] == wanted] or [n for n in names if str(n) == var_name]
    numbered = re.compile(rf"{re.escape(var_name)}([\W_]+|(?<=[^\W\d]))[0-9]+\)?")
    loose = [] if found else [name for name in names if numbered.fullmatch(str(name))]
    loose.sort(key=natural_order)
    return found or (loose if is_counter(loose, r".*\D0*") and loose[1:] else [])


def find_variable(names: Sequence[Hashable], request: ReadRequest) -> list[Any]:
    """Return the names of the elements of the variable asked for, or of the only one."""
    own = [name for name in names if not (is_sampler_statistic(name) or is_log_weight(name))]
    found, wanted = [*dict.fromkeys(split_name(name)[0] for name in own)], request.var_name
    if wanted is None and len(found) > 1:
        found = [base for base in found if not is_weight(base)]
    if wanted is None and len(found) != 1:
        raise one_of("there are several variables", "var_name", found)
    if not (elements := elements_of(names, found[0] if wanted is None else wanted)):
        raise one_of(f"there is no {wanted!r}", "var_name", found)
    chosen = set(elements)
    request.leave_out([split_name(name)[0] for name in names if name not in chosen])
    return elements


def shape_variable(values: np.ndarray, names: Sequence[Hashable]) -> xr.DataArray:
    """Arrange the columns of one variable by their indices.

    A bare index is a position in someone else's program, not an id. It is labelled
    ``"zeta[1]"``, which cannot be taken for the 1 of a model that counts from 0.
    """
    base, indices = split_name(names[0])[0], [split_name(name)[1] for name in names]
    if not any(indices):
        name = None if names[1:] else base
        return xr.DataArray(values, {"unit": [*map(str, names)]}, ("draw", "unit"), name)
    rank = len(indices[0])
    if len(set(indices)) < len(indices) or any(len(index) != rank for index in indices):
        raise ValueError(
            f"the elements of {base!r} are doubled or differ in rank: {preview(names)}. "
            "Keep each element once."
        )
    bare = all(re.fullmatch("0|[1-9][0-9]*", part) for index in indices for part in index)
    axes = np.array([[*map(int, index)] if bare else index for index in indices], dtype=object).T
    codes, levels = zip(*(pd.factorize(axis, sort=bare) for axis in axes), strict=True)
    if prod(shape := tuple(map(len, levels))) != len(indices):
        raise ValueError(
            f"{base!r} has {len(indices)} of the elements of a {shape} array. Save all of it, or "
            "list the columns to read in unit=[...]."
        )
    coords = {}
    for k, level in enumerate(levels):
        start, end = (f"{base}[{',' * k}", f"{',' * (rank - k - 1)}]") if bare else ("", "")
        coords[f"{base}_dim_{k}"] = [f"{start}{i}{end}" for i in level]
    values = values[:, np.lexsort(codes[::-1])].reshape(-1, *shape)
    draws = xr.DataArray(values, dims=("draw", *coords), coords=coords, name=base)
    # brms writes r_county[05001,Intercept]: one term is not a dimension of the units.
    single = [dim for dim in list(coords)[1:] if not bare and draws.sizes[dim] == 1]
    return draws.squeeze(single, drop=True)


def with_labels(draws: xr.DataArray, dim: Any, index: pd.Index) -> xr.DataArray:
    """Label one dimension, with tuples if the index has several levels."""
    if isinstance(index, pd.MultiIndex):
        return draws.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    return draws.assign_coords({dim: index.to_numpy()})


def could_be_weights(name: Hashable, request: ReadRequest) -> bool:
    """Say whether a name, or the caller, proposes these values as weights."""
    if request.weights is not None:
        return bool(request.weights) and name == request.weights
    taken = name == request.var_name or name in request.unit
    return (is_log_weight(name) or is_weight(name)) and not taken


def find_weights(
    names: Iterable[Any], per_draw: Callable[[Any], Any], request: ReadRequest, among: str = ""
) -> dict[Any, np.ndarray]:
    """Return the logs of any weights among some names.

    ``per_draw`` gives a name's value in each draw, or None if it has no single one. A plain
    "weight" that is not normalised may be one of the "units" or "variables" it stands ``among``.
    """
    found = {}
    for name in [name for name in names if could_be_weights(name, request)]:
        values = np.ravel(np.asarray(given := per_draw(name), dtype=float))
        logs = is_log_weight(name)
        if not logs and not request.weights:
            if given is None or (values < 0).any() or (values == values[0]).all():
                continue
            normalised = np.isclose(values.sum(), [1, len(values)], rtol=1e-3).any()
            if among and words(name) in ("weight", "wt") and not normalised:
                if among == "units":
                    raise one_of(f"{name!r} may be weights or a unit", "weights", [name, False])
                request.doubts.append(
                    f"{name!r} is taken for a variable. If it weights the draws, pass "
                    f"weights={name!r}, and if not, weights=False"
                )
                continue
        if not ((values < np.inf) & (logs | (values >= 0))).all():
            problem = f"{name!r} does not give each draw one weight that is finite and not negative"
            raise one_of(problem, "weights", [False], "Correct it")
        with np.errstate(divide="ignore"):
            found[name] = values if logs else np.log(values)
    shares = [np.exp(logs - logs.max()) for logs in found.values()]
    if any(not np.allclose(other, shares[0], atol=1e-4) for other in shares[1:]):
        raise one_of("there are several sets of weights", "weights", [*found])
    if found:
        request.notes.append(f"weighted by {preview([*found])}")
    return found


def weighted(draws: xr.DataArray, found: dict[Any, np.ndarray]) -> xr.DataArray:
    """Attach the weights that ``find_weights`` returned, if any."""
    for name, logs in found.items():
        if len(logs) != len(draws):
            raise ValueError(f"{name!r} has {len(logs)} weights for {len(draws)} draws.")
        return draws.assign_coords({LOG_WEIGHT: ("draw", logs)})
    return draws
