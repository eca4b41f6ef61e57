"""A Gaussian approximation to the target, as an affine map from standard normal coordinates.

A position is a few *dense* elements followed by the *bulk*. The dense elements have a full
covariance. The bulk has a scale for each element, a few directions with scales of their own, and a
*shear*: it follows the dense elements along its regression on them.
"""

import copy
from dataclasses import dataclass, field

import numpy as np
from numba import njit

from pymc_twostage.kernels.prior import combine, project


@dataclass
class Metric:
    """The map ``(a, b) -> centre + (root @ a, scale * (b + stretching of b + a @ shear))``."""

    centre: np.ndarray
    root: np.ndarray
    scale: np.ndarray
    #: Orthonormal rows, and how much longer than the others each direction is, less one.
    directions: np.ndarray
    stretch: np.ndarray
    #: The shear is ``(weights @ a) @ patterns``.
    weights: np.ndarray
    patterns: np.ndarray
    #: How many of the first coordinates are held at zero.
    held: int = field(init=False, default=0)
    _inverse_root: np.ndarray = field(init=False)
    _unstretch: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.root, self.weights = map(np.ascontiguousarray, (self.root, self.weights))
        # Single precision halves the memory traffic. The inverse is exact for the rounded rows.
        self.directions = np.ascontiguousarray(self.directions, np.float32)
        self.patterns = np.ascontiguousarray(self.patterns, np.float32)
        rows = self.directions.astype(float)
        inner = np.eye(len(rows)) + self.stretch[:, None] * (rows @ rows.T)
        self._unstretch = np.linalg.solve(inner, np.diag(self.stretch))
        self._inverse_root = np.linalg.inv(self.root)

    @classmethod
    def plain(cls, centre: np.ndarray, root: np.ndarray, scale: np.ndarray) -> "Metric":
        """Return a metric whose bulk is independent of everything."""
        none = np.empty((0, len(scale)))
        return cls(centre, root, scale, none, np.empty(0), np.empty((0, len(root))), none)

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Return the position of some coordinates."""
        return _colour(white, self.centre, *self._arrays())

    def holding(self, elements: np.ndarray, position: np.ndarray) -> "Metric":
        """Return the conditional metric, under which some dense elements keep their values."""
        count, new = len(elements), copy.copy(self)
        turn = np.linalg.qr(self.root[elements].T, mode="complete")[0]
        new.root, new.weights = self.root @ turn, self.weights @ turn
        new._inverse_root, new.held = turn.T @ self._inverse_root, count
        white = np.zeros(len(position))
        white[:count] = new._inverse_root[:count] @ (position - self.centre)[: len(turn)]
        new.centre = new.colour(white)
        new.centre[elements] = position[elements]
        new.root[:, :count] = new.root[elements] = new._inverse_root[:count] = 0.0
        new.weights[:, :count] = 0.0
        return new

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient in the position into one in the coordinates."""
        return _pull(gradient, *self._arrays())

    def whiten(self, position: np.ndarray) -> np.ndarray:
        """Return the coordinates of a position."""
        inverses = (self._inverse_root, self.scale, self.directions, self._unstretch)
        return _whiten(position - self.centre, *inverses, self.weights, self.patterns)

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Return the covariance times a gradient."""
        return _colour(self.pull(gradient), np.zeros(len(gradient)), *self._arrays())

    def solve_bulk(self, gradient: np.ndarray) -> np.ndarray:
        """Return the bulk's covariance, given the dense elements, times a gradient."""
        white = self.pull(gradient)
        white[: len(self.root)] = 0.0
        return _colour(white, np.zeros(len(gradient)), *self._arrays())

    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.root, self.scale, self.directions, self.stretch, self.weights, self.patterns


@njit(cache=True)
def _colour(
    white: np.ndarray,
    centre: np.ndarray,
    root: np.ndarray,
    scale: np.ndarray,
    directions: np.ndarray,
    stretch: np.ndarray,
    weights: np.ndarray,
    patterns: np.ndarray,
) -> np.ndarray:
    dense, position = len(root), np.empty(len(white))
    for i, value in enumerate(project(root, white[:dense])):
        position[i] = centre[i] + value
    bulk = combine(stretch * project(directions, white[dense:]), directions, white[dense:])
    for i, value in enumerate(combine(project(weights, white[:dense]), patterns, bulk)):
        position[dense + i] = centre[dense + i] + scale[i] * value
    return position


@njit(cache=True)
def _pull(
    gradient: np.ndarray,
    root: np.ndarray,
    scale: np.ndarray,
    directions: np.ndarray,
    stretch: np.ndarray,
    weights: np.ndarray,
    patterns: np.ndarray,
) -> np.ndarray:
    dense = len(root)
    bulk = scale * gradient[dense:]
    head = combine(
        project(patterns, bulk), weights, combine(gradient[:dense], root, np.zeros(dense))
    )
    return np.concatenate((head, combine(stretch * project(directions, bulk), directions, bulk)))


@njit(cache=True)
def _whiten(
    offset: np.ndarray,
    inverse_root: np.ndarray,
    scale: np.ndarray,
    directions: np.ndarray,
    unstretch: np.ndarray,
    weights: np.ndarray,
    patterns: np.ndarray,
) -> np.ndarray:
    dense = len(inverse_root)
    head = project(inverse_root, offset[:dense])
    bulk = combine(-project(weights, head), patterns, offset[dense:] / scale)
    along = project(unstretch, project(directions, bulk))
    return np.concatenate((head, combine(-along, directions, bulk)))
