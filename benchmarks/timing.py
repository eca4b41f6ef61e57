"""Time one chain on one core. All times are processor seconds."""

import time
from contextlib import suppress
from dataclasses import dataclass

import arviz as az
import nutpie
import pymc as pm

PARAMETERS = ("intercept", "slope", "variance", "effect")
#: A rival that needs longer than this is stopped: it is then under 40 effective draws a second.
PATIENCE = 25.0


@dataclass(frozen=True)
class Timing:
    compiling: float
    sampling: float
    #: The smallest bulk ESS among the parameters, or zero if the run was stopped.
    ess: float

    @property
    def rate(self):
        return self.ess / self.sampling


def smallest_ess(posterior):
    return min(
        float(az.ess(posterior[name].to_numpy())) for name in PARAMETERS if name in posterior
    )


def with_pymc(
    model, steps=lambda: None, draws=1000, tune=1000, patience=float("inf"), seed=0, **options
):
    """Everything up to the end of the first iteration counts as compiling."""
    ticks = [time.process_time()]

    def tick(trace, draw):
        ticks.append(time.process_time())
        if ticks[-1] - ticks[1] > patience:
            raise TimeoutError

    try:
        with model:
            fit = pm.sample(
                draws, tune=tune, chains=1, step=steps(), nuts_sampler="pymc", callback=tick,
                random_seed=seed, progressbar=False, compute_convergence_checks=False, **options,
            )  # fmt: skip
    except TimeoutError:
        return Timing(ticks[1] - ticks[0], patience, 0.0)
    return Timing(ticks[1] - ticks[0], ticks[-1] - ticks[1], smallest_ess(fit.posterior))


def with_nutpie(model, draws=1000, patience=PATIENCE, seed=0):
    start = time.process_time()
    compiled = nutpie.compile_pymc_model(model)
    ready = time.process_time()
    run = nutpie.sample(
        compiled,
        draws=draws,
        tune=draws,
        chains=1,
        cores=1,
        seed=seed,
        progress_bar=False,
        blocking=False,
    )
    while (elapsed := time.process_time() - ready) < patience:
        with suppress(TimeoutError):
            posterior = run.wait(timeout=0.02).posterior
            return Timing(ready - start, elapsed, smallest_ess(posterior))
    run.cancel()
    return Timing(ready - start, patience, 0.0)
