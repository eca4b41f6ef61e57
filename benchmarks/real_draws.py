"""Coverage and mixing of a planted effect on real draws, through plain ``pm.sample``.

    python -m benchmarks.real_draws FOLDER --fits 100

Each set of draws in the folder is scaled to a mean error variance of 0.5. A fit takes one row as
the true exposure and 100 others as the draws, and simulates an outcome with slope 4 and variance 2.
"""

import argparse
import time
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm

import pymc_twostage as ts
from benchmarks.problems import header, row

SLOPE, VARIANCE, ERROR_VARIANCE, DRAWS = 4.0, 2.0, 0.5, 100


def fit_once(rows, seed):
    """Return whether the slope's 95% interval covers, its ESS, the least ESS and divergences."""
    rng = np.random.default_rng(seed)
    rows = rng.permutation(rows)[: DRAWS + 1]
    y = rng.normal(SLOPE * rows[0], np.sqrt(VARIANCE))
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", rows[1:])
        mean = (
            pm.Normal("intercept", 0, np.sqrt(1000)) + pm.Normal("slope", 0, np.sqrt(1000)) * zeta
        )
        pm.Normal("y", mean, pm.math.sqrt(pm.InverseGamma("variance", 3, 6)), observed=y)
        names = ["slope", "intercept", "variance"]
        fit = pm.sample(
            500, tune=500, chains=1, random_seed=seed, var_names=names, progressbar=False,
            compute_convergence_checks=False,
        )  # fmt: skip
    low, high = np.quantile(fit.posterior["slope"], [0.025, 0.975])
    sizes = [float(az.ess(fit.posterior[name].to_numpy())) for name in names]
    return low < SLOPE < high, sizes[0], min(sizes), int(fit.sample_stats["diverging"].sum())


def sets_of_draws(folder, pattern):
    """Yield the name and the scaled draws of each file that holds enough of them."""
    for path in sorted(Path(folder).glob(pattern)):
        try:
            draws = ts.read_draws(path).to_numpy()
        except (ValueError, TypeError, OSError) as error:
            print(f"Skipped {path.name}: {error}")
            continue
        if len(draws) <= DRAWS:
            print(f"Skipped {path.name}: it has only {len(draws)} draws.")
            continue
        draws = draws.reshape(len(draws), -1)
        yield path.name, draws * np.sqrt(ERROR_VARIANCE / draws.var(axis=0).mean())


def summary(name, results):
    covered, slope, least, divergences = np.array(results).T
    sizes = (np.median(slope), slope.min(), np.median(least), least.min())
    cells = (f"{covered.mean():.0%}", *(f"{size:.0f}" for size in sizes))
    row(name, len(results), *cells, int((divergences > 0).sum()))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", help="files that read_draws can read with no arguments")
    parser.add_argument("--pattern", default="*draws*", help="which of its files to take")
    parser.add_argument("--fits", type=int, default=100, help="fits for each set")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--verbose", action="store_true", help="print each fit")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    sizes = ("slope's ESS, median", "least", "smallest ESS, median", "least")
    header("draws", "fits", "coverage", *sizes, "fits with a divergence")
    pooled = []
    for name, rows in sets_of_draws(options.folder, options.pattern):
        results = []
        for seed in range(options.first_seed, options.first_seed + options.fits):
            start = time.process_time()
            results.append(fit_once(rows, seed))
            if options.verbose:
                print(
                    name,
                    seed,
                    np.round(results[-1]),
                    f"{time.process_time() - start:.1f} s",
                    flush=True,
                )
        summary(name, results)
        pooled += results
    if not pooled:
        parser.error(f"no file of {options.folder} that matches {options.pattern} holds draws")
    summary("all", pooled)


if __name__ == "__main__":
    main()
