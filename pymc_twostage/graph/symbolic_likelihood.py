"""A model's log density as a graph in one variable, before anything is compiled."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_twostage.graph.checks import localise_checks
from pymc_twostage.graph.compiled import DataWatch
from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.split import Split, prove
from pymc_twostage.graph.terms import divide, log_densities


class SymbolicLikelihood:
    """The terms that depend on one free variable, and the proof of how they split.

    Attributes
    ----------
    zeta
        Stands for the variable, on its natural scale.
    terms, rest
        The named log densities that depend on ``zeta``, and all the others.
    shapes
        The shape of every other value variable.
    """

    def __init__(self, model: pm.Model, rv: Variable, point: Mapping[str, np.ndarray]) -> None:
        if rv not in model.free_RVs:
            raise ValueError(f"{rv} is not a free random variable of this model.")
        others = [model.rvs_to_values[other] for other in model.free_RVs if other is not rv]
        self.shapes = {value: np.shape(point[value.name]) for value in others}
        self.zeta = zeta = pt.tensor(rv.name, dtype=rv.dtype, shape=Fixed({}).shape(rv))
        logps = log_densities(model, {rv: zeta})
        logps = localise_checks(logps, zeta, Fixed(self.shapes), check_bounds=model.check_bounds)
        self.terms, self.rest = divide(logps, zeta)
        self._data = DataWatch([*(term for _, term in self.terms), *self.rest])
        self._proof: tuple[bytes, Split] | None = None

    def split(self) -> Split:
        """Return the proved split, which is the same object until the model's data change."""
        digest = self._data.digest()
        if self._proof is None or self._proof[0] != digest:
            self._proof = digest, prove(self.terms, self.zeta, Fixed(self.shapes))
        return self._proof[1]
