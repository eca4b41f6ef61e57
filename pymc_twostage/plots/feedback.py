"""``plot_feedback``: the exposures before and after the outcome has had its say."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from pymc_twostage import _compat
from pymc_twostage.diagnostics.feedback import pushed_to_edge, unit_table
from pymc_twostage.diagnostics.subject import Subject
from pymc_twostage.diagnostics.trace import Trace
from pymc_twostage.names import unit_name
from pymc_twostage.plots import arguments
from pymc_twostage.stage_one.options import Options
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: Up to this many units each get a row, and up to this many a dot.
_MOST_ROWS, _MOST_DOTS = 40, 3000


def plot_feedback(
    idata: _compat.Results,
    model: pm.Model | None = None,
    var_name: str | None = None,
    *,
    kind: str | None = None,
    coords: Mapping[str, Any] | None = None,
    locations: Any = None,
    ci_prob: float | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Plot stage one against the posterior of the exposures, and map the shifts.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``. The exposures may have been left out of it.
    model : Model, optional
        The model that was sampled; by default the one in context.
    var_name : str, optional
        The stage-one variable, if the model has several.
    kind : {"units", "map"}, optional
        ``"units"`` shows both intervals for each of up to 40 units, and for more the posterior
        mean against the stage-one mean. ``"map"`` shows each unit's shift in stage-one sds. By
        default the first is drawn, and the second too if there are locations.
    coords : dict, optional
        The labels to show, by dim. A map needs one exposure for each unit.
    locations : array of shape (n, 2), optional
        Coordinates for the map; by default those given to :class:`StageOneDraws`.
    ci_prob : float, optional
        The mass of the equal-tailed intervals; by default ArviZ's ``stats.ci_prob``.
    figsize : tuple, optional
        The size of a new figure.
    ax : Axes or array of Axes, optional
        Where to draw.

    Returns
    -------
    Axes, or an array of two

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> draws = rng.normal(size=50) + rng.normal(0, 0.5, size=(200, 50))
    >>> y = 2 * draws[0] + rng.normal(size=50)
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", draws[1:])
    ...     _ = pm.Normal("y", pm.Normal("slope", 0, 10) * zeta, 1.0, observed=y)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    ...     ax = ts.plot_feedback(idata)
    """
    trace = Trace(idata, model)
    subject = Subject.read(trace, arguments.choose_variable(list(trace.variables), var_name))
    levels, interval = arguments.interval_levels(ci_prob)
    elements = arguments.choose_elements(subject.partial, coords)
    points, obstacle = _points(subject.partial, elements, locations)
    kinds = arguments.choose_kinds(
        kind, ("units", "map"), ("units", "map")[: 2 - bool(obstacle)], ax
    )
    if obstacle and (kind == "map" or locations is not None):
        raise ValueError(f"There can be no map: {obstacle}.")
    if subject.exposures is None:
        raise ValueError(
            f"This {subject.method} fit has no posterior of {subject.name!r} to plot. Use a fit "
            "that samples it, and keep it in the trace."
        )
    exposures = subject.exposures[1]
    table = unit_table(subject, exposures).iloc[elements]

    few = len(elements) <= _MOST_ROWS
    height = max(4.2, 1.4 + 0.22 * len(elements)) if few else 4.6
    axes = arguments.get_axes(len(kinds), ax, figsize, (5.6, height))
    for own, panel in zip(kinds, axes, strict=True):
        if own == "map":
            _draw_map(panel, points, table)
        elif few:
            draws = (subject.partial.draws.flat[:, elements], exposures[:, elements])
            _draw_intervals(panel, table, *(np.quantile(d, levels, axis=0) for d in draws))
            panel.set_xlabel(f"{subject.name}: mean and {interval}")
        else:
            _draw_means(panel, table)
            panel.set_xlabel(f"stage-one mean of {subject.name}")
            panel.set_ylabel(f"posterior mean of {subject.name}")
    return arguments.returned(axes)


def _points(
    partial: PartialPosterior, elements: np.ndarray, locations: Any
) -> tuple[np.ndarray, str]:
    """Return the elements' places on a map, or else what stands in the way of one."""
    points = partial.options.locations
    if locations is not None:
        points = Options.parse(partial.draws, "auto", "auto", locations, None, None).locations
    if points is None or points.shape[1] < 2:
        return np.empty((0, 2)), "pass locations, with two coordinates for each unit"
    units = elements // (
        len(partial.site) // (partial.draws.shape[0] if partial.draws.shape else 1)
    )
    if len(np.unique(units)) < len(units):
        return np.empty((0, 2)), "each unit has several exposures, so choose one with coords"
    return points[elements, :2], ""


def _draw_intervals(ax: Axes, table: pd.DataFrame, before: np.ndarray, after: np.ndarray) -> None:
    rows = table["stage_one_mean"].to_numpy().argsort().argsort()
    for ends, column, offset, colour, label in (
        (before, "stage_one_mean", 0.17, "0.55", "stage one"),
        (after, "posterior_mean", -0.17, "C0", "posterior"),
    ):
        ax.hlines(rows + offset, ends[0], ends[1], color=colour, linewidth=2)
        ax.plot(table[column], rows + offset, "o", color=colour, markersize=4, label=label)
    if len(edge := pushed_to_edge(table)):
        means = table["posterior_mean"].iloc[edge]
        ax.plot(means, rows[edge] - 0.17, "D", color="C3", markersize=5, label="at the edge")
    ax.set_yticks(rows, [unit_name(table.index, i) for i in range(len(table))])
    ax.set_ylim(-0.7, len(table) - 0.3)
    arguments.legend_above(ax)


def _draw_means(ax: Axes, table: pd.DataFrame) -> None:
    before, after = table["stage_one_mean"].to_numpy(), table["posterior_mean"].to_numpy()
    edge = pushed_to_edge(table)
    if len(table) <= _MOST_DOTS:
        ax.scatter(before, after, s=min(20, 4 + 2500 / len(table)), color="C0", alpha=0.6, lw=0)
    else:
        cells = ax.hexbin(before, after, gridsize=60, bins="log", mincnt=1, cmap="Blues", vmin=0.3)
        ax.figure.colorbar(cells, ax=ax, label="units")
    ax.axline((before[0], before[0]), slope=1, color="0.4", lw=1, ls="--", label="no feedback")
    groups = np.array_split(before.argsort(), int(np.clip(len(table) // 25, 3, 40)))
    trend = np.array([(before[group].mean(), after[group].mean()) for group in groups])
    ax.plot(*trend.T, color="C1", linewidth=2, label="running mean")
    if len(shown := edge[:50]):
        label = "at the edge" + f" ({len(shown)} of {len(edge):,})" * (len(shown) < len(edge))
        ax.plot(before[shown], after[shown], "D", color="C3", markersize=3.5, label=label)
    places = np.column_stack([(x - x.min()) / (np.ptp(x) or 1.0) for x in (before, after)])
    named: list[int] = []
    for i in edge[:5]:
        if all((np.abs(places[i] - places[j]) > (0.25, 0.05)).any() for j in named):
            named.append(i)
            side = -1 if places[i, 0] > 0.5 else 1
            ax.annotate(
                unit_name(table.index, i),
                (before[i], after[i]),
                (4 * side, 3),
                textcoords="offset points",
                horizontalalignment="left" if side > 0 else "right",
                fontsize="small",
            )
    arguments.legend_above(ax)


def _draw_map(ax: Axes, points: np.ndarray, table: pd.DataFrame) -> None:
    (x, y), shift = points.T, table["shift"].to_numpy()
    limit = max(float(np.quantile(np.abs(shift), 0.99)), 0.5)
    colours: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    marks: Collection
    if len(table) <= _MOST_DOTS:
        order = np.abs(shift).argsort()
        size = min(120, 6 + 12_000 / len(table))
        marks = ax.scatter(x[order], y[order], size, shift[order], lw=0.3, ec="0.5", **colours)
        label = "shift, in stage-one sds"
    else:
        marks = ax.hexbin(x, y, shift, gridsize=70, linewidths=0.1, **colours)
        label = "mean shift, in stage-one sds"
    ax.figure.colorbar(marks, ax=ax, label=label, extend="both")
    ax.set_aspect("equal", adjustable="datalim")
    ax.locator_params(nbins=5)
