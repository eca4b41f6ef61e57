"""Coordinates that separate what the outcome sees of stage one's error and its copy from the rest.

With a ``Discrepancy``, the outcome sees ``loading * error + scale * copy``. Both vectors are
standard normal, so turning the pair through the angle of ``(loading, scale)`` gives two more
standard normal vectors: one that the outcome sees, and one that it does not. The slope can then
trade against the copy's scale without dragging either of them. Any angle leaves the target right.
"""

import math
from dataclasses import dataclass

import numpy as np
from numba import njit


def softplus(x: float) -> float:
    """Return ``log(1 + exp(x))``."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))


@dataclass(frozen=True)
class FieldPatterns:
    """A smooth field that is a sum of a few patterns, and where its parameters lie."""

    start: int
    scale: int
    #: A row for each pattern, with each site's value in units of the copy's score.
    patterns: np.ndarray


@dataclass(frozen=True)
class CopyLayout:
    """Where a copy of one stage one's error lies among the flat parameters."""

    stage_one: int
    #: The first of its standard normals: the factors, then the sites in their own order.
    start: int
    #: The element whose softplus, times ``softness``, is its scale.
    scale: int
    softness: float
    field: FieldPatterns | None


@dataclass
class Rotation:
    """Turns one stage one's standard normals and its copy's, in place."""

    error: slice
    copy: np.ndarray
    scale: int
    softness: float
    #: The element that holds stage one's log shared scale, if it has one.
    log_scale: int | None
    #: The loading is ``offset + weights @ position``, over the dense elements.
    offset: float
    weights: np.ndarray

    def copy_scale(self, position: np.ndarray) -> float:
        """Return the copy's scale."""
        return self.softness * softplus(position[self.scale])

    def seen_scale(self, position: np.ndarray) -> float:
        """Return the scale of the vector that the outcome sees."""
        return math.hypot(*self._sides(position)[:2])

    def _sides(self, position: np.ndarray) -> tuple[float, float, float]:
        gain = 1.0 if self.log_scale is None else math.exp(min(position[self.log_scale], 200) / 2)
        loading = self.offset + self.weights.dot(position[: len(self.weights)])
        return gain * loading, self.copy_scale(position), gain

    def turn(self, position: np.ndarray, sign: float) -> None:
        """Go to the model's own variables if ``sign`` is 1, and back if it is -1."""
        loading, scale, _ = self._sides(position)
        _turn(position, self.error.start, self.copy, sign * math.atan2(scale, loading))

    def pull(self, position: np.ndarray, gradient: np.ndarray) -> None:
        """Change a gradient in the model's own variables, at their position, to these ones."""
        loading, scale, gain = self._sides(position)
        torque = _torque(position, gradient, self.error.start, self.copy)
        _turn(gradient, self.error.start, self.copy, -math.atan2(scale, loading))
        torque /= loading * loading + scale * scale + 1e-300
        gradient[: len(self.weights)] -= torque * scale * gain * self.weights
        gradient[self.scale] -= (
            torque * loading * self.softness * math.expm1(-scale / self.softness)
        )
        if self.log_scale is not None:
            gradient[self.log_scale] -= torque * scale * loading / 2


@njit(cache=True)
def _turn(vector: np.ndarray, start: int, copy: np.ndarray, angle: float) -> None:
    cos, sin = math.cos(angle), math.sin(angle)
    for i, j in enumerate(copy):
        seen, unseen = vector[start + i], vector[j]
        vector[start + i], vector[j] = cos * seen - sin * unseen, sin * seen + cos * unseen


@njit(cache=True)
def _torque(position: np.ndarray, gradient: np.ndarray, start: int, copy: np.ndarray) -> float:
    total = 0.0
    for i, j in enumerate(copy):
        total += gradient[j] * position[start + i] - gradient[start + i] * position[j]
    return total
