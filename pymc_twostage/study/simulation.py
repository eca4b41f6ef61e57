"""One job of the simulation study: simulate a data set, fit it by one method and score the fit."""

import time
import zlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import arviz as az
import numpy as np
from scipy import special

from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.steps.methods import DENSITY_PRIORS
from pymc_twostage.study.exact import exact_posterior
from pymc_twostage.study.fitting import fit_density, linear_model, sample
from pymc_twostage.study.metrics import (
    interval_scores,
    monte_carlo_error,
    prediction_scores,
    quantiles,
    wasserstein,
)
from pymc_twostage.study.oracle import oracle_gibbs
from pymc_twostage.study.settings import SETTINGS

N_UNITS, N_NEW_UNITS = 200, 1000
N_DRAWS, N_IMPORTANCE_DRAWS = 500, 1000


@dataclass(frozen=True)
class Job:
    """Everything that one fit's result depends on."""

    setting: str
    replicate: int
    method: str
    draws: int
    tune: int
    seed: int


def generator(*keys: Any) -> np.random.Generator:
    """Return a stream that depends on the keys alone, and so on no worker or order of work."""
    return np.random.default_rng([zlib.crc32(str(key).encode()) for key in keys])


class Replicate:
    """One simulated data set, and what the methods that fit it can share."""

    def __init__(self, setting: str, number: int, seed: int) -> None:
        self.key, rng = (setting, number, seed), generator(setting, number, seed)
        self.data = SETTINGS[setting].simulate(rng, n=N_UNITS, n_draws=N_IMPORTANCE_DRAWS)
        self.new = SETTINGS[setting].simulate(rng, n=N_NEW_UNITS, n_draws=N_DRAWS)
        self.exact = exact_posterior(self.data.y, self.data.mean, self.data.cov)
        self.draws = self.data.draws[:N_DRAWS]

    @cached_property
    def _default_partial(self) -> PartialPosterior:
        return fit_density(self.draws)

    def stage_one(self, method: str) -> tuple[str, Any]:
        """Return the step that a method uses, and what that step is told about stage one."""
        if method in ("plug_in", "plug_in_z"):
            return "plug_in", self.draws.mean(axis=0) if method == "plug_in" else self.data.z
        if method in ("ais", "ais_resample"):
            return method, self._default_partial
        if method in DENSITY_PRIORS:
            return method, fit_density(self.draws, *DENSITY_PRIORS[method])
        if method.startswith("ais_resample"):
            dependence = self.data.cov if method == "ais_resample_true" else "sample"
            return "ais_resample", fit_density(self.draws, "normal", dependence)
        # The remaining steps use the draws and no density, so fit the cheapest one.
        draws = self.data.draws if method == "importance" else self.draws
        return method, fit_density(draws, "normal", "independent")

    def new_exposures(self, method: str) -> np.ndarray:
        """Return the rows of exposures that a method predicts from."""
        if method == "plug_in":
            return self.new.draws.mean(axis=0, keepdims=True)
        return np.array([self.new.z]) if method == "plug_in_z" else self.new.draws


class Simulation:
    """Runs jobs. A worker keeps one of these, and with it the last data set."""

    def __init__(self) -> None:
        self._replicate: Replicate | None = None

    def __call__(self, job: Job) -> dict[str, Any]:
        """Return the job's metrics, and the quantiles from which pooled distances come."""
        key = (job.setting, job.replicate, job.seed)
        if self._replicate is None or self._replicate.key != key:
            self._replicate = Replicate(*key)
        replicate, rng = self._replicate, generator(*key, job.method)
        data, started = replicate.data, time.process_time()
        chains = self.sample(replicate, job.method, rng, draws=job.draws, tune=job.tune)
        scores: dict[str, Any] = {"seconds": time.process_time() - started}

        for name in ("slope", "variance"):
            own = interval_scores(chains[name], getattr(data, name))
            own["w2"] = wasserstein(chains[name], getattr(replicate.exact, name))
            own["noise"] = monte_carlo_error(chains[name])
            own["ess"] = float(az.ess(chains[name][None]))
            scores |= {f"{name}_{metric}": value for metric, value in own.items()}
            pair = (chains[name], getattr(replicate.exact, name))
            scores[f"{name}_quantiles"] = [quantiles(one).round(5).tolist() for one in pair]
        line = chains["intercept"].mean() + chains["slope"].mean() * data.zeta
        scores["rmse"] = float(np.sqrt(np.mean((data.y - line) ** 2)))
        own = prediction_scores(chains, replicate.new_exposures(job.method), replicate.new.y, rng)
        scores |= {f"prediction_{metric}": value for metric, value in own.items()}
        if "weight_ess" in chains:
            scores["weight_ess"] = float(np.median(chains["weight_ess"]))
        return scores

    def sample(
        self, replicate: Replicate, method: str, rng: np.random.Generator, *, draws: int, tune: int
    ) -> dict[str, np.ndarray]:
        """Return one method's chains for a data set."""
        data = replicate.data
        if method == "oracle":
            return oracle_gibbs(data.y, data.mean, data.cov, rng, draws=draws, tune=tune)
        step, stage_one = replicate.stage_one(method)
        return sample(linear_model(data.y, stage_one), step, rng, draws=draws, tune=tune)


def importance_weights(seed: int) -> np.ndarray:
    """Return the weights of one step of importance sampling on Example 2, as in the supplement."""
    replicate = Replicate("example2", 0, seed)
    data, (step, partial) = replicate.data, replicate.stage_one("importance")
    chains = sample(linear_model(data.y, partial), step, generator(seed), draws=1, tune=50)
    residuals = data.y - chains["intercept"] - chains["slope"] * data.draws
    return special.softmax(-(residuals**2).sum(axis=1) / (2 * chains["variance"]))
