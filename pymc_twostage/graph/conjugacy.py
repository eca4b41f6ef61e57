"""Recognise the Normal, InverseGamma and Gamma variables that have closed-form conditionals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk

from pymc_twostage.graph.algebra import UnprovedError, exponent, slope
from pymc_twostage.graph.terms import refuse_random, with_values
from pymc_twostage.graph.walk import dependents, inline, kind, rebuild, value_inputs

_COEFFICIENTS = ("NormalRV", "MvNormalRV")
_GAUSSIAN = (*_COEFFICIENTS, "LogNormalRV")
#: The power of each kind of prior's variable that is a variance.
_VARIANCES = {"InvGammaRV": 1, "GammaRV": -1}


def not_conjugate(name: str, cause: str, remedy: str = "") -> ValueError:
    """Return the error that refuses a variable."""
    remedy = remedy or "Leave it out of ConjugateStep, and pm.sample will choose a step for it."
    return ValueError(f"{name!r} is not conjugate: {cause}. {remedy}")


@dataclass(frozen=True)
class Factor:
    """A Gaussian density in the model: of an outcome, a random effect or a coefficient.

    Attributes
    ----------
    name
        The model variable's name.
    residual
        Its value less its mean.
    scale
        Its standard deviation, or its covariance matrix if ``multivariate``.
    whitened
        The residual, scaled to be standard normal.
    """

    name: str
    residual: Variable
    scale: Variable
    multivariate: bool
    whitened: Variable


@dataclass(frozen=True)
class Variance:
    """An InverseGamma variance (``sign`` 1) or a Gamma precision (``sign`` -1).

    Attributes
    ----------
    variable
        Stands for its natural value in the graphs.
    logged
        Whether the point holds its logarithm.
    alpha, beta
        The prior's parameters, as PyMC names them.
    powers
        For each factor that it scales, the power of it in that factor's scale.
    """

    variable: Variable
    sign: int
    logged: bool
    alpha: Variable
    beta: Variable
    powers: Mapping[str, Variable]


@dataclass(frozen=True)
class ConjugateBlock:
    """Variables with conjugate conditionals, and every density that they enter.

    Attributes
    ----------
    coefficients
        Stand for the Normal variables' values. Each whitened residual is linear in them jointly.
    values
        The model's value variable for each of those, and for each variance's.
    """

    coefficients: list[Variable]
    variances: list[Variance]
    factors: list[Factor]
    values: dict[Variable, Variable]


def recognise(model: pm.Model, rvs: Sequence[Variable]) -> ConjugateBlock:
    """Prove that the variables are conjugate, or raise a ValueError that names one that is not."""
    for rv in rvs:
        _check_prior(rv, model.rvs_to_transforms[rv])
    natural = {rv: rv.type(name=rv.name) for rv in rvs}
    factors = [_factor(model, rv, natural) for rv in _gaussian_densities(model, rvs)]
    coefficients = [natural[rv] for rv in rvs if kind(rv.owner.op) in _COEFFICIENTS]
    for factor in factors:
        _check_linear(factor, coefficients)
    variances = [
        _variance(model, rv, natural, factors) for rv in rvs if kind(rv.owner.op) in _VARIANCES
    ]
    values = {natural[rv]: model.rvs_to_values[rv] for rv in rvs}
    return ConjugateBlock(coefficients, variances, factors, values)


def _family(rv: Variable) -> str:
    return type(rv.owner.op).__name__.removesuffix("RV")


def _check_prior(rv: Variable, transform: object) -> None:
    family = kind(rv.owner.op)
    if family not in (*_COEFFICIENTS, *_VARIANCES):
        raise not_conjugate(
            rv.name,
            f"its prior is {_family(rv)}, where a coefficient needs a Normal or MvNormal, a "
            "variance an InverseGamma and a precision a Gamma",
        )
    if transform is not None and not (family in _VARIANCES and type(transform) is LogTransform):
        raise not_conjugate(rv.name, f"it has a transform of its own ({type(transform).__name__})")


def _gaussian_densities(model: pm.Model, rvs: Sequence[Variable]) -> list[Variable]:
    """Return the coefficients and every child of the variables, all of which must be Gaussian."""
    random = set(model.basic_RVs)

    def expand(variable: Variable) -> list[Variable]:
        return value_inputs(variable.owner) if variable.owner and variable not in random else []

    for potential in model.potentials:
        for parent in set(walk([potential], expand)).intersection(rvs):
            raise not_conjugate(parent.name, f"it enters the Potential {potential.name!r}")
    found = []
    for child in model.basic_RVs:
        reached = set(walk(child.owner.inputs, expand))
        parents = [rv for rv in rvs if rv in reached]
        if kind(child.owner.op) in _GAUSSIAN:
            if parents or child in rvs:
                found.append(child)
        elif parents:
            cause = f"it enters {child.name!r}, which is {_family(child)} and not Normal"
            raise not_conjugate(parents[0].name, cause)
    return found


def _parameters(
    model: pm.Model, rv: Variable, natural: Mapping[Variable, Variable]
) -> list[Variable]:
    """Return a variable's value and its distribution's parameters, as functions of values."""
    graphs = with_values(model, [rv, *rv.owner.op.dist_params(rv.owner)], natural)
    for graph in graphs:
        refuse_random(rv.name, graph)
    return [graph.astype("float64") for graph in rebuild(graphs, rule=inline)]


def _factor(model: pm.Model, rv: Variable, natural: Mapping[Variable, Variable]) -> Factor:
    value, mean, scale = _parameters(model, rv, natural)
    family = kind(rv.owner.op)
    residual = (pt.log(value) if family == "LogNormalRV" else value) - mean
    if family != "MvNormalRV":
        return Factor(rv.name, residual, scale, False, residual / scale)
    shared = all(scale.type.broadcastable[:-2])
    cov = scale.squeeze(tuple(range(scale.ndim - 2))) if shared else scale
    root = pt.linalg.solve_triangular(pt.linalg.cholesky(cov), pt.eye(cov.shape[-1]), lower=True)
    whitened = residual @ root.T if shared else (root * residual[..., None, :]).sum(-1)
    return Factor(rv.name, residual, scale, True, whitened)


def _enters(variable: Variable, graph: Variable) -> bool:
    return graph in dependents([graph], [variable])


def _check_linear(factor: Factor, coefficients: Sequence[Variable]) -> None:
    for variable in coefficients:
        if _enters(variable, factor.scale):
            raise not_conjugate(variable.name, f"it enters the scale of {factor.name!r}")
        try:
            slope(factor.residual, variable.type(), variable, [variable])
        except UnprovedError as error:
            cause = f"the mean of {factor.name!r} is not linear in it ({error})"
            raise not_conjugate(variable.name, cause) from None
    for variable in coefficients:
        try:
            slope(factor.residual, variable.type(), variable, coefficients)
        except UnprovedError:
            raise not_conjugate(
                variable.name,
                f"it multiplies another of the step's coefficients in the mean of {factor.name!r}",
                "Give it a ConjugateStep of its own.",
            ) from None


def _variance(
    model: pm.Model, rv: Variable, natural: Mapping[Variable, Variable], factors: Sequence[Factor]
) -> Variance:
    variable, sign, powers = natural[rv], _VARIANCES[kind(rv.owner.op)], {}
    for factor in factors:
        if _enters(variable, factor.residual):
            raise not_conjugate(rv.name, f"it enters the mean of {factor.name!r}")
        try:
            power = exponent(factor.scale, variable)
        except UnprovedError as error:
            cause = f"the scale of {factor.name!r} is not a multiple of a power of it ({error})"
            raise not_conjugate(rv.name, cause) from None
        if power is not None:
            powers[factor.name] = power
    _, alpha, beta = _parameters(model, rv, natural)
    # PyTensor's Gamma takes a scale.
    beta = beta if sign > 0 else np.float64(1) / beta
    return Variance(variable, sign, model.rvs_to_transforms[rv] is not None, alpha, beta, powers)
