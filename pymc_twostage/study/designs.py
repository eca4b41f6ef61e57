"""Simulated two-stage data sets whose stage one is a known normal distribution."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist


@dataclass(frozen=True, eq=False)
class Dataset:
    """One simulated study: ``y = slope * zeta + N(0, variance)``.

    Attributes
    ----------
    draws
        S x n draws from the stage-one posterior. With ``y``, all that an analyst would have.
    y
        The n outcomes.
    zeta
        The true exposures.
    mean, cov
        The moments of the true stage-one posterior.
    z
        The noisy measurement of each exposure, where the design has one.
    locations
        n x 2 coordinates, where the design is spatial.
    slope, variance
        The true parameters. The true intercept is 0.
    """

    draws: np.ndarray
    y: np.ndarray
    zeta: np.ndarray
    mean: np.ndarray
    cov: np.ndarray
    z: np.ndarray | None
    locations: np.ndarray | None
    slope: float
    variance: float


def paper_example(
    rng: np.random.Generator,
    *,
    rho: float = 0.0,
    n: int = 200,
    n_draws: int = 500,
    slope: float = 4.0,
    variance: float = 2.0,
    exposure_variance: float = 1.0,
    noise_variance: float = 1.0,
) -> Dataset:
    """Simulate the paper's measurement error model: Example 1, or Example 2 with ``rho=0.3``.

    Stage one sees ``z = zeta + u``. Any two exposures have correlation ``rho``, and so do any two
    errors ``u``.
    """
    if not 0 <= rho < 1:
        raise ValueError(f"rho must be at least 0 and less than 1, got {rho}.")
    zeta = np.sqrt(exposure_variance) * _equicorrelated(rng, rho, 1, n)[0]
    z = zeta + np.sqrt(noise_variance) * _equicorrelated(rng, rho, 1, n)[0]
    y = slope * zeta + np.sqrt(variance) * rng.standard_normal(n)

    reliability = exposure_variance / (exposure_variance + noise_variance)
    mean, spread = reliability * z, reliability * noise_variance
    draws = mean + np.sqrt(spread) * _equicorrelated(rng, rho, n_draws, n)
    cov = spread * ((1 - rho) * np.eye(n) + rho)
    return Dataset(draws, y, zeta, mean, cov, z, None, slope, variance)


def kriged_field(
    rng: np.random.Generator,
    *,
    n: int = 452,
    n_draws: int = 100,
    slope: float = 4.0,
    variance: float = 2.0,
) -> Dataset:
    """Simulate a spatial exposure that stage one kriges from 40 noisy monitors.

    The field lies on the unit square, with covariance ``exp(-distance / 0.25)``. The monitors'
    noise has standard deviation 0.3.
    """
    locations, monitors = rng.random((n, 2)), rng.random((40, 2))
    among_monitors = _field_covariance(monitors, monitors) + 0.3**2 * np.eye(len(monitors))
    readings = np.linalg.cholesky(among_monitors) @ rng.standard_normal(len(monitors))

    cross = _field_covariance(locations, monitors)
    weights = np.linalg.solve(among_monitors, cross.T).T
    mean = weights @ readings
    cov = _field_covariance(locations, locations) - weights @ cross.T
    cov = (cov + cov.T) / 2

    # Given the readings, the true field is one more draw from the stage-one posterior.
    root = np.linalg.cholesky(cov)
    zeta = mean + root @ rng.standard_normal(n)
    y = slope * zeta + np.sqrt(variance) * rng.standard_normal(n)
    draws = mean + rng.standard_normal((n_draws, n)) @ root.T
    return Dataset(draws, y, zeta, mean, cov, None, locations, slope, variance)


def _equicorrelated(rng: np.random.Generator, rho: float, rows: int, n: int) -> np.ndarray:
    shared = rng.standard_normal((rows, 1))
    return np.sqrt(rho) * shared + np.sqrt(1 - rho) * rng.standard_normal((rows, n))


def _field_covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(a, b) / 0.25)
