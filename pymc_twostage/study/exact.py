"""The exact posterior of the paper's linear model under a normal stage one, by quadrature.

It is what Algorithm 1, the idealised sampler, would draw from.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.interpolate import CubicSpline

PARAMETERS = ("intercept", "slope", "variance")

#: The paper's priors: Normal(0, COEFFICIENT_SD) on the intercept and the slope, and
#: InverseGamma(VARIANCE_SHAPE, VARIANCE_SCALE) on the error variance.
COEFFICIENT_SD = 1000.0
VARIANCE_SHAPE = 3.0
VARIANCE_SCALE = 6.0

# The grid covers every point whose log density is within this much of the highest.
_LOG_DENSITY_DROP = 22.0


@dataclass(frozen=True, eq=False)
class MarginalPosterior:
    """A one-dimensional distribution, tabulated on a fine grid."""

    grid: np.ndarray
    cdf: np.ndarray
    mean: float
    sd: float

    def quantile(self, probabilities: ArrayLike) -> np.ndarray:
        """Return the quantiles at the given probabilities."""
        return np.interp(np.asarray(probabilities, dtype=float), self.cdf, self.grid)


@dataclass(frozen=True)
class ExactPosterior:
    """The marginal posteriors of the slope and of the error variance."""

    slope: MarginalPosterior
    variance: MarginalPosterior


def exact_posterior(y: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> ExactPosterior:
    """Integrate ``y = intercept + slope * zeta + N(0, variance)`` with ``zeta ~ N(mean, cov)``.

    The exposures and the intercept are integrated out in closed form, which leaves a grid over
    the slope and the log of the variance.
    """
    surface = _Surface(y, mean, cov)
    reach = 3 * np.std(y) / np.sqrt(np.var(mean) + np.mean(np.diag(cov)))
    box = np.array([[-reach, reach], [-3.0, np.log(VARIANCE_SCALE + np.var(y)) + 2]])
    for _ in range(40):
        slopes, log_variances = np.linspace(box[:, 0], box[:, 1], 61, axis=1)
        log_density = surface.log_density(slopes, log_variances)
        inside = log_density > log_density.max() - _LOG_DENSITY_DROP
        spans = [_span(slopes, inside.any(axis=1)), _span(log_variances, inside.any(axis=0))]
        previous, box = box, np.array(spans)
        change = np.diff(box) / np.diff(previous)
        if np.all((change > 0.7) & (change < 1.1)):
            break
    else:
        raise RuntimeError("The quadrature found no grid that holds the posterior.")

    slopes, log_variances = np.linspace(box[:, 0], box[:, 1], 241, axis=1)
    log_density = surface.log_density(slopes, log_variances)
    density = np.exp(log_density - log_density.max())
    return ExactPosterior(
        slope=_tabulate(slopes, density.sum(axis=1), logged=False),
        variance=_tabulate(log_variances, density.sum(axis=0), logged=True),
    )


class _Surface:
    """The log posterior of the slope and the log variance, in the eigenbasis of ``cov``."""

    def __init__(self, y: np.ndarray, mean: np.ndarray, cov: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(cov)
        values = np.maximum(values, 0)
        # Directions with one eigenvalue share their terms: the paper's designs have two at most.
        starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > 1e-12 * values[-1])
        self.values = values[starts]
        self.counts = np.diff(starts, append=len(values))
        rotated = vectors.T @ np.column_stack([y, mean, np.ones(len(y))])
        self.products = np.add.reduceat(rotated[:, :, None] * rotated[:, None, :], starts)

    def log_density(self, slopes: np.ndarray, log_variances: np.ndarray) -> np.ndarray:
        variances = np.exp(log_variances)
        prior = -VARIANCE_SHAPE * log_variances - VARIANCE_SCALE / variances
        return prior + np.array([self._given_slope(slope, variances) for slope in slopes])

    def _given_slope(self, slope: float, variances: np.ndarray) -> np.ndarray:
        total = slope**2 * self.values + variances[:, None]
        residual = np.array([1.0, -slope, 0.0])
        projected = self.products @ residual
        terms = np.column_stack([projected @ residual, projected[:, 2], self.products[:, 2, 2]])
        squares, cross, ones = ((1 / total) @ terms).T
        precision = ones + COEFFICIENT_SD**-2
        log_determinant = np.log(total) @ self.counts + np.log(precision)
        penalty = (slope / COEFFICIENT_SD) ** 2
        return -0.5 * (log_determinant + squares - cross**2 / precision + penalty)


def _span(axis: np.ndarray, inside: np.ndarray) -> tuple[float, float]:
    """Return the range of the marked points, widened far where it touches an end of the axis."""
    step, width = axis[1] - axis[0], axis[-1] - axis[0]
    low, high = axis[inside][[0, -1]]
    return low - (width if inside[0] else step), high + (width if inside[-1] else step)


def _tabulate(axis: np.ndarray, density: np.ndarray, *, logged: bool) -> MarginalPosterior:
    fine = np.linspace(axis[0], axis[-1], 4001)
    density = np.maximum(CubicSpline(axis, density)(fine), 0)
    density /= trapezoid(density, fine)
    grid = np.exp(fine) if logged else fine
    mean = trapezoid(grid * density, fine)
    sd = np.sqrt(trapezoid((grid - mean) ** 2 * density, fine))
    return MarginalPosterior(
        grid, cumulative_trapezoid(density, fine, initial=0), float(mean), float(sd)
    )
