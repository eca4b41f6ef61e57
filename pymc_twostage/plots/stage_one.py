"""``plot_stage_one``: the draws against the density fitted to them."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from matplotlib.axes import Axes
from pytensor.tensor import TensorVariable
from scipy import special, stats

from pymc_twostage.diagnostics.subject import spaced
from pymc_twostage.diagnostics.trace import variables_by_name
from pymc_twostage.names import unit_index, unit_name, with_model_labels
from pymc_twostage.plots import arguments
from pymc_twostage.posterior import find_model
from pymc_twostage.stage_one.copula import CopulaDensity
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.stage_one.public import StageOne
from pymc_twostage.variable import StageOneRV

_KINDS = ("marginals", "quantiles", "dependence")
_RIDGES, _SITES, _PAIRS = 6, 150, 3000


def plot_stage_one(
    source: pm.Model | TensorVariable | StageOne | None = None,
    var_name: str | None = None,
    *,
    kind: str | None = None,
    coords: Mapping[str, Any] | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Plot stage-one draws against the density fitted to them. Nothing need be sampled first.

    Parameters
    ----------
    source : Model, StageOneDraws variable or StageOne, optional
        By default the model in context.
    var_name : str, optional
        The stage-one variable, if the model has several.
    kind : {"marginals", "quantiles", "dependence"}, optional
        ``"marginals"`` shows histograms and fitted curves for six units, from the least to the
        most skewed. ``"quantiles"`` is a quantile plot over many units, and ``"dependence"``
        compares the rank correlations of pairs; in both a good fit lies along the line. By
        default all are drawn. Discrete, zero-inflated and constrained draws get only
        histograms.
    coords : dict, optional
        The labels to show, by dim.
    figsize : tuple, optional
        The size of a new figure.
    ax : Axes or array of Axes, optional
        Where to draw.

    Returns
    -------
    Axes, or an array of them

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_twostage as ts
    >>> draws = np.random.default_rng(0).lognormal(0, 0.5, size=(200, 30))
    >>> axes = ts.plot_stage_one(ts.StageOne(draws, lower=0))
    """
    partial = _find_partial(source, var_name)
    title, partial = partial.describe(), replace(partial, draws=partial.draws.resampled())
    elements = arguments.choose_elements(partial, coords)
    sites, first = np.unique(partial.site[elements], return_index=True)
    elements = elements[
        partial.varies[elements] if partial.constraint else np.sort(first[sites >= 0])
    ]
    if not len(elements):
        raise ValueError("The draws of these units are constant, so there is nothing to plot.")
    possible = _KINDS[: 1 if not partial.smooth else 2 if len(elements) == 1 else 3]
    kinds = arguments.choose_kinds(kind, _KINDS, possible, ax)
    if kinds[0] not in possible:
        lack = (
            "two units that vary"
            if partial.smooth
            else f"smooth draws, but {partial.why_not_smooth}"
        )
        raise ValueError(f"kind={kind!r} needs {lack}. Use kind='marginals'.")

    axes = arguments.get_axes(len(kinds), ax, figsize, (4.0, 4.0))
    for own, panel in zip(kinds, axes, strict=True):
        draw = {"marginals": _draw_ridges, "quantiles": _draw_quantiles}.get(own, _draw_pairs)
        draw(panel, partial, elements)
    if ax is None:
        axes[0].figure.suptitle(textwrap.fill(title, 48 * len(axes)), fontsize="medium")
    return arguments.returned(axes)


def _find_partial(source: Any, var_name: str | None) -> PartialPosterior:
    if isinstance(source, StageOne):
        return source._partial
    if isinstance(source, TensorVariable) and isinstance(
        op := source.owner and source.owner.op, StageOneRV
    ):
        model = pm.Model.get_context(error_if_none=False)
        known = model is not None and model.named_vars.get(source.name) is source
        return with_model_labels(op.stage_one, model, source.name) if known else op.stage_one
    if source is not None and not isinstance(source, pm.Model):
        raise TypeError(
            "plot_stage_one takes a model, a StageOneDraws variable or a StageOne; got "
            f"{type(source).__name__}. For bare draws, pass StageOne(draws)."
        )
    model = find_model(source)
    variables = variables_by_name(model)
    name = arguments.choose_variable(list(variables), var_name)
    return with_model_labels(variables[name].owner.op.stage_one, model, name)


def _marginal(
    density: CopulaDensity, sites: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return some sites' fitted quantiles, a row for each level, and the density at each."""
    nu = density.dependence.nu
    law = stats.t(nu) if math.isfinite(nu) else stats.norm()
    spread = np.sqrt(np.diag(density.dependence.covariance(sites)))
    scores = law.ppf(levels)[:, None]
    values, slopes = density.marginals.take(sites).forward(scores * spread)
    return values, law.pdf(scores) / (spread * slopes)


def _draw_ridges(ax: Axes, partial: PartialPosterior, elements: np.ndarray) -> None:
    elements = elements[spaced(len(elements), 2000)]
    skew = stats.skew(partial.draws.flat[:, elements], axis=0)
    elements = elements[skew.argsort()[spaced(len(elements), _RIDGES)]]
    draws = partial.draws.flat[:, elements]
    mean, spread = draws.mean(axis=0), draws.std(axis=0)
    standard = (draws - mean) / spread
    low, high = max(min(standard.min(), -3.0), -6.0), min(max(standard.max(), 3.0), 6.0)
    edges = np.linspace(low, high, int(np.clip(2.2 * math.sqrt(len(draws)), 12, 60)))
    counts = np.array([np.histogram(own, edges)[0] for own in standard.T])
    heights = counts / (len(draws) * (edges[1] - edges[0]))
    gain = 0.85 / heights.max(axis=1)
    for row, own in enumerate(heights * gain[:, None]):
        label = "draws" if not row else None
        ax.stairs(row + own, edges, baseline=row, fill=True, color="0.75", label=label)
    if partial.smooth and partial.density is not None:
        levels = special.ndtr(np.linspace(-3.7, 3.7, 200))
        values, curves = _marginal(partial.density, partial.site[elements], levels)
        tops = np.arange(len(elements)) + np.minimum(curves * spread * gain, 1.15)
        ax.plot((values - mean) / spread, tops, color="C0", linewidth=1.3)[0].set_label("fitted")
    index = unit_index(partial)
    ax.set_yticks(range(len(elements)), [unit_name(index, i) for i in elements])
    ax.set(xlim=(low, high), ylim=(0, 1.08 * len(elements)))
    ax.set_xlabel("sds from the unit's mean")
    ax.legend(loc="upper right", ncols=2, frameon=False, fontsize="small")


def _draw_quantiles(ax: Axes, partial: PartialPosterior, elements: np.ndarray) -> None:
    assert partial.density is not None
    elements = elements[spaced(len(elements), _SITES)]
    draws = partial.draws.flat[:, elements]
    reach = special.ndtri(1 - 1 / (len(draws) + 1))
    levels = special.ndtr(np.linspace(-reach, reach, 31))
    fitted = _marginal(partial.density, partial.site[elements], levels)[0]
    found = np.quantile(draws, levels, axis=0, method="median_unbiased")
    fitted, found = ((x - draws.mean(axis=0)) / draws.std(axis=0) for x in (fitted, found))
    faint = float(np.clip(8 / len(elements), 0.08, 0.6))
    ax.plot(fitted, found, color="0.4", linewidth=0.7, alpha=faint)
    ax.plot([], [], color="0.6", linewidth=0.7, label="a unit")
    middle = np.median(fitted, axis=1), np.median(found, axis=1)
    ax.plot(*middle, "o", color="C0", markersize=3.5, label="median over units")
    ax.axline((0, 0), slope=1, color="black", linewidth=1, linestyle="--")
    ax.set(xlabel="fitted quantile, in sds", ylabel="quantile of the draws, in sds")
    ax.legend(loc="upper left", frameon=False, fontsize="small")


def _draw_pairs(ax: Axes, partial: PartialPosterior, elements: np.ndarray) -> None:
    assert partial.density is not None
    dependence, allowed = partial.density.dependence, partial.site[elements]
    sites = allowed[spaced(len(allowed), _SITES // 2)]
    # Among many units, pairs taken at random are all far apart. So add each one's closest tie.
    links = abs(dependence.root[sites]).tolil()
    links[np.arange(len(sites)), sites] = 0
    sites = np.union1d(sites, np.intersect1d(links.tocsr().argmax(axis=1), allowed))
    covariance = dependence.covariance(sites)
    correlation = covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    draws = partial.draws.flat[:, partial.first_element[sites]]
    pairs = np.triu_indices(len(sites), 1)
    fitted = 6 / np.pi * np.arcsin(correlation[pairs] / 2)
    found = np.corrcoef(stats.rankdata(draws, axis=0).T)[pairs]
    order = np.abs(fitted).argsort(kind="stable")
    shown = np.union1d(order[spaced(len(order), _PAIRS)], order[-_SITES:])

    low = min(fitted.min(), found.min(), 0) - 0.05
    high = min(max(fitted.max(), found.max(), 0) + 0.15, 1.02)
    line = np.linspace(max(low, -1), min(high, 1), 50)
    noise = 2 * (1 - line**2) / math.sqrt(len(draws) - 1)
    ax.fill_between(line, line - noise, line + noise, color="0.85", lw=0, label="chance (95%)")
    size = min(20, 3 + 1500 / len(shown))
    ax.scatter(fitted[shown], found[shown], size, "C0", alpha=0.5, lw=0, label="a pair of units")
    ax.axline((0, 0), slope=1, color="black", linewidth=1, linestyle="--")
    ax.set(xlim=(low, high), ylim=(low, high))
    ax.set(xlabel="fitted rank correlation", ylabel="rank correlation of the draws")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
