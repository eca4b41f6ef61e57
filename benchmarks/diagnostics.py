"""Measure the warnings: how often sound and faulty fits get one, from PyMC or from `diagnose`.

    python -m benchmarks.diagnostics [--repeats 20] [--only NAME ...]

Each repeat of a case is a new data set. `--spread` holds the data set fixed and takes new draws,
to set the estimated error from few draws against the real one.
"""

import argparse
import logging
import time
import warnings
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from logging.handlers import BufferingHandler

import numpy as np
import pymc as pm

import pymc_twostage as ts
from pymc_twostage.study import exact
from pymc_twostage.study.designs import kriged_field, paper_example

#: Sound fits keep PyMC's usual length, on which its own warnings depend. The others are shorter.
USUAL, SHORT = {"chains": 4}, {"chains": 2, "draws": 500, "tune": 500}


def curved(design, linear, square):
    def simulate(rng):
        data = design(rng)
        mean = linear * data.zeta + square * data.zeta**2
        return replace(data, y=mean + 0.3 * rng.standard_normal(len(mean)))

    return simulate


example_2 = partial(paper_example, rho=0.3)
#: Each case's design, its step if it is not the default, and any check that should warn.
CASES = {
    "example-1": (paper_example, None, None),
    "example-2": (example_2, None, None),
    "field-100": (kriged_field, None, None),
    "example-2-iis": (example_2, ts.IISStep, "dependence"),
    "field-20": (partial(kriged_field, n_draws=20), None, "draws"),
    "curved": (curved(paper_example, 4, 1), None, "feedback"),
}


@contextmanager
def messages():
    """Collect Python's warnings, and what PyMC logs about convergence at any level."""
    logger, handler, found = logging.getLogger("pymc.stats"), BufferingHandler(10**6), []
    logging.disable(logging.NOTSET)
    logging.getLogger("pymc").setLevel(logging.ERROR)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    logger.propagate = False
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            warnings.simplefilter("always", RuntimeWarning)
            yield found
    finally:
        logger.removeHandler(handler)
    found += [record.getMessage() for record in handler.buffer]
    found += [str(w.message) for w in caught if w.category in (UserWarning, RuntimeWarning)]


def fit_and_diagnose(data, step, rng, length):
    """Return the report, what was said during sampling, and the posterior."""
    with pm.Model(), messages() as said:
        zeta = ts.StageOneDraws("zeta", data.draws, locations=data.locations)
        intercept, slope = (
            pm.Normal(name, 0, exact.COEFFICIENT_SD) for name in ("intercept", "slope")
        )
        variance = pm.InverseGamma("variance", exact.VARIANCE_SHAPE, exact.VARIANCE_SCALE)
        pm.Normal("y", intercept + slope * zeta, pm.math.sqrt(variance), observed=data.y)
        idata = pm.sample(
            step=step and step(zeta), cores=1, random_seed=rng, progressbar=False, **length
        )
        report = ts.diagnose(idata)
    return report, said, idata.posterior


def warning_rates(name, repeats):
    design, step, expected = CASES[name]
    warned, causes = 0, Counter()
    for repeat in range(repeats):
        rng = np.random.default_rng([1, repeat])
        report, said, _ = fit_and_diagnose(design(rng), step, rng, SHORT if expected else USUAL)
        warned += bool(report.warnings or said)
        causes.update(report.checks.query("status == 'WARNING'").index.str.removeprefix("zeta: "))
        causes.update({f"pm.sample: {text[:40]}" for text in said})
    kind = "sound" if expected is None else f"caught by '{expected}' in {causes[expected]}"
    return f"{kind}; any warning in {warned} of {repeats}; {dict(causes)}"


def error_against_spread(name, repeats):
    """Compare the estimated error with the real one, from the exact posterior."""
    design, step, _ = CASES[name]
    rng = np.random.default_rng(2)
    data = design(rng)
    truth = exact.exact_posterior(data.y, data.mean, data.cov)
    root = np.linalg.cholesky(data.cov)
    real, estimated = [], []
    for _ in range(repeats):
        draws = data.mean + rng.standard_normal(data.draws.shape) @ root.T
        report, _, posterior = fit_and_diagnose(replace(data, draws=draws), step, rng, SHORT)
        means = np.array([posterior[name].mean() for name in exact.PARAMETERS])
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
        f"\n    {name:9} real spread {spread[i]:.2f}, with bias {total[i]:.2f}; estimated "
        f"{np.median(estimated, axis=0)[i]:.2f}, within a factor of two in {close[i]} of {repeats}"
        for i, name in enumerate(("slope", "variance"))
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=20)
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--spread", action="store_true")
    arguments = parser.parse_args()
    measure = error_against_spread if arguments.spread else warning_rates
    for name in arguments.only or (["field-100", "field-20"] if arguments.spread else CASES):
        start = time.process_time()
        result = measure(name, arguments.repeats)
        print(f"{name} ({time.process_time() - start:.0f} s): {result}", flush=True)


if __name__ == "__main__":
    main()
