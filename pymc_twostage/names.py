"""The names of variables and of their units, as the user gives and sees them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_twostage.stage_one.partial_posterior import PartialPosterior


def choose_names(
    var_names: str | Sequence[str] | None, known: Sequence[str], default: Sequence[str]
) -> list[str]:
    """Read ``var_names`` as ArviZ does: names to keep, or names after ``~`` to drop."""
    given = [] if var_names is None else var_names
    listed = given if isinstance(given, list | tuple | set | pd.Index) else [given]
    names = list(dict.fromkeys(str(getattr(name, "name", name)) for name in listed))
    if missing := [name for name in names if name.removeprefix("~") not in known]:
        raise KeyError(f"var_names has {missing}, but the posterior holds only {list(known)}.")
    kept = [name for name in names if name in known] or default
    return [name for name in kept if f"~{name}" not in names]


def element_names(draws: xr.DataArray) -> list[str]:
    """Name each flat element of a posterior variable as ArviZ does."""
    if draws.ndim == 2:
        return [str(draws.name)]
    places = pd.MultiIndex.from_product([draws[dim].to_numpy() for dim in draws.dims[2:]])
    return [f"{draws.name}[{', '.join(map(str, place))}]" for place in places]


def with_model_labels(partial: PartialPosterior, model: pm.Model, name: str) -> PartialPosterior:
    """Return a variable's fit, with the dims and coords that the model gives it."""
    dims, labels = list(partial.draws.dims), list(partial.draws.labels)
    for axis, dim in enumerate(model.named_vars_to_dims.get(name) or ()):
        dims[axis] = dim or dims[axis]
        if (coords := model.coords.get(dim)) is not None:
            labels[axis] = pd.Index(coords, tupleize_cols=False)
    named = tuple(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims))
    return replace(partial, draws=replace(partial.draws, dims=named, labels=tuple(labels)))


def unit_axes(partial: PartialPosterior) -> list[pd.Index]:
    """Return the labels along each axis of a draw, or the positions where there are none."""
    draws = partial.draws
    axes = zip(draws.shape, draws.labels, draws.dims, strict=True)
    return [
        (pd.RangeIndex(size) if labels is None else labels.to_flat_index()).rename(dim)
        for size, labels, dim in axes
    ]


def unit_index(partial: PartialPosterior) -> pd.Index:
    """Return the label of each flat element of a draw."""
    axes = unit_axes(partial) or [pd.RangeIndex(1)]
    return pd.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]


def unit_name(index: pd.Index, position: int) -> str:
    """Return one label as text."""
    label = index[position]
    return " / ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def is_numbered(index: pd.Index) -> bool:
    """Say whether an index could be row numbers that are left over, and not labels."""
    return index.name is None and pd.api.types.is_integer_dtype(index)


def check_unambiguous(index: pd.Index, positions: np.ndarray, what: str) -> None:
    """Refuse to reorder values by an index that could be row numbers."""
    if is_numbered(index) and not np.array_equal(positions, np.arange(len(index))):
        raise ValueError(
            f"The index of {what} could be labels in another order, or leftover row numbers. "
            "Name the index to match by label, or pass .to_numpy() to keep the order."
        )
