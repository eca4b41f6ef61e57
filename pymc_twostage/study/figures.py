"""The paper's figures: a box plot for each method, over the simulated data sets."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pymc_twostage.study.competitors import COMPETITORS
from pymc_twostage.study.settings import Setting

_LINES: dict[str, dict[str, Any]] = {
    "truth": {"color": "black"},
    "attenuated": {"color": "tab:blue", "linestyle": "--"},
    "plug-in limit": {"color": "tab:blue", "linestyle": "--"},
    "partial posterior limit": {"color": "tab:orange", "linestyle": "-."},
}


def draw_setting(fits: pd.DataFrame, name: str, setting: Setting, path: Path) -> None:
    """Draw estimation, inference and prediction in one setting."""
    figure, axes = _grid(2, 3, fits)
    slopes = {"truth": setting.slope, "attenuated": setting.attenuated_slope}
    variances = {
        "truth": setting.variance,
        "plug-in limit": setting.plug_in_variance,
        "partial posterior limit": setting.partial_variance,
    }
    _estimation_row(axes[0], fits, slopes, variances)
    _boxes(axes[1, 0], fits, "rmse", "RMSE at the true exposures")
    _boxes(axes[1, 1], fits, "prediction_width", "Prediction interval: width, coverage")
    _annotate(axes[1, 1], fits, "prediction_coverage")
    _boxes(axes[1, 2], fits, "prediction_rmse", "RMSE of predictions for new points")
    figure.suptitle(
        f"{name}: ρ = {setting.rho:g}, slope {setting.slope:g}, "
        f"exposure variance {setting.exposure_variance:g}"
    )
    figure.savefig(path, dpi=80)


def draw_hybrid(fits: pd.DataFrame, path: Path) -> None:
    """Draw the hybrid study, with a row for each planted effect."""
    effects = fits.groupby("effect")
    figure, axes = _grid(len(effects), 3, fits)
    for row, (effect, group) in zip(axes, effects, strict=True):
        _estimation_row(row, group, {"truth": effect}, {})
        row[0].set_ylabel(f"effect {effect:g}")
    figure.savefig(path, dpi=80)


def draw_hybrid_mean(fits: pd.DataFrame, path: Path) -> None:
    """Draw each method's mean and 95% interval for one outcome, with a row for each effect."""
    effects = fits.groupby("effect")
    figure, axes = _grid(len(effects), 2, fits)
    for row, (effect, group) in zip(axes, effects, strict=True):
        labels = [COMPETITORS[method].label for method in group["method"]]
        for panel, name in zip(row, ("slope", "variance"), strict=True):
            panel.hlines(labels, group[f"{name}_low"], group[f"{name}_high"])
            panel.plot(group[f"{name}_mean"], labels, "o")
            panel.set(title=f"{name}, effect {effect:g}", ylim=(len(labels) - 0.5, -0.5))
        _mark(row[0], {"truth": effect})
    figure.savefig(path, dpi=80)


def draw_weights(weights: np.ndarray, path: Path) -> None:
    """Draw the normalised weights of one step of whole-row importance sampling."""
    figure = Figure(figsize=(7, 3), layout="constrained")
    axes = figure.subplots()
    axes.vlines(np.arange(len(weights)), 0, weights, linewidth=0.8)
    axes.plot(weights, ".", markersize=4)
    axes.set(xlabel="stage-one draw", ylabel="normalised weight")
    axes.set_title(f"Effective size {1 / np.sum(weights**2):.1f} of {len(weights):,} draws")
    figure.savefig(path, dpi=80)


def _grid(rows: int, columns: int, fits: pd.DataFrame) -> tuple[Figure, np.ndarray]:
    height = rows * (1.3 + 0.26 * fits["method"].nunique())
    figure = Figure(figsize=(14, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _estimation_row(
    axes: np.ndarray,
    fits: pd.DataFrame,
    slopes: Mapping[str, float],
    variances: Mapping[str, float],
) -> None:
    _boxes(axes[0], fits, "slope_mean", "Posterior mean of the slope")
    _mark(axes[0], slopes)
    _boxes(axes[1], fits, "slope_width", "Slope interval: width, coverage")
    _annotate(axes[1], fits, "slope_coverage")
    _boxes(axes[2], fits, "variance_mean", "Posterior mean of the error variance")
    _mark(axes[2], variances)


def _by_method(fits: pd.DataFrame, column: str) -> dict[str, pd.Series]:
    values = {name: fits.loc[fits["method"] == name, column] for name in COMPETITORS}
    return {COMPETITORS[name].label: series for name, series in values.items() if len(series)}


def _boxes(axes: Axes, fits: pd.DataFrame, column: str, title: str) -> None:
    values = _by_method(fits, column)
    axes.boxplot(
        list(values.values()),
        orientation="horizontal",
        tick_labels=list(values),
        widths=0.6,
        patch_artist=True,
        boxprops={"facecolor": "0.88"},
        medianprops={"color": "tab:red"},
        flierprops={"markersize": 2},
    )
    axes.invert_yaxis()
    axes.set_title(title, fontsize=11)
    spec = axes.get_subplotspec()
    axes.tick_params(labelleft=spec is not None and spec.is_first_col())


def _mark(axes: Axes, lines: Mapping[str, float]) -> None:
    for label, position in lines.items():
        axes.axvline(position, label=label, linewidth=1, zorder=0, **_LINES[label])
    if lines:
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=3, frameon=False)


def _annotate(axes: Axes, fits: pd.DataFrame, column: str) -> None:
    for row, values in enumerate(_by_method(fits, column).values(), start=1):
        axes.text(
            1.01, row, f"{values.mean():.0%}", transform=axes.get_yaxis_transform(), va="center"
        )
