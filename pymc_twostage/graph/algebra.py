"""Prove from a graph that an array is linear in some variables, or a power of one."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise

from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.walk import (
    COPY,
    JOIN,
    PUT,
    TAKE,
    UNCHANGED,
    dependents,
    describe,
    kind,
    operands,
    scalar_name,
    value_inputs,
)

#: An array for each input of a node, or None where the input does not depend on the variable.
Carried = list[Variable | None]

_POWERS = {"Sqrt": 0.5, "Sqr": 2.0, "Reciprocal": -1.0, "Sign": 0.0, "Abs": 1.0, "Neg": 1.0}
_MATRIX_POWERS = {"Dot": 1.0, "MatrixInverse": -1.0, "Cholesky": 0.5}


class UnprovedError(Exception):
    """The graph has an operation that breaks the form, or is not known to keep it."""

    def __init__(self, node: Apply) -> None:
        super().__init__(describe(node))


def slope(
    graph: Variable, seed: Variable, variable: Variable, block: Sequence[Variable]
) -> Variable | None:
    """Return the change in ``graph`` when ``variable`` changes by ``seed``; None if there is none.

    The result broadcasts to the graph's shape. `UnprovedError` is raised unless the graph is
    linear in ``variable``, with a slope that no variable in ``block`` affects.
    """
    in_block = dependents([graph], block)

    def rule(node: Apply, slopes: Carried) -> Sequence[Variable]:
        name = scalar_name(node) or kind(node.op)
        if name in ("Mul", "TrueDiv", "Dot", "StructuredDot"):
            moving = [i for i, parent in enumerate(node.inputs) if parent in in_block]
            if len(moving) > 1 or (name == "TrueDiv" and moving != [0]):
                raise UnprovedError(node)
            return _apply(node, slopes, [node.inputs[moving[0]]])
        if name in ("Add", "Sub", "Neg"):
            return _apply(node, slopes, node.inputs)
        if name == "Sum" or (name == "CumOp" and getattr(node.op, "mode", "") == "add"):
            return _apply(node, slopes, node.inputs)
        return _rearrange(node, slopes, in_block)

    return _carry(graph, variable, seed, rule)


def exponent(graph: Variable, variable: Variable) -> Variable | None:
    """Return the powers ``p`` for which each element of ``graph`` is a multiple of variable**p.

    The variable is positive. For a vector, ``p`` is the total power of all its elements.
    """
    moving = dependents([graph], [variable])
    fixed = Fixed({})

    def rule(node: Apply, powers: Carried) -> Sequence[Variable]:
        name = scalar_name(node) or kind(node.op)
        zero = pt.constant(np.float64(0))
        first, *others = every = [zero if power is None else power for power in powers]
        if name in _POWERS:
            return [first * _POWERS[name]]
        if name == "Mul":
            return [sum(others, first)]
        if name == "TrueDiv":
            return [first - others[0]]
        if name == "Pow" and fixed.knows(node.inputs[1]):
            return [first * node.inputs[1]]
        if name in ("Add", "Sub"):
            for other in others:
                first = pt.switch(pt.eq(first, other), first, np.nan)
            return [first]
        if name in _MATRIX_POWERS:
            alike = [pt.switch(pt.eq(p.min(), p.max()), p.max(), np.nan) for p in every]
            total = _MATRIX_POWERS[name] * sum(alike)
            return [pt.shape_padleft(total, node.outputs[0].ndim)]
        if kind(node.op) in PUT and not getattr(node.op, "set_instead_of_inc", False):
            raise UnprovedError(node)
        return _rearrange(node, powers, moving)

    return _carry(graph, variable, pt.ones_like(variable, dtype="float64"), rule)


def _carry(
    graph: Variable,
    variable: Variable,
    seed: Variable,
    rule: Callable[[Apply, Carried], Sequence[Variable]],
) -> Variable | None:
    """Carry an array forward from a variable, node by node."""
    carried = {variable: seed}
    moving = dependents([graph], [variable])
    needed = {graph}
    nodes = []
    for node in reversed(list(toposort([graph]))):
        if any(output in needed and output in moving for output in node.outputs):
            nodes.append(node)
            needed.update(value_inputs(node))
    for node in reversed(nodes):
        results = [carried.get(parent) for parent in node.inputs]
        if moving.isdisjoint(value_inputs(node)):  # A shape that the variable's value decides.
            raise UnprovedError(node)
        carried.update(zip(node.outputs, rule(node, results), strict=True))
    return carried.get(graph)


def _rearrange(node: Apply, carried: Carried, moving: set[Variable]) -> Sequence[Variable]:
    """Move the carried arrays as the node moves its own elements."""
    name = scalar_name(node)
    if name in ("Identity", "Second") or (name == "Cast" and "float" in node.outputs[0].dtype):
        return carried[-1:]
    if name == "Switch":
        moved = node.inputs[1:]
    elif kind(node.op) in UNCHANGED | COPY | JOIN | TAKE | PUT and not isinstance(
        node.op, Blockwise
    ):
        moved = operands(node)
    else:
        raise UnprovedError(node)
    settings = node.inputs[:1] if name else [v for v in node.inputs if v not in moved]
    if not moving.isdisjoint(settings):
        raise UnprovedError(node)
    return _apply(node, carried, moved)


def _apply(node: Apply, carried: Carried, replaced: Sequence[Variable]) -> Sequence[Variable]:
    """Apply a node's operation with the carried arrays, or zeros, for some of its inputs."""
    name = scalar_name(node)
    inputs = []
    for position, (parent, array) in enumerate(zip(node.inputs, carried, strict=True)):
        if parent not in replaced or (name == "Switch" and position == 0):
            inputs.append(parent)
            continue
        array = pt.zeros((1,) * parent.ndim) if array is None else array
        if not name and array.type.broadcastable != parent.type.broadcastable:
            array = pt.broadcast_to(array, parent.shape)
        inputs.append(array)
    if kind(node.op) == "MakeVector":
        return [pt.stack(inputs)]
    return node.op.make_node(*inputs).outputs
