"""The paper's hybrid study: real outcomes and exposures, with a larger effect planted in them."""

import hashlib
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.steps.methods import density_used
from pymc_twostage.study.fitting import linear_model, sample
from pymc_twostage.study.journal import Journal
from pymc_twostage.study.metrics import interval_scores
from pymc_twostage.study.simulation import generator

#: The paper's five methods, each with its numbers of draws and of tuning iterations.
LENGTHS = {
    "ais": (1000, 300),
    "iis": (200, 100),
    "plug_in": (500, 100),
    "ukde": (300, 100),
    "partial": (500, 100),
}
#: For the mean outcome, where no average over data sets hides a short chain's noise.
LONG = {method: (4 * draws, 2 * tune) for method, (draws, tune) in LENGTHS.items()}


@dataclass(frozen=True)
class HybridJob:
    """Everything that one fit's result depends on."""

    effect: float
    replicate: int
    method: str
    draws: int
    tune: int
    #: A digest of the data and of the posterior draw that the outcome is built from.
    source: str


@dataclass
class HybridStudy:
    """Outcomes ``y + (effect - slope) * zeta``, one for each posterior draw of a real fit.

    Attributes
    ----------
    y, covariates
        The real outcome, on the scale of the model, and the n x k known covariates.
    stage_one
        The exposures' draws and density.
    slopes, exposures
        Posterior draws from the fit to ``y``: one slope and one row of exposures a replicate.
    """

    y: np.ndarray
    covariates: np.ndarray
    stage_one: PartialPosterior
    slopes: np.ndarray
    exposures: np.ndarray

    def run(
        self,
        journal: str | Path,
        *,
        effects: Sequence[float] = (0.05, 0.2),
        lengths: Mapping[str, tuple[int, int]] = LENGTHS,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Fit each outcome by each method, resuming from the journal file."""
        jobs = [
            HybridJob(effect, replicate, method, draws, tune, source)
            for replicate, source in enumerate(map(self._digest, range(len(self.slopes))))
            for effect in effects
            for method, (draws, tune) in lengths.items()
        ]
        record = Journal(journal)
        record.complete(self, jobs, executor=executor)
        return record.table(jobs)

    def outcome(self, replicate: int, effect: float) -> np.ndarray:
        """Return the outcome with the effect replaced, and the residuals kept."""
        return self.y + (effect - self.slopes[replicate]) * self.exposures[replicate]

    def averaged(self) -> "HybridStudy":
        """Return the supplement's study: one outcome for each effect, the mean of these."""
        y = self.y - self.slopes @ self.exposures / len(self.slopes)
        exposures = self.exposures.mean(axis=0, keepdims=True)
        return replace(self, y=y, slopes=np.zeros(1), exposures=exposures)

    def __call__(self, job: HybridJob) -> dict[str, float]:
        """Return one fit's metrics."""
        stage_one = self._kernel_densities if job.method == "ukde" else self.stage_one
        exposures = stage_one.plug_in() if job.method == "plug_in" else stage_one
        model = linear_model(self.outcome(job.replicate, job.effect), exposures, self.covariates)
        rng = generator(job.source, job.effect, job.method)
        chains = sample(model, job.method, rng, draws=job.draws, tune=job.tune)
        own = interval_scores(chains["slope"], job.effect)
        scores = {f"slope_{metric}": value for metric, value in own.items()}
        scores["variance_mean"] = float(chains["variance"].mean())
        for name in ("slope", "variance"):
            ends = np.quantile(chains[name], [0.025, 0.975]).tolist()
            scores[f"{name}_low"], scores[f"{name}_high"] = ends
        return scores

    @cached_property
    def _kernel_densities(self) -> PartialPosterior:
        return density_used(self.stage_one, "ukde")

    def _digest(self, replicate: int) -> str:
        digest = hashlib.blake2b(self.stage_one.describe().encode(), digest_size=8)
        for array in (self.outcome(replicate, 0.0), self.covariates, self.stage_one.draws.flat):
            digest.update(array.tobytes())
        return digest.hexdigest()
