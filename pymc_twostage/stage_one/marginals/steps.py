"""Maps from scores with flat stretches, which give a value a probability of its own."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from scipy import special

from pymc_twostage.stage_one.draws.kinds import Kind

#: Scores are cut off here, so that every site's pieces can be laid end to end on one line.
_LIMIT = 16.0
#: The continuous part of a site is drawn through a quantile for about every so many draws.
_DRAWS_PER_PIECE, _MOST_PIECES = 6, 60


@dataclass(frozen=True)
class StepMaps:
    """For some of the sites, maps made of straight pieces that may be flat and may jump.

    A flat piece is a level of a discrete site, or the point mass of a zero-inflated one. Methods
    that take ``xp`` work on NumPy arrays and on PyTensor graphs, of shape ``(..., len(sites))``.
    """

    sites: np.ndarray
    #: For each piece, in order: its site's place in ``sites``, its first score, and the map's
    #: value there and slope.
    owner: np.ndarray
    start: np.ndarray
    base: np.ndarray
    slope: np.ndarray

    @cached_property
    def end(self) -> np.ndarray:
        """The score at which each piece ends."""
        return np.where(np.diff(self.owner, append=-1) == 0, np.roll(self.start, -1), _LIMIT)

    @cached_property
    def _top(self) -> np.ndarray:
        """Each piece's largest value. A value where two pieces meet belongs to the flat one."""
        top = self.base + self.slope * (self.end - self.start)
        following = np.where(self.end < _LIMIT, np.roll(self.base, -1), np.inf)
        return np.where(self.slope > 0, np.nextafter(np.minimum(top, following), -np.inf), top)

    def _line(self, owner: Any, scores: Any) -> Any:
        return 4 * _LIMIT * owner + scores

    @cached_property
    def _starts_on_line(self) -> np.ndarray:
        return self._line(self.owner, self.start)

    def piece_of_score(self, scores: Any, xp: ModuleType = np) -> Any:
        """Return the piece in which each score lies."""
        place = self._line(np.arange(len(self.sites)), xp.clip(scores, -_LIMIT, _LIMIT))
        return xp.searchsorted(_table(self._starts_on_line, xp), place, side="right") - 1

    def piece_of_value(self, values: Any, xp: ModuleType = np) -> Any:
        """Return the piece in which each value lies, or else its site's next or last piece."""
        levels, rank = np.unique(self._top, return_inverse=True)
        places = np.arange(len(self.sites))
        wanted = xp.searchsorted(_table(levels, xp), values) + places * (len(levels) + 1)
        found = xp.searchsorted(_table(rank + self.owner * (len(levels) + 1), xp), wanted)
        return xp.minimum(found, np.searchsorted(self.owner, places, "right") - 1)

    def forward(self, scores: Any, xp: ModuleType = np) -> Any:
        """Return the values of scores."""
        piece = self.piece_of_score(scores, xp)
        base, slope, start = (_table(x, xp)[piece] for x in (self.base, self.slope, self.start))
        return base + slope * xp.maximum(xp.minimum(scores, _LIMIT) - start, 0.0)

    def inverse(self, values: Any, xp: ModuleType = np) -> Any:
        """Return a score for each value. On a flat piece it is zero, or as near as is safe."""
        margin = 0.1 * np.minimum(self.end - self.start, 1.0)
        low = np.where(self.start > 0, self.start + margin, self.start)
        inside = np.clip(0.0, low, np.where(self.end > 0, self.end, self.end - margin))
        first = np.where(self.slope > 0, self.start, inside)
        run = np.divide(1, self.slope, out=np.zeros_like(self.slope), where=self.slope > 0)
        piece = self.piece_of_value(values, xp)
        first, run, base = (_table(x, xp)[piece] for x in (first, run, self.base))
        return first + run * (values - base)

    def log_slopes(self, scores: Any, xp: ModuleType = np) -> Any:
        """Return the log of a standard normal score's density over its value's mass or density."""
        flat = self.slope == 0
        mass = np.maximum(special.ndtr(self.end) - special.ndtr(self.start), 1e-300)
        fixed = np.log(np.where(flat, 1 / (mass * math.sqrt(2 * math.pi)), self.slope))
        piece = self.piece_of_score(scores, xp)
        return _table(fixed, xp)[piece] - _table(flat / 2, xp)[piece] * scores**2

    def possible(self, values: Any, xp: ModuleType = np) -> Any:
        """Say whether each value is one that its site can take."""
        piece = self.piece_of_value(values, xp)
        return (values >= _table(self.base, xp)[piece]) & (values <= _table(self._top, xp)[piece])

    def intervals(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest score that gives each value."""
        piece, exact = self.piece_of_value(values), self.inverse(values)
        flat = self.slope[piece] == 0
        return np.where(flat, self.start[piece], exact), np.where(flat, self.end[piece], exact)

    @cached_property
    def mean_slopes(self) -> np.ndarray:
        """Each map's slope averaged over a standard normal score, with its jumps counted in."""
        density = np.exp(-(np.stack([self.start, self.end]) ** 2) / 2) / math.sqrt(2 * math.pi)
        mass = special.ndtr(self.end) - special.ndtr(self.start)
        rise = self.slope * (self.end - self.start)
        parts = self.base * density[0] - (self.base + rise) * density[1] + self.slope * mass
        return np.maximum(np.bincount(self.owner, parts), 1e-150)

    def take(self, sites: np.ndarray) -> "StepMaps | None":
        """Return the maps of those that are among some sites, numbered in the order given."""
        kept = np.flatnonzero(np.isin(sites, self.sites))
        if not len(kept):
            return None
        old = np.searchsorted(self.sites, sites[kept])
        counts, firsts = np.bincount(self.owner)[old], np.searchsorted(self.owner, old)
        owner = np.repeat(np.arange(len(kept)), counts)
        pieces = np.arange(len(owner)) + (firsts - (counts.cumsum() - counts))[owner]
        start, base, slope = self.start[pieces], self.base[pieces], self.slope[pieces]
        return replace(self, sites=kept, owner=owner, start=start, base=base, slope=slope)


def _table(array: np.ndarray, xp: ModuleType) -> Any:
    return array if xp is np else xp.constant(array)


def fit_steps(
    draws: np.ndarray,
    probabilities: np.ndarray,
    kinds: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> StepMaps:
    """Give each site that is not continuous a map that reproduces the frequencies of its draws."""
    sites, maps = np.flatnonzero(kinds > Kind.CONTINUOUS), []
    for j in sites:
        levels, which, counts = np.unique(draws[:, j], return_inverse=True, return_counts=True)
        below = np.r_[0.0, np.bincount(which, probabilities).cumsum()]
        edges = np.clip(special.ndtri(below / below[-1]), -_LIMIT, _LIMIT)
        if kinds[j] == Kind.ZERO_INFLATED:
            massed = (counts >= max(2, 0.02 * len(draws))) & (counts >= 3 * np.median(counts))
            massed |= (levels == lower[j]) | (levels == upper[j]) | (counts > len(draws) / 4)
            maps.append(_with_point_masses(levels, edges, massed, counts, lower[j], upper[j]))
        else:
            maps.append(np.stack([edges[:-1], levels, np.zeros(len(levels))]))
    owner = np.repeat(np.arange(len(sites)), [pieces.shape[1] for pieces in maps])
    start, base, slope = np.hstack(maps)
    return StepMaps(sites, owner, start, base, slope)


def _with_point_masses(
    levels: np.ndarray,
    edges: np.ndarray,
    massed: np.ndarray,
    counts: np.ndarray,
    lower: float,
    upper: float,
) -> np.ndarray:
    """Return the start, base and slope of pieces that are flat at the masses and rise between."""
    middles = special.ndtri((special.ndtr(edges[:-1]) + special.ndtr(edges[1:])) / 2)
    pieces = []
    for run in np.split(np.arange(len(levels)), np.flatnonzero(massed[1:] | massed[:-1]) + 1):
        first, last = run[0], run[-1]
        if massed[first]:
            pieces.append((edges[first], levels[first], 0.0))
            continue
        count = int(np.clip(counts[run].sum() // _DRAWS_PER_PIECE, 2, _MOST_PIECES))
        # Even steps in the score, so that the tails get as many knots as they can support.
        wanted = np.linspace(middles[first], middles[last], count)
        knots = np.unique(run[np.abs(middles[run] - wanted[:, None]).argmin(axis=1)])
        scores, values = middles[knots], levels[knots]
        # Each end runs on as the nearer half of the run does, as far as the next mass or a bound.
        half, ends = len(knots) // 2, []
        floor = levels[first - 1] if first else lower
        ceiling = levels[last + 1] if last + 1 < len(levels) else upper
        for own, inner, edge, limit in (
            (0, half, edges[first], floor),
            (-1, -1 - half, edges[last + 1], ceiling),
        ):
            if half:
                slope = (values[own] - values[inner]) / (scores[own] - scores[inner])
            else:
                slope = np.ptp(levels)
            reach = values[own] + slope * (edge - scores[own])
            ends.append(max(reach, limit) if own == 0 else min(reach, limit))
        scores, values = (
            np.r_[edges[first], scores, edges[last + 1]],
            np.r_[ends[0], values, ends[1]],
        )
        pieces += zip(scores[:-1], values[:-1], np.diff(values) / np.diff(scores), strict=True)
    return np.array(pieces).T
