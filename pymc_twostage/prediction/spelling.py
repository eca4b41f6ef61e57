"""Write a part of a model's graph as a short expression, for a message."""

from pytensor.graph.basic import Constant, Variable
from pytensor.tensor.elemwise import CAReduce

from pymc_twostage.graph.walk import PUT, TAKE, UNCHANGED, describe, kind, scalar_name
from pymc_twostage.prediction.generative import Generative

_INFIX = {"Add": "+", "Sub": "-", "Mul": "*", "TrueDiv": "/", "Pow": "**", "Dot": "@"}
_CALLS = {"CumOp": "cumsum", "SortOp": "sort", "ArgSortOp": "argsort", "Join": "concatenate"}
_DEPTH = 3


def spell(variable: Variable, generative: Generative) -> str:
    """Return an expression such as ``sum(zeta * w, axis=0)``, with the deeper parts left out."""
    names = {found: own.name for own, found in reversed(generative.graph.items())}
    return _spell(variable, names, _DEPTH, outermost=True)


def _spell(variable: Variable, names: dict, depth: int, outermost: bool = False) -> str:
    node = variable.owner
    if variable in names and (node is None or not outermost):
        return str(names[variable])
    if node is None:
        single = isinstance(variable, Constant) and getattr(variable.data, "size", 0) == 1
        return f"{variable.data.item():g}" if single else variable.name or "array"
    name = describe(node)
    if name in UNCHANGED | {"DimShuffle", "Alloc"} or scalar_name(node) == "Cast":
        return _spell(node.inputs[0], names, depth, outermost)
    if not depth:
        return "..."
    arrays = [parent for parent in node.inputs if parent.owner or getattr(parent, "ndim", 0)]
    parts = [_spell(parent, names, depth - 1) for parent in arrays or node.inputs[:1]]
    if name in _INFIX:
        text = f" {_INFIX[name]} ".join(_spell(v, names, depth - 1) for v in node.inputs)
        return text if outermost else f"({text})"
    if kind(node.op) in TAKE | PUT:
        source = _spell(node.inputs[0], names, depth - 1)
        if kind(node.op) in TAKE:
            return f"{source}[...]"
        method = "set" if node.op.set_instead_of_inc else "inc"
        return f"{source}[...].{method}({_spell(node.inputs[1], names, depth - 1)})"
    if name == "Reshape":
        parts = parts[:1]
    if isinstance(node.op, CAReduce) and node.op.axis is not None:
        parts.append(f"axis={', '.join(map(str, node.op.axis))}")
    return f"{_CALLS.get(name, name.lower())}({', '.join(parts)})"
