"""An ordering of the sites, and for each site the closest of those that come before it."""

import numpy as np
from numba import njit
from scipy import sparse

#: Sites placed by the farthest-point rule; a random order serves as well for the rest.
_SPREAD_OUT = 1500
_BLOCK_ELEMENTS = 4_000_000
#: How many others a site is blended with, and its own weight against 1 for a perfect correlation.
_BLENDED, _OWN_WEIGHT = 4, 0.4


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
    return order, _renumber(order, _rerank(_smoothed(unit, found), found))


def _smoothed(unit: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Blend each site with those most correlated with it, as far as they are correlated.

    A site's own noise is what ranks its neighbours wrongly, and the regression on neighbours that
    the noise picked then fits that noise. Correlations between blends hold far less of it.
    """
    size = len(unit)
    later, ranks = np.nonzero(found >= 0)
    earlier = found[later, ranks]
    correlations = np.tile(_correlations(unit, found)[later, ranks], 2)
    sites, others = np.concatenate([later, earlier]), np.concatenate([earlier, later])
    ranked = np.lexsort((-np.abs(correlations), sites))
    kept = ranked[np.arange(len(ranked)) - np.searchsorted(sites[ranked], sites[ranked]) < _BLENDED]
    weights = np.sign(correlations[kept]) * correlations[kept] ** 4
    blends = sparse.csr_array((weights, (sites[kept], others[kept])), shape=(size, size)) @ unit
    blends += _OWN_WEIGHT * unit
    return blends / np.maximum(np.linalg.norm(blends, axis=1, keepdims=True), 1e-30)


def _rerank(unit: np.ndarray, found: np.ndarray) -> np.ndarray:
    closeness = np.where(found < 0, -1.0, np.abs(_correlations(unit, found)))
    return np.take_along_axis(found, np.argsort(-closeness, axis=1, kind="stable"), axis=1)


def _correlations(unit: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.column_stack([np.einsum("ij,ij->i", unit, unit[others]) for others in found.T])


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
