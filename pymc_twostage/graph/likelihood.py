"""The part of a model's log density that depends on one variable, term by term."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_twostage.graph.compiled import Compiled
from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.parameters import is_ordinary
from pymc_twostage.graph.split import Split, prove
from pymc_twostage.graph.terms import divide, localise_checks, log_densities
from pymc_twostage.graph.walk import rebuild

__all__ = ["Likelihood", "Split"]


class Likelihood:
    """A model's log density as a function of one variable, zeta, and of all the others."""

    def __init__(
        self,
        model: pm.Model,
        rv: Variable,
        *,
        compile_kwargs: Mapping[str, Any] | None = None,
        initial_point: Mapping[str, np.ndarray] | None = None,
        probes: np.ndarray | None = None,
    ) -> None:
        point = model.initial_point(0) if initial_point is None else initial_point
        others = [model.rvs_to_values[other] for other in model.free_RVs if other is not rv]
        self._shapes = {value: np.shape(point[value.name]) for value in others}
        shape = Fixed({}).shape(rv)
        self._zeta = zeta = pt.tensor(rv.name, dtype=rv.dtype, shape=shape)
        logps = log_densities(model, rv, zeta)
        local = localise_checks(
            list(logps.values()), zeta, Fixed(self._shapes), check_bounds=model.check_bounds
        )
        self._terms, rest = divide(dict(zip(logps, local, strict=True)), zeta)
        parts = [term for _, term in self._terms]
        in_terms, in_rest = set(ancestors(parts)), set(ancestors(rest))
        self._inputs = [value for value in others if value in in_terms or value in in_rest]
        self.names = tuple(value.name for value in self._inputs)
        self.tied = tuple(value.name for value in self._inputs if value in in_terms)
        self.movable = tuple(
            value.name for value in self._inputs if is_ordinary(model, model.values_to_rvs[value])
        )
        self._flat = pt.tensor("zeta", dtype="float64", shape=(int(np.prod(shape)),))
        flat = [part.ravel().astype("float64") for part in parts] or [pt.zeros(0, "float64")]
        total = sum((part.sum().astype("float64") for part in rest), pt.zeros((), "float64"))
        natural = self._flat if len(shape) == 1 else self._flat.reshape(shape)
        self._graph, total = rebuild(
            [pt.concatenate(flat), total], {zeta: natural.astype(rv.dtype)}
        )
        self._kwargs = compile_kwargs
        self._function = Compiled([self._flat, *self._inputs], [self._graph, total], compile_kwargs)
        self._batch: Any = None
        self._gradient: Any = None

    def values(self, point: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return copies of a point's values for `names`, in the right dtypes."""
        return [np.array(point[value.name], value.dtype, order="C") for value in self._inputs]

    def __call__(self, zeta: np.ndarray, values: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
        """Return the terms that depend on zeta, and the sum of all others."""
        terms, rest = self._function(zeta, *values)
        return terms, float(rest)

    def prepare_batch(self) -> None:
        """Compile `batch` now."""
        if self._batch is None:
            zetas = pt.tensor("zetas", dtype="float64", shape=(None, *self._flat.type.shape))
            graph = vectorize_graph(self._graph, {self._flat: zetas})
            self._batch = Compiled([zetas, *self._inputs], [graph], self._kwargs)

    def batch(self, zetas: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the terms for each row of ``zetas``."""
        return np.array([self(zeta, values)[0] for zeta in np.ascontiguousarray(zetas)])

    def prepare_gradient(self) -> bool:
        """Compile `gradient` now, and say whether there is one."""
        if self._gradient is None:
            total = self._graph.sum()
            slope = pytensor.grad(total, self._flat, disconnected_inputs="ignore")
            self._gradient = Compiled([self._flat, *self._inputs], [total, slope], self._kwargs)
        return True

    def gradient(self, zeta: np.ndarray, values: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
        """Return the sum of the terms, and its gradient in zeta."""
        self.prepare_gradient()
        total, slope = self._gradient(zeta, *values)
        return float(total), slope

    def split(self) -> Split:
        """Say how the terms depend on zeta, with the data as they are now."""
        return prove(self._terms, self._zeta, Fixed(self._shapes))
