"""Choose the outcome of an effect, and write its expected value."""

from collections.abc import Sequence
from typing import Any

from pymc.distributions.moments.means import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort

from pymc_twostage import _compat
from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.walk import dependents, kind, scalar_name
from pymc_twostage.prediction.generative import Generative, is_random

#: The rows of these share a total that no exposure can change.
_FIXED_TOTAL = ("Multinomial", "DirichletMultinomial", "Dirichlet")
_SIGNED = (
    *("Normal", "StudentT", "Laplace", "AsymmetricLaplace", "Logistic", "SkewNormal", "Gumbel"),
    *("MultivariateNormal", "MvStudentT", "CAR", "ExGaussian", "SkewStudentT", "MatrixNormal"),
)
_LINKS = ("Exp", "Sigmoid", "Softplus", "Erf", "Erfc")
_NAME_ONE = (
    "Put the quantity to report, such as the relative risk, in a pm.Deterministic and name it "
    "with outcome=. The rebuilt model works with the same idata."
)


def choose_outcome(generative: Generative, exposures: Sequence[Variable], asked: Any) -> Variable:
    """Return the model's variable that was asked for, or else its only affected outcome."""
    model, graph = generative.model, generative.graph
    affected = dependents(list(graph.values()), [graph[own] for own in exposures])
    observed = [generative.random[outcome] for outcome in generative.outcomes]
    names = " or ".join(repr(own.name) for own in exposures)
    if asked is None:
        found = [own for own in observed if graph[own] in affected]
        if not found:
            raise ValueError(
                f"No observed variable depends on {names}, and a Potential has no expected value. "
                + _NAME_ONE
            )
        if len(found) > 1:
            raise ValueError(
                f"The outcomes {[own.name for own in found]} all depend on {names}. Choose one "
                "with outcome=."
            )
        return found[0]
    known = {own.name: own for own in (*observed, *model.deterministics)}
    name = getattr(asked, "name", asked)
    if not isinstance(name, str) or name not in known:
        raise ValueError(
            f"outcome must name an observed variable or a Deterministic, one of {list(known)}; "
            f"got {name!r}."
        )
    if graph[known[name]] not in affected:
        raise ValueError(f"The outcome {name!r} does not depend on {names}. {_NAME_ONE}")
    return known[name]


def distribution_name(variable: Variable) -> str:
    """Name the distribution of a random variable."""
    if not is_random(variable.owner):
        return "CustomDist"
    return _compat.family_name(variable.owner.op)


def expected_value(generative: Generative, own: Variable) -> Variable:
    """Return the mean of an observed variable given its parents, or a Deterministic itself."""
    variable = generative.graph[own]
    if variable not in generative.outcomes:
        return variable
    family = distribution_name(variable)
    if family in _FIXED_TOTAL:
        raise ValueError(
            f"The outcome {own.name!r} is {family}, so its total has a mean that no exposure can "
            f"change. {_NAME_ONE}"
        )
    try:
        return mean(variable)
    except (NotImplementedError, UndefinedMomentException):
        raise ValueError(
            f"The outcome {own.name!r} ({family}) has no known mean. {_NAME_ONE}"
        ) from None


def is_positive(generative: Generative, own: Variable) -> bool:
    """Say whether an outcome is of a kind that ratios suit: a count, a rate or a risk."""
    variable = generative.graph[own]
    if variable in generative.outcomes:
        values = generative.observed(own)
        negative = values is not None and (Fixed({}).value(values) < 0).any()
        return not negative and distribution_name(variable) not in _SIGNED
    # A linear predictor may happen to be positive, but only a link makes it so.
    return any(
        scalar_name(node) in _LINKS or kind(node.op) == "Softmax"
        for node in toposort([variable], blockers=generative.random)
    )
