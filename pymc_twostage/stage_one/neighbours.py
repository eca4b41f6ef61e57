"""An ordering of the sites, and for each site the closest of those that come before it."""

import numpy as np
from numba import njit

#: Sites placed by the farthest-point rule; a random order serves as well for the rest.
_SPREAD_OUT = 1500
_BLOCK_ELEMENTS = 4_000_000


def by_location(locations: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return an order and, for each site, up to ``count`` earlier sites, nearest first."""
    order = _spread_out(np.ascontiguousarray(locations), _shuffled(len(locations)))
    return order, _renumber(order, _nearest(locations[order].T.copy(), count))


def by_correlation(scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return an order and, for each site, up to ``count`` earlier sites, most correlated first."""
    thinned = scores[:: -(-len(scores) // 1000)]
    unit = (thinned / np.maximum(np.linalg.norm(thinned, axis=0), 1e-150)).T
    order = _spread_out(
        np.ascontiguousarray(unit[:, :: -(-unit.shape[1] // 100)]), _shuffled(len(unit))
    )
    unit = unit[order].astype(np.float32)
    found = np.full((len(unit), count), -1)
    rows = max(1, min(_BLOCK_ELEMENTS // len(unit), 256))
    for start in range(0, len(unit), rows):
        stop = start + rows
        _strongest(unit[start:stop] @ unit[:stop].T, start, found)
    return order, _renumber(order, found)


def _shuffled(size: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(size)


def _renumber(order: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Turn positions in the order back into sites; -1 marks an empty place."""
    neighbours = np.empty_like(found)
    neighbours[order] = np.where(found < 0, -1, order[found])
    return neighbours


@njit(cache=True, fastmath=True)
def _spread_out(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Rearrange the head of ``order`` so that each site is the farthest from those before."""
    head = min(len(order), _SPREAD_OUT)
    gaps = np.full(head, 1e300)
    for placed in range(head - 1):
        last, best = order[placed], placed + 1
        for i in range(placed + 1, head):
            site, distance = order[i], 0.0
            for axis in range(points.shape[1]):
                distance += (points[site, axis] - points[last, axis]) ** 2
            gaps[i] = min(gaps[i], distance)
            if gaps[i] > gaps[best]:
                best = i
        order[placed + 1], order[best] = order[best], order[placed + 1]
        gaps[placed + 1], gaps[best] = gaps[best], gaps[placed + 1]
    return order


@njit(cache=True)
def _keep_largest(closeness: np.ndarray, found: np.ndarray) -> None:
    best = np.full(len(found), -np.inf)
    worst = -np.inf
    for j in range(len(closeness)):
        if closeness[j] > worst:
            place = len(found) - 1
            while place and best[place - 1] < closeness[j]:
                best[place], found[place] = best[place - 1], found[place - 1]
                place -= 1
            best[place], found[place] = closeness[j], j
            worst = best[-1]


@njit(cache=True)
def _strongest(correlations: np.ndarray, start: int, found: np.ndarray) -> None:
    for row in range(len(correlations)):
        _keep_largest(np.abs(correlations[row, : start + row]), found[start + row])


@njit(cache=True)
def _nearest(coordinates: np.ndarray, count: int) -> np.ndarray:
    found = np.full((coordinates.shape[1], count), -1)
    for i in range(coordinates.shape[1]):
        closeness = np.zeros(i)
        for axis in coordinates:
            for j in range(i):
                closeness[j] -= (axis[j] - axis[i]) ** 2
        _keep_largest(closeness, found[i])
    return found
