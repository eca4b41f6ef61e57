"""The joint density as a function of one vector, in which stage one is standard normal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np

from pymc_twostage.kernels.hamiltonian.rotation import CopyLayout, Rotation
from pymc_twostage.kernels.hamiltonian.whitened import Mapped, WhitenedStageOne


class StageTwo(Protocol):
    """The log density of all but stage one, given flat parameters and flat exposures."""

    #: The first ``dense`` parameters are few enough for a full covariance matrix.
    dense: int
    #: Those after the first ``watched`` are standard normal before the outcome is seen.
    watched: int
    size: int
    #: Whether the density also depends on variables that other steps change.
    has_other_variables: bool

    def __call__(
        self, parameters: np.ndarray, exposures: Sequence[np.ndarray]
    ) -> Sequence[np.ndarray]:
        """Return the log density, its gradient in the parameters, and that in each exposure."""


@dataclass(slots=True)
class Evaluation:
    """The target at one position."""

    position: np.ndarray
    log_density: float
    gradient: np.ndarray
    #: The part of the log density that is not stage one's.
    stage_two: float
    parameters: np.ndarray
    #: For each stage one that moves, what :meth:`WhitenedStageOne.forward` returned.
    mapped: list[Mapped]


def nudged(position: np.ndarray, elements: int | slice, step: np.ndarray | float) -> np.ndarray:
    """Return a copy of a position with a step added to some elements, for a finite difference."""
    moved = position.copy()
    moved[elements] += step
    return moved


class Target:
    """The density of a position: log scales, then parameters, then each stage one's normals.

    With no stage ones, the position is the parameters and the exposures are ``held``.
    """

    def __init__(self, stage_two: StageTwo, stage_ones: Sequence[WhitenedStageOne]) -> None:
        self.stage_two, self.stage_ones = stage_two, list(stage_ones)
        self.held: list[np.ndarray] = []
        #: The entries of the root that gives each stage one its coordinates.
        self.roots = [one.prior.root[2] for one in stage_ones]
        #: By the number of the stage one.
        self.rotations: dict[int, Rotation] = {}
        scales = sum(one.scaled for one in stage_ones)
        self.dense, self.watched = scales + stage_two.dense, scales + stage_two.watched
        self.parameters = slice(scales, scales + stage_two.size)
        ends = np.cumsum([self.parameters.stop, *(one.size for one in stage_ones)]).tolist()
        self.whites = [slice(*pair) for pair in pairwise(ends)]
        self.size = ends[-1]
        places = iter(range(scales))
        self._parts = [
            (one, white, next(places) if one.scaled else None)
            for one, white in zip(stage_ones, self.whites, strict=True)
        ]

    def position(
        self, parameters: np.ndarray, scores: Sequence[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Return a position, with the factors and shared scales drawn given the scores."""
        position = np.empty(self.size)
        position[self.parameters] = parameters
        for (one, white, scale), own, root in zip(self._parts, scores, self.roots, strict=True):
            position[white], log_scale = one.whiten(own, root, rng)
            if scale is not None:
                position[scale] = log_scale
        for rotation in self.rotations.values():
            rotation.turn(position, -1.0)
        return position

    def add_rotation(self, copy: CopyLayout, parameters: np.ndarray, steps: np.ndarray) -> None:
        """Turn a stage one with its copy, taking the loading as linear about some parameters."""
        (one, error, log_scale), first = self._parts[copy.stage_one], self.parameters.start
        places, scale = first + copy.start + one.layout, first + copy.scale
        weights = np.zeros(self.dense)
        rotation = Rotation(error, places, scale, copy.softness, log_scale, 0.0, weights)
        position = np.zeros(self.size)
        position[self.parameters] = parameters

        def loading(at: np.ndarray) -> float:
            pull = self(at).gradient + at
            ratio = pull[error].dot(pull[places]) / pull[places].dot(pull[places])
            return rotation.copy_scale(at) * ratio

        middle = loading(position)
        for element, step in enumerate(steps, first):
            weights[element] = (loading(nudged(position, element, step)) - middle) / step
        rotation.offset = middle - weights.dot(position[: self.dense])
        if math.isfinite(rotation.offset):
            self.rotations[copy.stage_one] = rotation

    def hessian_times(
        self, at: Evaluation, step: np.ndarray, elements: slice = slice(None)
    ) -> np.ndarray:
        """Return the negative Hessian within some elements, times a short step in them."""
        return (at.gradient - self(nudged(at.position, elements, step)).gradient)[elements]

    def __call__(self, position: np.ndarray) -> Evaluation:
        """Return the log density, which is -inf wherever it is not finite, and its gradient."""
        given = position
        if self.rotations:
            position = position.copy()
            for rotation in self.rotations.values():
                rotation.turn(position, 1.0)
        mapped = [
            one.forward(position[white], 0.0 if scale is None else position[scale], root)
            for (one, white, scale), root in zip(self._parts, self.roots, strict=True)
        ]
        exposures = [own[0] for own in mapped] or self.held
        logp, slope, *slopes = self.stage_two(position[self.parameters], exposures)
        total = stage_two = float(logp)
        gradient = np.empty(self.size)
        gradient[self.parameters] = slope
        for index, (one, white, scale) in enumerate(self._parts):
            log_scale = 0.0 if scale is None else position[scale]
            log_prior, pull = one.backward(
                slopes[index],
                position[white],
                log_scale,
                self.roots[index],
                mapped[index],
                gradient[white],
            )
            total += log_prior
            if scale is not None:
                gradient[scale] = pull
        for rotation in self.rotations.values():
            rotation.pull(position, gradient)
        total = total if math.isfinite(total) else -math.inf
        return Evaluation(given, total, gradient, stage_two, position[self.parameters], mapped)
