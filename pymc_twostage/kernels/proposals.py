"""Proposals for the parameters that move together with the exposures, learnt in tuning."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from pymc_twostage.kernels.likelihood import LikelihoodTerms, Values
from pymc_twostage.kernels.reflection import Reflection, curvature_by_differences

#: A larger variable is taken for random effects and left to its own step, unless it is named.
_LARGEST_VARIABLE = 40
_MOST_ELEMENTS = 60
_LARGEST_BLOCK = 12
_DF = 8.0
FIRST_WINDOW = 12

State = TypeVar("State")


def is_window_end(iteration: int) -> bool:
    """Say whether a window of tuning ends now: at 12, 24, 48 and so on."""
    doublings, rest = divmod(iteration, FIRST_WINDOW)
    return not rest and doublings > 0 and not doublings & (doublings - 1)


class Block:
    """Some of the moved elements, with a Student-t independence proposal and a random walk."""

    def __init__(self, members: np.ndarray) -> None:
        self.members = members
        self.step = 2.4 / math.sqrt(len(members))
        self.walk_root = 0.05 * np.eye(len(members))
        self.fresh_tried = self.fresh_accepted = 0
        #: The share of proposals that are independent of the current position.
        self.fresh_share = 0.0

    def learn(self, mean: np.ndarray, precision: np.ndarray) -> None:
        """Take the block's conditional law from a Gaussian fitted to all the moved elements."""
        inner = precision[np.ix_(self.members, self.members)]
        self.mean = mean
        self.root = np.linalg.inv(np.linalg.cholesky(inner).T)
        self.standardise = self.root.T @ precision[self.members]
        self.walk_root = self.root
        rate = (self.fresh_accepted + 1) / (self.fresh_tried + 2)
        self.fresh_share = float(np.interp(rate, [0.05, 0.3, 0.65], [0.15, 0.7, 0.9]))
        self.fresh_tried = self.fresh_accepted = 0

    def propose(
        self, position: np.ndarray, fresh: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Return a new position and the log ratio of the backward to the forward density."""
        size = len(self.members)
        noise, proposal = rng.standard_normal(size), position.copy()
        if not fresh:
            proposal[self.members] += self.step * self.walk_root.dot(noise)
            return proposal, 0.0
        old = self.standardise.dot(position - self.mean)
        new = noise * math.sqrt(_DF / rng.chisquare(_DF))
        proposal[self.members] += self.root.dot(new - old)
        return proposal, (_DF + size) / 2 * math.log((_DF + new.dot(new)) / (_DF + old.dot(old)))

    def record(self, fresh: bool, accepted: bool, adapt: float) -> None:
        """Count the outcome of a proposal made in tuning."""
        if fresh:
            self.fresh_tried += 1
            self.fresh_accepted += accepted
        else:
            self.step *= math.exp(adapt * (accepted - 0.3))

    def measure_walk(
        self, position: np.ndarray, log_density: Callable[[np.ndarray], float]
    ) -> None:
        """Shape the random walk by the curvature of the target, the unmoved variables held."""

        def standardised(standard: np.ndarray) -> float:
            moved = position.copy()
            moved[self.members] += self.root @ standard
            return log_density(moved)

        size = len(self.members)
        curvature = curvature_by_differences(standardised, np.zeros(size), np.full(size, 0.3))
        if np.isfinite(curvature).all():
            strengths, rotation = np.linalg.eigh(curvature)
            self.walk_root = self.root @ rotation / np.sqrt(np.maximum(strengths, 0.7))


class JointProposals:
    """The moved parameters as one flat position, and the proposals for it.

    Parameters
    ----------
    terms : LikelihoodTerms
        The likelihood, which says what may move.
    values : list of ndarray
        Any values of its variables, for their shapes.
    moves : int or None
        Proposals in an iteration, or None to choose. Zero moves no variable of the model.
    names : sequence of str or None
        The value variables to move, or None to choose.
    extra : int
        Elements of the sampler's own, which come first in the position.
    each : pair of int
        The fewest and the most proposals for each block that tuning may choose.
    """

    def __init__(
        self,
        terms: LikelihoodTerms,
        values: Values,
        moves: int | None,
        names: Sequence[str] | None,
        extra: int,
        each: tuple[int, int],
    ) -> None:
        size_of = {name: value.size for name, value in zip(terms.names, values, strict=True)}
        tied = sorted((n for n in terms.tied if n in terms.movable), key=size_of.__getitem__)
        if names is None:
            totals = np.cumsum([size_of[name] for name in tied])
            fits = zip(tied, totals <= _MOST_ELEMENTS, strict=True)
            names = [name for name, room in fits if room and size_of[name] <= _LARGEST_VARIABLE]
        self._slots, size = [], extra
        for name in names if moves != 0 else ():
            self._slots.append((terms.names.index(name), slice(size, size + size_of[name])))
            size += size_of[name]
        #: The value variables that move.
        self.names = {terms.names[index] for index, _ in self._slots}
        self._size, self._extra, self._moves = size, extra, moves
        self._held = bool(set(tied) - set(names))
        pieces = np.array_split(np.arange(size), -(-size // _LARGEST_BLOCK)) if size else []
        self.blocks = [Block(members) for members in pieces]
        self._history: list[np.ndarray] = []
        self._count = moves or len(self.blocks) + 1
        self._each, self._turn = each, 0
        self.reflection: Reflection | None = None
        #: The slopes at one of two separate modes. Proposals at the other are mirror images.
        self._home: np.ndarray | None = None
        #: The share of independence proposals accepted in the last window of tuning.
        self.fresh_rate = 0.0

    def _is_away(self, position: np.ndarray) -> bool:
        if self._home is None or self.reflection is None:
            return False
        return bool(position[self.reflection.slopes].dot(self._home) < 0)

    def _fold(self, position: np.ndarray, away: bool) -> np.ndarray:
        return self.reflection(position) if away and self.reflection else position

    def pack(self, values: Values, *extra: float) -> np.ndarray:
        """Return the position of some values."""
        position = np.empty(self._size)
        position[: self._extra] = extra[: self._extra]
        for index, slot in self._slots:
            position[slot] = values[index].ravel()
        return position

    def unpack(self, position: np.ndarray, values: Values) -> Values:
        """Return the values with their moved variables taken from a position."""
        values = list(values)
        for index, slot in self._slots:
            old = values[index]
            values[index] = position[slot].reshape(old.shape).astype(old.dtype)
        return values

    def run(
        self,
        state: State,
        position: np.ndarray,
        log_density: float,
        visit: Callable[[np.ndarray], tuple[State, float]],
        rng: np.random.Generator,
        adapt: float,
    ) -> tuple[State, float]:
        """Make one iteration's Metropolis proposals; return the state and the share accepted.

        ``visit`` gives the state and the log density at a position.
        """
        accepted = 0
        for _ in range(self._count):
            self._turn += 1
            block = self.blocks[self._turn % len(self.blocks)]
            fresh = rng.random() < block.fresh_share
            away = self._is_away(position)
            proposal, log_ratio = block.propose(self._fold(position, away), fresh, rng)
            proposal = self._fold(proposal, away)
            if self._is_away(proposal) != away:
                continue
            new, new_density = visit(proposal)
            threshold = log_density - log_ratio - rng.standard_exponential()
            if take := threshold < new_density < math.inf:
                state, position, log_density = new, proposal, new_density
                accepted += 1
            if adapt:
                block.record(fresh, take, adapt)
        return state, accepted / self._count

    def observe(self, position: np.ndarray) -> None:
        """Remember a position visited in tuning."""
        self._history.append(position)

    def recent(self, count: int) -> list[np.ndarray]:
        """Return about ``count`` positions from the later half of the history."""
        half = len(self._history) // 2
        return self._history[half :: half // count + 1]

    def learn(self, log_density: Callable[[np.ndarray], float]) -> None:
        """Fit the proposals to the later part of the history."""
        recent = np.array(self._history[len(self._history) // 3 :])
        if not self.blocks or len(recent) < 5:
            return
        self._home = None
        if self.reflection is not None:
            slopes = recent[:, self.reflection.slopes]
            along = slopes @ slopes[-1]
            if along.min() < 0 and np.abs(along).mean() > 3 * np.abs(along).std():
                self._home = slopes[-1]
                recent = np.array([self._fold(row, self._is_away(row)) for row in recent])
        covariance = np.atleast_2d(np.cov(recent.T))
        variances = np.diag(covariance) + 1e-12 * recent.mean(axis=0) ** 2 + 1e-100
        doubt = min((2 * self._size / len(recent)) ** 4 + 1e-8, 1.0)
        correlation = (1 - doubt) * covariance / np.sqrt(np.outer(variances, variances))
        np.fill_diagonal(correlation, 1.0)
        precision = np.linalg.inv(correlation) / np.sqrt(np.outer(variances, variances))
        tried = sum(block.fresh_tried for block in self.blocks)
        rate = (sum(block.fresh_accepted for block in self.blocks) + 1) / (tried + 2)
        self.fresh_rate = rate
        if self._moves is None:
            wanted = 1 if rate > 0.65 else 2 if rate > 0.45 else math.ceil(1 / rate)
            self._count = len(self.blocks) * int(np.clip(wanted, *self._each))
        for block in self.blocks:
            block.learn(recent.mean(axis=0), (precision + precision.T) / 2)
            if self._held:
                block.measure_walk(self._history[-1], log_density)
