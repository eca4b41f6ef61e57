"""A stage one known only by a mean and a standard deviation for each unit."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from pymc_twostage.stage_one.density import Density
from pymc_twostage.stage_one.dependence import Dependence
from pymc_twostage.stage_one.draws import FEWEST_DRAWS, Draws
from pymc_twostage.stage_one.fit import Fit
from pymc_twostage.stage_one.labels import is_row_count
from pymc_twostage.stage_one.marginals import Bounds, Marginals
from pymc_twostage.stage_one.options import Options

_REACH = 5.0


def parse_summary(
    mean: Any, sd: Any, lower: Any, upper: Any, correlation: Any, wanted: Any
) -> tuple[Draws, Options]:
    """Check a summary, and hold it as draws whose first two rows are the mean and the sd.

    ``wanted`` holds the model's labels for the units, if it has any.
    """
    if isinstance(mean, pd.DataFrame):
        mean = xr.DataArray(mean)
    rows: Any
    if isinstance(mean, xr.DataArray):
        rows = mean.expand_dims(draw=FEWEST_DRAWS)
    elif isinstance(mean, pd.Series):
        rows = pd.DataFrame([mean] * FEWEST_DRAWS)
        if mean.index.equals(pd.RangeIndex(len(mean))) and is_row_count(mean.index, wanted):
            rows = rows.to_numpy()
    else:
        rows = np.stack([np.asarray(mean)] * FEWEST_DRAWS)
    try:
        means = Draws.parse(rows)
    except (TypeError, ValueError) as error:
        raise ValueError(f"mean must hold one finite number for each unit. {error}") from None
    spread = means.per_element(sd, "sd")
    if not (valid := np.isfinite(spread) & (spread >= 0)).all():
        first = int(valid.argmin())
        raise ValueError(
            f"sd is {spread[first]} for {means.name(first)}. It must be finite and not negative; "
            "zero marks a unit measured exactly."
        )
    if isinstance(correlation, str):
        raise ValueError(f"correlation must be a matrix or None; got {correlation!r}.")

    def with_second_row(second: np.ndarray) -> Draws:
        values = means.values.copy()
        values[1] = second.reshape(means.shape)
        return replace(means, values=values)

    options = Options.parse(means, "normal", "independent", None, lower, upper)
    if correlation is not None:
        # The matrix is checked for the units that vary, which these stand-in draws mark.
        marked = with_second_row(means.flat[0] + spread)
        given = Options.parse(marked, "normal", correlation, None, None, None).dependence
        options = replace(options, dependence=given)
    return with_second_row(spread), options


def fit_summary(summary: Draws, options: Options) -> Fit:
    """Return normal marginals cut off at the bounds, and stand-in draws from them."""
    mean, sd = summary.flat[:2]
    varies = np.flatnonzero((sd > 0) & (options.lower < options.upper))
    site = np.full(len(mean), -1)
    site[varies] = np.arange(len(varies))
    if not len(varies):
        return Fit.estimate(replace(summary, values=summary.values[[0] * FEWEST_DRAWS]), options)
    own = options.take(varies)
    marginals = _truncated_normals(mean[varies], sd[varies], own.lower, own.upper)

    count = int(np.clip(5_000_000 // len(varies), 100, 1000))
    rng = np.random.default_rng(0)
    if isinstance(own.dependence, np.ndarray):
        dependence, name = Dependence.full(own.dependence), "the given correlations"
    else:
        dependence, name = Dependence.diagonal(np.ones(len(varies))), "independent"
    # Exact quantiles in the rank order of a sample leave no noise in the marginals.
    ranks = dependence.sample(count, rng).argsort(axis=0).argsort(axis=0)
    values = np.tile(mean, (count, 1))
    values[:, varies] = marginals.forward(special.ndtri((ranks + 0.5) / count))[0]
    values.flags.writeable = False
    density = Density(marginals, dependence, f"made from a mean and sd; dependence: {name}")
    return Fit(
        replace(summary, values=values.reshape(count, *summary.shape)), options, site, density
    )


def _truncated_normals(
    mean: np.ndarray, sd: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Marginals:
    bounds = Bounds(lower, upper, 0.5 * np.minimum(sd, upper - lower))
    if not bounds.table[1].any():
        return Marginals(mean, sd, np.empty((0, 3)), _REACH, bounds)
    levels = special.ndtr(np.linspace(-_REACH, _REACH, 101))[:, None]
    quantiles = stats.truncnorm.ppf(levels, (lower - mean) / sd, (upper - mean) / sd, mean, sd)
    return Marginals(
        np.zeros_like(mean), np.ones_like(sd), bounds.release(quantiles).T, _REACH, bounds
    )
