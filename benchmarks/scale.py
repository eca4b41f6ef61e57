"""Time, memory and mixing as the units and the outcome rows grow. Each run has a fresh process."""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm

import pymc_twostage as ts
from benchmarks.designs import panel
from benchmarks.problems import counties, grid, header, row
from benchmarks.timing import with_pymc


def peak_megabytes():
    """The process's peak resident memory, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def many_units(n):
    idle = peak_megabytes()
    problem = grid(np.random.default_rng(0), n)
    start = time.process_time()
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", problem.draws, locations=problem.locations)
        fitting = time.process_time() - start
        problem.outcome(zeta)
    timing = with_pymc(model, draws=200, tune=200, var_names=["intercept", "slope", "variance"])
    return (
        f"{n:,}", zeta.owner.op.stage_one.density.structure.describe(),
        f"{fitting:.0f}", f"{timing.sampling / 0.4:.1f}", f"{timing.ess / 200:.2f}",
        f"{peak_megabytes():.0f}", f"{peak_megabytes() - idle:.0f}",
    )  # fmt: skip


def many_rows(rows, step):
    rng = np.random.default_rng(0)
    problem, county = counties(rng), rng.integers(3000, size=rows)
    y = rng.normal(problem.draws[0, county], 5)
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", problem.draws, marginals="normal", dependence="independent")
        parameters = type(problem)(problem.draws, y).outcome(zeta[county])
    count = 50 if step is ts.AISStep else 5
    timing = with_pymc(
        model, lambda: [step([zeta]), ts.ConjugateStep(parameters)], count, 3 * count
    )
    return (
        f"{rows:,}",
        step.__name__,
        f"{250 * timing.sampling / count:.0f}",
        f"{peak_megabytes():.0f}",
    )


def long_panel(places, days):
    """Lags 0 to 6, with 100 tuning iterations and 100 draws."""
    design = panel(np.random.default_rng(0), places, days, lags=6)
    start = time.process_time()
    with pm.Model() as model:
        design.outcome(ts.StageOneDraws("zeta", design.draws))
    fitting = time.process_time() - start
    timing = with_pymc(model, draws=100, tune=100, var_names=["effect"])
    return (
        f"{places} x {days:,}", f"{fitting:.0f}", f"{timing.compiling:.0f}",
        f"{timing.sampling:.0f}", f"{timing.ess:.0f}", f"{peak_megabytes():.0f}",
    )  # fmt: skip


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    header(
        "units",
        "dependence",
        "fit (s)",
        "ms an iteration",
        "ESS a draw",
        "peak MB",
        "MB over imports",
    )
    for n in (500, 5000, 50_000):
        row(*in_fresh_process(many_units, n))
    header("places x days", "fit (s)", "compile (s)", "200 iterations (s)", "ESS", "peak MB")
    for days in (365, 3650):
        row(*in_fresh_process(long_panel, 100, days))
    header("rows", "step", "ms an iteration", "peak MB")
    for step in (ts.AISStep, ts.IISStep):
        for rows in (50_000, 500_000):
            row(*in_fresh_process(many_rows, rows, step))


if __name__ == "__main__":
    main()
