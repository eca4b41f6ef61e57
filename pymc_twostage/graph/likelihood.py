"""The part of a model's log density that depends on one variable, term by term."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_twostage.graph.compiled import Compiled
from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.parameters import is_ordinary, is_stage_one
from pymc_twostage.graph.split import Split, contradicts, coupled
from pymc_twostage.graph.symbolic_likelihood import SymbolicLikelihood
from pymc_twostage.graph.walk import copy, dependents, rebuild

_log = logging.getLogger("pymc.twostage")

_INVALID = (np.linalg.LinAlgError, ParameterValueError)
# With more terms than this, a call's overhead is too small a share to repay another compilation.
_MAX_VECTORISED_TERMS = 4096
# How far the cross-check moves the parameters. Small steps serve where large ones overflow.
_CHECK_SPREADS = (1.0, 1.0, 0.3, 0.1, 0.01)


class Likelihood:
    """A model's log density as a function of one variable, zeta, and of all the others.

    Zeta is always a flat, contiguous float64 array on its natural scale. Its own density and
    transform play no part, and nor do the densities of other stage-one variables. For speed no
    argument is checked: get ``values`` from `values`, and keep their shapes and dtypes.

    Parameters
    ----------
    model
        The model, which is left as it is. Later changes to its ``pm.Data`` are followed.
    rv
        The free random variable that is zeta.
    compile_kwargs
        Passed to ``pytensor.function``.
    initial_point
        A point of the model, by default its initial one.
    probes
        Plausible values of zeta, one to a row, at which to check the split numerically.
    symbolic
        The graph of this model and variable, if it has been built already.

    Attributes
    ----------
    names
        The other value variables that the log density takes, in order.
    movable
        Those of them that are ordinary continuous parameters.
    tied
        Those of them that enter a term that depends on zeta.
    """

    def __init__(
        self,
        model: pm.Model,
        rv: Variable,
        *,
        compile_kwargs: Mapping[str, Any] | None = None,
        initial_point: Mapping[str, np.ndarray] | None = None,
        probes: np.ndarray | None = None,
        symbolic: SymbolicLikelihood | None = None,
    ) -> None:
        point = model.initial_point(0) if initial_point is None else initial_point
        self._symbolic = symbolic = symbolic or SymbolicLikelihood(model, rv, point)
        zeta, rest, others = symbolic.zeta, symbolic.rest, list(symbolic.shapes)
        self._name, shape = rv.name, zeta.type.shape
        size = int(np.prod(shape))
        self._width = int(np.prod(shape[1:]))
        parts = [term for _, term in symbolic.terms]

        in_terms, in_rest = set(ancestors(parts)), set(ancestors(rest))
        self._inputs = [value for value in others if value in in_terms or value in in_rest]
        self.names = tuple(value.name for value in self._inputs)
        self.tied = tuple(
            value.name
            for value in self._inputs
            if value in in_terms and not dependents(parts, [value]).isdisjoint(parts)
        )
        self.movable = tuple(
            value.name for value in self._inputs if is_ordinary(model, model.values_to_rvs[value])
        )

        self._flat = pt.tensor(dtype="float64", shape=(size,))
        natural = self._flat if len(shape) == 1 else self._flat.reshape(shape)
        flat = [part.ravel().astype("float64") for part in parts] or [self._flat[:0]]
        total = sum((part.sum().astype("float64") for part in rest), pt.zeros((), "float64"))
        self._graph, total = _with_zeta([pt.concatenate(flat), total], zeta, natural, rv)
        self._compile_kwargs = compile_kwargs
        self._function = Compiled([self._flat, *self._inputs], [self._graph, total], compile_kwargs)

        self._start = self.values(point)
        self._probes = _choose_probes(probes, size)
        #: The proved split, and what the numerical check made of it.
        self._verdict: tuple[Split, Split] | None = None
        self.split()

    def values(self, point: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        """Return copies of a point's values for `names`, in the right dtypes."""
        return [np.array(point[value.name], value.type.dtype, order="C") for value in self._inputs]

    def __call__(self, zeta: np.ndarray, values: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
        """Return the terms that depend on zeta, and the sum of all the others.

        Invalid parameters give -inf or nan.
        """
        try:
            terms, rest = self._function(zeta, *values)
        except _INVALID:
            return np.full(self._count_terms(), -np.inf), -np.inf
        return terms, float(rest)

    def prepare_batch(self) -> None:
        """Compile `batch` now, so that each forked chain need not."""
        _ = self._batch

    def batch(self, zetas: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the terms for each row of ``zetas``, a row each."""
        zetas = np.require(zetas, np.float64, ["C", "W"])
        if self._batch is not None:
            with suppress(*_INVALID):
                return self._batch(zetas, *values)[0]
        return self._loop(zetas, values)

    def prepare_gradient(self) -> bool:
        """Compile `gradient` now, and say whether there is one."""
        return self._gradient is not None

    def gradient(self, zeta: np.ndarray, values: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
        """Return the sum of the terms, and its gradient in zeta."""
        if self._gradient is None:
            raise NotImplementedError(f"The likelihood has no gradient in {self._name}.")
        try:
            total, slope = self._gradient(zeta, *values)
        except _INVALID:
            return -np.inf, np.full(zeta.shape, np.nan)
        return float(total), slope

    def split(self) -> Split:
        """Say how the terms depend on zeta, with the data as they are now."""
        proved = self._symbolic.split()
        if self._verdict is None or self._verdict[0] is not proved:
            if self._verdict is not None:
                for function in vars(self).values():
                    if isinstance(function, Compiled):
                        function.data.forget()
            self._verdict = proved, self._cross_check(proved)
        return self._verdict[1]

    def _cross_check(self, split: Split) -> Split:
        """Demote a proved split if perturbing zeta, at random parameters, contradicts it."""
        rng = np.random.default_rng(0)
        for spread in _CHECK_SPREADS:
            values = [
                np.array(value + rng.normal(0, spread, value.shape), value.dtype)
                if name in self.movable
                else value
                for name, value in zip(self.names, self._start, strict=True)
            ]
            pair = rng.permutation(self._probes)[:2]
            # A look-up table or the user's own Op may refuse a point that we made up.
            with suppress(IndexError, ValueError, ArithmeticError), np.errstate(all="ignore"):
                if split.level == "coupled":
                    self(pair[0], values)  # Numba compiles at the first call.
                    break
                if contradicts(split, partial(self, values=values), pair, self._width, rng):
                    return coupled(
                        f"changing {self._name} for some units changed the likelihood of "
                        "others in a numerical check, as an overflow or a custom Op can"
                    )
        return split

    def _count_terms(self) -> int:
        return Fixed(self._symbolic.shapes).shape(self._graph)[0]

    def _loop(self, zetas: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
        if not len(zetas):
            return np.empty((0, self._count_terms()))
        first = self(zetas[0], values)[0]
        terms = np.empty((len(zetas), first.size))
        terms[0] = first
        for row in range(1, len(zetas)):
            terms[row] = self(zetas[row], values)[0]
        return terms

    @cached_property
    def _batch(self) -> Compiled | None:
        """The vectorised terms, or None where a loop is as quick or the only way."""
        zetas = pt.tensor(dtype="float64", shape=(None, *self._flat.type.shape))
        try:
            if not 0 < self._count_terms() <= _MAX_VECTORISED_TERMS:
                return None
            graph = vectorize_graph(self._graph, {self._flat: zetas})
            function = Compiled([zetas, *self._inputs], [graph], self._compile_kwargs)
            if function.loops_in_python():
                return None
            with np.errstate(all="ignore"):
                found = function(self._probes, *self._start)[0]
                np.testing.assert_allclose(found, self._loop(self._probes, self._start), 1e-6, 1e-9)
        except Exception as error:  # Ops that cannot be vectorised fail in many ways.
            _log.debug("Evaluating the likelihood draw by draw: %r", error)
            return None
        return function

    @cached_property
    def _gradient(self) -> Compiled | None:
        """The total and its gradient, or None if some operation has no derivative."""
        (total,) = rebuild([self._graph.sum()], rule=copy)
        total = rewrite_graph(total, include=("canonicalize", "stabilize"))
        try:
            slope = pytensor.grad(total, self._flat, disconnected_inputs="ignore")
        except Exception as error:  # Ops without a derivative say so with errors of many kinds.
            _log.debug("The likelihood has no gradient: %r", error)
            return None
        function = Compiled([self._flat, *self._inputs], [total, slope], self._compile_kwargs)
        with suppress(IndexError, ValueError, ArithmeticError), np.errstate(all="ignore"):
            function(self._probes[0], *self._start)  # Numba compiles at the first call.
        return function


def _with_zeta(
    graphs: list[Variable], zeta: Variable, natural: Variable, rv: Variable
) -> list[Variable]:
    """Put floats in place of zeta, cast to its own type."""
    if is_stage_one(rv) and rv.owner.op.stage_one.rounded:
        # Approximations do better between the whole numbers, which an index cannot take.
        with suppress(TypeError, ValueError, IndexError, NotImplementedError):
            return rebuild(graphs, {zeta: natural})
        natural = natural.round()
    return rebuild(graphs, {zeta: natural.astype(rv.dtype)})


def _choose_probes(probes: np.ndarray | None, size: int) -> np.ndarray:
    """Copy a few well-separated rows; by default values inside nearly every support."""
    if probes is None:
        return np.random.default_rng(0).uniform(0.1, 0.9, (4, size))
    rows = np.asarray(probes)[np.linspace(0, len(probes) - 1, 4).astype(int)]
    return np.array(rows, np.float64, order="C").reshape(4, size)
