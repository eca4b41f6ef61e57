"""Samplers that take one whole row of the draws. Only comparisons use them."""

import numpy as np

from pymc_twostage.kernels.importance import TERMS_PER_CALL
from pymc_twostage.kernels.likelihood import LikelihoodTerms, Values
from pymc_twostage.stage_one.partial_posterior import PartialPosterior


class RandomRow:
    """Algorithm 3, the partial posterior: pick a row by its weight, whatever the outcome says."""

    stats: tuple[str, ...] = ("row",)

    def __init__(self, partial: PartialPosterior, terms: LikelihoodTerms) -> None:
        self._pick, self._log_prior = partial.draws.pick, np.log(partial.draws.probabilities)
        self._draws, self._sites, self._terms = (
            partial.draws.flat,
            len(partial.first_element),
            terms,
        )

    def step(
        self, values: Values, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        """Return the row for each site, the same values, and the stats."""
        row = self._pick(rng)
        return np.full(self._sites, row), values, (float(row),)


class WeightedRow(RandomRow):
    """Pick a row in proportion to its likelihood: the paper's plain importance sampling."""

    stats = ("row", "weight_ess", "largest_weight")

    def weights(self, values: Values) -> np.ndarray:
        """Return each row's normalised weight."""
        rows = max(1, TERMS_PER_CALL // max(len(self._terms(self._draws[0], values)[0]), 1))
        blocks = (self._draws[start : start + rows] for start in range(0, len(self._draws), rows))
        loglik = np.concatenate([self._terms.batch(block, values).sum(axis=1) for block in blocks])
        loglik += self._log_prior
        loglik[~np.isfinite(loglik)] = -np.inf
        if np.isinf(loglik).all():
            raise ValueError(
                "Every row of the draws makes the outcome impossible at the current parameters. "
                "Check the model's support, or start it elsewhere with initvals."
            )
        weights = np.exp(loglik - loglik.max())
        return weights / weights.sum()

    def step(
        self, values: Values, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        """Return the row for each site, the same values, and the stats."""
        weights = self.weights(values)
        row = rng.choice(len(weights), p=weights)
        stats = (float(row), float(1 / weights.dot(weights)), float(weights.max()))
        return np.full(self._sites, row), values, stats
