"""Plummer's HPV example, where the cut and the joint posterior disagree.

    python examples/hpv.py hpv.csv

The file has a row for each population: nhpv of Npart women carry HPV, and there were ncases of
cervical cancer in Npop woman-years (Plummer 2015, "Cuts in Bayesian graphical models"). Stage one
estimates each prevalence, and stage two regresses the cancer rate on it. Stage one is simple here,
so the joint model can also be fitted directly, which checks the fit from the draws.
"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.figure import Figure

import pymc_twostage as ts


def stage_two(data, prevalence):
    intercept = pm.Normal("intercept", 0, 100, initval=-2.0)
    slope = pm.Normal("slope", 0, 100, initval=10.0)
    rate = pm.math.exp(intercept + slope * prevalence)
    pm.Poisson("cases", rate * data["Npop"].to_numpy() / 1000, observed=data["ncases"].to_numpy())


def fit_directly(data, rng, sample_kwargs):
    with pm.Model():
        prevalence = pm.Beta("prevalence", 1, 1, shape=len(data))
        pm.Binomial("hpv", data["Npart"].to_numpy(), prevalence, observed=data["nhpv"].to_numpy())
        stage_two(data, prevalence)
        return pm.sample(random_seed=rng, nuts_sampler="pymc", **sample_kwargs)


def fit_from_draws(data, n_draws, rng, sample_kwargs):
    positive, negative = data["nhpv"], data["Npart"] - data["nhpv"]
    draws = rng.beta(1 + positive, 1 + negative, size=(n_draws, len(data)))
    with pm.Model():
        stage_two(data, ts.StageOneDraws("prevalence", draws, lower=0, upper=1))
        methods = ["ais", "cut", "plug_in"]
        return ts.compare_methods(methods=methods, random_seed=rng, sample_kwargs=sample_kwargs)


def draw(fits, path):
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for name, fit in fits.items():
        intercept, slope = (fit.posterior[v].values.ravel() for v in ("intercept", "slope"))
        thin = max(1, len(slope) // 1000)
        axes.scatter(intercept[::thin], slope[::thin], s=5, alpha=0.4, linewidths=0, label=name)
    axes.set(xlabel="intercept", ylabel="slope of the log cancer rate on HPV prevalence")
    axes.legend(markerscale=3)
    figure.savefig(path, dpi=80)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data")
    parser.add_argument("--stage-one-draws", type=int, default=2000)
    parser.add_argument("--samples", type=int, default=1000, help="MCMC draws in each of 4 chains")
    parser.add_argument("--figure", default="hpv.png")
    parser.add_argument("--seed", type=int, default=2015)
    args = parser.parse_args(argv)

    data, rng = pd.read_csv(args.data), np.random.default_rng(args.seed)
    sample_kwargs = {"draws": args.samples, "tune": args.samples, "chains": 4}
    comparison = fit_from_draws(data, args.stage_one_draws, rng, sample_kwargs)
    fits = {"joint model, fitted directly": fit_directly(data, rng, sample_kwargs), **comparison}

    print(comparison.summary("slope").round(2), end="\n\n")
    slopes = pd.DataFrame(
        {name: fit.posterior["slope"].values.ravel() for name, fit in fits.items()}
    )
    table = slopes.describe(percentiles=[0.025, 0.975]).T[["mean", "std", "2.5%", "97.5%"]]
    print(table.round(2))
    draw(fits, args.figure)
    return table


if __name__ == "__main__":
    main()
