"""A conjugate structure as one least-squares problem, evaluated at a point of the model."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import explicit_graph_inputs

from pymc_twostage.graph.algebra import slope
from pymc_twostage.graph.compiled import Compiled, DataWatch, computed_from
from pymc_twostage.graph.conjugacy import ConjugateBlock, Factor, Variance, not_conjugate
from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.reach import ReachTracer
from pymc_twostage.graph.walk import rebuild

# Shorter vectors are quicker as ordinary columns than as grouped effects.
_MIN_GROUPS = 12
_MAX_CELLS = 10**8


@dataclass(frozen=True)
class Slot:
    """Where a variable's value lives in a point."""

    name: str
    shape: tuple[int, ...]
    dtype: str

    @property
    def size(self) -> int:
        """The number of elements."""
        return int(np.prod(self.shape))


@dataclass(frozen=True)
class ScaledRows:
    """The rows whose variance is proportional to one variable, or to its reciprocal.

    Attributes
    ----------
    groups
        The element of the variable that scales each of the rows; None if it has only one.
    counts
        The number of rows for each element.
    prior
        The prior's alpha and beta for each element, shape (2, size).
    """

    slot: Slot
    sign: int
    logged: bool
    rows: slice | np.ndarray
    groups: np.ndarray | None
    counts: np.ndarray
    prior: np.ndarray


class Regression:
    """All Gaussian densities of a conjugate structure, priors included, stacked as rows.

    After `evaluate`, this is standard normal at the coefficients ``b`` and grouped effects ``a``::

        matrix[-1] + b @ matrix[:-1] + weights * a[groups]

    Attributes
    ----------
    columns
        The variables in ``b``, each with its rows of ``matrix``.
    effects
        The variable that is ``a``, if any: the longest vector of which no row has two elements,
        as with random intercepts. It needs no columns, so the cost stays linear in the rows.
    variances
        The rows that each variance scales.
    """

    def __init__(
        self,
        structure: ConjugateBlock,
        point: Mapping[str, np.ndarray],
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        self._structure = structure
        self._slots = {
            variable: Slot(value.name, np.shape(point[value.name]), value.dtype)
            for variable, value in structure.values.items()
        }
        graphs = [factor.whitened for factor in structure.factors]
        graphs += [part for v in structure.variances for part in (v.alpha, v.beta)]
        self._others = [v for v in explicit_graph_inputs(graphs) if v not in self._slots]
        self.data = DataWatch(graphs)

        fixed = self._fixed(point)
        long = [v for v in structure.coefficients if self._slots[v].size >= _MIN_GROUPS]
        long.sort(key=lambda variable: -self._slots[variable].size)
        self._grouped = next((v for v in long if self._groups(v, fixed) is not None), None)
        self.effects = self._slots.get(self._grouped)
        dense = [v for v in structure.coefficients if v is not self._grouped]
        ends = np.cumsum([0] + [self._slots[v].size for v in dense]).tolist()
        self._spans = dict(zip(dense, (slice(*pair) for pair in pairwise(ends)), strict=True))
        self._width = ends[-1]
        self.columns = [(self._slots[variable], span) for variable, span in self._spans.items()]

        pieces = self._pieces()
        inputs = list(explicit_graph_inputs(list(pieces.values())))
        live = computed_from(inputs, pieces.values())
        self._live = [key for key, piece in pieces.items() if piece in live]
        self._static = {key: piece for key, piece in pieces.items() if piece not in live}
        self._arguments = [(value.name, value.dtype) for value in inputs]
        self._lay_out(point)
        self._function = Compiled(inputs, [pieces[key] for key in self._live], compile_kwargs)
        self.evaluate(point)  # Numba compiles at the first call.

    def evaluate(self, point: Mapping[str, np.ndarray]) -> None:
        """Fill the arrays for a point, with the data as they are now."""
        if self.data.changed():
            self._function.data.forget()
            self._lay_out(point)
        if self._targets:
            arguments = [np.asarray(point[name], dtype) for name, dtype in self._arguments]
            for target, piece in zip(self._targets, self._function(*arguments), strict=False):
                target[...] = piece

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.data.forget()  # Pickling has turned the targets from views into copies.

    def _fixed(self, point: Mapping[str, np.ndarray]) -> Fixed:
        shapes = {value: np.shape(point[value.name]) for value in self._others}
        return Fixed(shapes | {variable: slot.shape for variable, slot in self._slots.items()})

    def _pieces(self) -> dict[tuple[Any, Any], Variable]:
        """Return the graph of each block of the arrays, keyed by its factor and its variable."""
        structure = self._structure
        pieces: dict[tuple[Any, Any], Variable] = {}
        for factor in structure.factors:
            pieces[factor.name, None] = factor.whitened
            for variable in structure.coefficients:
                seed, slot = variable.type(), self._slots[variable]
                column = slope(factor.whitened, seed, variable, structure.coefficients)
                if column is None:
                    continue
                if variable is self._grouped or slot.size == 1:
                    (column,) = rebuild([column], {seed: pt.constant(np.ones(slot.shape))})
                else:
                    basis = pt.eye(slot.size, dtype="float64").reshape((-1, *slot.shape))
                    column = vectorize_graph(column, {seed: basis})
                pieces[factor.name, variable] = column
        known = {v: pt.constant(np.zeros(self._slots[v].shape)) for v in structure.coefficients}
        for variance in structure.variances:
            pieces[variance.variable, "alpha"] = variance.alpha
            pieces[variance.variable, "beta"] = variance.beta
            value = structure.values[variance.variable]
            known[variance.variable] = pt.exp(value) if variance.logged else value
        return dict(zip(pieces, rebuild(list(pieces.values()), known), strict=True))

    def _lay_out(self, point: Mapping[str, np.ndarray]) -> None:
        """Size the arrays for the present data, and fill in what the data alone decide."""
        for slot in self._slots.values():
            if np.shape(point[slot.name]) != slot.shape:
                raise ValueError(
                    f"The shape of {slot.name!r} has changed. Make a new ConjugateStep."
                )
        fixed = self._fixed(point)
        shapes = {factor.name: _shape(factor, fixed) for factor in self._structure.factors}
        ends = np.cumsum([0] + [np.prod(shape, dtype=int) for shape in shapes.values()]).tolist()
        self._check_size(ends[-1])
        self.matrix = np.zeros((self._width + 1, ends[-1]))
        self.weights = np.zeros(ends[-1] if self.effects else 0)
        self.variances = [self._scaled_rows(v, fixed) for v in self._structure.variances]
        if self.effects:
            groups = self._groups(self._grouped, fixed)
            if groups is None:
                raise ValueError(
                    f"With the new data, a row has several elements of {self.effects.name!r}. "
                    "Make a new ConjugateStep."
                )
            self.groups = groups

        targets: dict[tuple[Any, Any], np.ndarray] = {}
        for (name, shape), (start, stop) in zip(shapes.items(), pairwise(ends), strict=True):
            targets[name, None] = self.matrix[-1, start:stop].reshape(shape)
            for variable, span in self._spans.items():
                block = self.matrix[span, start:stop]
                targets[name, variable] = block.reshape(len(block), *shape)
            if self.effects:
                targets[name, self._grouped] = self.weights[start:stop].reshape(shape)
        for variance, scaled in zip(self._structure.variances, self.variances, strict=True):
            for name, row in zip(("alpha", "beta"), scaled.prior, strict=True):
                targets[variance.variable, name] = row.reshape(scaled.slot.shape)
        for key, piece in self._static.items():
            targets[key][...] = fixed.value(piece)
        self._targets = [targets[key] for key in self._live]
        self.data.accept()

    def _check_size(self, rows: int) -> None:
        if rows * self._width > _MAX_CELLS:
            longest = max((slot for slot, _ in self.columns), key=lambda slot: slot.size)
            raise ValueError(
                f"Updating {self._width:,} coefficients together on {rows:,} rows needs a design "
                f"matrix of {8e-9 * rows * self._width:.1f} GB. Give {longest.name!r} a "
                "ConjugateStep of its own if it is a random effect, or else leave it to NUTS."
            )

    def _groups(self, variable: Variable, fixed: Fixed) -> np.ndarray | None:
        """Return the element of a variable in each row, or None if some row has several."""
        factors = self._structure.factors
        found = [_elements(factor.whitened, variable, fixed) for factor in factors]
        parts = [part.ravel() for part in found if part is not None]
        return np.maximum(np.concatenate(parts), 0) if len(parts) == len(found) else None

    def _scaled_rows(self, variance: Variance, fixed: Fixed) -> ScaledRows:
        slot = self._slots[variance.variable]
        parts = [_scaling(variance, factor, fixed) for factor in self._structure.factors]
        element = np.concatenate([np.empty(0, dtype=int), *parts])
        rows = np.flatnonzero(element >= 0)
        groups = element[rows]
        adjacent = len(rows) > 0 and rows[-1] - rows[0] == len(rows) - 1
        return ScaledRows(
            slot,
            variance.sign,
            variance.logged,
            rows=slice(rows[0], rows[-1] + 1) if adjacent else rows,
            groups=None if slot.size == 1 else groups,
            counts=np.bincount(groups, minlength=slot.size).astype(float),
            prior=np.empty((2, slot.size)),
        )


def _shape(factor: Factor, fixed: Fixed) -> tuple[int, ...]:
    try:
        return fixed.shape(factor.whitened)
    except NotFixedError:
        raise ValueError(
            f"ConjugateStep cannot tell the shape of {factor.name!r} from the data alone. Fix it "
            "with pytensor.tensor.specify_shape, or leave its parameters to NUTS."
        ) from None


def _elements(graph: Variable, variable: Variable, fixed: Fixed) -> np.ndarray | None:
    """Return the element of a variable behind each of a graph's, -1 for none; None if many."""
    tracer = ReachTracer([graph], variable, fixed)
    if graph in tracer.opaque:
        return None
    if graph not in tracer.reach:
        return np.full(fixed.shape(graph), -1)
    low, high = tracer.reach[graph]
    return None if np.any(low < high) else high.astype(np.intp)


def _scaling(variance: Variance, factor: Factor, fixed: Fixed) -> np.ndarray:
    """Return the element of a variance that scales each row of a factor, -1 for none."""
    shape, name = _shape(factor, fixed), variance.variable.name
    if factor.name not in variance.powers:
        return np.full(shape, -1).ravel()
    whole = factor.multivariate
    element = _elements(factor.scale, variance.variable, fixed)
    try:
        power = fixed.value(variance.powers[factor.name]) * (1 if whole else 2)
    except NotFixedError:
        element = None
    if element is None or (whole and fixed.shape(variance.variable) not in ((), (1,))):
        raise not_conjugate(
            name, f"the data do not give each row of {factor.name!r} one element of it"
        )
    scaled = np.isclose(power, variance.sign, rtol=1e-12, atol=0)
    if not np.all(scaled if whole else scaled | (power == 0)):
        prior, use = (
            ("InverseGamma", "sigma=pm.math.sqrt({})") if variance.sign > 0 else ("Gamma", "tau={}")
        )
        raise not_conjugate(
            name,
            f"the {'variance' if variance.sign > 0 else 'precision'} of {factor.name!r} is not "
            f"proportional to it, as its {prior} prior requires",
            f"Write {use.format(name)}, or leave it out of ConjugateStep.",
        )
    return np.broadcast_to(0 if whole else np.where(scaled, element, -1), shape).ravel()
