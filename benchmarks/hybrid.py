"""The paper's hybrid study, which plants effects in the outcome of examples/mortality.py.

python -m benchmarks.hybrid [counties.csv pm25_draws.csv]
"""

import argparse
from pathlib import Path

import numpy as np

import pymc_twostage as ts
from examples import mortality
from pymc_twostage.study.cli import add_executor_options, open_executor, positive
from pymc_twostage.study.figures import draw_hybrid, draw_hybrid_mean
from pymc_twostage.study.hybrid import LONG, HybridStudy
from pymc_twostage.study.report import hybrid_report


def plant(counties, draws, args):
    """Return the study, with one random draw of the unguarded fit for each data set."""
    model = mortality.build_model(counties, draws, guarded=False)
    fit = ts.compare_methods(
        model,
        "ais",
        random_seed=args.seed,
        sample_kwargs={"draws": 500, "tune": 500, "cores": 1},
        checkpoint=args.output / "fits",
    )["ais"]
    slopes = fit.posterior["slope"].to_numpy().ravel()
    exposures = fit.posterior["pm25"].to_numpy().reshape(len(slopes), -1)
    picks = np.random.default_rng(args.seed).permutation(len(slopes))[: args.datasets]
    y = np.log(counties["mortality_rate"].to_numpy())
    covariates, stage_one = mortality.design(counties).to_numpy(), model["pm25"].owner.op.stage_one
    return HybridStudy(y, covariates, stage_one, slopes[picks], exposures[picks])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("counties", nargs="?")
    parser.add_argument("draws", nargs="?")
    parser.add_argument("--output", type=Path, default=Path("mortality"), help="a directory")
    parser.add_argument("--datasets", type=positive, default=100)
    parser.add_argument(
        "--mean", action="store_true", help="fit their mean, as the supplement does"
    )
    parser.add_argument("--seed", type=int, default=2010)
    add_executor_options(parser)
    args = parser.parse_args()

    study = plant(*mortality.load(args.counties, args.draws, args.seed), args)
    journal = args.output / "hybrid.jsonl"
    with open_executor(args.workers, args.scheduler) as executor:
        if args.mean:
            fits = study.averaged().run(journal, lengths=LONG, executor=executor)
            draw_hybrid_mean(fits, args.output / "hybrid_mean.png")
            print(fits.drop(columns=["replicate", "source"]).to_string())
        else:
            fits = study.run(journal, executor=executor)
            draw_hybrid(fits, args.output / "hybrid.png")
            print(hybrid_report(fits))


if __name__ == "__main__":
    main()
