"""Neighbours along an axis whose order means something, such as days, found with no search."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_twostage.stage_one.dependence import neighbours

_FEWEST_STEPS = 8
#: How much more alike adjacent positions must be than distant ones.
_LEAST_EXCESS = 0.1
_PAIRS = 400
#: After the first two, one more of a series' own lags is taken for every so many other series.
_SERIES_PER_LAG = 4


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """The sites laid out as parallel series, such as one for each place.

    A site's neighbours are its own series' last few steps, and this step and the last one of the
    series that are most like its own.
    """

    #: The site at each step (row) of each series (column), or -1.
    grid: np.ndarray
    #: Shape ``(S, sites)``.
    draws: np.ndarray

    @classmethod
    def find(
        cls, draws: np.ndarray, elements: np.ndarray, shape: tuple[int, ...]
    ) -> "TimeAxis | None":
        """Return the axis along which adjacent sites are most alike, given each site's element."""
        sites = np.full(shape, -1)
        sites.flat[elements] = np.arange(len(elements))
        best, found = _LEAST_EXCESS, None
        for axis, steps in enumerate(shape):
            if steps >= _FEWEST_STEPS:
                grid = np.moveaxis(sites, axis, 0).reshape(steps, -1)
                excess = _correlation(draws, grid, 1) - _correlation(draws, grid, steps // 2)
                if excess > best:
                    best, found = excess, cls(grid, draws)
        return found

    def window(self, steps: int) -> tuple[np.ndarray, "TimeAxis"]:
        """Return the sites of a run of steps from the middle, and their own axis."""
        grid = self.grid[max(len(self.grid) - steps, 0) // 2 :][:steps]
        sites = np.sort(grid[grid >= 0])
        renumbered = np.where(grid < 0, -1, np.searchsorted(sites, grid))
        return sites, TimeAxis(renumbered, self.draws.take(sites, axis=1))

    @cached_property
    def _alike(self) -> tuple[np.ndarray, np.ndarray]:
        """An order of the series, and for each the earlier ones, most correlated first."""
        grid = self.grid[:: -(-len(self.grid) // 50)]
        rows = self.draws[:: -(-len(self.draws) * len(grid) // 1000)][:, grid]
        standard = _standardise(rows) * (grid >= 0)
        return neighbours.by_correlation(standard.reshape(-1, grid.shape[1]), 15)

    @property
    def order(self) -> np.ndarray:
        """The sites, step by step."""
        sites = self.grid[:, self._alike[0]]
        return sites[sites >= 0]

    @property
    def series(self) -> np.ndarray:
        """Each site's series."""
        series = np.empty(self.draws.shape[1], np.int64)
        series[self.grid[self.grid >= 0]] = np.nonzero(self.grid >= 0)[1]
        return series

    def nearest(self, count: int) -> np.ndarray:
        """Return ``count`` earlier sites for each site; -1 marks an empty place."""
        steps, width = self.grid.shape
        own, present = np.arange(width), self.grid >= 0
        slots, lag = [(own, 1)], 1
        for rank, others in enumerate(self._alike[1].T[: width - 1]):
            slots += [(others, 0), (others, 1)]
            if not rank % _SERIES_PER_LAG:
                slots.append((own, lag := lag + 1))
        slots += [(own, lag + more) for more in range(1, count)]
        found = np.empty((self.draws.shape[1], count), np.int64)
        for rank, (series, back) in enumerate(slots[:count]):
            earlier = np.full((steps, width), -1)
            earlier[back:] = np.where(series < 0, -1, self.grid[: max(steps - back, 0), series])
            found[self.grid[present], rank] = earlier[present]
        return found


def _standardise(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=0)) / np.maximum(rows.std(axis=0), 1e-150)


def _correlation(draws: np.ndarray, grid: np.ndarray, lag: int) -> float:
    """Return the mean correlation of a sample of the sites that are ``lag`` steps apart."""
    pairs = np.stack([grid[:-lag].ravel(), grid[lag:].ravel()])
    pairs = pairs[:, (pairs >= 0).all(axis=0)]
    if not pairs.size:
        return 0.0
    chosen = np.random.default_rng(0).permutation(pairs.shape[1])[:_PAIRS]
    first, second = (_standardise(draws[:, sites]) for sites in pairs[:, chosen])
    return float(np.mean(first * second))
