"""``plot_response``: the exposure-response curve."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
import pymc as pm
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from pymc_twostage import _compat
from pymc_twostage.effects.outcomes import is_positive
from pymc_twostage.effects.response import Response
from pymc_twostage.effects.rows import Rows
from pymc_twostage.graph.terms import stage_one_variables
from pymc_twostage.names import with_model_labels
from pymc_twostage.plots import arguments
from pymc_twostage.posterior import find_model
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

_POINTS, _BINS = 41, 40
#: The most posterior draws behind the band, and behind the spread of the exposures.
_CURVES, _SPREAD_DRAWS = 2000, 50
#: Whole-number exposures with at most this many values get an interval at each, and no curve.
_MOST_LEVELS = 12
#: The share of the panel's height that the spread takes.
_STRIP = 0.14


def plot_response(
    idata: _compat.Results,
    model: pm.Model | None = None,
    var_name: str | None = None,
    *,
    reference: float | None = None,
    values: Any = None,
    kind: str | None = None,
    outcome: str | None = None,
    weights: Any = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Any = None,
) -> Axes:
    """Plot the exposure-response curve with its band, and the spread of the exposures beneath.

    The curve compares the outcome's expected value if every unit had a given exposure with that
    if every unit had the reference exposure. All else is held as :func:`effect` holds it. With
    lags, that is the cumulative effect of a lasting exposure.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``, or one fit from :func:`compare_methods`.
    model : Model, optional
        The model that was sampled; by default the one in context.
    var_name : str, optional
        The stage-one variable, if the model has several.
    reference : float, optional
        The exposure to compare with; by default the median of the stage-one draws.
    values : array, optional
        The exposures at which to compute the curve. By default they span the reference and the
        middle 99% of the fitted exposures.
    kind : {"ratio", "difference"}, optional
        The ratio of the totals, or the difference of the means over the rows. By default, the
        ratio for an outcome that cannot be negative, and otherwise the difference.
    outcome, weights : optional
        As in :func:`effect`.
    coords : dict, optional
        The exposures to change, by dim: ``{"pollutant": "no2"}``. The others keep their fitted
        values, and rows that depend only on those are left out.
    ci_prob : float, optional
        The mass of the equal-tailed band; by default ArviZ's ``stats.ci_prob``.
    figsize : tuple, optional
        The size of a new figure.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> draws = rng.normal(10, 2, size=50) + rng.normal(0, 0.5, size=(200, 50))
    >>> deaths = rng.poisson(100 * np.exp(0.05 * (draws[0] - 10)))
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", draws[1:])
    ...     rate = pm.math.exp(pm.Normal("slope", 0, 0.1) * (zeta - 10))
    ...     _ = pm.Poisson("deaths", 100 * rate, observed=deaths)
    ...     idata = pm.sample(200, tune=200, chains=1, progressbar=False)
    ...     ax = ts.plot_response(idata, reference=9)
    """
    model = find_model(model)
    name = arguments.choose_variable([rv.name for rv in stage_one_variables(model)], var_name)
    levels, interval = arguments.interval_levels(ci_prob)
    if kind is not None:
        arguments.choose_kinds(kind, ("ratio", "difference"), (), None)
    partial = with_model_labels(model[name].owner.op.stage_one, model, name)
    elements = arguments.choose_elements(partial, coords)
    if reference is None:
        stage_one = partial.draws.resampled().flat[:, elements]
        reference = float(np.quantile(stage_one, 0.5, method="lower"))
    elif not isinstance(reference, int | float | np.number) or not np.isfinite(reference):
        raise ValueError(f"reference must be one exposure, such as 10; got {reference!r}.")

    response = Response(idata, model, [name], outcome)
    rows = Rows(response.generative, response.outcome, response.shape, None, weights)
    spread = np.concatenate(
        [response.fitted_exposures(d)[0].ravel()[elements] for d in response.draws(_SPREAD_DRAWS)]
    )
    classes = np.unique(spread)
    stepped = len(classes) <= _MOST_LEVELS and (classes % 1 == 0).all() and values is None
    grid = np.union1d(classes if stepped else _grid(values, spread, reference), reference)
    means = _means(response, rows.weights, elements, grid)
    base = means[:, [np.searchsorted(grid, reference)]]
    if kind is None:
        positive = is_positive(response.generative, response.outcome) and (means > 0).all()
        kind = "ratio" if positive else "difference"
    if kind == "ratio" and not (base > 0).all():
        raise ValueError(
            f"The expected {response.outcome.name!r} is not above zero at the reference, so a "
            "ratio means nothing. Use kind='difference'."
        )
    curves = means / base if kind == "ratio" else means - base

    (panel,) = arguments.get_axes(1, ax, figsize, (5.6, 4.2))
    _draw_curve(panel, grid, curves, levels, interval, stepped)
    null = float(kind == "ratio")
    panel.axhline(null, color="0.4", linewidth=1, linestyle="--", zorder=0)
    panel.plot(reference, null, "o", color="0.2", markersize=5, label=f"reference, {reference:.3g}")
    _draw_spread(panel, spread, grid, stepped)
    panel.set_xlabel(", ".join([name, *_selection(partial, coords or {})]))
    what = "ratio of" if kind == "ratio" else "difference in"
    panel.set_ylabel(f"{what} expected {response.outcome.name}")
    arguments.legend_above(panel, columns=2)
    return panel


def _selection(partial: PartialPosterior, coords: Mapping[str, Any]) -> list[str]:
    """Say which of a unit's exposures the curve changes."""
    one = [str(at) for at in coords.values() if np.isscalar(at)]
    return one + [f"every {dim}" for dim in partial.draws.dims[1:] if dim not in coords]


def _grid(values: Any, spread: np.ndarray, reference: float) -> np.ndarray:
    if values is None:
        low, high = np.quantile(spread, [0.005, 0.995])
        return np.linspace(min(low, reference), max(high, reference), _POINTS)
    grid = np.asarray(values, np.float64)
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all():
        raise ValueError("values must be two or more finite exposures, as from np.linspace.")
    return grid


def _means(
    response: Response, weights: np.ndarray, elements: np.ndarray, grid: np.ndarray
) -> np.ndarray:
    """Return the outcome's weighted mean in some posterior draws, at each exposure."""

    def expected(draw: list[np.ndarray]) -> Any:
        (exposures,) = response.fitted_exposures(draw)
        exposures = exposures.astype(np.float64)
        for value in grid:
            exposures.flat[elements] = value
            yield response.expected(draw, [exposures]).ravel()

    if len(elements) < response.fitted_exposures(next(response.draws()))[0].size:
        affected = np.zeros(len(weights), bool)
        for draw in response.draws(_SPREAD_DRAWS):
            first = next(expected(draw))
            for other in islice(expected(draw), 1, None):
                affected |= other != first
        if not (weights := weights * affected).any():
            raise ValueError("No row of the outcome depends on the exposures that coords selects.")
    shares = weights / weights.sum()
    return np.array([[shares @ row for row in expected(draw)] for draw in response.draws(_CURVES)])


def _draw_curve(
    ax: Axes,
    grid: np.ndarray,
    curves: np.ndarray,
    levels: list[float],
    interval: str,
    stepped: bool,
) -> None:
    low, high = np.quantile(curves, levels, axis=0)
    style = "o" if stepped else "-"
    (line,) = ax.plot(grid, curves.mean(axis=0), style, linewidth=2, label="posterior mean")
    if stepped:
        ax.vlines(grid, low, high, color=line.get_color(), linewidth=2, label=interval)
        ax.set_xticks(grid)
    else:
        ax.fill_between(grid, low, high, color=line.get_color(), alpha=0.22, lw=0, label=interval)


def _draw_spread(ax: Axes, spread: np.ndarray, grid: np.ndarray, stepped: bool) -> None:
    """Draw a histogram in a strip along the foot of the panel, clear of the curve."""
    low, high = ax.dataLim.intervaly
    if stepped:
        edges = np.ravel([grid - 0.2, grid + 0.2], order="F")
    else:
        edges = np.linspace(grid[0], grid[-1], _BINS + 1)
    counts = np.histogram(spread, np.sort(edges))[0]
    bars = StepPatch(
        _STRIP * counts / np.maximum(counts.max(), 1),
        np.sort(edges),
        fill=True,
        facecolor="0.75",
        linewidth=0,
        transform=ax.get_xaxis_transform(),
        label="fitted exposures",
        zorder=0,
    )
    ax.add_artist(bars)  # Unlike add_patch, this leaves the limits to the curves.
    ax.set_xlim(edges.min() - 0.2 * stepped, edges.max() + 0.2 * stepped)
    span = (high - low) or 1.0
    ax.set_ylim(low - 1.7 * _STRIP * span, high + 0.05 * span)
