"""The public handle on a fitted stage one."""

import logging
import os
from typing import Any, Self

from pymc_twostage.stage_one import storage
from pymc_twostage.stage_one.draws.parsing import parse_draws
from pymc_twostage.stage_one.options import Options
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

_log = logging.getLogger("pymc.twostage")


class StageOne:
    """Stage-one draws and a density fitted to them once, for use in any number of models.

    Pass it to :class:`StageOneDraws` in place of the draws. A model with the same units, in any
    order, reuses the density. A model with fewer units gets a new fit to just those.

    Parameters
    ----------
    draws, weights, kind, constraint, marginals, dependence, locations, lower, upper
        As for :class:`StageOneDraws`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_twostage as ts
    >>> draws = np.random.default_rng(0).normal(size=(200, 30))
    >>> ts.StageOne(draws, marginals="normal", dependence="independent")
    StageOne(200 draws of 30 units; marginals: normal; dependence: independent)
    """

    def __init__(
        self,
        draws: Any,
        *,
        weights: Any = None,
        kind: Any = "auto",
        constraint: str = "auto",
        marginals: str = "auto",
        dependence: Any = "auto",
        locations: Any = None,
        lower: Any = None,
        upper: Any = None,
    ) -> None:
        parsed = parse_draws(draws, weights=weights)
        options = Options.parse(
            parsed, marginals, dependence, locations, lower, upper, kind, constraint
        )
        self._partial = PartialPosterior.estimate(parsed, options)
        _log.info("Stage one: %s", self._partial.describe())

    def __repr__(self) -> str:
        return f"StageOne({self._partial.describe()})"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws and the density to a netCDF file, replacing it in one step.

        Parameters
        ----------
        path : path-like
            Where to write. Every later release can open the file.

        Examples
        --------
        >>> import numpy as np
        >>> import pymc_twostage as ts
        >>> draws = np.random.default_rng(0).normal(size=(200, 30))
        >>> ts.StageOne(draws).save("pm25.nc")
        >>> stage_one = ts.StageOne.load("pm25.nc")
        """
        storage.save(self._partial, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file written by :meth:`save`, without fitting again.

        Parameters
        ----------
        path : path-like
            The file.

        Returns
        -------
        StageOne

        Examples
        --------
        See :meth:`save`.
        """
        loaded = cls.__new__(cls)
        loaded._partial = storage.load(path)
        return loaded
