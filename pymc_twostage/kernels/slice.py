"""The elliptical slice (Murray, Adams and MacKay, 2010), about any Gaussian approximation."""

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

_MOST_SHRINKS = 40


class _Visited(Protocol):
    log_density: float


State = TypeVar("State", bound=_Visited)


def elliptical_slice(
    state: State, white: np.ndarray, visit: Callable[[np.ndarray], State], rng: np.random.Generator
) -> tuple[State, float]:
    """Return the next state, and one over the number of points tried.

    ``white`` is the state in the Gaussian's standard normals, and ``visit`` gives the state of any.
    """
    other = rng.standard_normal(len(white))
    level = state.log_density + white.dot(white) / 2 - rng.standard_exponential()
    angle = 2 * math.pi * rng.random()
    low, high = angle - 2 * math.pi, angle
    for tried in range(1, _MOST_SHRINKS):
        turned = math.cos(angle) * white + math.sin(angle) * other
        new = visit(turned)
        if new.log_density + turned.dot(turned) / 2 > level:
            return new, 1 / tried
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = low + (high - low) * rng.random()
    return state, 0.0
