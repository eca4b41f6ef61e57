"""The arguments that the plots share, read as ArviZ reads them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_twostage.names import unit_axes
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

Size = tuple[float, float]
_COLUMNS = 3


def interval_levels(ci_prob: float | None) -> tuple[list[float], str]:
    """Return the quantile levels of an equal-tailed interval, and its name."""
    prob = az.rcParams["stats.ci_prob"] if ci_prob is None else ci_prob
    if not isinstance(prob, float | np.floating) or not 0 < prob < 1:
        raise ValueError(f"ci_prob must be between 0 and 1, such as 0.95; got {prob!r}.")
    return [(1 - float(prob)) / 2, (1 + float(prob)) / 2], f"{100 * float(prob):g}% interval"


def choose_variable(names: Sequence[str], var_name: Any) -> str:
    """Return the stage-one variable asked for, or the only one."""
    name = getattr(var_name, "name", var_name)
    if name is None and len(names) == 1:
        return names[0]
    if name not in names:
        raise ValueError(
            f"var_name must name one of the stage-one variables, {list(names)}; got {name!r}."
        )
    return name


def choose_elements(partial: PartialPosterior, coords: Mapping[str, Any] | None) -> np.ndarray:
    """Return the flat elements that ``coords`` selects."""
    axes = unit_axes(partial)
    dims = [axis.name or f"dim_{i}" for i, axis in enumerate(axes)]
    labels = {dim: axis.rename(dim) for dim, axis in zip(dims, axes, strict=True)}
    elements = xr.DataArray(np.arange(len(partial.site)).reshape(partial.draws.shape), labels, dims)
    if unknown := [dim for dim in coords or {} if dim not in dims]:
        raise KeyError(f"coords names {unknown}, but the dims of the draws are {dims}.")
    if not len(chosen := elements.sel(coords or {}).to_numpy().ravel()):
        raise ValueError(f"coords={coords} selects no unit.")
    return chosen


def choose_kinds(
    kind: str | None, known: Sequence[str], default: Sequence[str], ax: Any
) -> list[str]:
    """Return the panels to draw: the one asked for, or as many of the default as ``ax`` holds."""
    if kind is None:
        return list(default if ax is None else default[: max(np.size(ax), 1)])
    if kind not in known:
        raise ValueError(f"kind must be one of {tuple(known)}; got {kind!r}.")
    return [kind]


def get_axes(count: int, ax: Any, figsize: Size | None, panel: Size) -> np.ndarray:
    """Return a flat array of axes: the user's own, or those of a new figure."""
    if ax is not None:
        axes = np.ravel(np.array(ax, dtype=object))
        if not all(isinstance(one, Axes) for one in axes):
            raise TypeError(f"ax must be matplotlib axes; got {type(ax).__name__}.")
        if len(axes) < count:
            raise ValueError(f"This plot has {count} panels, but ax holds {len(axes)}.")
        return axes[:count]
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = math.ceil(count / columns)
    size = figsize or (panel[0] * columns, panel[1] * rows)
    axes = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def returned(axes: np.ndarray) -> Axes | np.ndarray:
    """Return one panel's axes alone, and several as an array."""
    return axes[0] if len(axes) == 1 else axes


def legend_above(ax: Axes, columns: int = 3) -> None:
    """Put the legend over a panel, where it hides nothing."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.1,
        columnspacing=1.0,
        handlelength=1.5,
    )
