"""The paper's stage two as a PyMC model, and its fit by each method through ``pm.sample``."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm

from pymc_twostage import _compat
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.stage_one.public import StageOne
from pymc_twostage.steps.conjugate import ConjugateStep
from pymc_twostage.steps.cut import CutStep
from pymc_twostage.steps.methods import METHODS
from pymc_twostage.study.exact import COEFFICIENT_SD, PARAMETERS, VARIANCE_SCALE, VARIANCE_SHAPE
from pymc_twostage.variable.operator import register


@contextmanager
def _quietly() -> Iterator[None]:
    """Drop progress notes, and the warnings about methods that the study runs to see them fail."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            yield
    finally:
        logger.setLevel(level)


def fit_density(
    draws: np.ndarray, marginals: str = "auto", dependence: Any = "auto"
) -> PartialPosterior:
    """Fit what ``StageOne`` does, without its line in the log."""
    with _quietly():
        return StageOne(draws, marginals=marginals, dependence=dependence)._partial


def linear_model(
    y: np.ndarray, stage_one: PartialPosterior | np.ndarray, covariates: np.ndarray | None = None
) -> pm.Model:
    """Return ``y ~ Normal(intercept + slope * zeta + covariates @ beta, variance)``.

    An array stands for known exposures. Without covariates the priors are those of the paper's
    simulations. With them they are those of its application: a ridge prior whose sd is
    Uniform(0, 1000), and InverseGamma(0.01, 0.01).
    """
    with pm.Model() as model, _quietly():
        if isinstance(stage_one, PartialPosterior):
            zeta = register(model, "zeta", stage_one, None, auto_step=True)
        else:
            zeta = pm.Data("zeta", stage_one)
        sd, variance_prior = COEFFICIENT_SD, (VARIANCE_SHAPE, VARIANCE_SCALE)
        if covariates is not None:
            sd, variance_prior = pm.Uniform("ridge_sd", 0, 1000, initval=1.0), (0.01, 0.01)
        mean = pm.Normal("intercept", 0, sd) + pm.Normal("slope", 0, sd) * zeta
        if covariates is not None:
            mean += pm.math.dot(covariates, pm.Normal("beta", 0, sd, shape=covariates.shape[1]))
        variance = pm.InverseGamma("variance", *variance_prior)
        pm.Normal("y", mean, pm.math.sqrt(variance), observed=pm.Data("outcome", y))
    return model


def _steps(model: pm.Model, method: str) -> Any:
    """Return steps that alternate a method's update with the paper's Gibbs update."""
    if method == "ais":
        return None
    if method == "cut":
        return CutStep([model["zeta"]], model=model)
    gibbs = ConjugateStep([name for name in (*PARAMETERS, "beta") if name in model.named_vars])
    step = METHODS[method].step
    return [gibbs] if step is None else [step(model["zeta"]), gibbs]


def sample(
    model: pm.Model, method: str, rng: np.random.Generator, *, draws: int, tune: int
) -> dict[str, np.ndarray]:
    """Return one chain of the intercept, the slope and the variance, and of any weights' ESS.

    The method ``"ais"`` is plain ``pm.sample``, with no step given.
    """
    with model, _quietly():
        results = pm.sample(
            draws,
            tune=tune,
            chains=1,
            step=_steps(model, method),
            var_names=list(PARAMETERS),
            random_seed=rng,
            progressbar=False,
            compute_convergence_checks=False,
        )
    groups = _compat.groups(results)
    chains = {name: groups["posterior"][name].to_numpy()[0] for name in PARAMETERS}
    for name, values in groups.get("sample_stats", {}).items():
        if str(name).endswith("_weight_ess"):
            chains["weight_ess"] = values.to_numpy()[0]
    return chains
