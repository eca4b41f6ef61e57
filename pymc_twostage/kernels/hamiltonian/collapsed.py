"""Moves of the slowest parameters that carry the exposures, the copy and the smooth field along.

A noise variance or a field's scale sets the spread of hundreds of standard normals, so to change
it takes more energy than a Hamiltonian move has. These moves hold the vector's place in a Gaussian
approximation that is made afresh for each value of the parameters, and so nearly integrate it out.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.hamiltonian.metric import Metric
from pymc_twostage.kernels.hamiltonian.rotation import Copy, Rotation, softplus
from pymc_twostage.kernels.hamiltonian.target import Evaluation, Target
from pymc_twostage.kernels.local import LocalGaussian, SiteCurvature
from pymc_twostage.kernels.proposals import Block

_MOST_MEMBERS = 5
#: A parameter is slow when its draws spread this many times as far as its curvature suggests.
_SLOW = 1.3
_NUDGE = 1e-3


class CollapsedMoves:
    """The moves for one stage one that has a copy."""

    def __init__(self, target: Target, rotation: Rotation, copy: Copy) -> None:
        self._target, self._rotation = target, rotation
        stage_one = target.stage_ones[copy.stage_one]
        self._prior = prior = stage_one.prior
        self._sites = SiteCurvature(prior)
        first, error = target.parameters.start, np.arange(target.size)[rotation.error]
        self._patterns, self._field_scale, field = np.empty((0, prior.size)), None, error[:0]
        if copy.field is not None:
            self._patterns = np.ascontiguousarray(stage_one.in_dependence_order(copy.field.patterns))
            self._field_scale = first + copy.field.scale
            field = first + copy.field.start + np.arange(len(self._patterns))
        self._factors = np.concatenate((error[: prior.factors], field))
        self._remainders = slice(error[prior.factors], rotation.error.stop)
        self._all_scores = triangular.multiply(*prior.root, np.ones(prior.size))
        self._history: list[np.ndarray] = []
        self._block: Block | None = None
        self._count = 0
        #: Whether the moves give their parameters nearly independent values.
        self.renews = False

    def _gaussian(self, position: np.ndarray) -> LocalGaussian:
        """Return the approximation, from the dense elements and from what the moves hold still."""
        target, root, own = self._target, self._prior.root, self._remainders
        anchor, expected = position.copy(), self._metric.expected(position[: target.dense])
        anchor[own], anchor[self._factors] = expected[own], expected[self._factors]
        nudged = anchor.copy()
        nudged[own] += _NUDGE * self._all_scores
        slope, other = (
            triangular.multiply_transposed(*root, target(at).gradient[own] + at[own])
            for at in (anchor, nudged)
        )
        curvature = (slope - other) / _NUDGE
        if not np.abs(curvature).max() < 1e100:
            slope, curvature = np.zeros((2, len(slope)))
        loadings = self._prior.loadings
        if self._field_scale is not None:
            scale = self._rotation.softness * softplus(position[self._field_scale])
            ratio = scale / max(self._rotation.seen_scale(position), 1e-100)
            loadings = np.concatenate((loadings, ratio * self._patterns))
        pull = triangular.multiply_transposed(*root, anchor[own])
        return self._sites.gaussian(
            slope,
            np.maximum(curvature, 0.0),
            1.0,
            self._latent(anchor),
            np.concatenate((anchor[self._factors], pull)),
            loadings,
        )

    def _latent(self, position: np.ndarray) -> np.ndarray:
        remainders = triangular.solve(*self._prior.root, position[self._remainders])
        return np.concatenate((position[self._factors], remainders))

    def _carry(
        self, start: Evaluation, white: np.ndarray, members: np.ndarray
    ) -> tuple[Evaluation, float]:
        """Give the members new values; return the draw, and its log density with ``white`` held."""
        position, count = start.position.copy(), len(self._factors)
        position[: len(self._follow)] += self._follow @ (members - position[self._members])
        gaussian = self._gaussian(position)
        latent = gaussian.colour(white)
        position[self._factors] = latent[:count]
        position[self._remainders] = triangular.multiply(*self._prior.root, latent[count:])
        draw = self._target(position)
        return draw, draw.log_density - gaussian.log_det

    def run(self, draw: Evaluation, rng: np.random.Generator, tune: bool) -> Evaluation:
        """Make one iteration's proposals."""
        if tune:
            self._history.append(draw.position[: self._target.dense].copy())
        if (block := self._block) is None:
            return draw
        gaussian = self._gaussian(draw.position)
        white = gaussian.whiten(self._latent(draw.position))
        log_density = draw.log_density - gaussian.log_det
        for _ in range(self._count):
            fresh = rng.random() < block.fresh_share
            members, log_ratio = block.propose(draw.position[self._members], fresh, rng)
            new, new_density = self._carry(draw, white, members)
            threshold = log_density - log_ratio - rng.standard_exponential()
            if take := threshold < new_density < math.inf:
                draw, log_density = new, new_density
            if tune:
                block.record(fresh, take, 2 / math.sqrt(len(self._history) + 10))
        return draw

    def learn(self, metric: Metric, draw: Evaluation) -> None:
        """Choose the members and fit their proposals, at the end of a window of tuning."""
        self._metric, old = metric, self._block
        recent = np.array(self._history[len(self._history) // 3 :])
        covariance = metric.root @ metric.root.T
        ratios = recent.std(axis=0) / np.sqrt(covariance.diagonal())
        rate = 0.0 if old is None else (old.fresh_accepted + 0.5) / (old.fresh_tried + 2)
        late = len(self._history) >= 96
        # An approximation that needs tiny steps is of no use, and nor is one with nothing to mend.
        useless = old is not None and rate < 0.1 and old.step < 0.25
        self.renews = rate > 0.2
        if late and (useless or (ratios.max() < _SLOW and not self.renews) or old is None):
            self._block, self.renews = None, False
            return
        known = [self._rotation.scale, int(np.abs(self._rotation.weights * recent.std(0)).argmax())]
        ratios[known + ([] if self._field_scale is None else [self._field_scale])] = math.inf
        self._members = np.sort(np.argsort(-ratios)[:_MOST_MEMBERS])
        among = covariance[np.ix_(self._members, self._members)]
        self._follow = np.linalg.solve(among, covariance[self._members]).T
        self._block = self._fitted_block(old, recent[:, self._members], among, draw)
        self._count = 2 if rate > 0.4 else 3

    def _fitted_block(
        self, old: Block | None, recent: np.ndarray, guess: np.ndarray, draw: Evaluation
    ) -> Block:
        block = old or Block(np.arange(len(guess)))
        spread = (len(recent) * np.atleast_2d(np.cov(recent.T)) + 10 * guess) / (len(recent) + 10)
        block.learn(recent.mean(axis=0), np.linalg.inv(spread))
        if len(recent) < 60:  # So few draws have not yet seen how far the members can go.
            white = self._gaussian(draw.position).whiten(self._latent(draw.position))
            at = draw.position[self._members]
            block.measure_walk(at, lambda members: self._carry(draw, white, members)[1], 0.15)
        return block


def collapsed_moves(target: Target, copies: Sequence[Copy]) -> list[CollapsedMoves]:
    """Return the moves for each stage one that has a rotation and a sparse root."""
    return [
        CollapsedMoves(target, rotation, copy)
        for copy in copies
        if (rotation := target.rotations.get(copy.stage_one))
        and target.stage_ones[copy.stage_one].prior.dense is None
    ]
