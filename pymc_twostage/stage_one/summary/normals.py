"""A stage one known only by a mean and a standard deviation for each unit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special, stats

from pymc_twostage.stage_one.copula import CopulaDensity
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.draws.alignment import align, per_element
from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.labels import is_row_count
from pymc_twostage.stage_one.draws.parsing import FEWEST_DRAWS, parse_draws
from pymc_twostage.stage_one.marginals.maps import Bounds, Marginals
from pymc_twostage.stage_one.options import Options
from pymc_twostage.stage_one.partial_posterior import PartialPosterior, select_units
from pymc_twostage.stage_one.summary.dependence import Precision, from_correlation, from_range

_REACH = 5.0


@dataclass(frozen=True)
class Summary:
    """A checked summary, held as draws whose first two rows are the mean and the sd."""

    draws: Draws
    options: Options
    correlation_range: float | None
    precision: Precision | None
    #: Each flat element's row in the precision.
    elements: np.ndarray

    @classmethod
    def parse(
        cls,
        mean: Any,
        sd: Any,
        wanted: Any,
        *,
        lower: Any,
        upper: Any,
        correlation: Any,
        locations: Any,
        correlation_range: Any,
        precision: Any,
    ) -> "Summary":
        """Check the public arguments. ``wanted`` holds any labels that the model has."""
        means = _means(mean, wanted)
        if sum(x is not None for x in (correlation, correlation_range, precision)) > 1:
            raise ValueError("Give only one of correlation, correlation_range and precision.")
        if isinstance(correlation, str) or sparse.issparse(correlation):
            raise ValueError(
                f"correlation must be a full matrix or None; got {correlation!r}. For a sparse "
                "precision matrix, use precision=."
            )
        if correlation_range is not None:
            _check_range(correlation_range, locations, means)
        precision = None if precision is None else _precision(precision, means)
        spread = _spread(sd, precision, means)

        def with_second_row(second: np.ndarray) -> Draws:
            values = means.values.copy()
            values[1] = second.reshape(means.shape)
            return replace(means, values=values)

        kind = "independent" if correlation_range is None and precision is None else "auto"
        options = Options.parse(means, "normal", kind, locations, lower, upper)
        if correlation is not None:
            # The matrix is checked for the units that vary, which these stand-in draws mark.
            marked = with_second_row(means.flat[0] + spread)
            given = Options.parse(marked, "normal", correlation, None, None, None).dependence
            options = replace(options, dependence=given)
        elements = np.arange(len(spread))
        return cls(with_second_row(spread), options, correlation_range, precision, elements)

    def select(self, axes: Sequence[int], positions: Sequence[np.ndarray]) -> "Summary":
        """Put the unit axes in the order ``axes`` and take ``positions`` along each."""
        draws, options, elements = select_units(self.draws, self.options, axes, positions)
        return replace(self, draws=draws, options=options, elements=self.elements[elements])

    def partial(self) -> PartialPosterior:
        """Return normal marginals cut off at the bounds, and stand-in draws from them."""
        summary, options = self.draws, self.options
        mean, sd = summary.flat[:2]
        varies = np.flatnonzero((sd > 0) & (options.lower < options.upper))
        site = np.full(len(mean), -1)
        site[varies] = np.arange(len(varies))
        if not len(varies):
            return PartialPosterior.estimate(summary.take(np.zeros(FEWEST_DRAWS, int)), options)
        own = options.take(varies)
        marginals = _truncated_normals(mean[varies], sd[varies], own.lower, own.upper)
        dependence, name = self._dependence(own, varies)

        count = int(np.clip(5_000_000 // len(varies), 100, 1000))
        # Exact quantiles in the rank order of a sample leave no noise in the marginals.
        ranks = dependence.sample(count, np.random.default_rng(0)).argsort(axis=0).argsort(axis=0)
        values = np.tile(mean, (count, 1))
        values[:, varies] = marginals.forward(special.ndtri((ranks + 0.5) / count))[0]
        values.flags.writeable = False
        draws = replace(summary, values=values.reshape(count, *summary.shape))
        density = CopulaDensity(marginals, dependence, f"marginals: normal; dependence: {name}")
        return PartialPosterior(draws, options, site, density)

    def _dependence(self, own: Options, varies: np.ndarray) -> tuple[Dependence, str]:
        if self.correlation_range is not None:
            assert own.locations is not None
            name = f"exponential with range {self.correlation_range:g}"
            return from_range(own.locations, self.correlation_range), name
        if self.precision is not None:
            found, name = self.precision.dependence(self.elements[varies]), "the given precision"
        elif isinstance(own.dependence, np.ndarray):
            found, name = from_correlation(own.dependence), "the given correlations"
        else:
            return Dependence.diagonal(np.ones(len(varies))), "independent"
        neighbours = int(np.diff(found.root.indptr).max()) - 1
        if neighbours >= len(varies) / 4:
            return found, f"{name}, in full"
        return found, f"{name}, by {found.loadings.shape[1]} factors and {neighbours} neighbours"


def _means(mean: Any, wanted: Any) -> Draws:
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
        return parse_draws(rows)
    except (TypeError, ValueError) as error:
        raise ValueError(f"mean must hold one finite number for each unit. {error}") from None


def _spread(sd: Any, precision: Precision | None, means: Draws) -> np.ndarray:
    if sd is None:
        if precision is None:
            raise TypeError("from_summary needs each unit's sd, or else a precision matrix.")
        return np.sqrt(precision.variances())
    spread = per_element(means, sd, "sd")
    if not (valid := np.isfinite(spread) & (spread >= 0)).all():
        first = int(valid.argmin())
        raise ValueError(
            f"sd is {spread[first]} for {means.name(first)}. It must be finite and not negative; "
            "zero marks a unit measured exactly."
        )
    return spread


def _check_range(value: Any, locations: Any, means: Draws) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"correlation_range must be one positive number; got {value!r}.")
    if locations is None:
        raise ValueError("correlation_range is a distance, so it needs the units' locations.")
    if len(means.shape) != 1:
        raise ValueError(
            f"correlation_range needs one value for each location, but mean has shape "
            f"{means.shape}. Give precision= instead, with rows in the order of the flattened mean."
        )


def _precision(value: Any, means: Draws) -> Precision:
    size = means.flat.shape[1]
    if not sparse.issparse(value):
        value = (
            align(means, value, "precision", (0, 0)) if len(means.shape) == 1 else np.array(value)
        )
    if value.shape != (size, size):
        raise ValueError(
            f"precision has shape {value.shape}, but mean holds {size} values: it must be "
            f"({size}, {size})."
        )
    return Precision(sparse.csc_array(value, dtype=np.float64, copy=True))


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
