"""Steps that set a stage-one variable to one whole row of its draws. Only comparisons use them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_twostage.kernels.likelihood import Terms, Values
from pymc_twostage.stage_one.fit import Fit
from pymc_twostage.steps.base import Point, StageOneStep, Variables


class RandomRow:
    """Pick a row with even chances, whatever the outcome says."""

    stats: tuple[str, ...] = ("row",)

    def __init__(self, fit: Fit, terms: Terms) -> None:
        self._draws, self._sites, self._terms = fit.draws.flat, len(fit.first_element), terms

    def step(
        self, values: Values, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        """Return the row for each site, the same values, and the stats."""
        row = rng.integers(len(self._draws))
        return np.full(self._sites, row), values, (float(row),)


class WeightedRow(RandomRow):
    """Pick a row in proportion to its likelihood: the paper's plain importance sampling."""

    stats = ("row", "weight_ess", "largest_weight")

    # Likelihood terms evaluated in one call, which bounds the memory.
    _BLOCK = 32_768

    def weights(self, values: Values) -> np.ndarray:
        """Return each row's normalised weight."""
        rows = max(1, self._BLOCK // max(len(self._terms(self._draws[0], values)[0]), 1))
        blocks = (self._draws[start : start + rows] for start in range(0, len(self._draws), rows))
        heights = np.concatenate([self._terms.batch(block, values).sum(axis=1) for block in blocks])
        heights[~np.isfinite(heights)] = -np.inf
        if np.isinf(heights).all():
            raise ValueError(
                "Every row of the draws makes the outcome impossible at the current parameters. "
                "Check the model's support, or start it elsewhere with initvals."
            )
        weights = np.exp(heights - heights.max())
        return weights / weights.sum()

    def step(
        self, values: Values, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        """Return the row for each site, the same values, and the stats."""
        weights = self.weights(values)
        row = rng.choice(len(weights), p=weights)
        stats = (float(row), float(1 / weights.dot(weights)), float(weights.max()))
        return np.full(self._sites, row), values, stats


class PartialStep(StageOneStep):
    """Draw a random row. With one update of the parameters after it, this is Algorithm 3."""

    name = "partial"
    kernel: type[RandomRow] = RandomRow

    def __init__(
        self,
        vars: Variables,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = False,
    ) -> None:
        super().__init__(vars, 0, None, model, rng, initial_point, compile_kwargs)
        self._declare_stats(self.name, self.kernel.stats)

    def _new_sampler(self, values: Values) -> RandomRow:
        return self.kernel(self.fit, self._likelihood)


class ImportanceStep(PartialStep):
    """Draw a row given the parameters: valid MCMC if stage one were just its S rows."""

    name = "importance"
    kernel = WeightedRow

    def _rehearse(self, point: Point) -> None:
        self._likelihood.prepare_batch()
