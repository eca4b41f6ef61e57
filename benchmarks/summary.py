"""The time of an iteration for a summary with correlations, beside that for draws.

python -m benchmarks.summary
"""

import time

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from benchmarks.problems import Problem, header, row

SIZE, RANGE, ITERATIONS = 2000, 0.2, 300


def main():
    rng = np.random.default_rng(0)
    places, mean = rng.random((SIZE, 2)), rng.normal(size=SIZE)
    correlation = np.exp(-cdist(places, places) / RANGE)
    rows = mean + 0.7 * rng.normal(size=(101, SIZE)) @ np.linalg.cholesky(correlation).T
    problem = Problem(rows[1:], rng.normal(4 * rows[0], 2**0.5))
    summary = ts.StageOneDraws.from_summary
    ways = {
        "100 draws": lambda: ts.StageOneDraws("zeta", problem.draws, locations=places),
        "correlation": lambda: summary("zeta", mean, 0.7, correlation=correlation),
        "correlation_range": lambda: summary(
            "zeta", mean, 0.7, locations=places, correlation_range=RANGE
        ),
    }
    header("stage one", "CPU ms an iteration", "slope")
    for name, make in ways.items():
        clock = []
        with pm.Model():
            problem.outcome(make())
            idata = pm.sample(
                ITERATIONS,
                tune=ITERATIONS,
                chains=1,
                random_seed=0,
                progressbar=False,
                callback=lambda *_, clock=clock, **__: clock.append(time.process_time()),
            )
        slope, seconds = idata.posterior["slope"], (clock[-1] - clock[-ITERATIONS - 1]) / ITERATIONS
        row(name, f"{1000 * seconds:.1f}", f"{slope.mean():.3f} ± {slope.std():.3f}")


if __name__ == "__main__":
    main()
