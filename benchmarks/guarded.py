"""Coverage and mixing of the guarded model on real counties, through plain ``pm.sample``.

    python -m benchmarks.guarded [--repeats 100] [CASE ...]

An invented exposure is kriged from real monitor sites to real counties, and an effect is planted in
a real outcome. Each exposure's model is compiled once, and each of its chains is a separate fit to
another outcome. A figure that names no effect takes the three effects in turn.
"""

import argparse
import time
import warnings
from collections import defaultdict

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_twostage as ts
from benchmarks.bending import COVARIATES, Counties
from benchmarks.problems import WASHINGTON, header, row

EFFECTS = (0.0, 0.5, 2.0)
COLUMNS = ("median_household_income", "share_black", "share_no_high_school")
TUNE, DRAWS = 100, 300
#: In the Poisson case, effects are in this many units of the log rate: about the residuals' sd.
LOG_RATE = 0.1


def table():
    return pd.read_csv(WASHINGTON.parent / "south_central_counties.csv").dropna()


def model_for(stage_one, outcome, basis, guarded=True, person_years=None):
    with pm.Model() as model:
        zeta, y = ts.StageOneDraws("zeta", stage_one), pm.Data("outcome", outcome)
        design = pm.Data("basis", basis)
        mean = pm.Normal("slope", 0, 5) * zeta + design @ pm.Normal("known", 0, 100, shape=8)
        if guarded:
            mean += ts.Discrepancy("rest", zeta, sigma=1.0)
        if person_years is None:
            pm.Normal("y", mean, pm.math.sqrt(pm.InverseGamma("variance", 1, 0.5)), observed=y)
        else:
            pm.Poisson("y", person_years / 100 * pm.math.exp(LOG_RATE * mean), observed=y)
    return model


def slopes(stage_one, studies, seed, **options):
    """Return the slope's draws for each (outcome, covariates), a row each."""
    model = model_for(stage_one, *studies[0], **options)
    waiting = list(studies[1:])

    def next_study(trace, draw):
        if draw.draw_idx == TUNE + DRAWS - 1 and waiting:
            pm.set_data(dict(zip(("outcome", "basis"), waiting.pop(0), strict=True)), model=model)

    fit = pm.sample(
        DRAWS, tune=TUNE, chains=len(studies), cores=1, model=model, callback=next_study,
        var_names=["slope"], random_seed=seed, progressbar=False, compute_convergence_checks=False,
    )  # fmt: skip
    return fit.posterior["slope"].to_numpy()


def other_outcome(counties, column):
    """Another real column, less what the rest explain, with noise in its place as a covariate."""
    design = pd.get_dummies(counties["state"]).join(counties[COVARIATES]).astype(float)
    design[column] = np.random.default_rng(0).normal(size=len(design))
    basis = np.linalg.qr(design.to_numpy())[0]
    outcome = counties[column].to_numpy(float)
    outcome = outcome - basis @ (outcome @ basis)
    return outcome / outcome.std(), basis


def fits(case, region, counties, seed):
    """Yield the label, the planted effect and the slope's draws of one exposure's fits."""
    rng, turn = np.random.default_rng(seed), EFFECTS[seed % 3]
    truth, draws = region.exposure(rng)
    stage_one = ts.StageOne(draws, locations=None if case == "no-locations" else region.places)
    plans = [(f"mortality, effect {b}", b, region.residuals, region.basis) for b in EFFECTS]
    if case == "county":
        noise = rng.normal(size=len(truth))
        sound = [(f"sound, effect {b}", b, noise, region.basis) for b in EFFECTS]
        column = other_outcome(counties, COLUMNS[seed // 3 % 3])
        plans += [*sound, ("other columns", turn, *column)]
        plain = slopes(stage_one, [(y + b * truth, x) for _, b, y, x in sound], seed, guarded=False)
        yield from ((f"{p[0]}, unguarded", p[1], own) for p, own in zip(sound, plain, strict=True))
    elif case == "Poisson":
        # Thinning real deaths plants an effect and keeps their own noise.
        kept = np.exp(LOG_RATE * turn * (truth - truth.max()))
        study = (rng.binomial(counties["deaths"], kept), region.basis)
        years = counties["person_years"].to_numpy()
        yield "deaths", turn, slopes(stage_one, [study], seed, person_years=years)[0]
        return
    elif case != "no-locations":
        plans = [("mortality", turn, region.residuals, region.basis)]
    found = slopes(stage_one, [(y + b * truth, x) for _, b, y, x in plans], seed)
    yield from ((plan[0], plan[1], own) for plan, own in zip(plans, found, strict=True))


def coverage(case, repeats):
    region = Counties(float(case.removeprefix("range-")) if "range" in case else 300.0)
    counties, results = table(), defaultdict(list)
    for seed in range(repeats):
        for label, effect, draws in fits(case, region, counties, seed):
            low, high = np.quantile(draws, [0.025, 0.975])
            results[label].append((low < effect < high, high - low, az.ess(draws[None]) / DRAWS))
    for label, found in results.items():
        covered, width, ess = np.transpose(found)
        figures = (f"{100 * covered.mean():.0f}", f"{width.mean():.2f}", f"{np.median(ess):.2f}")
        row(case, label, len(found), *figures)


def mixing():
    """Default settings but for four chains on one core. Times include compiling."""
    region, counties = Counties(), table()
    truth, draws = region.exposure(np.random.default_rng(0))
    stage_one = ts.StageOne(draws, locations=region.places)
    header("outcome", "slope ESS of 4,000", "divergences", "guarded (s)", "plain (s)", "ratio")
    studies = [(f"mortality, effect {b}", region.residuals + b * truth, None) for b in EFFECTS]
    studies += [("Poisson deaths", counties["deaths"], counties["person_years"].to_numpy())]
    for label, outcome, years in studies:
        seconds = []
        for guarded in (False, True):
            model = model_for(stage_one, outcome, region.basis, guarded, years)
            start = time.process_time()
            fit = pm.sample(
                chains=4, cores=1, model=model, random_seed=0, progressbar=False,
                compute_convergence_checks=False,
            )  # fmt: skip
            seconds.append(time.process_time() - start)
        ess, diverged = az.ess(fit.posterior["slope"].to_numpy()), fit.sample_stats["diverging"]
        times = (f"{seconds[1]:.0f}", f"{seconds[0]:.0f}", f"{seconds[1] / seconds[0]:.1f}")
        row(label, f"{float(ess):.0f}", int(diverged.sum()), *times)


def main():
    every = ["county", "no-locations", "Poisson", "range-100", "range-1000", "mixing"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(every))
    parser.add_argument("--repeats", type=int, default=100)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    header("case", "outcome", "fits", "coverage, %", "mean width", "median ESS a draw")
    for case in arguments.cases or every:
        mixing() if case == "mixing" else coverage(case, arguments.repeats)


if __name__ == "__main__":
    main()
