"""The model's log density as a list of elementwise terms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import CheckParameterValue, replace_rvs_by_values
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Join, MakeVector, ScalarFromTensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import All, Dot, Sum
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, SpecifyShape

from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.walk import dependents, inline, rebuild, scalar_name


def is_stage_one(rv: Variable) -> bool:
    """Say whether a random variable stands for stage-one draws."""
    return hasattr(rv.owner.op, "stage_one")


def log_densities(model: pm.Model, rv: Variable, value: Variable) -> dict[str, Variable]:
    """Return each variable's elementwise log density, with ``value`` in place of ``rv``.

    The densities of ``rv`` and of the stage-one variables are left out.
    """
    mappings: dict[str, Any] = {
        "rvs_to_values": {**model.rvs_to_values, rv: value},
        "rvs_to_transforms": {**model.rvs_to_transforms, rv: None},
    }
    others = [other for other in model.basic_RVs if other is not rv and not is_stage_one(other)]
    logps = transformed_conditional_logp(others, **mappings) if others else []
    if model.potentials:
        logps += replace_rvs_by_values(model.potentials, **mappings)
    logps = rebuild(logps, rule=inline)
    named = {v.name: logp for v, logp in zip(others + model.potentials, logps, strict=True)}
    for name, logp in named.items():
        refuse_random(name, logp)
    return named


def refuse_random(name: str, graph: Variable) -> None:
    """Raise if a part of the log density draws random numbers."""
    if any(isinstance(variable.type, RandomType) for variable in ancestors([graph])):
        raise ValueError(
            f"The log density of {name!r} is random, as it is with pm.Minibatch, pm.Simulator or "
            "a .dist() in a Potential, so no Markov chain can target it. Use the full data and a "
            "deterministic likelihood."
        )


def localise_checks(
    logps: Sequence[Variable], zeta: Variable, fixed: Fixed, *, check_bounds: bool
) -> list[Variable]:
    """Make a failed parameter check spoil only the terms of the unit that failed it.

    PyMC tests ``all(condition)``, which ties every term to every unit. Each failure still makes
    some term infinite, so the total is unchanged.
    """

    def rule(node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        if not isinstance(node.op, CheckParameterValue):
            return None
        result, *checks = inputs
        if not check_bounds:
            return [result]
        varying = dependents(checks, [zeta])
        valid = None
        for condition in (part for check in checks for part in _conditions(check)):
            aligned = _align(condition, result, fixed) if condition in varying else condition.all()
            valid = aligned if valid is None else valid & aligned
        spoilt = -np.inf if node.op.can_be_replaced_by_ninf else np.nan
        return [pt.switch(valid, result, spoilt).astype(result.dtype)]

    return rebuild(logps, rule=rule)


def _conditions(check: Variable) -> list[Variable]:
    """Return arrays that are all true exactly when ``check`` is."""
    node = check.owner
    wrappers = All | MakeVector | ScalarFromTensor
    if node and (isinstance(node.op, wrappers) or scalar_name(node) == "AND"):
        return [part for parent in node.inputs for part in _conditions(parent)]
    return [pt.as_tensor(check)]


def _align(condition: Variable, logp: Variable, fixed: Fixed) -> Variable:
    """Reduce a condition's trailing axes, a distribution's own, until it lines up with logp."""
    try:
        shape, target = fixed.shape(condition), fixed.shape(logp)
    except NotFixedError:
        return condition.all()
    for kept in range(min(condition.ndim, logp.ndim), 0, -1):
        pairs = zip(shape[:kept], target[-kept:], condition.type.broadcastable, strict=False)
        if all(ours == theirs or broadcasts for ours, theirs, broadcasts in pairs):
            if kept == condition.ndim:
                return condition.astype(bool)
            return condition.all(axis=tuple(range(kept, condition.ndim)))
    return condition.all()


def summands(term: Variable, varying: set[Variable]) -> list[Variable]:
    """Open a term that the user has summed into arrays whose elements have the same total."""
    node = term.owner
    if node is None or term not in varying or not term.dtype.startswith("float"):
        return [term]

    def opened(*parents: Variable) -> list[Variable]:
        return [part for parent in parents for part in summands(parent, varying)]

    name = scalar_name(node)
    if isinstance(node.op, Sum | DimShuffle | Reshape | SpecifyShape) or name == "Identity":
        return opened(node.inputs[0])
    if name == "Cast" and term.dtype == "float64":
        return opened(node.inputs[0])
    if isinstance(node.op, MakeVector | Join):
        return opened(*(parent for parent in node.inputs if not is_join_axis(node, parent)))
    if name == "Neg":
        return [-part.astype(term.dtype) for part in opened(*node.inputs)]
    if name == "Add" and _single(term):
        return opened(*node.inputs)
    if name == "Sub" and _single(term):
        negated = [-part.astype(term.dtype) for part in opened(node.inputs[1])]
        return opened(node.inputs[0]) + negated
    if name in ("Mul", "TrueDiv"):
        moving = [parent for parent in node.inputs if parent in varying and not _is_count(parent)]
        scales = [parent for parent in node.inputs if parent not in moving]
        linear = len(moving) == 1 and (name == "Mul" or moving[0] is node.inputs[0])
        if linear and all(map(_single, scales)):
            scales = [scale.squeeze() for scale in scales]
            return [node.op(part.astype(term.dtype), *scales) for part in opened(*moving)]
    if isinstance(node.op, Dot) and _single(term):
        return [node.inputs[0].ravel() * node.inputs[1].ravel()]
    return [term]


def is_join_axis(node: Apply, parent: Variable) -> bool:
    """Say whether an input of a concatenation is its axis, as in PyTensor 2."""
    return isinstance(node.op, Join) and parent.ndim == 0


def _single(variable: Variable) -> bool:
    return all(variable.type.broadcastable)


def _is_count(variable: Variable) -> bool:
    """Say whether a variable comes from shapes and data alone, like the divisor of a mean."""
    return Fixed({}).knows(variable)


def divide(
    logps: Mapping[str, Variable], zeta: Variable
) -> tuple[list[tuple[str, Variable]], list[Variable]]:
    """Return the named terms that depend on ``zeta``, and all the others."""
    varying = dependents(logps.values(), [zeta])
    parts = [(name, part) for name, logp in logps.items() for part in summands(logp, varying)]
    varying = dependents([part for _, part in parts], [zeta])
    return (
        [(name, part) for name, part in parts if part in varying],
        [part for _, part in parts if part not in varying],
    )
