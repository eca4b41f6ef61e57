"""How close the posterior comes to the exact one, and how often it covers the truth."""

import argparse

import numpy as np

import pymc_twostage as ts
from benchmarks.problems import PROBLEMS, header, row
from pymc_twostage.study.exact import exact_posterior
from pymc_twostage.study.metrics import wasserstein
from pymc_twostage.study.regression import Regression

NAMES = ("slope", "variance")


def problems(name, count):
    for seed in range(count):
        rng = np.random.default_rng([2025, seed])
        yield PROBLEMS[name](rng), rng


def examples(count=20):
    """W2 to the exact posterior, from 4 chains of 1,000 draws."""
    header("problem", "step", "W2, slope", "W2, variance")
    regression = Regression(200)
    for name, method in (("Example 1", "ais"), ("Example 2", "ais"), ("Example 1", "iis")):
        distances = []
        for problem, rng in problems(name, count):
            fit, exact = (
                ts.StageOne(problem.draws)._fit,
                exact_posterior(problem.y, problem.mean, problem.cov),
            )
            chains = [
                regression.sample(method, fit, problem.y, rng, draws=1000, tune=200)
                for _ in range(4)
            ]
            distances.append(
                [wasserstein([c[k] for c in chains], getattr(exact, k)) for k in NAMES]
            )
        row(name, method.upper(), *(f"{x:.3f}" for x in np.mean(distances, axis=0)))


def field(count=20):
    """W2 over the exact sd, with S = 100: by quadrature, or by MCMC if the fit is not Gaussian."""
    header("stage one", "W2 / sd, slope", "W2 / sd, variance")
    distances = {}
    for problem, rng in problems("spatial, strong", count):
        exact = exact_posterior(problem.y, problem.mean, problem.cov)
        posteriors = {
            "the true covariance": vars(
                exact_posterior(problem.y, problem.draws.mean(axis=0), problem.cov)
            )
        }
        for name, options in {
            "independent": {"dependence": "independent"},
            "default, with locations": {"locations": problem.locations},
            "default, without locations": {},
        }.items():
            fit = ts.StageOne(problem.draws, **options)._fit
            marginals, dependence = fit.density.marginals, fit.density.dependence
            if marginals.linear and np.isinf(dependence.nu):
                cov = dependence.covariance(fit.site) * np.outer(marginals.scale, marginals.scale)
                posteriors[name] = vars(exact_posterior(problem.y, marginals.loc, cov))
            else:
                posteriors[name] = Regression(452).sample(
                    "ais", fit, problem.y, rng, draws=4000, tune=300
                )
        for name, found in posteriors.items():
            pairs = ((found[k], getattr(exact, k)) for k in NAMES)
            distances.setdefault(name, []).append([wasserstein(a, b) / b.sd for a, b in pairs])
    for name, values in distances.items():
        row(name, *(f"{x:.3f}" for x in np.mean(values, axis=0)))


def washington(count=100):
    """Coverage of the slope's 95% interval, with a real row as the truth."""
    header("method", "fits", "intervals that cover", "mean width")
    regression, intervals = Regression(598), {"AIS": [], "plug-in": []}
    for done, (problem, rng) in enumerate(problems("Washington", count), 1):
        stages = {
            "AIS": ("ais", ts.StageOne(problem.draws)._fit),
            "plug-in": ("plug_in", problem.draws.mean(axis=0)),
        }
        for name, stage in stages.items():
            slope = regression.sample(*stage, problem.y, rng, draws=600, tune=150)["slope"]
            intervals[name].append(np.quantile(slope, [0.025, 0.975]))
            if done in (40, count):
                low, high = np.transpose(intervals[name])
                row(name, done, np.sum((low < 4) & (high > 4)), f"{np.mean(high - low):.2f}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (examples, field, washington)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()
