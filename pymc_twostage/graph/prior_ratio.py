"""Find the term that ``replace_prior`` added to a model."""

import pymc as pm
from pytensor.graph.basic import Variable


def prior_ratio_name(rv: Variable) -> str:
    """Name the Potential that holds log new - log old. A name outlasts a copy of the model."""
    return f"{rv.name}_prior_ratio"


def prior_ratio(model: pm.Model, rv: Variable) -> Variable | None:
    """Return the Potential that replaces a stage-one variable's prior, if there is one."""
    name = prior_ratio_name(rv)
    found = (p for p in model.potentials if p.name == name or p.name.endswith(f"::{name}"))
    return next(found, None)
