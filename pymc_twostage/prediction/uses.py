"""What each operation does along each axis of its inputs.

An axis with no *use* passes straight through: each position along it is treated alone and alike.
Any operation that is not listed here has an unknown use of every axis.
"""

from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_twostage.graph.walk import PUT, TAKE, UNCHANGED, kind, operands
from pymc_twostage.prediction.axes import Axes, Extent, indexed_axes, rank
from pymc_twostage.prediction.generative import is_random


class How(Enum):
    """A way of acting along an axis."""

    #: ``x[index]``
    INDEX = auto()
    #: ``x[3]``
    PICK = auto()
    #: ``x[1:]``
    SLICE = auto()
    #: ``x.sum()``
    REDUCE = auto()
    #: ``W @ x``
    PRODUCT = auto()
    #: The axis of ``x`` in ``totals[group].inc(x)``
    SCATTER = auto()
    #: ``x[1:].set(...)``
    OVERWRITE = auto()
    #: A running sum, a convolution or a scan
    ACCUMULATE = auto()
    JOIN = auto()
    RESHAPE = auto()
    UNKNOWN = auto()


class Use(NamedTuple):
    """One axis of one input, and what a node does along it."""

    how: How
    parent: Variable
    axis: int
    extent: Extent
    #: The index that picks along the axis, if there is one.
    key: Any = None


_THROUGH = UNCHANGED | {"Alloc", "AllocEmpty", "DimShuffle", "Shape", "Shape_i"}
_RESHAPES = {"Reshape", "Repeat", "Split", "JoinDims", "SplitDims"}


def uses(node: Apply, axes: Axes) -> list[Use]:
    """Return the axes that a node acts along."""
    op, name = node.op, kind(node.op)
    if isinstance(op, Elemwise) or name in _THROUGH or is_random(node):
        return []

    def along(how: How, parent: Variable, *which: int, index: Variable | None = None) -> list[Use]:
        extents = axes.of(parent)
        return [Use(how, parent, a % len(extents), extents[a], index) for a in which]

    def every(how: How, parents: list[Variable]) -> list[Use]:
        return [use for parent in parents for use in along(how, parent, *range(rank(parent)))]

    first, result = node.inputs[0], node.outputs[0]
    if isinstance(op, CAReduce) or name == "Argmax":
        return along(How.REDUCE, first, *(range(first.ndim) if op.axis is None else op.axis))
    if name == "Dot" and all(map(rank, node.inputs)):
        second = node.inputs[1]
        return along(How.PRODUCT, first, -1) + along(How.PRODUCT, second, -min(second.ndim, 2))
    if name in TAKE | PUT and not isinstance(op, Blockwise):
        found = []
        for axis, entry in indexed_axes(node):
            if entry is not None and not _is_whole(entry):
                how = _indexing(node, entry, axes)
                found += along(how, first, axis, index=None if isinstance(entry, slice) else entry)
                if name in PUT and "int" in getattr(entry, "dtype", ""):
                    found += every(How.SCATTER, [entry])
        return found
    if name == "CumOp" and op.axis is not None:
        return along(How.ACCUMULATE, first, op.axis)
    if name == "Convolve1d":
        return [use for parent in node.inputs[:2] for use in along(How.ACCUMULATE, parent, -1)]
    if name == "Scan":
        whole = op.outer_non_seqs(node.inputs)
        stepped = [parent for parent in node.inputs if parent not in whole and rank(parent)]
        found = [use for parent in stepped for use in along(How.ACCUMULATE, parent, 0)]
        return found + every(How.UNKNOWN, whole)
    if name == "Join":
        pieces = operands(node)
        axis = op.axis if len(pieces) == len(node.inputs) else int(axes.fixed.value(first))
        return [use for piece in pieces for use in along(How.JOIN, piece, axis)]
    if name in _RESHAPES:
        kept = _strides(result, axes)
        return [
            use
            for use in every(How.RESHAPE, [first])
            if kept.get(use.extent, -1) != _strides(first, axes)[use.extent]
        ]
    return every(How.UNKNOWN, node.inputs)


def _is_whole(entry: Variable | slice) -> bool:
    return isinstance(entry, slice) and entry == slice(None)


def _indexing(node: Apply, entry: Variable | slice, axes: Axes) -> How:
    if not isinstance(entry, slice) and rank(entry):
        return How.INDEX
    if kind(node.op) in PUT:
        return How.OVERWRITE
    if not isinstance(entry, slice):
        return How.PICK
    ones = [axes.shape(v).count(1) for v in (node.inputs[0], node.outputs[0])]
    return How.PICK if ones[1] > ones[0] else How.SLICE


def _strides(variable: Variable, axes: Axes) -> dict[Extent, int]:
    """Return how many elements lie within one step along each axis, which a reshape must keep."""
    shape = [length or 0 for length in axes.shape(variable)]
    return {e: int(np.prod(shape[axis + 1 :])) for axis, e in enumerate(axes.of(variable))}
