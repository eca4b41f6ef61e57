"""Many one-dimensional integrals at once, each on a grid that adapts to its own integrand.

Between two nodes the log integrand is taken to be a parabola, bent as the neighbouring nodes
suggest. That is exact for a Gaussian however narrow, and it foresees a peak that falls between
nodes. Where the neighbours on the two sides disagree, the interval is halved.
"""

import math
from collections.abc import Callable

import numpy as np
from numba import njit

#: Given some rows and a point for each unit in them, the log integrand there.
Integrand = Callable[[np.ndarray, np.ndarray], np.ndarray]

#: A bound on the relative error, which for a smooth integrand is far too cautious.
TOLERANCE = 3e-3
MOST_NODES = 400
_FIRST_NODES = 15
_REACH = 6.5
_PLAUSIBLE = 4.0
_FAR = (8.0, 40.0, 400.0)
_EDGE_WIDTH = 1e-3


def integrate(
    integrand: Integrand, start: np.ndarray, heavy_tails: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return log integrals over the line, and whether each has met the tolerance.

    Parameters
    ----------
    integrand
        A standard normal or Student-t density times a likelihood, on the log scale.
    start
        For each row and unit, a point where the integrand has mass.
    heavy_tails
        Whether the density has mass far from zero.
    """
    low, high = np.minimum(start, 0) - _REACH, np.maximum(start, 0) + _REACH
    step = (high - low) / (_FIRST_NODES - 1)
    low = start - step * np.round((start - low) / step)
    first = [low + step * node for node in range(_FIRST_NODES)]
    if heavy_tails:
        first = [*(low - far for far in _FAR[::-1]), *first, *(first[-1] + far for far in _FAR)]

    nodes, log_values, masses, errors = np.empty((4, *start.shape, MOST_NODES))
    rows = np.arange(len(start))
    for node, points in enumerate(first):
        nodes[..., node], log_values[..., node] = points, integrand(rows, points)
    counts = np.full(start.shape, len(first))
    totals, wanted, places = np.empty(start.shape), start.copy(), np.zeros(start.shape, np.int64)
    values = np.empty(start.shape)
    state = (nodes, log_values, masses, errors, counts, places, wanted, totals)
    _refine(*state, values, True)
    for _ in range(MOST_NODES - len(first)):
        if not len(rows := np.flatnonzero((places >= 0).any(axis=1))):
            break
        values[rows] = integrand(rows, wanted[rows])
        _refine(*state, values, False)
    return totals, places < 0


@njit(cache=True, error_model="numpy")
def _refine(
    nodes: np.ndarray,
    log_values: np.ndarray,
    masses: np.ndarray,
    errors: np.ndarray,
    counts: np.ndarray,
    places: np.ndarray,
    wanted: np.ndarray,
    totals: np.ndarray,
    values: np.ndarray,
    begin: bool,
) -> None:
    """Add each wanted node with its value, and choose the next; a place of -1 means done."""
    for pair in np.ndindex(counts.shape):
        place, count = places[pair], counts[pair]
        if place < 0:
            continue
        x, f, mass, error = nodes[pair], log_values[pair], masses[pair], errors[pair]
        first, last = 0, count - 1
        if not begin:
            for k in range(count, place + 1, -1):
                x[k], f[k], mass[k], error[k] = x[k - 1], f[k - 1], mass[k - 1], error[k - 1]
            x[place + 1], f[place + 1] = wanted[pair], values[pair]
            count = counts[pair] = count + 1
            first, last = max(place - 1, 0), min(place + 3, count - 1)
        for k in range(first, last):
            mass[k], error[k] = _interval(x, f, k, count)
        totals[pair], worst = _log_sum(mass, count - 1)[0], _log_sum(error, count - 1)
        rough = worst[0] > totals[pair] + math.log(TOLERANCE)
        place = places[pair] = worst[1] if rough else _interval_of_second_peak(x, f, count)
        if place >= 0:
            wanted[pair] = (x[place] + x[place + 1]) / 2


@njit(cache=True, error_model="numpy")
def _interval_of_second_peak(x: np.ndarray, f: np.ndarray, count: int) -> int:
    """Return an interval that could hide a second peak, as a U-shaped curve gives, or -1.

    The root of the drop from the top acts like the size of a residual. An interval is suspect if
    that could reach zero within it at twice the steepest slope nearby.
    """
    top, depth = f[_log_sum(f, count)[1]], np.empty(count)
    for k in range(count):
        depth[k] = math.sqrt(top - f[k])
    for k in range(count - 1):
        width, least = x[k + 1] - x[k], min(depth[k], depth[k + 1])
        if width < _EDGE_WIDTH or min(abs(x[k]), abs(x[k + 1])) > _PLAUSIBLE:
            continue
        steepest = 0.0
        for j in range(max(k - 1, 0), min(k + 2, count - 1)):
            slope = abs(depth[j + 1] - depth[j]) / (x[j + 1] - x[j])
            if steepest < slope < math.inf:
                steepest = slope
        if least - (2 * steepest * width - abs(depth[k + 1] - depth[k])) / 2 < min(least - 1, 2):
            return k
    return -1


@njit(cache=True)
def _log_sum(logs: np.ndarray, count: int) -> tuple[float, int]:
    """Return the log of the sum, and the position of the largest."""
    largest = 0
    for k in range(count):
        if logs[k] > logs[largest]:
            largest = k
    peak, total = logs[largest], 0.0
    if math.isinf(peak):
        return peak, largest
    for k in range(count):
        if logs[k] - peak > -20:
            total += math.exp(logs[k] - peak)
    return peak + math.log(total), largest


@njit(cache=True, error_model="numpy")
def _interval(x: np.ndarray, f: np.ndarray, k: int, count: int) -> tuple[float, float]:
    """Return the logs of the mass between nodes ``k`` and ``k + 1`` and of its possible error."""
    width, top = x[k + 1] - x[k], max(f[k], f[k + 1])
    base = top + math.log(width)
    if min(f[k], f[k + 1]) == -math.inf:
        # The edge of the support lies here, and a peak may lie right beside it.
        seek = top > -math.inf and width > _EDGE_WIDTH and min(abs(x[k]), abs(x[k + 1])) < _REACH
        return base - math.log(2), math.inf if seek else base
    slope = (f[k + 1] - f[k]) / width
    left = right = math.nan
    if k > 0:
        left = ((f[k] - f[k - 1]) / (x[k] - x[k - 1]) - slope) / (x[k + 1] - x[k - 1])
    if k + 2 < count:
        right = (slope - (f[k + 2] - f[k + 1]) / (x[k + 2] - x[k + 1])) / (x[k + 2] - x[k])
    left, right = left * width**2, right * width**2
    if not (math.isfinite(left) or math.isfinite(right)):
        return base, math.inf if width > _EDGE_WIDTH else base
    if not (math.isfinite(left) and math.isfinite(right)):
        left, right = left if math.isfinite(left) else right, 0.0
    doubt, drop = abs(left - right), abs(f[k + 1] - f[k])
    bend = (left + right) / 2 if doubt < 1 else min(left, right)
    if bend < 0:
        doubt += min(bend**2 / 20, -bend)
    bend = max(bend, -1.0)
    before, after = f[k] - f[max(k - 1, 0)], f[min(k + 2, count - 1)] - f[k + 1]
    if not (before * slope < 0 or after * slope < 0):
        # On a steady slope, a cliff further down is no sign of a peak.
        doubt = min(doubt, max(drop, left if slope < 0 else right, bend) + 1 - bend)
    mass, most = _log_mean(drop, bend), _log_mean(drop, bend + doubt)
    return base + mass, base + most + math.log(-math.expm1(min(mass - most, -1e-300)))


@njit(cache=True, error_model="numpy")
def _log_mean(drop: float, bend: float) -> float:
    """Return the log of the integral of ``exp(bend * t * (1 - t) - drop * t)`` from 0 to 1."""
    if bend < 1e-3:
        if drop < 1e-2:
            return drop * (drop / 24 - 0.5) + bend / 6
        arch = (1 / math.tanh(drop / 2) - 2 / drop) / drop
        return math.log(-math.expm1(-drop) / drop) + bend * arch
    root = math.sqrt(bend)
    near = (drop - bend) / (2 * root)
    scale = math.log(math.sqrt(math.pi) / (2 * root))
    if near < 0:
        return scale + near**2 + math.log(math.erfc(near) - math.erfc(near + root))
    return scale + math.log(_erfcx(near) - math.exp(-drop) * _erfcx(near + root))


@njit(cache=True, error_model="numpy")
def _erfcx(z: float) -> float:
    """Return ``exp(z**2) * erfc(z)``, which compiled code cannot take from SciPy."""
    if z < 20:
        return math.exp(z * z) * math.erfc(z)
    small = 0.5 / (z * z)
    return (1 - small * (1 - 3 * small * (1 - 5 * small))) / (z * math.sqrt(math.pi))
