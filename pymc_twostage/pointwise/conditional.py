"""The stage-one distribution of each unit's own exposures, given those of all the others."""

import math

import numpy as np
from scipy import special

from pymc_twostage.stage_one.partial_posterior import PartialPosterior


def own_groups(partial: PartialPosterior, group: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Return the one observed unit that uses each site's group, or -1 for none or several."""
    unit = np.arange(len(partial.site)) // (len(partial.site) // len(observed))
    used = (partial.moved_by >= 0) & observed[unit]
    groups, units = np.unique([group[partial.moved_by[used]], unit[used]], axis=1)
    owner = np.full(len(group), -1)
    owner[groups] = units
    owner[np.bincount(groups, minlength=len(group)) > 1] = -1
    return owner[group]


class UnitConditional:
    """Each unit's conditional in standard coordinates: a spherical normal or Student-t.

    A site that two observed units share is known from the other, so it is nobody's own. Units
    with fewer sites of their own than ``width`` are padded with coordinates that move nothing.

    Attributes
    ----------
    sizes
        The number of each unit's own sites.
    width
        The largest of them.
    df
        Each unit's degrees of freedom, or None for the normal.
    """

    def __init__(self, partial: PartialPosterior, observed: np.ndarray) -> None:
        assert partial.density is not None
        self._partial, self._marginals = partial, partial.density.marginals
        self._dependence = dependence = partial.density.dependence
        sites = len(partial.first_element)
        owner = own_groups(partial, np.arange(sites), observed)
        self._own = np.flatnonzero(owner >= 0)[np.argsort(owner[owner >= 0], kind="stable")]
        self.sizes = np.bincount(owner[self._own], minlength=len(observed))
        self.width = max(int(self.sizes.max()), 1)
        self._real = np.arange(self.width) < self.sizes[:, None]
        self._members = members = np.zeros(self._real.shape, np.intp)
        members[self._real] = self._own
        self._moves = np.isin(partial.site, self._own)
        self.df = dependence.nu + sites - self.sizes if math.isfinite(dependence.nu) else None

        # The precision is root' root less a low-rank part, pulls pulls'.
        directions, strengths = dependence.spectrum
        pulls = dependence.root.T @ (directions / np.sqrt(1 + strengths))
        columns = dependence.root.tocsc()
        precision = -pulls[members] @ pulls[members].mT
        for a, b in np.ndindex(self.width, self.width):
            precision[:, a, b] += (columns[:, members[:, a]] * columns[:, members[:, b]]).sum(0)
        both = self._real[:, :, None] & self._real[:, None, :]
        self._whiten = np.linalg.inv(
            np.linalg.cholesky(np.where(both, precision, np.eye(self.width)))
        )

    def given(self, exposures: np.ndarray) -> np.ndarray:
        """Condition on rows of flat exposures, and return their own standard coordinates."""
        dependence = self._dependence
        self._exposures = exposures
        self._scores = scores = self._marginals.inverse(exposures[:, self._partial.first_element])
        slopes = dependence.solve(scores)
        current = np.einsum("uab,dub->dua", self._whiten, slopes[:, self._members] * self._real)
        self._scale = np.ones(current.shape[:2])
        if self.df is not None:
            rest = dependence.distance(scores)[:, None] - (current**2).sum(axis=-1)
            self._scale = np.sqrt((dependence.nu + np.maximum(rest, 0)) / self.df)
        self._current = current / self._scale[..., None]
        return self._current

    def exposures(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return some of the rows with every unit moved to a point of its own."""
        steps = (points - self._current[rows]) * self._scale[rows, :, None]
        scores = self._scores[rows]
        scores[:, self._own] += np.einsum("uab,dua->dub", self._whiten, steps)[:, self._real]
        moved = self._marginals.forward(scores)[0].take(self._partial.site, axis=1)
        return np.ascontiguousarray(np.where(self._moves, moved, self._exposures[rows]))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at points of shape ``(..., units, width)``."""
        square, half = (points**2).sum(axis=-1), self.width / 2
        if self.df is None:
            return -square / 2 - half * math.log(2 * math.pi)
        constant = special.gammaln(self.df / 2 + half) - special.gammaln(self.df / 2)
        decay = (self.df / 2 + half) * np.log1p(square / self.df)
        return constant - half * np.log(self.df * math.pi) - decay
