"""One chain of gradient moves: on the parameters alone, or on them and the exposures together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_twostage.kernels.hamiltonian.collapsed import CollapsedMoves
from pymc_twostage.kernels.hamiltonian.curvature import first_metric
from pymc_twostage.kernels.hamiltonian.metric import Metric
from pymc_twostage.kernels.hamiltonian.nuts import Trajectory
from pymc_twostage.kernels.hamiltonian.precondition import precondition
from pymc_twostage.kernels.hamiltonian.rotation import CopyLayout
from pymc_twostage.kernels.hamiltonian.sampler import HamiltonianSampler, climb
from pymc_twostage.kernels.hamiltonian.target import Evaluation, StageTwo, Target
from pymc_twostage.kernels.hamiltonian.whitened import WhitenedStageOne
from pymc_twostage.kernels.proposals import is_window_end
from pymc_twostage.kernels.reflection import Reflection, Schedule, differ, find_slopes

#: Tuning begins with so many iterations of the plug-in fit, whose slope has the right sign.
_PLUG_IN = 6
#: With the exposures held, the parameters' spread changes from one iteration to the next.
_JOINT_ACCEPTANCE, _CONDITIONAL_ACCEPTANCE = 0.85, 0.95
_REFLECT_EVERY = 4


@dataclass(frozen=True)
class Transition:
    """Where an iteration ended, and how it got there."""

    parameters: np.ndarray
    #: For each stage one, in the sites' own order.
    scores: list[np.ndarray]
    #: The log density of all but stage one.
    stage_two: float
    #: The tuned step size, before its jitter.
    step_size: float
    #: None if the iteration needed no Hamiltonian move.
    trajectory: Trajectory | None = None


class JointSampler:
    """Holds a Hamiltonian sampler for the whole posterior, and one for the parameters alone.

    Parameters
    ----------
    stage_two, stage_ones
        The two parts of the density.
    copies : sequence of CopyLayout
        The copies of stage one's error among the parameters, one at most for each stage one.
    target_accept : float or None
        The acceptance probability that step sizes are tuned to, or None to choose.
    max_treedepth : int
        The most doublings of a trajectory.
    precondition : bool
        Whether the likelihood's curvature may be counted into the stage ones' roots. The feedback
        that tuning reports is then only what those leave out.
    """

    def __init__(
        self,
        stage_two: StageTwo,
        stage_ones: Sequence[WhitenedStageOne],
        copies: Sequence[CopyLayout],
        target_accept: float | None,
        max_treedepth: int,
        precondition: bool,
    ) -> None:
        self._stage_ones, self._copies = list(stage_ones), copies
        whole, alone = Target(stage_two, stage_ones), Target(stage_two, [])
        self.joint = HamiltonianSampler(whole, target_accept or _JOINT_ACCEPTANCE, max_treedepth)
        self._new_conditional = partial(
            HamiltonianSampler, alone, target_accept or _CONDITIONAL_ACCEPTANCE, max_treedepth
        )
        self._conditional = self._new_conditional()
        self._iteration, self._always_hamiltonian = 0, target_accept is not None
        self._precondition = precondition
        self._fresh = True
        self._start: list[np.ndarray] = []
        self._collapsed: list[CollapsedMoves] = []
        self._reflections: list[tuple[slice, Reflection, Schedule]] = []

    def step(
        self,
        parameters: np.ndarray,
        scores: list[np.ndarray],
        rng: np.random.Generator,
        tune: bool,
    ) -> Transition:
        """Move everything."""
        self._iteration += 1
        if tune and self._iteration <= _PLUG_IN:
            return self._step_plug_in(parameters, scores, rng)
        target = self.joint.target
        start = target(target.position(parameters, scores, rng))
        for whites, reflection, schedule in self._reflections:
            if schedule.is_due():
                new = self._reflected(start, whites, reflection)
                if schedule.accepts(new.log_density - start.log_density, rng, tune):
                    start = new
        for moves in self._collapsed:
            start = moves.run(start, rng, tune)
        if any(moves.suffice for moves in self._collapsed) and not self._always_hamiltonian:
            draw, trajectory = start, None
            if tune:
                self.joint.observe(draw, None)
        else:
            held = sorted({element for moves in self._collapsed for element in moves.renewed})
            trajectory = self.joint.step(start, rng, tune, held)
            draw = trajectory.end.draw
        if tune and is_window_end(self._iteration - _PLUG_IN) and self.joint.metric:
            for moves in self._collapsed:
                moves.learn(self.joint.metric, draw)
        pairs = zip(self._stage_ones, draw.mapped, strict=True)
        scores = [one.in_site_order(mapped[1]) for one, mapped in pairs]
        size = self.joint.step_size.value(False)
        return Transition(draw.parameters, scores, draw.stage_two, size, trajectory)

    def _step_plug_in(
        self, parameters: np.ndarray, scores: list[np.ndarray], rng: np.random.Generator
    ) -> Transition:
        """Fit the parameters to the starting exposures, and send the chains off apart."""
        if self._iteration == 1:
            self._start = scores
        moved = self.step_parameters(parameters, self._start, rng, True)
        if self._iteration == _PLUG_IN:
            self._learn_from_plug_in(moved.parameters)
            self._conditional = self._new_conditional()
        # PyMC starts every chain at the centre, unless the user has said otherwise.
        pairs = zip(self._stage_ones, self._start, strict=True)
        drawn = [one.draw(rng) if np.abs(own).max() < 1e-6 else own for one, own in pairs]
        logp = self.stay(moved.parameters, drawn).stage_two
        return replace(moved, scores=drawn, stage_two=logp) if np.isfinite(logp) else moved

    def precompile(self, parameters: np.ndarray, scores: list[np.ndarray], jointly: bool) -> None:
        """Run every compiled function once."""
        rng, target, position = np.random.default_rng(0), self._holding(scores), parameters
        if jointly:
            target = self.joint.target
            position = target.position(parameters, scores, rng)
        metric = Metric.plain(position, np.eye(target.dense), np.ones(target.size - target.dense))
        Trajectory(target, metric, 1e-3, rng).precompile(target(position))
        for one, own in zip(self._stage_ones, scores, strict=True):
            one.log_density(own)

    def step_parameters(
        self,
        parameters: np.ndarray,
        scores: list[np.ndarray],
        rng: np.random.Generator,
        tune: bool,
    ) -> Transition:
        """Move the parameters, with the exposures held."""
        target = self._holding(scores)
        start = climb(target, target(parameters)) if tune and self._fresh else target(parameters)
        trajectory, self._fresh = self._conditional.step(start, rng, tune), False
        draw, size = trajectory.end.draw, self._conditional.step_size.value(False)
        return Transition(draw.position, scores, draw.stage_two, size, trajectory)

    def stay(
        self, parameters: np.ndarray, scores: list[np.ndarray], stage_two: float | None = None
    ) -> Transition:
        """Describe a position that other moves have reached, and may have the log density of."""
        if stage_two is None:
            stage_two = self._holding(scores)(parameters).stage_two
        return Transition(parameters, scores, stage_two, self._conditional.step_size.value(False))

    def _holding(self, scores: Sequence[np.ndarray]) -> Target:
        target = self._conditional.target
        target.held = [
            one.exposures(own) for one, own in zip(self._stage_ones, scores, strict=True)
        ]
        return target

    def _learn_from_plug_in(self, parameters: np.ndarray) -> None:
        """Give each stage one a rotation if it has a copy, and otherwise a reflection."""
        target, alone = self.joint.target, self._conditional.target
        if not alone.dense:
            return
        inverse = np.linalg.inv(first_metric(alone, alone(parameters)).root)
        position = np.zeros(target.size)
        position[target.parameters] = parameters
        small = slice(target.parameters.start, target.dense)

        def matters(whites: slice, dense: np.ndarray) -> bool:
            here, there = position.copy(), position.copy()
            here[small] = there[small] = dense
            there[whites] = np.random.default_rng(0).standard_normal(len(there[whites]))
            return differ(target(here).stage_two, target(there).stage_two)

        for copy in self._copies:
            target.add_rotation(copy, parameters, 1e-3 / np.linalg.norm(inverse, axis=0))
            sparse = self._stage_ones[copy.stage_one].prior.dense is None
            if sparse and copy.stage_one in target.rotations:
                self._collapsed.append(CollapsedMoves(target, copy))
        copied = {copy.stage_one for copy in self._copies}
        for index, whites in enumerate(target.whites):
            if index in copied:
                continue
            if self._precondition:
                precondition(target, index, position)
            if len(slopes := find_slopes(partial(matters, whites), position[small])):
                reflection = Reflection.of(slopes, inverse.T @ inverse)
                self._reflections.append((whites, reflection, Schedule(_REFLECT_EVERY)))

    def _reflected(self, start: Evaluation, whites: slice, reflection: Reflection) -> Evaluation:
        """Reverse the slopes, and the exposures' errors about the means that they then have."""
        target, metric = self.joint.target, self.joint.metric
        small = slice(target.parameters.start, target.dense)
        here, there = start.position.copy(), start.position.copy()
        here[whites] = there[whites] = 0.0
        there[small] = reflection(there[small])
        # The shift is the same from either side, so the map is its own inverse.
        pull = np.zeros(target.size)
        pull[whites] = (target(here).gradient + target(there).gradient)[whites]
        shift = metric.solve_bulk(pull)[whites] if metric else pull[whites]
        there[whites] = shift - start.position[whites]
        return target(there)
