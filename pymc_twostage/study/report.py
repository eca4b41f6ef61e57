"""Tables of the study's results, averaged over the data sets."""

import math

import pandas as pd

from pymc_twostage.study.competitors import COMPETITORS
from pymc_twostage.study.metrics import pooled_wasserstein
from pymc_twostage.study.settings import PUBLISHED_W2


def averages(fits: pd.DataFrame, by: str) -> pd.DataFrame:
    """Average each metric for each value of ``by`` and each method."""
    ordered = fits.sort_values(
        "method", key=lambda m: m.map(list(COMPETITORS).index), kind="stable"
    )
    groups = ordered.groupby([by, "method"], sort=False)
    table = groups.mean(numeric_only=True).assign(datasets=groups.size())
    errors = groups[[name for name in fits if name.endswith(("_w2", "_mean"))]].sem()
    for name in ("slope", "variance"):
        kept = f"{name}_quantiles" in fits
        table[f"{name}_pooled"] = groups[f"{name}_quantiles"].agg(_pooled) if kept else math.nan
    return table.join(errors.add_suffix("_se")).loc[fits[by].unique()]


def _pooled(pairs: pd.Series) -> float:
    """Return the pooled distance, or NaN if a fit was saved without its quantiles."""
    return math.nan if pairs.isna().any() else pooled_wasserstein(pairs.tolist())


def simulation_report(fits: pd.DataFrame) -> str:
    """Return two Markdown tables for each setting: the distances, and every other metric."""
    sections = []
    for setting, table in averages(fits, "setting").groupby("setting", sort=False):
        rows = {method: row for (_, method), row in table.iterrows()}
        distances = {method: _distances(setting, method, row) for method, row in rows.items()}
        others = {method: _estimates(row) | _predictions(row) for method, row in rows.items()}
        sections += [f"## {setting}", _markdown(distances), _markdown(others)]
    legend = (
        "Pairs are slope / variance. W2 is the distance to the exact posterior: the mean of each "
        "data set's own, or one distance with the draws of all the data sets pooled. The paper's "
        "figures, from 100 data sets, are best compared with the pooled ones."
    )
    return "\n\n".join(["# Simulation study", legend, *sections]) + "\n"


def hybrid_report(fits: pd.DataFrame) -> str:
    """Return a Markdown table of bias and coverage for each planted effect."""
    sections = []
    for effect, table in averages(fits, "effect").groupby("effect", sort=False):
        rows = {
            method: {
                "data sets": f"{row.datasets:.0f}",
                "bias": f"{row.slope_mean - effect:+.4f}",
                "its standard error": f"{row.slope_mean_se:.4f}",
                "interval width": f"{row.slope_width:.4f}",
                "coverage": f"{row.slope_coverage:.0%}",
                "error variance": f"{row.variance_mean:.4f}",
            }
            for (_, method), row in table.iterrows()
        }
        sections += [f"Effect {effect:g}", _markdown(rows)]
    return "\n\n".join(sections) + "\n"


def _distances(setting: str, method: str, row: pd.Series) -> dict[str, str]:
    # The paper has one AIS row, which each form of AIS is set against.
    published = PUBLISHED_W2.get((setting, "ais" if method.startswith("ais") else method))
    weights = row.get("weight_ess")
    return {
        "data sets": f"{row.datasets:.0f}",
        "draws": f"{row.draws:,.0f}",
        "mean W2": _pair(row.slope_w2, row.variance_w2),
        "its standard error": _pair(row.slope_w2_se, row.variance_w2_se),
        "Monte Carlo floor": _pair(row.slope_noise, row.variance_noise),
        "pooled W2": _pair(row.slope_pooled, row.variance_pooled),
        "the paper's W2": _pair(*published) if published else "",
        "ESS of weights": "" if pd.isna(weights) else f"{weights:.1f}",
    }


def _estimates(row: pd.Series) -> dict[str, str]:
    return {
        "mean slope": f"{row.slope_mean:.2f}",
        "mean variance": f"{row.variance_mean:.2f}",
        "slope width": f"{row.slope_width:.2f}",
        "slope coverage": f"{row.slope_coverage:.0%}",
        "RMSE": f"{row.rmse:.2f}",
    }


def _predictions(row: pd.Series) -> dict[str, str]:
    return {
        "prediction width": f"{row.prediction_width:.1f}",
        "prediction coverage": f"{row.prediction_coverage:.1%}",
        "prediction RMSE": f"{row.prediction_rmse:.2f}",
    }


def _pair(slope: float, variance: float) -> str:
    return "" if pd.isna(slope) else f"{slope:.3f} / {variance:.3f}"


def _markdown(rows: dict[str, dict[str, str]]) -> str:
    header = ["method", *next(iter(rows.values()))]
    lines = [header, ["---"] * len(header)]
    lines += [[COMPETITORS[method].label, *row.values()] for method, row in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
