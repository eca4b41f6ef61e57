"""Measure `diagnose`: how often it warns, and whether its error from few draws is right.

    python -m benchmarks.diagnostics [--repeats 20] [--only NAME ...]

Each repeat of a case is a new data set. `--spread` holds the data set fixed and takes new draws,
to set the estimated error against the real one. To save compiling a model for every fit, the
sampler's kernels are driven directly, for two short chains.
"""

import argparse
import logging
import time
from collections import Counter
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_twostage as ts
from benchmarks.problems import PROBLEMS
from pymc_twostage.diagnostics.run import examine
from pymc_twostage.diagnostics.subject import Subject
from pymc_twostage.graph.likelihood import Likelihood
from pymc_twostage.kernels.exact import ExactSampler
from pymc_twostage.kernels.importance import IndependentSampler
from pymc_twostage.steps.record import stat_name
from pymc_twostage.study import exact
from pymc_twostage.study.designs import kriged_field, paper_example

CHAINS, TUNE, DRAWS = 2, 150, 350
NAMES = ["intercept", "slope", "variance"]


def curved(design, linear, square):
    def simulate(rng):
        data = design(rng)
        mean = linear * data.zeta + square * data.zeta**2
        return replace(data, y=mean + 0.3 * rng.standard_normal(len(mean)))

    return simulate


example_2 = partial(paper_example, rho=0.3)
#: Each case's design, its method, and the check that should warn, if one should.
CASES = {
    "example-1": (paper_example, "ais", None),
    "example-2": (example_2, "ais", None),
    "example-1-iis": (paper_example, "iis", None),
    "field-100": (kriged_field, "ais", None),
    "example-2-iis": (example_2, "iis", "dependence"),
    "field-20": (partial(kriged_field, n_draws=20), "ais", "draws"),
    "curved": (curved(paper_example, 4, 1), "ais", "feedback"),
    "curved-field": (curved(kriged_field, 4, 1), "ais", "feedback"),
    "u-shaped": (curved(paper_example, 0, 1), "ais", "feedback"),
}
if "Washington" in PROBLEMS:
    CASES["washington"] = (PROBLEMS["Washington"], "ais", None)
SPREAD_CASES = ["example-1", "example-2", "example-1-iis", "field-100", "field-20"]


@cache
def regression(size):
    with pm.Model() as model:
        zeta = pm.Flat("zeta", shape=size)
        intercept = pm.Normal("intercept", 0, exact.COEFFICIENT_SD)
        slope = pm.Normal("slope", 0, exact.COEFFICIENT_SD)
        variance = pm.InverseGamma("variance", exact.VARIANCE_SHAPE, exact.VARIANCE_SCALE)
        y = pm.Data("y", np.zeros(size))
        pm.Normal("outcome", intercept + slope * zeta, variance**0.5, observed=y)
    return model, Likelihood(model, zeta)


def run_chain(fit, terms, y, method, rng):
    """Yield the parameters, the sites' values and the stats at each draw."""
    draws = fit.site_draws
    slope, intercept = np.polyfit(fit.draws.flat.mean(axis=0), y, 1)
    values = [np.array(x) for x in (intercept, slope, np.log(np.var(y) / 10))]
    sampler = (IndependentSampler if method == "iis" else ExactSampler)(fit, terms, values)
    scores = fit.density.marginals.inverse(draws[rng.integers(len(draws))])
    for iteration in range(-TUNE, DRAWS):
        if method == "iis":
            rows, values, stats = sampler.step(values, rng, iteration < 0)
            sites = draws[rows, np.arange(len(rows))]
        else:
            scores, values, stats = sampler.step(scores, values, rng, iteration < 0)
            sites = fit.density.marginals.forward(scores)[0]
        if iteration >= 0:
            yield values, sites, dict(zip(sampler.stats, stats, strict=True))


def fit_and_diagnose(data, method, rng):
    """Return the report, and the posterior means."""
    model, terms = regression(len(data.y))
    pm.set_data({"y": data.y}, model=model)
    fit = ts.StageOne(data.draws, locations=data.locations)._fit
    draws = [draw for _ in range(CHAINS) for draw in run_chain(fit, terms, data.y, method, rng)]
    values, sites, stats = zip(*draws, strict=True)
    natural, exposures = np.array(values), fit.expand(np.array(sites))
    natural[:, 2] = np.exp(natural[:, 2])

    def dataset(columns):
        dims = ("chain", "draw", "unit")
        shaped = {k: np.reshape(v, (CHAINS, DRAWS, *v.shape[1:])) for k, v in columns.items()}
        return xr.Dataset({k: (dims[: v.ndim], v) for k, v in shaped.items()})

    subject = Subject(
        "zeta",
        fit,
        method,
        len(draws),
        exposures.__getitem__,
        lambda picks: (terms, [values[i] for i in picks]),
    )
    posterior = dataset({**dict(zip(NAMES, natural.T, strict=True)), "zeta": exposures})
    stats = pd.DataFrame(stats).rename(columns=partial(stat_name, "zeta", method))
    stats = dataset({name: column.to_numpy() for name, column in stats.items()})
    report = examine([subject], posterior, stats, NAMES, dict.fromkeys(NAMES, True), NAMES)
    return report, natural.mean(axis=0)


def warning_rates(name, repeats):
    design, method, expected = CASES[name]
    warned, by_check, errors = 0, Counter(), []
    for repeat in range(repeats):
        rng = np.random.default_rng([1, repeat])
        report = fit_and_diagnose(design(rng), method, rng)[0]
        warned += bool(report.warnings)
        by_check.update(report.checks.query("status == 'WARNING'").index.str.removeprefix("zeta: "))
        errors.append(report.parameters["error"].max())
    kind = "sound" if expected is None else f"caught by '{expected}' in {by_check[expected]}"
    return (
        f"{kind}; any warning in {warned} of {repeats}; {dict(by_check)}; "
        f"median error {np.nanmedian(errors):.2f}"
    )


def error_against_spread(name, repeats):
    """Compare the estimated error with the real one, from the exact posterior."""
    design, method, _ = CASES[name]
    rng = np.random.default_rng(2)
    data = design(rng)
    truth = exact.exact_posterior(data.y, data.mean, data.cov)
    root = np.linalg.cholesky(data.cov)
    real, estimated = [], []
    for _ in range(repeats):
        draws = data.mean + rng.standard_normal(data.draws.shape) @ root.T
        report, means = fit_and_diagnose(replace(data, draws=draws), method, rng)
        table = report.parameters.iloc[1:]
        gap = (means[1:] - [truth.slope.mean, truth.variance.mean]) / [
            truth.slope.sd,
            truth.variance.sd,
        ]
        real.append([gap, 1 / table["ess_bulk"]])
        estimated.append(table["error"])
    gaps, noise = np.array(real).transpose(1, 0, 2)
    # The chains' own Monte Carlo error is no part of either.
    spread = np.sqrt(np.maximum(gaps.var(axis=0, ddof=1) - noise.mean(axis=0), 0))
    total = np.sqrt(np.maximum((gaps**2 - noise).mean(axis=0), 0))
    ratios = np.array(estimated) / total
    close = ((ratios > 0.5) & (ratios < 2)).sum(axis=0)
    return "".join(
        f"\n    {NAMES[1 + i]:9} real spread {spread[i]:.2f}, with bias {total[i]:.2f}; estimated "
        f"{np.median(estimated, axis=0)[i]:.2f}, within a factor of two in {close[i]} of {repeats}"
        for i in range(2)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--spread", action="store_true")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.WARNING)
    measure = error_against_spread if arguments.spread else warning_rates
    for name in arguments.only or (SPREAD_CASES if arguments.spread else CASES):
        start = time.process_time()
        result = measure(name, arguments.repeats)
        print(f"{name} ({time.process_time() - start:.0f} s): {result}", flush=True)


if __name__ == "__main__":
    main()
