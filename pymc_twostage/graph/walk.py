"""Walk and rebuild PyTensor graphs without touching the originals."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.type import DenseTensorType

from pymc_twostage import _compat

#: Given a node and its rebuilt inputs, return its new outputs, or None to keep its operation.
NodeRule = Callable[[Apply, list[Variable]], Sequence[Variable] | None]

# Kinds of operation that only rearrange elements.
UNCHANGED = {
    "Assert", "CheckAndRaise", "DeepCopyOp", "DisconnectedGrad", "GradClip", "GradScale",
    "ScalarFromTensor", "SpecifyAssumptions", "SpecifyShape", "TensorFromScalar", "ViewOp",
    "ZeroGrad",
}  # fmt: skip
COPY = {
    "Alloc", "DimShuffle", "ExtractDiag", "JoinDims", "Repeat", "Reshape", "Split", "SplitDims",
}  # fmt: skip
JOIN = {"Join", "MakeVector"}
TAKE = {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
PUT = {"IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"}


def scalar_name(node: Apply | None) -> str:
    """Return the class name of an elementwise node's scalar operation, else ``""``."""
    if node is None or not isinstance(node.op, Elemwise):
        return ""
    return type(node.op.scalar_op).__name__


def is_dense(variable: Variable) -> bool:
    """Say whether a variable is an ordinary array, not a sparse matrix, a slice or a scalar."""
    return isinstance(variable.type, DenseTensorType)


def kind(op: Op) -> str:
    """Name one of PyTensor's own operations, batched or not; any other is ``""``."""
    cls = type(getattr(op, "core_op", op))
    return cls.__name__ if cls.__module__.startswith("pytensor.") else ""


def operands(node: Apply) -> list[Variable]:
    """Return the inputs that supply a rearranging node's elements, without indices or axes."""
    if kind(node.op) == "Join":  # PyTensor 2 passes the axis as an input.
        return [parent for parent in node.inputs if parent.ndim]
    if kind(node.op) == "MakeVector":
        return node.inputs
    return node.inputs[: 2 if kind(node.op) in PUT else 1]


def value_inputs(node: Apply) -> list[Variable]:
    """Return the inputs whose values, and not only whose shapes, the node reads."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    return node.inputs[1:] if scalar_name(node) == "Second" else list(node.inputs)


def dependents(outputs: Iterable[Variable], sources: Iterable[Variable]) -> set[Variable]:
    """Return the variables on the way to ``outputs`` that read the values of ``sources``."""
    found = set(sources)
    for node in toposort(outputs):
        if not found.isdisjoint(value_inputs(node) + _shaped_by_values(node, found)):
            found.update(node.outputs)
    return found


def _shaped_by_values(node: Apply, found: set[Variable]) -> list[Variable]:
    """Return the inputs read for a shape that those values may decide, as in ``x[x > 0]``."""
    unread = [v for v in node.inputs if v in found and v not in value_inputs(node)]
    return [v for v in unread if not all(_keeps_shape(n, found) for n in toposort([v]))]


def _keeps_shape(node: Apply, found: set[Variable]) -> bool:
    if found.isdisjoint(node.inputs) or isinstance(node.op, Elemwise | Blockwise | CAReduce):
        return True
    if isinstance(node.op, Shape | Shape_i) or kind(node.op) == "Dot":
        return True
    moves = kind(node.op) in UNCHANGED | COPY | JOIN | TAKE | PUT
    return moves and found.isdisjoint(set(node.inputs) - set(operands(node)))


def describe(node: Apply) -> str:
    """Name a node's operation for a message."""
    return scalar_name(node) or type(getattr(node.op, "core_op", node.op)).__name__


def rebuild(
    outputs: Sequence[Variable],
    replace: Mapping[Variable, Variable] | None = None,
    rule: NodeRule | None = None,
) -> list[Variable]:
    """Copy as much of a graph as it takes to replace variables and apply a rule to each node."""
    new = dict(replace or {})
    for node in toposort(outputs, blockers=list(new)):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        results = rule(node, inputs) if rule else None
        if results is None:
            if all(a is b for a, b in zip(inputs, node.inputs, strict=True)):
                continue
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, result in zip(node.outputs, results, strict=True):
            new.setdefault(old, result)
    return [new.get(variable, variable) for variable in outputs]


def inline(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Replace an operation that wraps a graph by that graph; a rule for `rebuild`."""
    if not isinstance(node.op, OpFromGraph):
        return None
    return rebuild(*_compat.inner_graph(node.op, inputs), inline)


def copy(node: Apply, inputs: list[Variable]) -> list[Variable]:
    """Duplicate a node, so that in-place rewrites leave the original alone; a rule too."""
    return node.clone_with_new_inputs(inputs).outputs
