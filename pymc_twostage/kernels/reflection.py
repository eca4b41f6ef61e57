"""The proposal that reverses the sign of an exposure's effect.

The outcome can fix the size of a slope far better than its sign, since reversing both the slope
and stage one's errors changes only the part that the means explain. The two signs are then
separate modes, which no local move joins.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: After so many tries in a row with a log ratio below this, tries are so many times rarer.
_PATIENCE, _HOPELESS, _SELDOM = 20, -8.0, 16


@dataclass(frozen=True)
class Reflection:
    """A linear map of the parameters that is its own inverse, and so keeps volumes."""

    slopes: np.ndarray
    #: How the other parameters make up for the slopes, as an intercept does for the mean exposure.
    makeup: np.ndarray

    def __call__(self, position: np.ndarray) -> np.ndarray:
        """Return the reflected position."""
        return position + self.makeup @ position[self.slopes]

    @classmethod
    def of(cls, slopes: np.ndarray, precision: np.ndarray) -> "Reflection":
        """Return the reflection, given the parameters' curvature with the exposures held."""
        others = np.setdiff1d(np.arange(len(precision)), slopes)
        size = np.sqrt(np.maximum(np.abs(precision.diagonal()[others]), 1e-300))[:, None]
        among, cross = precision[np.ix_(others, others)], precision[np.ix_(others, slopes)]
        makeup = np.zeros((len(precision), len(slopes)))
        makeup[slopes] = -2 * np.eye(len(slopes))
        if len(others) and np.isfinite(precision).all():
            makeup[others] = 2 * np.linalg.lstsq(among / size / size.T, cross / size)[0] / size
        return cls(slopes, makeup)


def find_slopes(matters: Callable[[np.ndarray], bool], position: np.ndarray) -> np.ndarray:
    """Return the fewest parameters that, set to zero, cut the outcome off from the exposures.

    ``matters`` says whether the exposures change the likelihood at a position. The result is empty
    if there are no such parameters.
    """
    trial, slopes = np.zeros(len(position)), []
    if not matters(trial):
        for element, value in enumerate(position):
            trial[element] = value
            if matters(trial):
                trial[element] = 0.0
                slopes.append(element)
    return np.array(slopes, dtype=int)


def differ(first: float, second: float) -> bool:
    """Say whether two log densities are not the same finite number, to rounding."""
    return not abs(first - second) < 1e-11 * (1 + min(abs(first), abs(second)))


def curvature_by_differences(
    log_density: Callable[[np.ndarray], float], position: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return the negative Hessian of a log density from its values alone."""
    shifts, middle = np.diag(steps), log_density(position)

    def drop(shift: np.ndarray) -> float:
        return 2 * middle - log_density(position + shift) - log_density(position - shift)

    found = np.diag([drop(shift) for shift in shifts])
    for i, j in zip(*np.tril_indices(len(steps), -1), strict=True):
        found[i, j] = found[j, i] = (drop(shifts[i] + shifts[j]) - found[i, i] - found[j, j]) / 2
    return found / np.outer(steps, steps)


class Schedule:
    """When to try a reflection: often if tuning saw some hope for it, and otherwise seldom."""

    def __init__(self, often: int = 1) -> None:
        self._often, self._iteration, self._failures = often, 0, 0

    def is_due(self) -> bool:
        """Count an iteration, and say whether it has a reflection."""
        self._iteration += 1
        return not self._iteration % (self._often * (1 if self._failures < _PATIENCE else _SELDOM))

    def accepts(self, log_ratio: float, rng: np.random.Generator, tune: bool) -> bool:
        """Make the Metropolis decision."""
        if tune:
            self._failures = 0 if log_ratio > _HOPELESS else self._failures + 1
        return -rng.standard_exponential() < log_ratio < np.inf
