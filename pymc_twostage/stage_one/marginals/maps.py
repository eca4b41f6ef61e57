"""The increasing maps from latent scores to exposures, one for each site."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numba import njit

from pymc_twostage.stage_one.marginals.steps import StepMaps

#: How far inside a bound, in softness units, a value lying on it is taken to be.
ON_BOUND = 1e-13


@dataclass(frozen=True)
class Bounds:
    """A smooth squeeze of the real line into each site's ``(lower, upper)``.

    The squeeze is a softplus: exponential within ``softness`` of a bound, and a straight line
    far from it. Sites with no finite bound are left as they are.
    """

    lower: np.ndarray
    upper: np.ndarray
    softness: np.ndarray

    @cached_property
    def table(self) -> np.ndarray:
        """Rows of anchor, side (1 lower, -1 upper, 0 free), softness and width in softnesses."""
        side = np.where(np.isfinite(self.lower), 1.0, -1.0 * np.isfinite(self.upper))
        anchor = np.select([side > 0, side < 0], [self.lower, self.upper], 0.0)
        return np.stack([anchor, side, self.softness, (self.upper - self.lower) / self.softness])

    def release(self, values: np.ndarray) -> np.ndarray:
        """Undo the squeeze."""
        anchor, side, softness, width = self.table
        if not side.any():
            return values
        near = np.maximum(side * (values - anchor) / softness, ON_BOUND)
        far = np.maximum(width - near, ON_BOUND)
        free = side * (near + np.log(-np.expm1(-near)) - np.log(-np.expm1(-far)))
        return np.where(side == 0, values, free)


@dataclass(frozen=True)
class Marginals:
    """The maps ``T(u) = squeeze(loc + scale * shape(u))``.

    ``shape`` is a quadratic B-spline with increasing ``controls`` spread evenly over
    ``[-reach, reach]``, and a straight line beyond. ``controls`` has a row for each site, one
    shared row, or no rows for the identity.
    """

    loc: np.ndarray
    scale: np.ndarray
    controls: np.ndarray
    reach: float
    bounds: Bounds
    #: The maps that take the place of these at discrete and zero-inflated sites.
    steps: StepMaps | None = None

    @property
    def bounded(self) -> bool:
        """Whether any site has a finite bound."""
        return bool(self.bounds.table[1].any())

    @property
    def linear(self) -> bool:
        """Whether every map is a straight line."""
        return not (len(self.controls) or self.bounded or self.steps)

    @cached_property
    def packed(self) -> tuple:
        """The arrays that :func:`map_site` takes."""
        table = np.column_stack([self.loc, self.scale, *self.bounds.table])
        return np.ascontiguousarray(table), np.array(self.controls, order="C"), float(self.reach)

    def forward(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``T`` and its slope (a mean one for steps) at scores ``(..., sites)``."""
        values, slopes = _forward(_rows(scores), *self.packed)
        if steps := self.steps:
            values[:, steps.sites] = steps.forward(_rows(scores)[:, steps.sites])
            slopes[:, steps.sites] = steps.mean_slopes
        return values.reshape(scores.shape), slopes.reshape(scores.shape)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Return the scores of values of shape ``(..., sites)``."""
        scores = (self.bounds.release(values) - self.loc) / self.scale
        if len(self.controls):
            scores = _invert_spline(_rows(scores), *self.packed[1:]).reshape(values.shape)
        if steps := self.steps:
            scores[..., steps.sites] = steps.inverse(values[..., steps.sites])
        return scores

    def take(self, sites: np.ndarray) -> "Marginals":
        """Return the maps of some sites, in the order given."""
        old = self.bounds
        return replace(
            self,
            loc=self.loc[sites],
            scale=self.scale[sites],
            controls=self.controls[sites] if len(self.controls) > 1 else self.controls,
            bounds=Bounds(old.lower[sites], old.upper[sites], old.softness[sites]),
            steps=self.steps.take(sites) if self.steps else None,
        )


def _rows(array: np.ndarray) -> np.ndarray:
    return np.require(array.reshape(-1, array.shape[-1]), np.float64, ["C", "W"])


@njit(cache=True, inline="always")
def _softplus(x: float) -> tuple[float, float]:
    small = math.exp(-abs(x))
    return max(x, 0.0) + math.log1p(small), (1.0 if x > 0 else small) / (1.0 + small)


@njit(cache=True, inline="always", error_model="numpy")
def map_site(
    u: float, site: int, table: np.ndarray, controls: np.ndarray, reach: float
) -> tuple[float, float]:
    """Return one site's ``T(u)`` and its slope."""
    value, slope = u, 1.0
    if controls.shape[0]:
        row = site if controls.shape[0] > 1 else 0
        per_unit = (controls.shape[1] - 1) / (2 * reach)
        position = (u + reach) * per_unit
        knot = int(min(position + 0.5, controls.shape[1] - 2)) if position > 1 else 1
        offset = position - knot
        inside = min(max(offset, -0.5), 0.5)
        left, mid, right = controls[row, knot - 1], controls[row, knot], controls[row, knot + 1]
        rise, bend = (right - left) / 2, right - 2 * mid + left
        slope = rise + inside * bend
        value = mid + inside * rise + (inside**2 + 0.25) * bend / 2 + (offset - inside) * slope
        slope *= per_unit
    value, slope = table[site, 0] + table[site, 1] * value, table[site, 1] * slope
    side = table[site, 3]
    if side != 0:
        softness, width = table[site, 4], table[site, 5]
        near, near_slope = _softplus(side * value)
        far, far_slope = _softplus(side * value - width)
        value = table[site, 2] + side * softness * min(near - far, width)
        slope *= softness * near_slope * max(1 - far_slope, 1e-300) * -math.expm1(-width)
    return value, slope


@njit(cache=True)
def _forward(
    scores: np.ndarray, table: np.ndarray, controls: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    values, slopes = np.empty_like(scores), np.empty_like(scores)
    for s in range(scores.shape[0]):
        for i in range(scores.shape[1]):
            values[s, i], slopes[s, i] = map_site(scores[s, i], i, table, controls, reach)
    return values, slopes


@njit(cache=True, error_model="numpy")
def _invert_spline(values: np.ndarray, controls: np.ndarray, reach: float) -> np.ndarray:
    scores = np.empty_like(values)
    spacing = 2 * reach / (controls.shape[1] - 1)
    for i in range(values.shape[1]):
        row = controls[i if controls.shape[0] > 1 else 0]
        for s in range(values.shape[0]):
            knot, high = 1, len(row) - 2
            while knot < high:
                middle = (knot + high) // 2
                if 2 * values[s, i] > row[middle] + row[middle + 1]:
                    knot = middle + 1
                else:
                    high = middle
            first, last = row[knot] - row[knot - 1], row[knot + 1] - row[knot]
            rise = values[s, i] - (row[knot - 1] + row[knot]) / 2
            inside = min(max(rise, 0.0), (first + last) / 2)
            slope = math.sqrt(max(first**2 + 2 * (last - first) * inside, min(first, last) ** 2))
            offset = 2 * inside / (first + slope) + (rise - inside) / slope
            scores[s, i] = (knot - 0.5 + offset) * spacing - reach
    return scores
