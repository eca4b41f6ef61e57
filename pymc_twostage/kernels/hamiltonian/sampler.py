"""One chain's Hamiltonian sampler, and how it tunes its metric and step size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_twostage.kernels.hamiltonian.curvature import (
    Feedback,
    correct_metric,
    first_metric,
    fit_metric,
)
from pymc_twostage.kernels.hamiltonian.metric import Metric
from pymc_twostage.kernels.hamiltonian.nuts import Trajectory
from pymc_twostage.kernels.hamiltonian.target import Evaluation, Target

#: The tuning iterations after which curvature is measured, and at how many draws.
_REFITS = {4: 1, 12: 1, 24: 2, 48: 3, 96: 3, 192: 4}
#: While the metric is rough, long trajectories are a waste.
_EARLY, _EARLY_DEPTH = 48, 6
#: Three steps of this size make half a turn, so a longer one gains nothing.
_LARGEST_STEP = 1.0
#: How far past the length that it needs a trajectory is let go.
_OVERSHOOT = 1.3
#: With the slow elements held, this much of a turn renews the rest well enough.
_BRIEF = 1.0
#: A window keeps at most this many numbers.
_WINDOW_BUDGET = 4_000_000


@dataclass(frozen=True)
class Review:
    """How the last window of tuning went."""

    iteration: int
    feedback: Feedback
    steps: float
    divergent: float


class StepSize:
    """Stochastic approximation of the step size that gives an acceptance rate."""

    def __init__(self, target_accept: float) -> None:
        self.target_accept = target_accept
        self._log = self._log_mean = math.log(0.5)
        self._count = 0

    def value(self, tune: bool) -> float:
        """Return the size to try next, or the mean of those tried once tuning is over."""
        return math.exp(self._log if tune else self._log_mean)

    def update(self, accepted: float) -> None:
        """Learn from one trajectory."""
        self._count += 1
        gain = 2.0 * self._count**-0.6
        error = accepted - self.target_accept
        # Errors on the high side are bounded by the room above the rate, so they count for more.
        self._log += gain * error * max(1.0, 0.15 / (1.001 - self.target_accept)) ** 0.5
        self._log = min(max(self._log, -25.0), math.log(_LARGEST_STEP))
        self._log_mean += (self._log - self._log_mean) * self._count**-0.75

    def restart(self, count: int) -> None:
        """Take a new metric, trusting the present size as much as ``count`` trajectories."""
        self._count = min(self._count, count)
        if not count:
            self._log = self._log_mean = max(self._log, (self._log + math.log(0.5)) / 2)


class HamiltonianSampler:
    """Moves a target's whole position.

    Parameters
    ----------
    target : Target
        The density.
    target_accept : float
        The mean acceptance probability that the step size is tuned to.
    max_treedepth : int
        The most doublings of a trajectory.
    """

    def __init__(self, target: Target, target_accept: float, max_treedepth: int) -> None:
        self.target, self._max_treedepth = target, max_treedepth
        self.step_size = StepSize(target_accept)
        self.metric: Metric | None = None
        self.review: Review | None = None
        self._longest = math.inf
        self._tuned, self._window_start, self._window_end = 0, 0, 4
        self._window: list[Evaluation] = []
        self._steps = self._divergences = 0

    def step(
        self, start: Evaluation, rng: np.random.Generator, tune: bool, held: Sequence[int] = ()
    ) -> Trajectory:
        """Return a trajectory, whose ``end`` is the next point.

        The dense elements that are ``held`` are the slow ones, which other moves renew.
        """
        if self.metric is None:
            metric, _ = fit_metric(self.target, first_metric(self.target, start), [start], 1)
            self.metric = correct_metric(metric, [start])[0]
        size = self.step_size.value(tune)
        if not tune and not len(held) and math.isfinite(self._longest):
            # The last doubling overshoots, so the same number of steps can be made more exact.
            steps = 2 ** math.ceil(math.log2(self._longest / (0.9 * size) + 1)) - 1
            size = min(size, _OVERSHOOT * self._longest / steps)
        # A fixed size could fall in step with the turning.
        size *= 0.9 + 0.2 * rng.random()
        early = tune and self._tuned < _EARLY
        metric, longest = self.metric, self._longest
        if len(held):
            metric = metric.holding(np.array(held), start.position)
            longest = _BRIEF if self.target.watched == self.target.dense else longest
        trajectory = Trajectory(self.target, metric, size, rng)
        max_treedepth = min(self._max_treedepth, _EARLY_DEPTH) if early else self._max_treedepth
        trajectory.run(start, max_treedepth, longest)
        if tune:
            self.observe(trajectory.end.draw, trajectory)
        return trajectory

    def observe(self, draw: Evaluation, trajectory: Trajectory | None) -> None:
        """Learn from an iteration of tuning, whichever moves made it."""
        self._tuned += 1
        if trajectory:
            self._steps += trajectory.steps
            self._divergences += trajectory.diverged
            self.step_size.update(trajectory.acceptance)
        length = self._window_end - self._window_start
        room = np.clip(_WINDOW_BUDGET // (2 * self.target.size), 12, 400)
        if not (self._window_end - self._tuned) % -(-length // room):
            self._window.append(replace(draw, parameters=draw.position[:0], mapped=[]))
        if self._tuned < self._window_end:
            return
        assert self.metric is not None
        feedback = self.review.feedback if self.review else Feedback(0.0, 0.0)
        if self._steps and (count := _REFITS.get(self._tuned)):
            self.metric, feedback = fit_metric(self.target, self.metric, self._window, count)
        self.metric, widest = correct_metric(self.metric, self._window)
        # Where the Gaussian fits, a third of a turn gives an independent draw.
        fits = self._tuned >= 24 and widest < 1.5 and self.target.watched == self.target.dense
        # Short trajectories cost little beside the rest of an iteration, so they go a bit further.
        turn = 2.5 if self.step_size.value(False) > 0.55 else 1.8
        self._longest = turn * max(widest, 1.0) if fits else math.inf
        self.review = Review(
            self._tuned, feedback, self._steps / length, self._divergences / length
        )
        self.step_size.restart(self._tuned // 8 if self._tuned > 24 else 0)
        self._window, self._steps, self._divergences = [], 0, 0
        self._window_start, self._window_end = self._tuned, max(2 * self._tuned, 12)


def climb(target: Target, start: Evaluation) -> Evaluation:
    """Take Newton steps in the dense elements until they are near the typical set.

    Going on to the mode could lead into the neck of a hierarchical model's funnel.
    """
    for _ in range(50):
        step = first_metric(target, start).solve(start.gradient)
        step[target.dense :] = 0.0
        best = start
        for length in 2.0 ** np.arange(1, -30, -1):
            found = target(start.position + length * step)
            if found.log_density > best.log_density and np.isfinite(found.gradient).all():
                best = found
            elif best is not start:
                break
        if best.log_density - start.log_density < 10 + 2 * target.dense:
            return start
        start = best
    return start
