"""Steps that set a stage-one variable to one whole row of its draws. Only comparisons use them."""

from collections.abc import Mapping
from typing import Any

import pymc as pm

from pymc_twostage.kernels.likelihood import Values
from pymc_twostage.kernels.rows import RandomRow, WeightedRow
from pymc_twostage.steps.base import Point, StageOneStep, Variables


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
        return self.kernel(self.partial, self._likelihood)


class ImportanceStep(PartialStep):
    """Draw a row given the parameters: valid MCMC if stage one were just its S rows."""

    name = "importance"
    kernel = WeightedRow

    def _precompile(self, point: Point) -> None:
        self._likelihood.prepare_batch()
