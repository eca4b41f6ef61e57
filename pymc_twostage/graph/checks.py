"""Make PyMC's parameter checks act unit by unit.

A distribution tests ``all(condition)`` and fails as a whole, which ties every term to every
unit. Here a failure spoils only the terms of the unit that failed, and the total is still -inf.
"""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.terms import NamedLogps
from pymc_twostage.graph.walk import (
    JOIN,
    UNCHANGED,
    dependents,
    kind,
    rebuild,
    scalar_name,
    value_inputs,
)

# An infinite input makes the total of the output infinite or nan.
_PASS_ON = JOIN | UNCHANGED | {
    "Add", "Alloc", "Cast", "DimShuffle", "Identity", "Mul", "Neg", "Reshape", "Second", "Sub",
    "Sum", "TrueDiv",
}  # fmt: skip


def localise_checks(
    logps: NamedLogps, zeta: Variable, fixed: Fixed, *, check_bounds: bool
) -> NamedLogps:
    """Return the terms with each check turned into an elementwise switch, or dropped."""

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
        return [result if valid is None else pt.switch(valid, result, spoilt).astype(result.dtype)]

    if check_bounds:
        logps = [(name, part) for name, logp in logps for part in _guarded(logp, zeta, fixed)]
    local = rebuild([logp for _, logp in logps], rule=rule)
    return [(name, logp) for (name, _), logp in zip(logps, local, strict=True)]


def _conditions(check: Variable) -> list[Variable]:
    """Return arrays that are all true exactly when ``check`` is."""
    node = check.owner
    if node and (
        kind(node.op) in ("All", "MakeVector", "ScalarFromTensor")
        or (scalar_name(node) == "AND" and check.dtype == "bool")
    ):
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


def _guarded(logp: Variable, zeta: Variable, fixed: Fixed) -> list[Variable]:
    """Repeat at the top each check whose local failure could be lost on the way there.

    A zero-inflated count, for one, does not notice that the mean of a unit with a zero is
    negative, and nor does a sum over some of the rows. The model's own logp does.
    """
    varying = dependents([logp], [zeta])
    checks = [
        node.outputs[0]
        for node in toposort([logp])
        if isinstance(node.op, CheckParameterValue) and not varying.isdisjoint(node.inputs[1:])
    ]
    checked = dependents([logp], checks)

    def hidden(
        variable: Variable, lost: bool, aligned: bool, unused: Variable
    ) -> Iterator[tuple[Apply, bool, Variable]]:
        node = variable.owner
        if variable not in checked:
            return
        if lost and variable in checks:
            yield node, aligned, unused
        if isinstance(node.op, CheckParameterValue):
            yield from hidden(node.inputs[0], lost, aligned, unused)
        elif scalar_name(node) == "Switch":
            test, then, otherwise = node.inputs
            for branch, other, taken in ((then, otherwise, pt.neq), (otherwise, then, pt.eq)):
                if _is_impossible(other):
                    yield from hidden(branch, lost, aligned, unused)
                elif fixed.knows(test):
                    yield from hidden(branch, True, aligned, unused | ~taken(test, 0).any())
        else:
            lost = lost or (scalar_name(node) or kind(node.op)) not in _PASS_ON
            for parent in value_inputs(node):
                yield from hidden(parent, lost, aligned and bool(scalar_name(node)), unused)

    extra, seen = [], set()
    for node, aligned, unused in hidden(logp, False, True, pt.as_tensor(np.False_)):
        if (node, unused) in seen:
            continue
        seen.add((node, unused))
        for condition in (part for check in node.inputs[1:] for part in _conditions(check)):
            if condition not in varying:
                continue
            valid = _align(condition, node.inputs[0], fixed) | unused
            if aligned:
                logp = pt.switch(valid, logp, -np.inf)
            else:
                extra.append(pt.switch(valid, np.float64(0), -np.inf))
    return [logp, *extra]


def _is_impossible(variable: Variable) -> bool:
    return bool(
        pt.get_underlying_scalar_constant_value(variable, raise_not_constant=False) == -np.inf
    )
