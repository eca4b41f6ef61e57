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
from pymc_twostage.kernels.hamiltonian.slow import SlowCoordinates, laplace
from pymc_twostage.kernels.hamiltonian.target import Evaluation, Target
from pymc_twostage.kernels.local import LocalGaussian, SiteCurvature
from pymc_twostage.kernels.proposals import Block

_MOST_MEMBERS = 6
#: A parameter is slow when one standard deviation of it changes the entropy of the standard normals
#: by this much. The moves are worth their cost if one changes it by the second figure.
_SLOW, _VERY_SLOW = 1.0, 6.0
#: Proposals that are accepted this often need no help from Hamiltonian moves.
_RENEWING = 0.2
_PROPOSALS = 2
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
            self._patterns = np.ascontiguousarray(
                stage_one.in_dependence_order(copy.field.patterns)
            )
            self._field_scale = first + copy.field.scale
            field = first + copy.field.start + np.arange(len(self._patterns))
        self._factors = np.concatenate((error[: prior.factors], field))
        self._remainders = slice(error[prior.factors], rotation.error.stop)
        self._all_scores = triangular.multiply(*prior.root, np.ones(prior.size))
        self._history: list[np.ndarray] = []
        self._block: Block | None = None
        self._scales = [rotation.scale] + [self._field_scale] * (copy.field is not None)
        self._members = np.empty(0, int)
        #: The dense elements that the moves give nearly independent values, if any.
        self.renewed = self._members

    def _gaussian(self, position: np.ndarray) -> LocalGaussian:
        """Return the approximation, from the dense elements and from what the moves hold still."""
        target, root, own = self._target, self._prior.root, self._remainders
        dense = position[: target.dense].copy()
        dense[self._scales] = np.maximum(dense[self._scales], 0.0)
        anchor, expected = position.copy(), self._metric.expected(dense)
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

    def _log_density(self, draw: Evaluation, gaussian: LocalGaussian) -> float:
        """Return the log density in the slow coordinates and the Gaussian's standard normals."""
        return draw.log_density - gaussian.log_det + self._slow.log_jacobian(draw.position)

    def _carry(
        self, start: Evaluation, white: np.ndarray, values: np.ndarray
    ) -> tuple[Evaluation, float]:
        """Give the members new values, with ``white`` held; return the draw and its log density."""
        position, count = start.position.copy(), len(self._factors)
        elements = self._slow.elements(values)
        position[: len(self._follow)] += self._follow @ (elements - position[self._members])
        position[self._members] = elements
        gaussian = self._gaussian(position)
        latent = gaussian.colour(white)
        position[self._factors] = latent[:count]
        position[self._remainders] = triangular.multiply(*self._prior.root, latent[count:])
        draw = self._target(position)
        return draw, self._log_density(draw, gaussian)

    def run(self, draw: Evaluation, rng: np.random.Generator, tune: bool) -> Evaluation:
        """Make one iteration's proposals."""
        if tune:
            self._history.append(draw.position[: self._target.dense].copy())
        if (block := self._block) is None:
            return draw
        gaussian = self._gaussian(draw.position)
        white = gaussian.whiten(self._latent(draw.position))
        log_density = self._log_density(draw, gaussian)
        for _ in range(_PROPOSALS):
            fresh, take = rng.random() < block.fresh_share, False
            values, log_ratio = self._slow.propose(block, draw.position, fresh, rng)
            if log_ratio > -math.inf:
                new, new_density = self._carry(draw, white, values)
                threshold = log_density - log_ratio - rng.standard_exponential()
                if take := threshold < new_density < math.inf:
                    draw, log_density = new, new_density
            if tune:
                block.record(fresh, take, 2 / math.sqrt(len(self._history) + 10))
        return draw

    def learn(self, metric: Metric, draw: Evaluation) -> None:
        """Choose the members and fit their proposals, at the end of a window of tuning."""
        self._metric, block = metric, self._block
        recent = np.array(self._history[len(self._history) // 3 :])
        covariance = metric.root @ metric.root.T
        rate = 0.0 if block is None else (block.fresh_accepted + 0.5) / (block.fresh_tried + 2)
        if len(self._history) < 96:
            self._choose_members(draw, np.maximum(recent.var(axis=0), covariance.diagonal()))
        elif block is not None and rate < 0.1 and block.step < 0.25:
            self._block = None  # The approximation does not suit this likelihood.
        self.renewed = self._members if self._block and rate > _RENEWING else self._members[:0]
        if (block := self._block) is None:
            return
        # An intercept follows a slope. Nothing follows a scale in a straight line.
        plain = self._members[~self._slow.is_scale]
        self._follow = np.zeros((len(covariance), len(self._members)))
        among = covariance[np.ix_(plain, plain)]
        self._follow[:, ~self._slow.is_scale] = np.linalg.solve(among, covariance[plain]).T
        values = np.array([self._slow.values(row) for row in recent])
        mean, spread = values.mean(axis=0), np.atleast_2d(np.cov(values.T))
        spread += np.diag(spread.diagonal() / len(values) + 1e-12 * (1 + mean**2))
        if len(values) < 50:  # So few draws have not yet seen where the members can go.
            white = self._gaussian(draw.position).whiten(self._latent(draw.position))
            mode, about = laplace(lambda at: self._carry(draw, white, at)[1], mean, spread)
            share = 0.5 if rate > _RENEWING else 0.0
            between = share * (1 - share) * np.outer(mean - mode, mean - mode)
            mean, spread = mode + share * (mean - mode), about + share * (spread - about) + between
        block.learn(mean, np.linalg.inv(spread))
        block.fresh_share = float(np.interp(rate, [0.1, 0.4], [0.6, 0.9]))

    def _choose_members(self, draw: Evaluation, variances: np.ndarray) -> None:
        """Take the scales, the slope and any others that set the spread of the normals."""
        middle, changes = self._gaussian(draw.position).log_det, np.zeros(len(variances))
        for element, variance in enumerate(variances):
            moved = draw.position.copy()
            moved[element] += math.sqrt(variance)
            changes[element] = abs(self._gaussian(moved).log_det - middle)
        if self._block is None and not changes.max() > _VERY_SLOW:
            return
        slope = int((self._rotation.weights**2 * variances).argmax())
        changes[[*self._scales, slope]] = math.inf
        slowest = np.argsort(-changes)[:_MOST_MEMBERS]
        members = np.sort(slowest[changes[slowest] > _SLOW])
        if not np.array_equal(members, self._members):
            self._members, self._block = members, Block(np.arange(len(members)))
            self._slow = SlowCoordinates(members, self._rotation, self._scales, slope)


def collapsed_moves(target: Target, copies: Sequence[Copy]) -> list[CollapsedMoves]:
    """Return the moves for each stage one that has a rotation and a sparse root."""
    return [
        CollapsedMoves(target, rotation, copy)
        for copy in copies
        if (rotation := target.rotations.get(copy.stage_one))
        and target.stage_ones[copy.stage_one].prior.dense is None
    ]
