"""Print the coverage of 95% prediction intervals for new units in the paper's Example 1."""

import argparse
import logging

import numpy as np
import pymc as pm

import pymc_twostage as ts
from pymc_twostage.study.designs import paper_example


def coverage_and_width(seed):
    rng = np.random.default_rng(seed)
    data, new = paper_example(rng), paper_example(rng, n=1000)
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", data.draws)
        mu = pm.Normal("intercept", 0, 10) + pm.Normal("slope", 0, 10) * zeta
        pm.Normal("y", mu, pm.HalfNormal("sigma", 5), observed=data.y)
        idata = pm.sample(1000, tune=500, chains=2, cores=1, random_seed=rng, progressbar=False)
        y = ts.predict(idata, {"zeta": new.draws}, random_seed=rng).predictions["y"]
    low, high = y.quantile([0.025, 0.975], ("chain", "draw")).to_numpy()
    return np.mean((low <= new.y) & (new.y <= high)), np.mean(high - low)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=5)
    logging.getLogger("pymc").setLevel(logging.WARNING)
    results = []
    for seed in range(parser.parse_args().datasets):
        results.append(coverage_and_width(seed))
        print("data set {}: coverage {:.1%}, width {:.2f}".format(seed, *results[-1]), flush=True)
    print("mean: coverage {:.1%}, width {:.2f}".format(*np.mean(results, axis=0)))


if __name__ == "__main__":
    main()
