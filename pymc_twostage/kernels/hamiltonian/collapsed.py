"""Moves of the slowest parameters that carry the exposures, the copy and the smooth field along.

A noise variance or a field's scale sets the spread of hundreds of standard normals, so to change
it takes more energy than a Hamiltonian move has. These moves hold the vector's place in a Gaussian
approximation that is made afresh for each value of the parameters, and so nearly integrate it out.
"""

import math

import numpy as np

from pymc_twostage.kernels.hamiltonian.conditional import ConditionalApproximation
from pymc_twostage.kernels.hamiltonian.metric import Metric
from pymc_twostage.kernels.hamiltonian.rotation import CopyLayout
from pymc_twostage.kernels.hamiltonian.slow import SlowCoordinates, laplace
from pymc_twostage.kernels.hamiltonian.target import Evaluation, Target
from pymc_twostage.kernels.local_gaussian import LocalGaussian
from pymc_twostage.kernels.proposals import Block
from pymc_twostage.kernels.slice import elliptical_slice

_MOST_MEMBERS, _MOST_ROUNDS = 6, 3
#: A parameter is slow when one standard deviation of it changes the entropy of the standard normals
#: by this much. The moves are worth their cost if one changes it by the second figure.
_SLOW, _VERY_SLOW = 1.0, 2.0
#: Proposals, and first points of a slice, that are accepted this often need no Hamiltonian help.
_RENEWING, _GOOD_SLICE = 0.2, 0.5
#: An iteration makes one or two proposals, so as to accept about this many.
_ACCEPTED = 0.75


class CollapsedMoves:
    """The moves for one stage one that has a copy."""

    def __init__(self, target: Target, copy: CopyLayout) -> None:
        self._target, self._conditional = target, ConditionalApproximation(target, copy)
        self._history: list[np.ndarray] = []
        self._block: Block | None = None
        self._members, self._count, self._slice_rate = np.empty(0, int), 2.0, 0.0
        #: The dense elements that the moves give nearly independent values, if any.
        self.renewed = self._members
        #: Whether they do so for the whole position.
        self.suffice = False

    def _log_density(self, draw: Evaluation, gaussian: LocalGaussian) -> float:
        """Return the log density in the slow coordinates and the Gaussian's standard normals."""
        return draw.log_density - gaussian.log_det + self._slow.log_jacobian(draw.position)

    def _carry(
        self, start: Evaluation, white: np.ndarray, values: np.ndarray
    ) -> tuple[float, Evaluation, LocalGaussian]:
        """Give the members new values, with ``white`` held."""
        position = start.position.copy()
        position[self._members] = self._slow.elements(values)
        gaussian = self._conditional.at(position)
        self._conditional.place(gaussian.colour(white), position)
        draw = self._target(position)
        return self._log_density(draw, gaussian), draw, gaussian

    def run(self, draw: Evaluation, rng: np.random.Generator, tune: bool) -> Evaluation:
        """Make one iteration's proposals, and take a slice about the Gaussian."""
        if tune:
            self._history.append(draw.position[: self._target.dense].copy())
        if (block := self._block) is None:
            return draw
        gaussian = self._conditional.at(draw.position)
        white = gaussian.whiten(self._conditional.latent(draw.position))
        log_density = self._log_density(draw, gaussian)
        for _ in range(int(self._count + rng.random())):
            fresh, take = rng.random() < block.fresh_share, False
            values, log_ratio = self._slow.propose(block, draw.position, fresh, rng)
            if log_ratio > -math.inf:
                new = self._carry(draw, white, values)
                if take := log_density - log_ratio - rng.standard_exponential() < new[0] < math.inf:
                    log_density, draw, gaussian = new
            if tune:
                block.record(fresh, take, 2 / math.sqrt(len(self._history) + 10))
        self._conditional.keep(draw.position, gaussian)
        unseen = self._conditional.rotation.copy

        def visit(both: np.ndarray) -> Evaluation:
            position = draw.position.copy()
            self._conditional.place(gaussian.colour(both[: len(white)]), position)
            position[unseen] = both[len(white) :]
            return self._target(position)

        after, rate = elliptical_slice(draw, np.append(white, draw.position[unseen]), visit, rng)
        if tune:
            self._slice_rate += 0.1 * (rate - self._slice_rate)
        return after

    def learn(self, metric: Metric, draw: Evaluation) -> None:
        """Choose the members and fit their proposals, at the end of a window of tuning."""
        block, recent = self._block, np.array(self._history[len(self._history) // 3 :])
        rate = 0.0 if block is None else (block.fresh_accepted + 0.5) / (block.fresh_tried + 2)
        if len(self._history) < 96 and not self.suffice:
            self._choose_members(metric, draw, recent.var(axis=0))
        elif block is not None and rate < 0.1 and block.step < 0.25:
            self._block = None  # The approximation does not suit this likelihood.
        kept = self._block is block and rate > _RENEWING
        self.renewed = self._members if kept else self._members[:0]
        self.suffice = False
        if (block := self._block) is None:
            return
        self._conditional.recentre(metric, self._members, draw.position)
        whole = kept and len(self._conditional.given) == len(self._members)
        self.suffice = whole and self._slice_rate > _GOOD_SLICE
        self._count = float(np.clip(_ACCEPTED / max(rate, 0.1), 1, 2))
        values = np.array([self._slow.values(row) for row in recent])
        mean, spread = values.mean(axis=0), np.atleast_2d(np.cov(values.T))
        spread += np.diag(spread.diagonal() / len(values) + 1e-12 * (1 + mean**2))
        self._choose_rounds(draw, values)
        if len(values) < 50:  # So few draws have not yet seen where the members can go.
            latent = self._conditional.latent(draw.position)
            white = self._conditional.at(draw.position).whiten(latent)
            mode, about = laplace(lambda at: self._carry(draw, white, at)[0], mean, spread)
            share = 0.5 if rate > _RENEWING else 0.0
            between = share * (1 - share) * np.outer(mean - mode, mean - mode)
            mean, spread = mode + share * (mean - mode), about + share * (spread - about) + between
        block.learn(mean, np.linalg.inv(spread))
        block.fresh_share = float(np.interp(rate, [0.1, 0.4], [0.6, 0.9]))

    def _choose_rounds(self, draw: Evaluation, values: np.ndarray) -> None:
        """Pay for another Newton step only if it clearly raises the variational bound."""
        conditional, trials, best = self._conditional, values[:: -(-len(values) // 5)], -math.inf
        size = len(conditional.latent(draw.position))
        whites = np.random.default_rng(0).standard_normal((len(trials), size))
        for conditional.rounds in range(1, _MOST_ROUNDS + 1):
            pairs = zip(whites, trials, strict=True)
            bound = np.mean([max(self._carry(draw, *pair)[0], -1e30) for pair in pairs])
            if bound < best + 0.1:
                conditional.rounds -= 1
                return
            best = float(bound)

    def _choose_members(self, metric: Metric, draw: Evaluation, seen: np.ndarray) -> None:
        """Take the scales, the slope and any others that set the spread of the normals."""
        conditional, variances = self._conditional, np.maximum(seen, (metric.root**2).sum(axis=1))
        conditional.recentre(metric, np.arange(len(variances)), draw.position)
        middle, changes = conditional.at(draw.position).log_det, np.zeros(len(variances))
        for element, variance in enumerate(variances):
            moved = draw.position.copy()
            moved[element] += math.sqrt(variance)
            changes[element] = abs(conditional.at(moved).log_det - middle)
        if self._block is None and not changes.max() > _VERY_SLOW:
            return
        slope = int((conditional.rotation.weights**2 * variances).argmax())
        changes = np.nan_to_num(changes, posinf=1e200)
        changes[self._members], changes[[*conditional.scales, slope]] = 1e300, math.inf
        slowest = np.argsort(-changes)[:_MOST_MEMBERS]
        members = np.sort(slowest[changes[slowest] > _SLOW])
        if not np.array_equal(members, self._members):
            self._members, self._block = members, Block(np.arange(len(members)))
            self._slow = SlowCoordinates(members, conditional.rotation, conditional.scales, slope)
