"""The slow parameters of a guarded model, in coordinates where they are nearly Gaussian."""

import math
from collections.abc import Callable

import numpy as np

from pymc_twostage.kernels.hamiltonian.rotation import Rotation, softplus
from pymc_twostage.kernels.proposals import Block
from pymc_twostage.kernels.reflection import curvature_by_differences

_NEWTON_STEPS = 4


class SlowCoordinates:
    """Scales are taken as they are, and the slope and the copy's scale as a radius and an angle.

    The outcome fixes the radius, which is the size of the pattern that looks like stage one's
    error, far better than it fixes how that pattern is shared out.
    """

    def __init__(
        self, members: np.ndarray, rotation: Rotation, scales: list[int], slope: int
    ) -> None:
        self.members, self.is_scale = members, np.isin(members, scales)
        self._weight = rotation.weights[slope] / rotation.softness
        self._polar = slope not in scales and 0 < abs(self._weight) < math.inf
        self._pair = np.searchsorted(members, [slope, rotation.scale])

    def values(self, position: np.ndarray) -> np.ndarray:
        """Return the coordinates of a position."""
        values = position[self.members]
        values[self.is_scale] = np.logaddexp(values[self.is_scale], 0.0)
        if self._polar:
            slope, scale = values[self._pair]
            loading = self._weight * slope
            values[self._pair] = math.hypot(loading, scale), math.atan2(scale, loading)
        return values

    def allowed(self, values: np.ndarray) -> bool:
        """Say whether these are the coordinates of some position."""
        radius, angle = values[self._pair]
        inside = not self._polar or (radius > 0 and angle < math.pi)
        return inside and bool((values[self.is_scale] > 0).all())

    def elements(self, values: np.ndarray) -> np.ndarray:
        """Return the members. A negative scale is taken for the positive one, as it fits alike."""
        values = values.copy()
        if self._polar:
            radius, angle = values[self._pair]
            values[self._pair] = radius * math.cos(angle) / self._weight, radius * math.sin(angle)
        size = np.maximum(np.abs(values[self.is_scale]), 1e-300)
        values[self.is_scale] = size + np.log(-np.expm1(-size))
        return values

    def log_jacobian(self, position: np.ndarray) -> float:
        """Return what a position's log density gains in these coordinates."""
        total = sum(softplus(-x) for x in position[self.members[self.is_scale]])
        return total + (float(np.log(self.values(position)[self._pair[0]])) if self._polar else 0.0)

    def propose(
        self, block: Block, position: np.ndarray, fresh: bool, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Return new coordinates, and the log ratio of the backward to the forward density."""
        # An independent proposal may be drawn again: the share that is allowed cancels.
        for _ in range(20 if fresh else 1):
            values, log_ratio = block.propose(self.values(position), fresh, rng)
            if self.allowed(values):
                return values, log_ratio
        return values, -math.inf


def laplace(
    log_density: Callable[[np.ndarray], float], mean: np.ndarray, covariance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a Gaussian about a mode, by Newton's method from a rough Gaussian."""
    root, size = np.linalg.cholesky(covariance), len(mean)
    for _ in range(_NEWTON_STEPS):

        def logp(x: np.ndarray, mean: np.ndarray = mean, root: np.ndarray = root) -> float:
            return log_density(mean + root @ x)

        curvature = curvature_by_differences(logp, np.zeros(size), np.full(size, 0.7))
        slope = np.array([logp(0.7 * axis) - logp(-0.7 * axis) for axis in np.eye(size)]) / 1.4
        if not np.isfinite(curvature).all():
            break
        strengths, rotation = np.linalg.eigh(curvature)
        turn = rotation / np.sqrt(np.maximum(np.abs(strengths), 0.3))
        step = turn @ (turn.T @ slope)
        step *= max((1.0, 0.4, 0.1, 0.0), key=lambda length: logp(length * step))
        mean, root = mean + root @ step, root @ turn
        if slope @ step < 1 and strengths.min() > 0.3:
            break
    return mean, root @ root.T
