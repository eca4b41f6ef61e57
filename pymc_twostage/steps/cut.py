"""The cut posterior: a random row of the draws, then the parameters given that row."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import CompoundStep
from pytensor.tensor import TensorVariable

from pymc_twostage._compat import assign_step_methods, flatten_steps, instantiate_steppers
from pymc_twostage.steps.base import Point
from pymc_twostage.steps.record import stat_name
from pymc_twostage.steps.rows import PartialStep

SHORTEST_INNER_CHAIN = 8
LONGEST_INNER_CHAIN = 256
_LONGEST_BURN_IN = 1000

# Memory at the midpoint of the inner chains that lengthens them in tuning, and that is reported
# after it. The memory at their end is about the square of that.
_LENGTHEN_ABOVE = 0.1
_REPORT_ABOVE = 0.2

# The acceptance rates of NUTS that show its step size to be too long, and needlessly short.
_STUCK_BELOW, _TIMID_ABOVE = 0.2, 0.95


class Memory:
    """Evidence that inner chains still remember their start when they are half done.

    If they had forgotten it, the midpoint and the end could be swapped. So each contrast below,
    which changes sign under that swap, would average zero.
    """

    def __init__(self) -> None:
        self._count = 0
        self._sum: Any = 0.0
        self._squares: Any = 0.0

    def add(self, start: np.ndarray, middle: np.ndarray, end: np.ndarray, climb: float) -> None:
        """Count one inner chain, whose log density rose by ``climb`` in its second half."""
        contrasts = np.append((start - end) ** 2 - (start - middle) ** 2, climb)
        # The contrasts show a few chains that are far off, and their signs many that are a little.
        contrasts = np.append(contrasts, np.sign(contrasts))
        self._count += 1
        self._sum += contrasts
        self._squares += contrasts**2

    def exceeds(self, size: float) -> bool:
        """Say whether a contrast's mean is beyond both chance and ``size`` standard deviations."""
        if not self._count:
            return False
        scores = np.abs(self._sum) / np.sqrt(self._squares + 1e-300)
        chance = math.sqrt(2 * math.log(1000 * len(scores)))
        return bool(scores.max() > max(chance, size * math.sqrt(self._count)))


class StepSizeFactor:
    """A factor on the step size of NUTS, for a row whose posterior is sharper than most."""

    factor = 1.0

    def __call__(self, step_size: float, rng: np.random.Generator) -> float:
        """Return the step size to use."""
        return self.factor * step_size

    def adjust(self, stats: Sequence[Mapping[str, Any]]) -> bool:
        """Halve or double the factor if the last step calls for it, and say whether it did."""
        accepted = min(own.get("mean_tree_accept", 1.0) for own in stats)
        before = self.factor
        if not accepted >= _STUCK_BELOW:
            self.factor /= 2
        elif accepted > _TIMID_ABOVE:
            self.factor = min(2 * self.factor, 1.0)
        return self.factor != before


class CutRowStep(PartialStep):
    """The row's part of the cut, under whose name the inner chain's stats are recorded."""

    name = "cut"

    def _declare_stats(self, method: str, stats: Sequence[str]) -> None:
        super()._declare_stats(method, (*stats, "inner_steps", "unsettled"))

    def _advance(self, value: np.ndarray, values: Any) -> tuple[np.ndarray, Any, tuple[float, ...]]:
        value, values, stats = super()._advance(value, values)
        return value, values, (*stats, math.nan, math.nan)

    def log_density(self, point: Point, row: int) -> float:
        """Return the log density of the other variables given a row, up to a constant."""
        terms, rest = self._likelihood(self.partial.draws.flat[row], self._likelihood.values(point))
        return float(terms.sum()) + rest


@dataclass
class CutState:
    """The cut's ``sampling_state``: that of its steps, and what it knows of the inner chain."""

    methods: list[Any]
    inner_chain: dict[str, Any]


class CutStep(CompoundStep):
    """Update a whole model: draw the rows, then run an inner chain on every other variable.

    The inner chain uses the steps that PyMC would assign. Its first half is a burn-in, which goes
    on for as long as the row needs, and its second half is plain MCMC. Tuning doubles both until
    the burn-in forgets where it started. Every chain draws its own rows, so R-hat and ESS mean
    what they usually do.

    Parameters
    ----------
    vars
        All the stage-one variables of the model.
    model, compile_kwargs
        As for any PyMC step.
    step_kwargs
        Arguments for the inner steps, by step name, as ``pm.sample`` takes them.
    """

    _per_chain = ("tune", "_length", "_memory", "_gave_up")

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        model: pm.Model,
        step_kwargs: Mapping[str, Any] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self._rows = [CutRowStep([rv], model=model, compile_kwargs=compile_kwargs) for rv in vars]
        selected = assign_step_methods(model, self._rows)[1]
        self._step_size, step_kwargs = StepSizeFactor(), dict(step_kwargs or {})
        if pm.NUTS in selected:
            step_kwargs["nuts"] = step_kwargs.get("nuts", {}) | {"step_rand": self._step_size}
        steps = instantiate_steppers(
            model, [], selected, step_kwargs=step_kwargs, compile_kwargs=compile_kwargs
        )
        inner = flatten_steps(CompoundStep(steps if isinstance(steps, list) else [steps]))
        super().__init__([*self._rows, *inner])
        self._inner = CompoundStep(inner)
        self._names = [value.name for value in self._inner.vars]
        self._begin_chain()

    def _begin_chain(self) -> None:
        self._length, self._memory, self._gave_up = SHORTEST_INNER_CHAIN, Memory(), False
        self.tune = True

    @property
    def sampling_state(self) -> Any:
        """All that the chain has learnt."""
        own = {name: copy.deepcopy(getattr(self, name)) for name in self._per_chain}
        return CutState([method.sampling_state for method in self.methods], own)

    @sampling_state.setter
    def sampling_state(self, state: Any) -> None:
        for method, own in zip(self.methods, state.methods, strict=True):
            method.sampling_state = own
        for name, value in copy.deepcopy(state.inner_chain).items():
            setattr(self, name, value)

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        super().reset_tuning()
        self._begin_chain()

    def stop_tuning(self) -> None:
        """Fix the inner chain's length, and judge it afresh."""
        super().stop_tuning()
        self.tune, self._memory = False, Memory()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Make one draw from the cut posterior."""
        stats = []
        for method in self._rows:
            point, row_stats = method.step(point)
            stats.extend(row_stats)
        first = self._rows[0]
        row = int(stats[0][stat_name(first.variable, "cut", "row")])

        start = self._position(point)
        point, logp, burnt = self._burn_in(point, row)
        self._gave_up |= burnt == _LONGEST_BURN_IN and not self.tune
        middle = self._position(point)
        for _ in range(self._length // 2):
            point, inner_stats = self._inner.step(point)
        self._memory.add(start, middle, self._position(point), first.log_density(point, row) - logp)

        report = {
            "inner_steps": burnt + self._length // 2,
            "unsettled": self._gave_up or self._memory.exceeds(_REPORT_ABOVE),
        }
        for method, own in zip(self._rows, stats, strict=True):
            own.update({stat_name(method.variable, "cut", k): float(v) for k, v in report.items()})
        room = self.tune and self._length < LONGEST_INNER_CHAIN
        if room and self._memory.exceeds(_LENGTHEN_ABOVE):
            self._length, self._memory = 2 * self._length, Memory()
        return point, stats + inner_stats

    def _burn_in(self, point: Point, row: int) -> tuple[Point, float, int]:
        """Step until the chain has been calm for a while; give its log density and the steps."""
        log_density, self._step_size.factor = self._rows[0].log_density, 1.0
        best = log_density(point, row)
        # In equilibrium, the log density of d parameters has a variance of about d / 2.
        margin = 1 + 2 * math.sqrt(len(self._position(point)) / 2)
        steps = calm = 0
        while calm < self._length // 2 and steps < _LONGEST_BURN_IN:
            point, stats = self._inner.step(point)
            logp = log_density(point, row)
            calm = 0 if self._step_size.adjust(stats) or logp > best + margin else calm + 1
            best, steps = max(best, logp), steps + 1
        return point, logp, steps

    def _position(self, point: Point) -> np.ndarray:
        return np.concatenate([np.ravel(point[name]) for name in self._names], dtype=np.float64)
