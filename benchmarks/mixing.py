"""R-hat and bulk ESS from plain ``pm.sample``, with 4 chains of 1,000 draws."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_twostage as ts
from benchmarks.problems import PROBLEMS, header, row


def main():
    header("problem", "largest R-hat", "ESS, intercept", "ESS, slope", "ESS, variance")
    for name in ("Example 1", "Example 2", "Example 2, slope 15", "spatial, strong", "Washington"):
        if name not in PROBLEMS:
            continue
        problem = PROBLEMS[name](np.random.default_rng(0))
        with pm.Model():
            parameters = problem.outcome(ts.StageOneDraws("zeta", problem.draws))
            fit = pm.sample(chains=4, cores=1, random_seed=0, progressbar=False)
        chains = [fit.posterior[rv.name].to_numpy() for rv in parameters]
        row(name, f"{max(map(az.rhat, chains)):.3f}", *(f"{az.ess(c):.0f}" for c in chains))


if __name__ == "__main__":
    main()
