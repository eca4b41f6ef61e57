"""Effective draws a second, beside the paper's algorithm and beside nutpie."""

import time
import warnings

import numpy as np
import pymc as pm

import pymc_twostage as ts
from benchmarks.problems import PROBLEMS, header, row
from benchmarks.timing import with_nutpie, with_pymc


def rival_model(problem, partial):
    """What a PyMC user would write, given the true stage one or else our fitted Gaussian."""
    mean, cov, site = problem.mean, problem.cov, slice(None)
    if cov is None:
        marginals, site = partial.density.marginals, partial.site
        mean, scale = marginals.loc, marginals.scale
        cov = partial.density.dependence.covariance(np.arange(len(scale))) * np.outer(scale, scale)
    if cov.ndim == 2 and not np.triu(cov, 1).any():
        cov = np.diag(cov)
    with pm.Model() as model:
        if cov.ndim == 1:
            zeta = pm.Normal("zeta", mean, np.sqrt(cov))
        else:
            zeta = mean + pm.math.dot(np.linalg.cholesky(cov), pm.Normal("white", shape=len(mean)))
        problem.outcome(zeta[site])
    return model


def measure(name):
    problem = PROBLEMS[name](np.random.default_rng(0))
    start = time.process_time()
    stage_one = ts.StageOne(problem.draws, locations=problem.locations)
    fitting = time.process_time() - start
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", stage_one)
        parameters = problem.outcome(zeta)
    default, conjugate, paper = with_pymc(model), "", ""
    if problem.expected is None:
        steps = with_pymc(model, lambda: [ts.AISStep([zeta]), ts.ConjugateStep(parameters)])
        conjugate = f"{steps.rate:.0f}"
    if name.startswith("Example"):
        slow = with_pymc(
            model,
            lambda: [ts.AISStep([zeta], method="resample"), ts.ConjugateStep(parameters)],
            3000,
            300,
        )
        # Its long chain steadies the ESS; charge it the same share of tuning as the others.
        paper = f"{slow.ess / (slow.sampling * 6000 / 3300):.1f}"
    rival = with_nutpie(rival_model(problem, stage_one._partial)).rate
    times = (f"{fitting:.1f}", f"{default.compiling:.1f}")
    row(
        name,
        *times,
        f"{default.rate:.0f}",
        conjugate,
        paper,
        f"{rival:.0f}" if rival else "stopped",
    )


def main():
    warnings.simplefilter("ignore")
    small = PROBLEMS["spatial, weak"](np.random.default_rng(0))
    ts.StageOne(np.exp(small.draws[:, :60]), locations=small.locations[:60])  # load the kernels
    header(
        "problem", "fit (s)", "compile (s)", "default", "AIS + conjugate", "Algorithm 5", "nutpie"
    )
    for name in PROBLEMS:
        if "slope 15" not in name:
            measure(name)


if __name__ == "__main__":
    main()
