"""Importance weights on the draws: finding them, checking them and averaging with them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

#: The coordinate along the draws of a DataArray that holds their weights.
WEIGHT = "weight"
#: Columns or coordinates that hold log weights. The first is the name that R's posterior uses.
LOG_WEIGHT_NAMES = (".log_weight", "log_weight")


def split_weights(source: Any, given: Any, pooled: list[str]) -> tuple[Any, np.ndarray | None]:
    """Return the draws without their weights, and the weights that they or the user gave.

    ``pooled`` names the dims of a DataArray that count its draws.
    """
    found = []
    if isinstance(source, pd.DataFrame):
        names = [
            name for name in source.columns if isinstance(name, str) and name in LOG_WEIGHT_NAMES
        ]
        found = [_from_logs(_floats(source[name])) for name in names]
        source = source.drop(columns=names) if names else source
    elif isinstance(source, xr.DataArray):
        for name in (WEIGHT, *LOG_WEIGHT_NAMES):
            if name in source.coords and set() < set(source[name].dims) <= set(pooled):
                values = _floats(_along_draws(source[name], source, pooled))
                found.append(values if name == WEIGHT else _from_logs(values))
        for dim in set(source.dims) - set(pooled):
            labels = source.indexes.get(dim)
            if labels is not None and labels.nlevels == 1 and labels.isin(LOG_WEIGHT_NAMES).any():
                raise ValueError(
                    f"Dim {dim!r} holds log weights among its units. Drop that label, and pass "
                    "weights=np.exp(log_weight - log_weight.max())."
                )
    if given is not None:
        found.append(_floats(_in_row_order(given, source, pooled)))
    return source, _agreed([_normalised(weights) for weights in found]) if found else None


def _floats(values: Any) -> np.ndarray:
    try:
        return np.ma.filled(np.ma.array(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise TypeError("weights must be numbers, one for each draw.") from None


def _from_logs(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs - logs[np.isfinite(logs)].max(initial=-1e300))


def _along_draws(weights: xr.DataArray, source: xr.DataArray, pooled: list[str]) -> np.ndarray:
    missing = {dim: source.sizes[dim] for dim in pooled if dim not in weights.dims}
    bare = xr.DataArray(weights.to_numpy(), dims=weights.dims)
    return bare.expand_dims(missing).transpose(*pooled).to_numpy().ravel()


def _in_row_order(given: Any, source: Any, pooled: list[str]) -> Any:
    """Match labelled weights to the rows by label, and pool their chains as the draws' are."""
    if isinstance(source, xr.DataArray):
        if isinstance(given, xr.DataArray) and set(given.dims) == set(pooled):
            shared = {
                d: source.indexes[d] for d in pooled if d in given.indexes and d in source.indexes
            }
            wanted = {d: index for d, index in shared.items() if not index.equals(given.indexes[d])}
            return _along_draws(given.reindex(wanted), source, pooled)
        if np.shape(given) == tuple(source.sizes[dim] for dim in pooled):
            return np.ravel(given)
    elif isinstance(source, pd.DataFrame | pd.Series) and isinstance(given, pd.Series):
        rows = source.index
        if rows.is_unique and given.index.is_unique and rows.isin(given.index).all():
            return given.loc[rows]
    return given


def _normalised(weights: np.ndarray) -> np.ndarray:
    if weights.ndim != 1:
        raise ValueError(f"weights has shape {weights.shape}, but needs one number for each draw.")
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        raise ValueError(
            f"The weight of draw {bad.argmax()} is {weights[bad.argmax()]}. Weights must be finite "
            "and not negative. For log weights, pass np.exp(log_weight - log_weight.max())."
        )
    if not weights.any():
        raise ValueError("Every weight is zero, which leaves 0 effective draws. Check the weights.")
    weights = weights / weights.max()
    return weights / weights.sum()


def _agreed(found: list[np.ndarray]) -> np.ndarray:
    first = found[0]
    if any(w.shape != first.shape or not np.allclose(w, first, 1e-5, 1e-12) for w in found[1:]):
        raise ValueError(
            "The draws carry weights of their own, and other weights were given too. Keep one "
            "set: drop the draws' weight column or coordinate, or leave out weights=."
        )
    return first


def effective_count(weights: np.ndarray | None, count: int) -> float:
    """Return how many equally weighted draws ``count`` weighted ones are worth, by Kish's rule."""
    return count if weights is None else float(weights.sum() ** 2 / weights.dot(weights))


def moments(rows: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and unbiased variance."""
    if weights is None:
        return rows.mean(axis=0), rows.var(axis=0, ddof=1)
    shares = weights / weights.sum()
    mean = shares @ rows
    return mean, shares @ (rows - mean) ** 2 / max(1 - shares.dot(shares), 1e-12)


def sorted_columns(rows: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Return each column's order statistics or, with weights, as many evenly spaced quantiles."""
    if weights is None:
        return np.sort(rows, axis=0)
    ordered, levels = np.empty_like(rows), (np.arange(len(rows)) + 0.5) / len(rows)
    for j, column in enumerate(rows.T):
        order = np.argsort(column)
        middles = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        ordered[:, j] = np.interp(levels, middles, column[order])
    return ordered


def even_rows(weights: np.ndarray, count: int, offset: float = 0.5) -> np.ndarray:
    """Return ``count`` row numbers in order, each as often as its weight asks, to within one."""
    edges = np.cumsum(weights)
    return np.searchsorted(edges[:-1], (np.arange(count) + offset) * edges[-1] / count, "right")
