"""The No-U-Turn sampler, with an integrator that is exact for the metric's Gaussian.

The standard normal part of the potential turns position and momentum about the centre, and only
the rest is applied in kicks (Shahbaba, Lan, Johnson and Neal, 2014). Coordinates that the outcome
says little about then add no error, so the step size does not shrink with their number.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit

from pymc_twostage.kernels.hamiltonian.metric import Metric
from pymc_twostage.kernels.hamiltonian.target import Evaluation, Target

#: An error in the energy beyond this is a divergence, as in PyMC and Stan.
_MAX_ENERGY_ERROR = 1000.0
#: A quarter turn renews the coordinates that are not watched for a U-turn.
_SHORTEST = math.pi / 2


@dataclass(slots=True)
class PhasePoint:
    """One point of a trajectory."""

    white: np.ndarray
    momentum: np.ndarray
    pull: np.ndarray
    energy: float
    draw: Evaluation
    index: int


@dataclass(slots=True)
class Subtree:
    """Consecutive points: the two ends, one picked by weight, and the log of the total weight."""

    first: PhasePoint
    last: PhasePoint
    picked: PhasePoint
    log_weight: float


class Trajectory:
    """One transition. After :meth:`run`, the attributes describe it."""

    def __init__(
        self, target: Target, metric: Metric, step_size: float, rng: np.random.Generator
    ) -> None:
        self._target, self._metric, self._rng = target, metric, rng
        self.step_size = step_size
        self.depth = self.steps = 0
        self.diverged = self.exhausted = False
        self.largest_error = self._accepted = 0.0

    @property
    def acceptance(self) -> float:
        """The mean over the points of their Metropolis probabilities."""
        return self._accepted / max(self.steps, 1)

    def run(self, start: Evaluation, max_treedepth: int, longest: float) -> None:
        """Double until a U-turn, ``max_treedepth`` or ``longest`` in time; pick the ``end``."""
        self.end = self._double(start, max_treedepth, longest)

    def _double(self, start: Evaluation, max_treedepth: int, longest: float) -> PhasePoint:
        rng, metric = self._rng, self._metric
        momentum = rng.standard_normal(self._target.size)
        momentum[: metric.held] = 0.0
        self.energy = momentum.dot(momentum) / 2 - start.log_density
        white, pull = metric.whiten(start.position), metric.pull(start.gradient)
        origin = PhasePoint(white, momentum, pull, self.energy, start, 0)
        whole = Subtree(origin, origin, origin, 0.0)
        while self.depth < max_treedepth:
            forward = rng.random() < 0.5
            new = self._grow(whole.last if forward else whole.first, self.depth, forward)
            self.depth += 1
            if new is None:
                return whole.picked
            take = new.log_weight - whole.log_weight > -rng.standard_exponential()
            early, late = (whole, new) if forward else (new, whole)
            total = _log_add_exp(whole.log_weight, new.log_weight)
            whole = Subtree(early.first, late.last, (new if take else whole).picked, total)
            if self.steps * self.step_size >= longest or self._turned(early, late):
                return whole.picked
        self.exhausted = True
        return whole.picked

    def precompile(self, start: Evaluation) -> None:
        """Run every compiled function once."""
        point = self._double(start, 1, math.inf)
        _approaching(point.white, point.momentum, point.white, point.momentum, 0)

    def _grow(self, edge: PhasePoint, depth: int, forward: bool) -> Subtree | None:
        """Return the ``2**depth`` points beyond an edge, or None if they diverge or turn back."""
        if not depth:
            point = self._advance(edge, forward)
            error = point.energy - self.energy
            self.steps += 1
            if not abs(error) < abs(self.largest_error):
                self.largest_error = error
            if not error < _MAX_ENERGY_ERROR:
                self.diverged = True
                return None
            self._accepted += math.exp(-max(error, 0.0))
            return Subtree(point, point, point, -error)
        near = self._grow(edge, depth - 1, forward)
        far = near and self._grow(near.last if forward else near.first, depth - 1, forward)
        if near is None or far is None:
            return None
        early, late = (near, far) if forward else (far, near)
        if self._turned(early, late):
            return None
        total = _log_add_exp(near.log_weight, far.log_weight)
        take = far.log_weight - total > -self._rng.standard_exponential()
        return Subtree(early.first, late.last, (far if take else near).picked, total)

    def _advance(self, point: PhasePoint, forward: bool) -> PhasePoint:
        step = self.step_size if forward else -self.step_size
        white, momentum = _kick_and_turn(point.white, point.momentum, point.pull, step)
        draw = self._target(self._metric.colour(white))
        pull = self._metric.pull(draw.gradient)
        energy = _kick(white, momentum, pull, step) - draw.log_density
        energy = math.inf if math.isnan(energy) else energy
        return PhasePoint(white, momentum, pull, energy, draw, point.index + (1 if forward else -1))

    def _turned(self, early: Subtree, late: Subtree) -> bool:
        """Look across the whole, and across each half with the nearest point of the other."""
        ends = ((early.first, late.last), (early.first, late.first), (early.last, late.last))
        watched = self._target.watched
        for a, b in ends:
            long_enough = (b.index - a.index) * self.step_size >= _SHORTEST
            if long_enough and _approaching(a.white, a.momentum, b.white, b.momentum, watched):
                return True
        return False


def _log_add_exp(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b)))


@njit(cache=True, fastmath={"reassoc", "contract"})
def _kick_and_turn(
    white: np.ndarray, momentum: np.ndarray, pull: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    cos, sin = math.cos(step), math.sin(step)
    new_white, new_momentum = np.empty(len(white)), np.empty(len(white))
    for i in range(len(white)):
        kicked = momentum[i] + step / 2 * (pull[i] + white[i])
        new_white[i] = cos * white[i] + sin * kicked
        new_momentum[i] = cos * kicked - sin * white[i]
    return new_white, new_momentum


@njit(cache=True, fastmath={"reassoc", "contract"})
def _kick(white: np.ndarray, momentum: np.ndarray, pull: np.ndarray, step: float) -> float:
    """Change the momentum in place, and return the kinetic energy."""
    total = 0.0
    for i in range(len(white)):
        momentum[i] += step / 2 * (pull[i] + white[i])
        total += momentum[i] * momentum[i]
    return total / 2


@njit(cache=True, fastmath={"reassoc", "contract"})
def _approaching(
    start: np.ndarray, leaving: np.ndarray, end: np.ndarray, arriving: np.ndarray, count: int
) -> bool:
    at_start = at_end = 0.0
    for i in range(count):
        at_start += (end[i] - start[i]) * leaving[i]
        at_end += (end[i] - start[i]) * arriving[i]
    return at_start <= 0 or at_end <= 0
