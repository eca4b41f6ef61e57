"""Evaluate, without compiling, the parts of a graph that constants and data decide."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

from pymc_twostage.graph.walk import inline, kind, scalar_name, value_inputs


class NotFixedError(Exception):
    """A value or shape depends on a parameter, or cannot be worked out."""


def perform(node: Apply, inputs: list[Any]) -> list[Any]:
    """Run a node's Python implementation."""
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    with np.errstate(all="ignore"):
        if scalar_name(node) in ("Cast", "Identity"):
            return [np.asarray(inputs[0]).astype(node.outputs[0].dtype)]
        if isinstance(node.op, Elemwise):
            # Elemwise caches ufuncs on its node, which may belong to the user's model.
            node = node.clone()
            node.op.prepare_node(node, None, None, "py")
        node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]


class Fixed:
    """Values and shapes that hold whatever the parameters are, with the data as they are now.

    Parameters
    ----------
    shapes
        The shapes of the graph's free inputs.
    """

    def __init__(self, shapes: Mapping[Variable, tuple[int, ...]]) -> None:
        self._shapes = dict(shapes)
        self._values: dict[Variable, Any] = {}
        self._known: dict[Variable, bool] = {}

    def knows(self, variable: Variable) -> bool:
        """Say whether no free input's value is needed to compute a variable."""
        if variable.owner is None:
            return isinstance(variable, Constant | SharedVariable)
        if variable not in self._known:
            for node in toposort([variable], blockers=self._known):
                known = all(self.knows(parent) for parent in value_inputs(node))
                self._known.update(dict.fromkeys(node.outputs, known))
        return self._known[variable]

    def value(self, variable: Variable) -> Any:
        """Return a variable's value, which the caller must not change."""
        if isinstance(variable, Constant):
            return variable.data
        if isinstance(variable, SharedVariable):
            return variable.get_value(borrow=True)
        if variable not in self._values:
            if not self.knows(variable):
                raise NotFixedError
            node = variable.owner
            self._values.update(zip(node.outputs, self._compute(node), strict=True))
        return self._values[variable]

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """Return a variable's shape."""
        if variable not in self._shapes:
            self._shapes[variable] = tuple(int(length) for length in self._infer(variable))
        return self._shapes[variable]

    def _compute(self, node: Apply) -> list[Any]:
        if isinstance(node.op, Shape):
            return [np.array(self.shape(node.inputs[0]), dtype="int64")]
        if isinstance(node.op, Shape_i):
            return [np.array(self.shape(node.inputs[0])[node.op.i], dtype="int64")]
        if scalar_name(node) == "Second":
            return [np.broadcast_to(self.value(node.inputs[1]), self.shape(node.outputs[0]))]
        if inner := inline(node, node.inputs):
            return [self.value(output) for output in inner]
        inputs = [self.value(parent) for parent in node.inputs]
        try:
            return perform(node, inputs)
        except NotImplementedError as error:
            raise NotFixedError from error

    def _infer(self, variable: Variable) -> tuple[int, ...]:
        static = getattr(variable.type, "shape", ())
        if None not in static:
            return static
        node = variable.owner
        if node is None:
            return self.value(variable).shape
        if isinstance(node.op, Elemwise) or kind(node.op) == "TensorFromXTensor":
            return np.broadcast_shapes(*map(self.shape, node.inputs))
        if inner := inline(node, node.inputs):
            return self.shape(inner[variable.index])
        shapes = [
            tuple(pt.constant(length, dtype="int64") for length in self.shape(parent))
            if isinstance(parent.type, pt.TensorType)
            else None
            for parent in node.inputs
        ]
        try:
            takes_fgraph = "fgraph" in inspect.signature(node.op.infer_shape).parameters
            lengths = node.op.infer_shape(*[None] * takes_fgraph, node, shapes)[variable.index]
            lengths = [pt.as_tensor(length) for length in lengths]
        except Exception:  # Ops decline to infer a shape with errors of many kinds.
            return self.value(variable).shape
        if node in toposort(lengths, blockers=node.inputs):
            return self.value(variable).shape
        return tuple(self.value(length) for length in lengths)
