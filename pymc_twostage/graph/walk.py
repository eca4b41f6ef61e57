"""Walk and rebuild PyTensor graphs without touching the originals."""

from collections.abc import Callable, Iterable, Mapping, Sequence

from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.shape import Shape, Shape_i

#: Given a node and its rebuilt inputs, return its new outputs, or None to keep its operation.
Rule = Callable[[Apply, list[Variable]], Sequence[Variable] | None]


def scalar_name(node: Apply | None) -> str:
    """Return the class name of an elementwise node's scalar operation, else ``""``."""
    if node is None or not isinstance(node.op, Elemwise):
        return ""
    return type(node.op.scalar_op).__name__


def value_inputs(node: Apply) -> list[Variable]:
    """Return the inputs whose values, and not only whose shapes, the node reads."""
    if isinstance(node.op, Shape | Shape_i):
        return []
    return node.inputs[1:] if scalar_name(node) == "Second" else node.inputs


def dependents(outputs: Iterable[Variable], sources: Iterable[Variable]) -> set[Variable]:
    """Return the variables on the way to ``outputs`` that are computed from ``sources``."""
    found = set(sources)
    for node in toposort(outputs):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


def rebuild(
    outputs: Sequence[Variable],
    replace: Mapping[Variable, Variable] | None = None,
    rule: Rule | None = None,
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
    inner = dict(zip(node.op.inner_inputs, inputs, strict=True))
    return rebuild(node.op.inner_outputs, inner, inline)
