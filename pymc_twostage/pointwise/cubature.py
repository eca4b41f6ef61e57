"""Many integrals in several dimensions at once, by importance sampling about each one's peak."""

import math
from itertools import combinations

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_twostage.pointwise.quadrature import Integrand

#: The relative standard error that independent points would give. These points do better.
TOLERANCE = 0.04
_BATCH, _MOST_POINTS = 128, 4096
_NEWTON_STEPS = 6
#: The proposal's parts: the fitted peak, the peak widened, and the prior.
_SHARES = np.array([0.75, 0.125, 0.125])


def integrate(
    integrand: Integrand, start: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return log integrals, and whether each has met the tolerance.

    Parameters
    ----------
    integrand
        A spherical normal or Student-t density times a likelihood, on the log scale.
    start
        For each row and unit, a point where the integrand has mass.
    rng
        Scrambles the points, so that the errors of different posterior draws average out.
    """
    peak, directions, curvatures = _find_peak(integrand, start)
    width = start.shape[-1]
    centres = np.stack([peak, peak, np.zeros_like(peak)])
    spreads = np.stack([curvatures, (1 + curvatures / 8) / 1.5, np.full_like(peak, 0.8)]) ** -0.5
    offsets = np.einsum("duab,pdua->pdub", directions, centres)
    constants = np.log(_SHARES)[:, None, None] - np.log(spreads).sum(axis=-1)
    constants -= width / 2 * math.log(2 * math.pi)

    sizes = (_SHARES * _BATCH).astype(int)
    uniform = [qmc.Sobol(width, rng=rng).random(_MOST_POINTS) for _ in sizes]
    shifts = rng.random((len(start), 1, width))
    sums, squares = np.full((2, *start.shape[:2]), -np.inf)
    counts, settled = np.zeros((len(start), 1)), np.zeros(start.shape[:2], bool)
    for batch in range(_MOST_POINTS // _BATCH):
        if not len(rows := np.flatnonzero(~settled.all(axis=1))):
            break
        turn, offset, spread = directions[rows], offsets[:, rows], spreads[:, rows]
        for part, size in enumerate(sizes):
            for point in uniform[part][batch * size : (batch + 1) * size]:
                noise = special.ndtri(np.clip((point + shifts[rows]) % 1, 1e-12, 1 - 1e-12))
                turned = offset[part] + spread[part] * noise
                parts = constants[:, rows] - (((turned - offset) / spread) ** 2).sum(axis=-1) / 2
                weights = integrand(rows, np.einsum("duab,dub->dua", turn, turned))
                weights -= np.logaddexp.reduce(parts)
                sums[rows] = np.logaddexp(sums[rows], weights)
                squares[rows] = np.logaddexp(squares[rows], 2 * weights)
        counts[rows] += _BATCH
        with np.errstate(invalid="ignore"):
            settled = np.exp(squares - 2 * sums) - 1 / counts < TOLERANCE**2
    return sums - np.log(counts), settled


def _find_peak(integrand: Integrand, start: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the peaks, and the principal directions and curvatures there."""
    rows, width = np.arange(len(start)), start.shape[-1]
    peak, at_peak = start, integrand(rows, start)
    directions = np.broadcast_to(np.eye(width), (*start.shape, width))
    curvatures = np.ones(start.shape)
    for _ in range(_NEWTON_STEPS):
        # Differences over the peak's own width see its shape as the integral does.
        steps = np.moveaxis(directions / np.sqrt(curvatures)[..., None, :], -1, 0)
        with np.errstate(invalid="ignore"):
            up, down = (
                np.stack([integrand(rows, peak + sign * step) - at_peak for step in steps], axis=-1)
                for sign in (1, -1)
            )
            hessian = -(up + down)[..., None] * np.eye(width)
            for a, b in combinations(range(width), 2):
                corner = integrand(rows, peak + steps[a] + steps[b]) - at_peak
                hessian[..., a, b] = hessian[..., b, a] = up[..., a] + up[..., b] - corner
            slope = (up - down) / 2
        usable = np.isfinite(hessian).all(axis=(-2, -1))
        # Beside the edge of the support, stay put and look more closely.
        hessian[~usable], slope[~usable] = 2 * np.eye(width), 0.0
        unscale = directions * np.sqrt(curvatures)[..., None, :]
        steady = np.abs(hessian - np.eye(width)).max() < 0.2
        curvatures, directions = np.linalg.eigh(unscale @ hessian @ unscale.mT)
        curvatures = np.maximum(curvatures, 0.5)
        pull = directions.mT @ unscale @ slope[..., None]
        move, origin = (directions @ (pull / curvatures[..., None]))[..., 0], peak
        for length in (1.0, 0.3):
            there = integrand(rows, origin + length * move)
            peak = np.where((there > at_peak)[..., None], origin + length * move, peak)
            at_peak = np.maximum(there, at_peak)
        if steady:
            break
    return peak, directions, curvatures
