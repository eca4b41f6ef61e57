"""Match the units of the draws to the dims and coords of a model."""

from collections.abc import Sequence

import numpy as np
import pymc as pm

from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.labels import match_labels

_TRANSPOSE = "Draws go in rows and units in columns, so transpose them: draws.T."


def place(
    draws: Draws, dims: Sequence[str | None] | None, model: pm.Model
) -> tuple[list[int], list[np.ndarray]]:
    """Return which axis of the draws each dim is, and which of its positions the model takes."""
    if dims is None:
        dims = [_implied_dim(draws, axis, model) for axis in range(len(draws.shape))]
    if len(dims) != len(draws.shape):
        raise ValueError(
            f"dims={tuple(dims)} names {len(dims)} axes, but draws of shape {draws.values.shape} "
            f"have {len(draws.shape)} after the first, which counts the draws. Name each unit "
            "axis, and pool any chains into the first."
        )
    named = [draws.dims.index(d) if d is not None and d in draws.dims else None for d in dims]
    unnamed = (axis for axis in range(len(dims)) if axis not in named)
    axes = [next(unnamed) if axis is None else axis for axis in named]
    return axes, [_positions(draws, a, dim, model) for a, dim in zip(axes, dims, strict=True)]


def _implied_dim(draws: Draws, axis: int, model: pm.Model) -> str | None:
    """Return the model's dim that a labelled axis plainly is, when ``dims`` does not say."""
    labels = draws.labels[axis]
    if labels is None:
        return None
    if model.coords.get(draws.dims[axis]) is not None:
        return draws.dims[axis]
    alike = {
        dim: list(coords) == list(labels)
        for dim, coords in model.coords.items()
        if coords is not None and len(coords) == len(labels) and set(coords) == set(labels)
    }
    if alike and not any(alike.values()):
        dim = next(iter(alike))
        raise ValueError(
            f"The draws have the labels of dim {dim!r} in another order. Pass dims={dim!r} to "
            "match them."
        )
    return None


def _positions(draws: Draws, axis: int, dim: str | None, model: pm.Model) -> np.ndarray:
    size, labels = draws.shape[axis], draws.labels[axis]
    if dim not in model.dim_lengths:
        return np.arange(size)
    coords = model.coords.get(dim)
    wanted = len(coords) if coords is not None else int(model.dim_lengths[dim].eval())
    transposed = len(draws.values) == wanted and len(draws.shape) == 1
    if labels is not None and coords is not None:
        try:
            return match_labels(labels, coords, what="the draws")
        except ValueError as error:
            hint = f" There are as many rows as the model has units. {_TRANSPOSE}" * transposed
            raise ValueError(f"Cannot match the draws to dim {dim!r}. {error}{hint}") from None
    if size != wanted:
        remedy = (
            _TRANSPOSE
            if transposed
            else (
                "Give one column for each unit, or label both the draws and the dim so that the "
                "model can pick its units."
            )
        )
        raise ValueError(
            f"The draws have shape {draws.values.shape}, but dim {dim!r} has {wanted} units. "
            f"{remedy}"
        )
    return np.arange(size)
