"""The joint density as a function of one vector, in which stage one is standard normal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol

import numpy as np
from numba import njit

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.hamiltonian.rotation import Copy, Rotation
from pymc_twostage.kernels.likelihood import exposures_at, stored_scores
from pymc_twostage.kernels.prior import LatentPrior, combine, project, square
from pymc_twostage.stage_one.fit import Fit
from pymc_twostage.stage_one.marginals import map_site


class StageTwo(Protocol):
    """The log density of all but stage one, given flat parameters and flat exposures."""

    #: The first ``dense`` parameters are few enough for a full covariance matrix.
    dense: int
    #: Those after the first ``watched`` are standard normal before the outcome is seen.
    watched: int
    size: int

    def __call__(
        self, parameters: np.ndarray, exposures: Sequence[np.ndarray]
    ) -> Sequence[np.ndarray]:
        """Return the log density, its gradient in the parameters, and that in each exposure."""


class WhitenedStageOne:
    """One stage one as a map from standard normals, and the log of any shared scale."""

    def __init__(self, fit: Fit) -> None:
        assert fit.density is not None
        dependence = fit.density.dependence
        self._fit = fit
        self.prior = prior = LatentPrior(dependence)
        self._order, self._place = dependence.order, np.argsort(dependence.order)
        self.size, self.scaled = prior.factors + prior.size, prior.scaled
        #: Where each standard normal is among the factors followed by the sites in their own order.
        self.layout = np.append(np.arange(prior.factors), prior.factors + self._order)
        self._position = np.append(self._place, -1)[fit.site]
        marginals = fit.density.marginals.take(self._order)
        self._maps = (self._position, fit.draws.flat[0].copy(), *marginals.packed)
        self._mixing = (*prior.root, prior.loadings)
        self._constant = float(dependence.log_density(np.zeros((1, prior.size)))[0])

    def whiten(self, scores: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Draw the standard normals and the log scale, given scores in the sites' own order."""
        prior, k = self.prior, self.prior.factors
        white, log_scale = prior.complete(scores[self._order], rng)
        white[k:] = triangular.multiply(*prior.root, white[k:])
        return white * math.exp(-log_scale / 2), log_scale

    def forward(self, white: np.ndarray, log_scale: float) -> tuple[np.ndarray, ...]:
        """Return the flat exposures, and the scores and slopes in the dependence's order."""
        return _forward(white, log_scale, *self._mixing, *self._maps)

    def backward(
        self,
        gradient: np.ndarray,
        white: np.ndarray,
        log_scale: float,
        mapped: tuple[np.ndarray, ...],
        out: np.ndarray,
    ) -> tuple[float, float]:
        """Pull a gradient back into ``out`` with the prior's.

        Returns the log prior, and the gradient in the log scale.
        """
        arrays = (*mapped[1:], self._position, *self._mixing)
        return _backward(gradient, white, log_scale, self.prior.nu, out, *arrays)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return the scores of a random stored draw."""
        return stored_scores(self._fit, rng)

    def exposures(self, scores: np.ndarray) -> np.ndarray:
        """Return the flat exposures of scores in the sites' own order."""
        return exposures_at(scores[self._order], *self._maps)

    def in_site_order(self, scores: np.ndarray) -> np.ndarray:
        """Undo the dependence's order."""
        return scores[self._place]

    def in_dependence_order(self, rows: np.ndarray) -> np.ndarray:
        """Put rows over the sites in the dependence's order."""
        return rows[:, self._order]

    def log_density(self, scores: np.ndarray) -> float:
        """Return the log density of scores in the sites' own order."""
        distance, nu = self.prior.distance(scores[self._order]), self.prior.nu
        decay = (nu + len(scores)) * math.log1p(distance / nu) if self.scaled else distance
        return self._constant - decay / 2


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
    mapped: list[tuple[np.ndarray, ...]]


class Target:
    """The density of a position: log scales, then parameters, then each stage one's normals.

    With no stage ones, the position is the parameters and the exposures are ``held``.
    """

    def __init__(self, stage_two: StageTwo, stage_ones: Sequence[WhitenedStageOne]) -> None:
        self.stage_two, self.stage_ones = stage_two, list(stage_ones)
        self.held: list[np.ndarray] = []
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
        for (one, white, scale), own in zip(self._parts, scores, strict=True):
            position[white], log_scale = one.whiten(own, rng)
            if scale is not None:
                position[scale] = log_scale
        for rotation in self.rotations.values():
            rotation.turn(position, -1.0)
        return position

    def add_rotation(self, copy: Copy, parameters: np.ndarray, steps: np.ndarray) -> None:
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
            nudged = position.copy()
            nudged[element] += step
            weights[element] = (loading(nudged) - middle) / step
        rotation.offset = middle - weights.dot(position[: self.dense])
        if math.isfinite(rotation.offset):
            self.rotations[copy.stage_one] = rotation

    def __call__(self, position: np.ndarray) -> Evaluation:
        """Return the log density, which is -inf wherever it is not finite, and its gradient."""
        given = position
        if self.rotations:
            position = position.copy()
            for rotation in self.rotations.values():
                rotation.turn(position, 1.0)
        mapped = [
            one.forward(position[white], 0.0 if scale is None else position[scale])
            for one, white, scale in self._parts
        ]
        exposures = [own[0] for own in mapped] or self.held
        height, slope, *slopes = self.stage_two(position[self.parameters], exposures)
        total = stage_two = float(height)
        gradient = np.empty(self.size)
        gradient[self.parameters] = slope
        for (one, white, scale), own, slope in zip(self._parts, mapped, slopes, strict=False):
            log_scale = 0.0 if scale is None else position[scale]
            log_prior, pull = one.backward(slope, position[white], log_scale, own, gradient[white])
            total += log_prior
            if scale is not None:
                gradient[scale] = pull
        for rotation in self.rotations.values():
            rotation.pull(position, gradient)
        total = total if math.isfinite(total) else -math.inf
        return Evaluation(given, total, gradient, stage_two, position[self.parameters], mapped)


@njit(cache=True, error_model="numpy")
def _forward(
    white: np.ndarray,
    log_scale: float,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    loadings: np.ndarray,
    position: np.ndarray,
    constants: np.ndarray,
    table: np.ndarray,
    controls: np.ndarray,
    reach: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    k, gain = len(loadings), math.exp(log_scale / 2)
    scores = combine(white[:k], loadings, triangular.solve(starts, columns, entries, white[k:]))
    values, slopes = np.empty(len(scores)), np.empty(len(scores))
    for i in range(len(scores)):
        scores[i] *= gain
        values[i], slopes[i] = map_site(scores[i], i, table, controls, reach)
    exposures = np.empty(len(position))
    for element, site in enumerate(position):
        exposures[element] = constants[element] if site < 0 else values[site]
    return exposures, scores, slopes


@njit(cache=True, error_model="numpy")
def _backward(
    gradient: np.ndarray,
    white: np.ndarray,
    log_scale: float,
    nu: float,
    out: np.ndarray,
    scores: np.ndarray,
    slopes: np.ndarray,
    position: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    loadings: np.ndarray,
) -> tuple[float, float]:
    k, gain, pull = len(loadings), math.exp(log_scale / 2), 0.0
    in_scores = np.zeros(len(scores))
    for element, site in enumerate(position):
        if site >= 0:
            in_scores[site] += gradient[element] * slopes[site]
    for i, value in enumerate(project(loadings, in_scores)):
        out[i] = gain * value - white[i]
    remainders = triangular.solve_transposed(starts, columns, entries, in_scores)
    for i in range(len(scores)):
        out[k + i] = gain * remainders[i] - white[k + i]
        pull += in_scores[i] * scores[i] / 2
    log_prior = -square(white) / 2
    if math.isfinite(nu):
        log_prior -= nu / 2 * (log_scale + math.exp(-log_scale))
        pull += nu / 2 * (math.exp(-log_scale) - 1)
    return log_prior, pull
