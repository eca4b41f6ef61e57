"""Maps from free values to rows that sum to a constant, are in order or are rounded.

Free values have the shape of the flat elements, and the density is fitted to them. Methods that
take ``xp`` work on NumPy arrays and on PyTensor graphs, of shape ``(..., elements)``.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, ClassVar

import numpy as np

_TINY = np.float64(1e-300)


@dataclass(frozen=True, eq=False)
class Constraint:
    """What every constraint shares. A subclass says what happens within one group."""

    #: The elements of each group, a row for each. Every element is in one group.
    groups: np.ndarray
    #: The value that each group sums to, or NaN if it has no fixed sum.
    total: np.ndarray
    #: In the layout of ``groups``: the least and greatest values, which are equal for a constant.
    lower: np.ndarray
    upper: np.ndarray
    #: In the layout of ``groups``: each element's share of its group's variance.
    share: np.ndarray
    #: Whether the elements are whole numbers.
    whole: bool
    #: If continuous free values are to be rounded: one value that they take, and the step.
    lattice: tuple[int, int] | None = None

    #: The name in saved files.
    name: ClassVar[str]
    description: ClassVar[str]
    #: Whether a row that meets the constraint is its own free values.
    natural: ClassVar[bool] = True

    @cached_property
    def _place(self) -> np.ndarray:
        return np.argsort(self.groups.ravel())

    def _within(self, change: Any, elements: Any, xp: ModuleType) -> Any:
        changed = change(elements[..., self.groups], xp)
        return changed.reshape((*tuple(elements.shape)[:-1], self.groups.size))[..., self._place]

    def apply(self, free: Any, xp: ModuleType = np) -> Any:
        """Return the elements that free values stand for."""
        return self._within(self._apply, free, xp)

    def release(self, elements: Any, xp: ModuleType = np) -> Any:
        """Return free values that give these elements."""
        return elements if self.natural else self._within(self._release, elements, xp)

    def release_draws(self, draws: np.ndarray) -> np.ndarray:
        """Return the free values to fit a density to."""
        return self.release(draws)

    def pull_back(self, elements: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the elements into one, perhaps rough, in the free values."""
        pulled = self._pull_back(elements[self.groups], gradient[self.groups])
        return pulled.ravel()[self._place]

    def free_bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of the free values, given the user's for the elements."""
        return lower, upper

    def log_jacobian(self, free: Any, xp: ModuleType = np) -> Any:
        """Return the log Jacobian of the elements with respect to the free values."""
        return 0.0

    def holds(self, elements: Any, xp: ModuleType = np) -> Any:
        """Say whether rows meet the constraint."""
        grouped = elements[..., self.groups]
        inside = ((grouped >= self.lower) & (grouped <= self.upper)).all(axis=-1)
        if self.lattice:
            met = (grouped - self.lattice[0]) % self.lattice[1] < 0.5
            inside &= (met | (self.lower == self.upper)).all(axis=-1)
        if np.isnan(self.total).any():
            return (inside & (grouped[..., 1:] >= grouped[..., :-1]).all(axis=-1)).all(axis=-1)
        slack = 1e-5 * xp.abs(grouped).sum(axis=-1)
        return (inside & (xp.abs(grouped.sum(axis=-1) - self.total) <= slack)).all(axis=-1)

    def _apply(self, free: Any, xp: ModuleType) -> Any:
        raise NotImplementedError

    def _release(self, elements: Any, xp: ModuleType) -> Any:
        raise NotImplementedError

    def _pull_back(self, elements: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return gradient

    def _on_lattice(self, free: Any, xp: ModuleType) -> Any:
        if self.lattice:
            origin, step = self.lattice
            free = origin + step * xp.floor((free - origin) / step + 0.5)
        return xp.clip(free, self.lower, self.upper)

    def _rounded(self, elements: Any, xp: ModuleType) -> Any:
        """Round whole numbers through their running sum, which keeps their total."""
        return (
            _differences(xp.floor(xp.cumsum(elements, axis=-1) + 0.5), xp)
            if self.whole
            else elements
        )


def _differences(values: Any, xp: ModuleType) -> Any:
    return xp.concatenate([values[..., :1], values[..., 1:] - values[..., :-1]], axis=-1)


def _sums_from_end(values: Any, xp: ModuleType) -> Any:
    return xp.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


class Shares(Constraint):
    """Non-negative parts of a total. Each takes a free fraction of what those before it left.

    This is stick-breaking. The fractions of a Dirichlet distribution are independent.
    """

    name, description, natural = "shares", "shares of a constant total", False

    @cached_property
    def _fixed(self) -> np.ndarray:
        return np.where(self.lower == self.upper, self.lower, 0.0)

    def _left(self, fractions: Any, xp: ModuleType) -> Any:
        kept = xp.concatenate([xp.ones_like(fractions[..., :1]), 1 - fractions[..., :-1]], axis=-1)
        return np.maximum(self.total - self._fixed.sum(axis=1), 0)[:, None] * xp.cumprod(
            kept, axis=-1
        )

    def _apply(self, free: Any, xp: ModuleType) -> Any:
        return self._rounded(free * self._left(free, xp) + self._fixed, xp)

    def _release(self, elements: Any, xp: ModuleType) -> Any:
        parts = elements - self._fixed
        fractions = parts / xp.maximum(_sums_from_end(parts, xp), _TINY)
        return xp.concatenate([fractions[..., :-1], xp.ones_like(fractions[..., :1])], axis=-1)

    def release_draws(self, draws: np.ndarray) -> np.ndarray:
        """Return the fractions. Where nothing was left to divide, another draw's stands in."""
        free, rng = self.release(draws), np.random.default_rng(0)
        empty = _sums_from_end(draws[:, self.groups] - self._fixed, np) <= 0
        empty = empty.reshape(len(draws), -1)[:, self._place]
        for j in np.flatnonzero(empty.any(axis=0) & ~empty.all(axis=0)):
            others = rng.permutation(free[~empty[:, j], j])
            free[empty[:, j], j] = np.resize(others, empty[:, j].sum())
        return free

    def free_bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return zeros and ones."""
        return np.zeros(len(lower)), np.ones(len(upper))

    def log_jacobian(self, free: Any, xp: ModuleType = np) -> Any:
        """Return the log Jacobian of all but each group's last share."""
        left = xp.maximum(self._left(free[..., self.groups], xp)[..., :-1], _TINY)
        return xp.log(xp.where((self.lower < self.upper)[:, :-1], left, 1.0)).sum(axis=(-2, -1))

    def _pull_back(self, elements: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        parts = elements - self._fixed
        left, worth = _sums_from_end(parts, np), _sums_from_end(parts * gradient, np)
        later = np.roll(worth / np.maximum(left, _TINY), -1, axis=-1)
        return left * (gradient - later)


class Balanced(Constraint):
    """Values of either sign with a fixed sum. Any excess is taken from each by its variance."""

    name, description = "balanced", "values with a constant sum"

    def _apply(self, free: Any, xp: ModuleType) -> Any:
        excess = free.sum(axis=-1) - self.total
        return self._rounded(free - self.share * excess[..., None], xp)

    def _pull_back(self, elements: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return gradient - (self.share * gradient).sum(axis=-1, keepdims=True)


class Increments(Constraint):
    """Ordered values, as the least of them and the positive gaps that follow."""

    name, description, natural = "increments", "ordered values, fitted by their gaps", False

    def _apply(self, free: Any, xp: ModuleType) -> Any:
        return xp.cumsum(free, axis=-1)

    def _release(self, elements: Any, xp: ModuleType) -> Any:
        return _differences(elements, xp)

    def free_bounds(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return zero as the lower bound of each gap."""
        lower = lower.copy()
        lower[self.groups[:, 1:]] = 0.0
        return lower, upper

    def _pull_back(self, elements: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return _sums_from_end(gradient, np)


class Sorted(Constraint):
    """Ordered values, as free ones that are put in order where they have crossed."""

    name, description = "sorted", "ordered values, kept so by sorting"

    def _apply(self, free: Any, xp: ModuleType) -> Any:
        return xp.sort(self._on_lattice(free, xp), axis=-1)


class Rounded(Constraint):
    """Whole numbers, as continuous values that are rounded. Each element is a group."""

    name, description = "rounded", "whole numbers, kept so by rounding"

    def _apply(self, free: Any, xp: ModuleType) -> Any:
        return self._on_lattice(free, xp)


CONSTRAINTS = {form.name: form for form in (Shares, Balanced, Increments, Sorted, Rounded)}
