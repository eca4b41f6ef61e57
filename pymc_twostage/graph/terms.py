"""The model's log density as a list of elementwise terms."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import pymc as pm
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import CheckParameterValue, replace_rvs_by_values
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.type import RandomType

from pymc_twostage.graph.walk import (
    JOIN,
    copy,
    dependents,
    inline,
    kind,
    operands,
    rebuild,
    scalar_name,
)

#: Arrays of log densities, each with the name of the model variable that it belongs to.
NamedLogps: TypeAlias = list[tuple[str, Variable]]

_KEEPS_TOTAL = JOIN | {"Cast", "DimShuffle", "Identity", "Reshape", "SpecifyShape", "Sum", "ViewOp"}


def is_stage_one(rv: Variable) -> bool:
    """Say whether a random variable stands for stage-one draws."""
    return hasattr(rv.owner.op, "stage_one")


def stage_one_variables(model: pm.Model) -> list[Variable]:
    """Return the model's free ``StageOneDraws`` variables."""
    return [rv for rv in model.free_RVs if is_stage_one(rv)]


def _mappings(model: pm.Model, natural: Mapping[Variable, Variable]) -> dict[str, Any]:
    return {
        "rvs_to_values": {**model.rvs_to_values, **natural},
        "rvs_to_transforms": {**model.rvs_to_transforms, **dict.fromkeys(natural)},
    }


def with_values(
    model: pm.Model, graphs: Sequence[Variable], natural: Mapping[Variable, Variable]
) -> list[Variable]:
    """Put values in place of random variables: those in ``natural``, else the model's own."""
    return replace_rvs_by_values(graphs, **_mappings(model, natural)) if graphs else []


def log_densities(model: pm.Model, natural: Mapping[Variable, Variable]) -> NamedLogps:
    """Return each variable's elementwise log density, with the ``natural`` values in place.

    The densities of those variables and of the stage-one variables are left out.
    """
    others = [rv for rv in model.basic_RVs if rv not in natural and not is_stage_one(rv)]
    logps = transformed_conditional_logp(others, **_mappings(model, natural)) if others else []
    logps = without_dims(logps + with_values(model, model.potentials, natural))
    logps = rebuild(rebuild(logps, rule=_expose_checks), rule=_drop_idle_broadcast)
    named = [(v.name, logp) for v, logp in zip(others + model.potentials, logps, strict=True)]
    for name, logp in named:
        refuse_random(name, logp)
    return named


def without_dims(graphs: list[Variable]) -> list[Variable]:
    """Turn the labelled operations of ``pymc.dims`` into ordinary ones."""
    if not any(hasattr(variable.type, "dims") for variable in ancestors(graphs)):
        return graphs
    plain = [graph.values if hasattr(graph.type, "dims") else graph for graph in graphs]
    return rewrite_graph(rebuild(plain, rule=copy), include=("lower_xtensor",))


def _expose_checks(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Inline only the wrapped graphs that check parameters, as others have stabler forms."""
    inner = inline(node, inputs)
    if inner and any(isinstance(n.op, CheckParameterValue) for n in toposort(inner, inputs)):
        return inner
    return None


def _drop_idle_broadcast(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
    """Skip a broadcast of an array to its own shape, which costs a copy and vectorises badly."""
    if kind(node.op) != "Alloc" or isinstance(node.op, Blockwise):
        return None
    return (
        inputs[:1] if inputs[0].type.broadcastable == node.outputs[0].type.broadcastable else None
    )


def refuse_random(name: str, graph: Variable) -> None:
    """Raise if a part of the log density draws random numbers."""
    if any(isinstance(variable.type, RandomType) for variable in ancestors([graph])):
        raise ValueError(
            f"The log density of {name!r} is random, as it is with pm.Minibatch, pm.Simulator or "
            "a .dist() in a Potential, so no Markov chain can target it. Use the full data and a "
            "deterministic likelihood."
        )


def _summands(term: Variable, varying: set[Variable]) -> list[Variable]:
    """Open a term that the user has summed into arrays whose elements have the same total."""
    node = term.owner
    if node is None or term not in varying or not term.dtype.startswith("float"):
        return [term]

    def opened(*parents: Variable) -> list[Variable]:
        parts = (part for parent in parents for part in _summands(parent, varying))
        return [part.astype(term.dtype) for part in parts]

    name = scalar_name(node) or ("" if isinstance(node.op, Blockwise) else kind(node.op))
    if name in _KEEPS_TOTAL and all(
        v not in varying for v in node.inputs if v not in operands(node)
    ):
        return opened(*operands(node))
    if name == "Neg":
        return [-part for part in opened(*node.inputs)]
    if name in ("Add", "Sub") and _single(term):
        others = opened(*node.inputs[1:])
        return opened(node.inputs[0]) + (others if name == "Add" else [-part for part in others])
    if name in ("Mul", "TrueDiv"):
        moving = [parent for parent in node.inputs if parent in varying]
        scales = [parent for parent in node.inputs if parent not in varying]
        linear = len(moving) == 1 and (name == "Mul" or moving[0] is node.inputs[0])
        if linear and all(map(_single, scales)):
            scales = [scale.squeeze() for scale in scales]
            return [node.op(part, *scales) for part in opened(*moving)]
    if kind(node.op) == "Dot" and _single(term):
        return [node.inputs[0].ravel() * node.inputs[1].ravel()]
    return [term]


def _single(variable: Variable) -> bool:
    return all(variable.type.broadcastable)


def divide(logps: NamedLogps, zeta: Variable) -> tuple[NamedLogps, list[Variable]]:
    """Return the terms that depend on ``zeta``, opened into summands, and all the others."""
    varying = dependents([logp for _, logp in logps], [zeta])
    parts = [(name, part) for name, logp in logps for part in _summands(logp, varying)]
    varying = dependents([part for _, part in parts], [zeta])
    return (
        [(name, part) for name, part in parts if part in varying],
        [part for _, part in parts if part not in varying],
    )
