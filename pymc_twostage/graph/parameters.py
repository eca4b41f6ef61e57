"""Which of a model's parameters a Metropolis move may change."""

import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_twostage.graph.terms import is_stage_one
from pymc_twostage.graph.walk import scalar_name

# BART's logp is a placeholder, and the others put mass on single points.
_NO_DENSITY = ("BART", "Censored", "DiracDelta", "Hurdle", "Simulator")
_MAKES_ATOMS = {
    "Ceil", "Clip", "Floor", "Maximum", "Minimum", "RoundHalfAwayFromZero", "RoundHalfToEven",
    "ScalarMaximum", "ScalarMinimum", "Switch",
}  # fmt: skip


def is_ordinary(model: pm.Model, rv: Variable) -> bool:
    """Say whether a free variable is continuous, with a logp that is its density."""
    if is_stage_one(rv) or not model.rvs_to_values[rv].dtype.startswith("float"):
        return False
    parents = [other for other in model.basic_RVs if other is not rv]
    for variable in ancestors([rv], blockers=parents):
        if variable.owner is None or variable in parents:
            continue
        op = variable.owner.op
        classes = " ".join(cls.__name__ for cls in type(op).__mro__)
        if any(word in classes for word in _NO_DENSITY):
            return False
        if "CustomSymbolicDist" in classes and any(
            scalar_name(inner.owner) in _MAKES_ATOMS for inner in ancestors(op.inner_outputs)
        ):
            return False
    return True
