"""Estimators of the marginal maps, from the plainest to the most flexible."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, special

from pymc_twostage.stage_one.draws.weights import effective_count, moments, sorted_columns
from pymc_twostage.stage_one.marginals.maps import Bounds, Marginals
from pymc_twostage.stage_one.marginals.pooling import pool_means, pool_variances

#: Shapes are tabulated on normal scores between minus and plus this.
REACH = 4.0
_KDE_BINS = 1024


@dataclass(frozen=True)
class Shape:
    """A recipe for the marginal maps.

    ``"normal"`` is a straight line; ``"shared"`` is one smooth curve with a location and scale
    for each site; ``"own"`` adds ``weight`` times each site's smoothed departure from it; and
    ``"kde"`` is a kernel density for each site.
    """

    kind: Literal["normal", "shared", "own", "kde"] = "normal"
    #: Smoothing width: in normal scores, or for ``"kde"`` as a multiple of Silverman's rule.
    width: float = 0.0
    weight: float = 1.0
    #: Shrink the sites' means and scales toward each other, as far as they differ only by noise.
    pooled: bool = False
    #: Approach a bound as a logarithm does, not only in its last half standard deviation.
    logarithmic: bool = False
    #: Degrees of freedom of the Student-t scores that the maps take.
    nu: float = math.inf

    def describe(self) -> str:
        """Name the recipe for the log."""
        return {
            "normal": "log-normal" if self.logarithmic else "normal",
            "shared": "flexible (one shape)",
            "own": "flexible (a shape per unit)",
            "kde": "kernel density",
        }[self.kind]


_FLEXIBLE = (
    Shape("shared", 0.3),
    Shape("shared", 0.08),
    Shape("own", 0.8, weight=0.5),
    Shape("own", 0.8),
    Shape("own", 0.35),
)
KERNELS = (Shape("kde", 1.0), Shape("kde", 0.5), Shape("kde", 0.25))
#: For each value of ``marginals``, the recipes that are tried, from plain to rich.
CANDIDATES = {
    "auto": (Shape(), *_FLEXIBLE, *KERNELS),
    "normal": (Shape(),),
    "flexible": (*_FLEXIBLE, *KERNELS),
    "kde": KERNELS,
}


def candidate_shapes(marginals: str, plain: Shape) -> list[Shape]:
    """Return the recipes that an option allows, with ``plain`` as the straight line."""
    return [plain if shape == Shape() else shape for shape in CANDIDATES[marginals]]


def fit_marginals(
    draws: np.ndarray,
    weights: np.ndarray | None,
    lower: np.ndarray,
    upper: np.ndarray,
    shape: Shape,
) -> Marginals:
    """Fit one recipe to draws of shape ``(S, sites)`` that lie strictly inside their bounds."""
    count = effective_count(weights, len(draws))
    loc, variance = moments(draws, weights)
    spread = np.maximum(np.sqrt(variance * (1 - 1 / count)), 1e-150)
    bounds = Bounds(lower, upper, spread * (1e3 if shape.logarithmic else 0.5))
    if (free := bounds.release(draws)) is not draws:
        loc, variance = moments(free, weights)
    scale = np.maximum(np.sqrt(variance), 1e-150)
    standard = (free - loc) / scale
    if shape.kind == "normal":
        if shape.pooled:
            loc = pool_means(free, weights)
            standard *= standard
            fourth = np.einsum("si,si->s", standard, standard) / draws.shape[1]
            kurtosis = max(float(np.average(fourth, weights=weights)), 3.0)
            scale = np.sqrt(pool_variances(scale**2, 2 * (count - 1) / (kurtosis - 1)))
        return Marginals(loc, scale, np.empty((0, 3)), REACH, bounds)

    ordered = sorted_columns(standard, weights)
    fine = shape.kind == "kde" or shape.width < 0.2
    grid = np.linspace(-REACH, REACH, 257 if fine and draws.shape[1] <= 10_000 else 49)
    if shape.kind == "kde":
        blocks = np.array_split(ordered.T, -(-draws.shape[1] // 1000))
        width = shape.width * count**-0.2
        controls = np.vstack([_kde_quantiles(block, width, grid) for block in blocks])
    else:
        shift, stretch, controls = _smooth_quantiles(ordered, shape, grid)
        loc, scale = loc + scale * shift, scale * stretch
    if math.isinf(shape.nu):
        return Marginals(loc, scale, controls, REACH, bounds)
    wide = np.linspace(-2 * REACH, 2 * REACH, 2 * len(grid) - 1)
    scores = -np.sign(wide) * special.ndtri(special.stdtr(shape.nu, -np.abs(wide)))
    return Marginals(loc, scale, controls @ _interpolator(grid, scores).T, 2 * REACH, bounds)


def _interpolator(grid: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return the matrix that interpolates, and extends, linearly from an even grid."""
    position = (points - grid[0]) / (grid[1] - grid[0])
    left = np.clip(position.astype(int), 0, len(grid) - 2)
    matrix = np.zeros((len(points), len(grid)))
    matrix[np.arange(len(points)), left] = 1 - (position - left)
    matrix[np.arange(len(points)), left + 1] = position - left
    return matrix


def _smoother(scores: np.ndarray, grid: np.ndarray, width: float) -> np.ndarray:
    """Return the matrix of a local linear fit at ``grid``, continued straight past the data."""
    centres = np.clip(grid, scores[0], scores[-1])[:, None]
    gaps = scores - centres
    # The window widens in the tails, so that it always holds a few order statistics.
    sparse = np.partition(np.abs(gaps), 3, axis=1)[:, 3:4]
    weights = np.exp(-0.5 * (gaps / np.maximum(width, sparse)) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (weights * gaps).sum(axis=1, keepdims=True)
    slope = weights * (gaps - mean) / (weights * (gaps - mean) ** 2).sum(axis=1, keepdims=True)
    return weights + slope * (grid[:, None] - centres - mean)


def _increasing(controls: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """Raise steps that fall below ``floor``, keeping the median where it is."""
    steps = np.maximum(np.diff(controls, axis=-1), floor)
    total = np.concatenate([np.zeros_like(controls[..., :1]), np.cumsum(steps, axis=-1)], axis=-1)
    middle = [controls.shape[-1] // 2]
    return total - total[..., middle] + controls[..., middle]


def _smooth_quantiles(
    ordered: np.ndarray, shape: Shape, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Smooth the sites' normal quantile plots; return a shift, a stretch and the controls."""
    levels = (np.arange(len(ordered)) + 0.625) / (len(ordered) + 0.25)
    scores = special.ndtri(levels)
    width = shape.width if shape.kind == "shared" else shape.width / 2
    spacing = grid[1] - grid[0]
    shared = _increasing(_smoother(scores, grid, width) @ ordered.mean(axis=1), 0.01 * spacing)
    curve = np.interp(scores, grid, shared)

    # Weigh order statistics by their precision: means and variances chase a long tail.
    slope = np.interp(scores, grid, np.gradient(shared, grid))
    weights = np.exp(-0.5 * scores**2) / np.maximum(slope, 0.3 * np.median(slope)) ** 2
    weights /= weights.sum()
    centred = curve - weights @ curve
    stretch = np.maximum((weights * centred) @ ordered / (weights @ centred**2), 0.05)
    shift = weights @ ordered - stretch * (weights @ curve)
    if shape.kind == "shared":
        return shift, stretch, shared[None]
    departures = (ordered - shift) / stretch - curve[:, None]
    own = shared + shape.weight * (_smoother(scores, grid, shape.width) @ departures).T
    return shift, stretch, _increasing(own, 0.2 * np.diff(shared))


def _kde_quantiles(samples: np.ndarray, width: float, grid: np.ndarray) -> np.ndarray:
    """Return the quantiles, at normal scores ``grid``, of a kernel density for each row."""
    count = len(samples)
    low, high = np.percentile(samples, [25, 75], axis=1, keepdims=True)
    bandwidth = width * 0.9 * np.clip((high - low) / 1.34, 0.1, 1.0)
    span = np.ptp(samples, axis=1, keepdims=True)
    bandwidth = np.maximum(bandwidth, 2 * span / _KDE_BINS)
    start = samples.min(axis=1, keepdims=True) - 6 * bandwidth
    step = (span + 12 * bandwidth) / _KDE_BINS
    bins = ((samples - start) / step).astype(int) + _KDE_BINS * np.arange(count)[:, None]
    counts = np.bincount(bins.ravel(), minlength=count * _KDE_BINS).reshape(count, _KDE_BINS)
    kernel = np.exp(-2 * (np.pi * fft.rfftfreq(_KDE_BINS) * bandwidth / step) ** 2)
    mass = np.cumsum(np.maximum(fft.irfft(fft.rfft(counts) * kernel), 1e-10), axis=1)
    edges, levels = np.arange(1.0, _KDE_BINS + 1), special.ndtr(grid)
    positions = np.array([np.interp(levels * row[-1], row, edges) for row in mass])
    return start + step * positions
