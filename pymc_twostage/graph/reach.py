"""Which elements of zeta can reach each element of each array in a graph.

Every array gets the lowest and the highest flat index of zeta that each of its elements may
depend on. A unit's elements are adjacent, so the two ends tell one element from one unit from
many. Each rule may overstate the reach but never understates it, and an operation with no rule
mixes all that enters it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_twostage.graph.fixed import Fixed, NotFixedError, perform
from pymc_twostage.graph.walk import (
    COPY,
    JOIN,
    PUT,
    TAKE,
    UNCHANGED,
    is_dense,
    kind,
    operands,
    scalar_name,
    value_inputs,
)

NONE_LOW, NONE_HIGH = np.iinfo(np.int32).max, -1


class Reach(NamedTuple):
    """The range of zeta's elements behind each element of an array; empty where there is none."""

    low: np.ndarray
    high: np.ndarray

    def map(self, move: Callable[[np.ndarray], np.ndarray]) -> "Reach":
        """Rearrange the elements."""
        return Reach(move(self.low), move(self.high))

    def to(self, shape: Sequence[int]) -> "Reach":
        """Broadcast to a shape."""
        return self.map(lambda end: np.broadcast_to(end, shape))

    def merge(self, other: "Reach") -> "Reach":
        """Return the reach of an elementwise function of two arrays."""
        return Reach(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def mix(self, axis: Any = None, keepdims: Any = True) -> "Reach":
        """Return the reach of any function of whole axes."""
        axis = tuple(axis) if np.iterable(axis) else axis
        return Reach(
            np.minimum.reduce(self.low, axis, keepdims=keepdims, initial=NONE_LOW),
            np.maximum.reduce(self.high, axis, keepdims=keepdims, initial=NONE_HIGH),
        )

    def where(self, used: np.ndarray) -> "Reach":
        """Empty the elements that are not used."""
        return Reach(np.where(used, self.low, NONE_LOW), np.where(used, self.high, NONE_HIGH))


NOTHING = Reach(np.array(NONE_LOW, np.int32), np.array(NONE_HIGH, np.int32))

_ALONG_AXIS = {"CumOp", "LogSoftmax", "Softmax"}

# Finite for finite arguments, short of overflow. Zero times anything else may be nan.
_TOTAL = {
    "Abs", "Add", "AND", "ArcTan", "Cast", "Clip", "Cos", "EQ", "Erf", "Exp", "Expm1", "GE", "GT",
    "Identity", "LE", "LT", "Maximum", "Minimum", "Mul", "Neg", "NEQ", "OR", "ScalarMaximum",
    "ScalarMinimum", "Second", "Sigmoid", "Sin", "Softplus", "Sqr", "Sub", "Switch", "Tanh",
}  # fmt: skip


class ReachTracer:
    """Follow zeta through a graph.

    Attributes
    ----------
    reach
        The reach of each variable that depends on zeta.
    opaque
        Variables that depend on zeta in a way that not even their shape is sure to survive.
    """

    def __init__(self, outputs: Sequence[Variable], zeta: Variable, fixed: Fixed) -> None:
        self.fixed = fixed
        shape = fixed.shape(zeta)
        elements = np.arange(np.prod(shape, dtype=int), dtype=np.int32).reshape(shape)
        self.reach = {zeta: Reach(elements, elements)}
        self.opaque: set[Variable] = set()
        self._partial: set[Variable] = set()
        for node in toposort(outputs):
            if not self.opaque.isdisjoint(node.inputs):
                self.opaque.update(node.outputs)
            elif any(parent in self.reach for parent in value_inputs(node)):
                self._visit(node)

    def _visit(self, node: Apply) -> None:
        try:
            for output, reach in zip(node.outputs, self._rule(node), strict=True):
                self.reach[output] = reach.to(self.fixed.shape(output))
        except NotFixedError:
            self.opaque.update(node.outputs)
        if not self._partial.isdisjoint(node.inputs) or not self._is_total(node):
            self._partial.update(node.outputs)

    def _is_total(self, node: Apply) -> bool:
        name = scalar_name(node)
        if name == "TrueDiv":
            return node.inputs[1] not in self.reach
        if name == "Pow" and self.fixed.knows(node.inputs[1]):
            power = self.fixed.value(node.inputs[1])
            return bool(np.all((power >= 0) & (power % 1 == 0)))
        if name:
            return name in _TOTAL
        return kind(node.op) in UNCHANGED | COPY | JOIN | TAKE | PUT | {"CumOp", "Dot", "Sum"}

    def _of(self, variable: Variable) -> Reach:
        return self.reach.get(variable) or NOTHING.to(self.fixed.shape(variable))

    def _rule(self, node: Apply) -> list[Reach]:
        op, name = node.op, kind(node.op)
        first, *others = node.inputs
        if isinstance(op, Elemwise):
            return [self._elementwise(node)] * len(node.outputs)
        if name in ("Dot", "StructuredDot") and all(parent.ndim > 1 for parent in node.inputs):
            return [self._product(*node.inputs)]
        if isinstance(op, Blockwise):
            return self._blockwise(node)
        if name in UNCHANGED:
            return [self._of(first).merge(self._mix_all(others))]
        if name in COPY:
            return self._copy(node)
        if name in JOIN:
            return [self._join(node)]
        if name in TAKE:
            return [self._take(node)]
        if name in PUT:
            return [self._put(node)]
        if isinstance(op, CAReduce) or name == "Argmax":
            return [self.reach[first].mix(op.axis, keepdims=False)]
        if name in _ALONG_AXIS:
            return [self.reach[first].mix(op.axis, keepdims=op.axis is not None)]
        if name in ("SortOp", "ArgSortOp"):
            axis = self.fixed.value(others[0]) if others else op.axis
            return [self.reach[first].mix(int(axis))]
        if name == "SearchsortedOp" and len(others) == 1:
            return [self._of(first).mix(keepdims=False).merge(self._of(others[0]))]
        return [self._mix_all(node.inputs)] * len(node.outputs)

    def _mix_all(self, variables: Sequence[Variable]) -> Reach:
        mixed = NOTHING
        for variable in variables:
            mixed = mixed.merge(self.reach.get(variable, NOTHING).mix(keepdims=False))
        return mixed

    def _elementwise(self, node: Apply) -> Reach:
        name, parents = scalar_name(node), value_inputs(node)
        if name == "Switch" and self.fixed.knows(parents[0]):
            chosen = self.fixed.value(parents[0]).astype(bool)
            then, otherwise = (self.reach.get(parent, NOTHING) for parent in parents[1:])
            return then.where(chosen).merge(otherwise.where(~chosen))
        result, *others = (self.reach[parent] for parent in parents if parent in self.reach)
        for other in others:
            result = result.merge(other)
        if name == "Mul" and self._partial.isdisjoint(parents):
            for factor in filter(self.fixed.knows, parents):
                if not np.all(used := self.fixed.value(factor) != 0):
                    result = result.where(used)
        return result

    def _copy(self, node: Apply) -> list[Reach]:
        """Let the operation itself move the two ends."""
        first, *others = node.inputs
        settings = [self.fixed.value(parent) for parent in others]
        twin = node.op.make_node(pt.tensor(dtype="int32", shape=first.type.shape), *others)
        ends = (perform(twin, [np.asarray(end, np.int32), *settings]) for end in self._of(first))
        return [Reach(*pair) for pair in zip(*ends, strict=True)]

    def _join(self, node: Apply) -> Reach:
        parents, axis = operands(node), getattr(node.op, "axis", 0)
        if len(parents) < len(node.inputs):
            axis = int(self.fixed.value(node.inputs[0]))
        parts = [self._of(parent).map(np.atleast_1d) for parent in parents]
        return Reach(*(np.concatenate(ends, axis) for ends in zip(*parts, strict=True)))

    def _index(self, op: Any, variables: Sequence[Variable]) -> list[Any]:
        """Return a NumPy index, with variables left in for integers that are not fixed."""
        queue = iter(variables)

        def entry(template: Any) -> Any:
            if isinstance(template, slice):
                parts = (template.start, template.stop, template.step)
                return slice(*(p if p is None else self.fixed.value(next(queue)) for p in parts))
            variable = next(queue)
            if self.fixed.knows(variable) or "int" not in getattr(variable, "dtype", ""):
                return self.fixed.value(variable)
            return variable

        return [entry(template) for template in getattr(op, "idx_list", variables)]

    def _take(self, node: Apply) -> Reach:
        source = self._of(node.inputs[0])
        index = self._index(node.op, node.inputs[1:])
        free = {axis: entry for axis, entry in enumerate(index) if isinstance(entry, Variable)}
        if not free:
            return source.map(lambda end: end[tuple(index)])
        if any(entry is None or getattr(entry, "dtype", None) == "bool" for entry in index):
            raise NotFixedError
        # An index that can change may pick any element along its axis, and adds its own reach.
        source = source.mix(free)
        for axis, variable in free.items():
            index[axis] = np.zeros(self.fixed.shape(variable), dtype=int)
        result = source.map(lambda end: end[tuple(index)])
        for axis, variable in free.items():
            if variable in self.reach:
                picked = _layout(source.low.shape, index, axis)
                result = result.merge(Reach(*(end.ravel()[picked] for end in self.reach[variable])))
        return result

    def _put(self, node: Apply) -> Reach:
        base, update, *variables = node.inputs
        index = tuple(self._index(node.op, variables))
        if any(isinstance(entry, Variable) for entry in index):
            return self._of(base).merge(self._mix_all(node.inputs[1:]))
        low, high = (np.array(end, order="C") for end in self._of(base))
        places = np.asarray(np.arange(low.size).reshape(low.shape)[index])
        new = self._of(update).to(places.shape)
        if node.op.set_instead_of_inc:
            low[index], high[index] = NOTHING
        np.minimum.at(low.reshape(-1), places.ravel(), new.low.ravel())
        np.maximum.at(high.reshape(-1), places.ravel(), new.high.ravel())
        return Reach(low, high)

    def _product(self, left: Variable, right: Variable) -> Reach:
        """Follow a matrix product, in which a fixed zero passes nothing on."""
        result = NOTHING
        for ours, theirs, flip in ((right, left, np.asarray), (left, right, np.matrix_transpose)):
            if ours not in self.reach:
                continue
            columns = self.reach[ours].map(flip)
            if self.fixed.knows(theirs) and not is_dense(theirs):
                matrix = self.fixed.value(theirs)
                mixed = _through_sparse(matrix if theirs is left else matrix.T, columns)
            elif self.fixed.knows(theirs) and ours not in self._partial:
                mixed = _through_matrix(flip(self.fixed.value(theirs)) != 0, columns)
            else:
                mixed = columns.mix(-2)
            result = result.merge(mixed.map(flip))
        return result

    def _blockwise(self, node: Apply) -> list[Reach]:
        batch_ndim = node.op.batch_ndim(node)
        batch = NOTHING
        for parent in node.inputs:
            if parent in self.reach:
                core = range(batch_ndim, parent.ndim)
                batch = batch.merge(self.reach[parent].mix(core, keepdims=False))
        cores = [(..., *[None] * (output.ndim - batch_ndim)) for output in node.outputs]
        return [Reach(np.asarray(batch.low)[c], np.asarray(batch.high)[c]) for c in cores]


def _layout(shape: tuple[int, ...], index: list[Any], axis: int) -> np.ndarray:
    """Return, for each element of ``array[index]``, its flat position within ``index[axis]``."""
    size = index[axis].size
    along = np.arange(size).reshape([-1 if i == axis else 1 for i in range(len(shape))])
    counter = np.broadcast_to(along, (*shape[:axis], size, *shape[axis + 1 :]))
    positions = np.arange(size).reshape(index[axis].shape)
    return counter[(*index[:axis], positions, *index[axis + 1 :])]


def _through_matrix(used: np.ndarray, columns: Reach) -> Reach:
    """Return the reach of ``matrix @ columns`` from the matrix's nonzero pattern."""
    if used.all():
        return columns.mix(-2)
    used = used[..., None]
    shape = np.broadcast_shapes(used.shape, np.expand_dims(columns.low, -3).shape)
    low, high = columns.map(lambda end: np.expand_dims(end, -3)).to(shape)
    return Reach(
        low.min(-2, where=used, initial=NONE_LOW), high.max(-2, where=used, initial=NONE_HIGH)
    )


def _through_sparse(matrix: Any, columns: Reach) -> Reach:
    """Return the reach of ``matrix @ columns`` from the entries that a sparse matrix stores."""
    entries = matrix.tocoo()
    low, high = NOTHING.to((matrix.shape[0], columns.low.shape[1])).map(np.array)
    np.minimum.at(low, entries.row, columns.low[entries.col])
    np.maximum.at(high, entries.row, columns.high[entries.col])
    return Reach(low, high)
