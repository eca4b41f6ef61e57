"""Effective draws a second, beside the paper's algorithm and beside NUTS on the same stage one."""

import time
import warnings

import numpy as np
import pymc as pm

import pymc_twostage as ts
from benchmarks.problems import PROBLEMS, header, row
from benchmarks.timing import PATIENCE, with_nutpie, with_pymc


def rival_models(problem, fit):
    """What a PyMC user would write, given the true stage one or else our fitted Gaussian."""
    mean, cov = problem.mean, problem.cov
    if cov is None:
        density, site = fit.density, fit.site
        scale = density.marginals.scale
        cov = density.dependence.covariance(np.arange(len(scale))) * np.outer(scale, scale)
        mean = density.marginals.loc
    else:
        site = slice(None)
    if cov.ndim == 2 and not np.triu(cov, 1).any():
        cov = np.diag(cov)
    for form in ("Normal",) if cov.ndim == 1 else ("non-centred", "centred"):
        with pm.Model() as model:
            if form == "Normal":
                zeta = pm.Normal("zeta", mean, np.sqrt(cov))
            elif form == "centred":
                zeta = pm.MvNormal("zeta", mean, chol=np.linalg.cholesky(cov))
            else:
                zeta = mean + pm.math.dot(
                    np.linalg.cholesky(cov), pm.Normal("white", shape=len(mean))
                )
            problem.outcome(zeta[site])
        yield form, model


def best_rival(problem, fit):
    """Both forms under nutpie, then the better form under PyMC's own NUTS."""
    models = dict(rival_models(problem, fit))
    rates = {form: with_nutpie(model).rate for form, model in models.items()}
    form = max(rates, key=rates.get)
    own = with_pymc(models[form], patience=PATIENCE).rate
    return max((rates[form], f"nutpie, {form}"), (own, f"NUTS, {form}"))


def measure(name):
    problem = PROBLEMS[name](np.random.default_rng(0))
    start = time.process_time()
    stage_one = ts.StageOne(problem.draws, locations=problem.locations)
    fitting = time.process_time() - start
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", stage_one)
        parameters = problem.outcome(zeta)
    default, conjugate, paper, plug_in = with_pymc(model), None, "", ""
    if problem.expected is None:
        conjugate = with_pymc(model, lambda: [ts.AISStep([zeta]), ts.ConjugateStep(parameters)])
    ours = max(default.rate, conjugate.rate if conjugate else 0)
    if name.startswith("Example"):
        slow = with_pymc(
            model,
            lambda: [ts.AISStep([zeta], method="resample"), ts.ConjugateStep(parameters)],
            3000,
            300,
        )
        # Its long chain steadies the ESS; charge it the same share of tuning as the others.
        rate = slow.ess / (slow.sampling * 6000 / 3300)
        paper = f"{rate:.1f} ({ours / rate:.0f}x)"
    if name.startswith("spatial"):
        with pm.Model() as plain:
            problem.outcome(problem.draws.mean(axis=0))
        plug_in = f"{default.sampling / with_pymc(plain).sampling:.1f}x"
    rate, rival = best_rival(problem, stage_one._fit)
    versus = f"{rate:.0f}, {rival} ({ours / rate:.1f}x)" if rate else "under 40"
    ours_cells = (f"{default.rate:.0f}", f"{conjugate.rate:.0f}" if conjugate else "")
    row(name, f"{fitting:.1f}", f"{default.compiling:.1f}", *ours_cells, paper, versus, plug_in)


def main():
    warnings.simplefilter("ignore")
    small = PROBLEMS["spatial, weak"](np.random.default_rng(0))
    ts.StageOne(np.exp(small.draws[:, :60]), locations=small.locations[:60])  # load the kernels
    header(
        "problem", "fit (s)", "compile (s)", "AIS + NUTS", "AIS + conjugate", "Algorithm 5",
        "best rival", "time over plug-in",
    )  # fmt: skip
    for name in PROBLEMS:
        if "slope 15" not in name:
            measure(name)


if __name__ == "__main__":
    main()
