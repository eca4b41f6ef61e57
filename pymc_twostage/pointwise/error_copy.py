"""Each unit's own part of a ``Discrepancy``, which adapts to its outcome as its exposure does."""

from dataclasses import replace

import numpy as np

from pymc_twostage.pointwise.conditional import UnitConditional
from pymc_twostage.pointwise.units import UnitLikelihood
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.marginals.maps import Bounds
from pymc_twostage.stage_one.partial_posterior import PartialPosterior


class ConditionalCopy:
    """The copy of stage one's error at each unit, given the other units and any factors.

    Parameters
    ----------
    name, whites
        The standard normal variable behind the copy, and its posterior draws. It ends with an
        element for each site.
    """

    def __init__(
        self, partial: PartialPosterior, observed: np.ndarray, name: str, whites: np.ndarray
    ) -> None:
        assert partial.density is not None
        size, dependence = len(partial.first_element), partial.density.dependence
        ones, self._dependence = np.ones(size), dependence
        identity = replace(
            partial.density.marginals,
            loc=0 * ones,
            scale=ones,
            controls=np.empty((0, 3)),
            bounds=Bounds(-np.inf * ones, np.inf * ones, ones),
        )
        remainder = Dependence(dependence.root, np.empty((size, 0)), dependence.order)
        self._partial = replace(
            partial, density=replace(partial.density, marginals=identity, dependence=remainder)
        )
        self.conditional = UnitConditional(self._partial, observed)
        self._name, self._whites, self._size = name, whites, size

    def given(self, draws: np.ndarray) -> np.ndarray:
        """Condition on some posterior draws, and return their own standard coordinates."""
        self._given = self._whites[draws]
        remainders = self._dependence.colour(self._given[:, -self._size :].T).T
        return self.conditional.given(self._partial.expand(remainders))

    def moved(self, rows: np.ndarray, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return the standard normals of some rows, with every unit moved to a point of its own."""
        remainders = self._partial.contract(self.conditional.exposures(rows, points))
        whites = self._given[rows]
        whites[:, -self._size :] = (self._dependence.root @ remainders.T).T
        return {self._name: whites}

    def acts_by_unit(self, likelihood: UnitLikelihood, exposures: np.ndarray) -> bool:
        """Say whether moving some units' copies leaves the other units' terms as they were."""
        rng, first = np.random.default_rng(0), np.zeros(24, int)
        start, exposures = self.given(first), exposures[first]
        chosen = rng.random(start.shape[:2]) < 0.5
        moved = self.moved(np.arange(len(first)), start + 0.5 * chosen[..., None])
        before, after = likelihood(first, exposures), likelihood(first, exposures, moved)
        return np.allclose(before[~chosen], after[~chosen], rtol=1e-6, atol=1e-6)
