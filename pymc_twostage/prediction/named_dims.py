"""Rewrite the operations of a ``pymc.dims`` model as operations on plain arrays."""

from collections.abc import Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import graph_inputs, toposort

from pymc_twostage.graph.walk import UNCHANGED, describe, kind, rebuild

_CASTS = UNCHANGED | {"Rename", "TensorFromXTensor", "XTensorFromTensor"}


def _is_named(variable: Variable) -> bool:
    return hasattr(variable.type, "dims")


def has_named_dims(node: Apply) -> bool:
    """Say whether a node reads or makes an array with named dims."""
    return any(map(_is_named, (*node.inputs, *node.outputs)))


def plain_leaves(outputs: Sequence[Variable]) -> dict[Variable, Variable]:
    """Return a plain array in place of each constant or ``Data`` that has named dims."""
    return {
        leaf: pt.constant(leaf.data)
        if isinstance(leaf, Constant)
        else pytensor.shared(leaf.get_value(), leaf.name)
        for leaf in graph_inputs(outputs)
        if _is_named(leaf)
    }


def lower(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """Return a node's outputs as plain arrays, given its inputs as plain arrays."""
    from pytensor.xtensor.basic import xtensor_from_tensor  # PyTensor 2 warns on import.

    if kind(node.op) in _CASTS:
        return inputs[:1]
    # Rewrites work in place, so they get stand-ins and never the model's own variables.
    stand_ins = [v.clone() if isinstance(v, Constant) else v.type() for v in inputs]
    named = [
        xtensor_from_tensor(new, old.type.dims) if _is_named(old) else new
        for old, new in zip(node.inputs, stand_ins, strict=True)
    ]
    outputs = [v.values if _is_named(v) else v for v in node.op.make_node(*named).outputs]
    graph = rewrite_graph(FunctionGraph(outputs=outputs, clone=False), include=("lower_xtensor",))
    if any(map(has_named_dims, toposort(graph.outputs))):
        raise ValueError(
            f"The model's {describe(node)} has no counterpart on plain arrays. Rebuild that part "
            "without pymc.dims; the rebuilt model works with the same idata."
        )
    return rebuild(graph.outputs, dict(zip(stand_ins, inputs, strict=True)))
