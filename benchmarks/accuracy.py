"""How close few draws of a spatial field bring the posterior to the exact one.

python -m benchmarks.accuracy [--datasets 20]
"""

import argparse

import numpy as np
import pymc as pm

import pymc_twostage as ts
from benchmarks.problems import PROBLEMS, header, row
from pymc_twostage.study.exact import exact_posterior
from pymc_twostage.study.metrics import wasserstein

NAMES = ("slope", "variance")


def sampled(problem, rng, **options):
    with pm.Model():
        problem.outcome(ts.StageOneDraws("zeta", problem.draws, **options))
        idata = pm.sample(
            2000, tune=500, chains=1, var_names=NAMES, random_seed=rng, progressbar=False
        )
    return {name: idata.posterior[name].to_numpy() for name in NAMES}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--datasets", type=int, default=20)
    distances = {}
    for seed in range(parser.parse_args().datasets):
        rng = np.random.default_rng([2025, seed])
        problem = PROBLEMS["spatial, strong"](rng)
        y, means, variances = (
            problem.y,
            problem.draws.mean(axis=0),
            problem.draws.var(axis=0, ddof=1),
        )
        exact = exact_posterior(y, problem.mean, problem.cov)
        posteriors = {
            "pm.sample, with locations": sampled(problem, rng, locations=problem.locations),
            "pm.sample, without locations": sampled(problem, rng),
            "quadrature, the true covariance": vars(exact_posterior(y, means, problem.cov)),
            "quadrature, independent units": vars(exact_posterior(y, means, np.diag(variances))),
        }
        for name, found in posteriors.items():
            pairs = ((found[k], getattr(exact, k)) for k in NAMES)
            distances.setdefault(name, []).append([wasserstein(a, b) / b.sd for a, b in pairs])
    header("fit", "W2 / sd, slope", "W2 / sd, variance")
    for name, values in distances.items():
        errors = np.std(values, axis=0, ddof=1) / np.sqrt(len(values))
        row(name, *map("{:.2f} ± {:.2f}".format, np.mean(values, axis=0), errors))


if __name__ == "__main__":
    main()
