"""How many chains settle at the wrong sign of a slope, when that sign has negligible mass."""

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from benchmarks.problems import header, row

UNITS, CHAINS = 250, 25


def mass_below_zero(y, mean, covariance):
    """By quadrature over the slope and the noise, with the intercept integrated out."""
    values, vectors = np.linalg.eigh(covariance)
    slopes, noise = np.linspace(-2, 2, 160)[:, None, None], np.linspace(0.6, 1.6, 40)[:, None]
    weights = 1 / (noise**2 + slopes**2 * values)
    residual, ones = y @ vectors - slopes * (mean @ vectors), vectors.sum(axis=0)
    cross, own = (weights * ones * residual).sum(-1), (weights * ones**2).sum(-1)
    logs = (np.log(weights) - weights * residual**2).sum(-1) + cross**2 / own - np.log(own)
    mass = np.exp((logs - logs.max()) / 2).sum(axis=1)
    return mass[slopes.ravel() < 0].sum() / mass.sum()


def main():
    header("data set", "mass below zero", "chains", "chains mostly below zero", "draws below zero")
    for seed in range(4):
        # The errors are strongly dependent, and large beside the spread of the means.
        rng = np.random.default_rng(seed)
        places, mean = rng.random((UNITS, 2)), rng.normal(0, 0.32, UNITS)
        covariance = np.exp(-cdist(places, places) / 0.35)
        rows = rng.multivariate_normal(mean, covariance, 1001, method="cholesky")
        y = rng.normal(rows[0])
        with pm.Model():
            zeta = ts.StageOneDraws("zeta", rows[1:])
            line = pm.Normal("intercept", 0, 10) + pm.Normal("slope", 0, 10) * zeta
            pm.Normal("y", line, pm.HalfNormal("sigma", 5), observed=y)
            fit = pm.sample(
                100, tune=200, chains=CHAINS, cores=1, random_seed=seed, progressbar=False,
                compute_convergence_checks=False,
            )  # fmt: skip
        below = fit.posterior["slope"].to_numpy() < 0
        mass = mass_below_zero(y, mean, covariance)
        row(seed, f"{mass:.0e}", CHAINS, (below.mean(axis=1) > 0.5).sum(), below.sum())


if __name__ == "__main__":
    main()
