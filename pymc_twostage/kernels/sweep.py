"""Sweeps: Metropolis updates of a few sites at a time, which need no gradient."""

import math

import numpy as np
from numba import njit

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.likelihood import ScoreLikelihood, Values
from pymc_twostage.kernels.prior import LatentPrior

#: Passes in one sweep. Each moves one site of every group and costs one likelihood call.
_MOST_PASSES = 3
#: How often a site proposes on its prior's scale, which lets it cross between modes.
_BOLD = 0.35
#: With steps or a constraint the Gaussian approximation is rough, and sweeps do most of the work.
_ROUGH_PASSES, _SUBSET_PASSES = 12, 30


def sweep_for(prior: LatentPrior, likelihood: ScoreLikelihood) -> "SiteSweep | SubsetSweep | None":
    """Return the sweep that suits a likelihood, if any does."""
    if not likelihood.coupled:
        return SiteSweep(prior, likelihood)
    return None if likelihood.marginals.steps is None else SubsetSweep(prior, likelihood)


class SiteSweep:
    """Metropolis updates of single remainders, given the factors and the shared scale.

    A pass proposes for every group at once, and then accepts one site at a time.
    """

    def __init__(self, prior: LatentPrior, likelihood: ScoreLikelihood) -> None:
        self._prior, self._likelihood = prior, likelihood
        self._members = np.argsort(likelihood.group, kind="stable")
        self._counts = np.bincount(likelihood.group)
        self._firsts = np.cumsum(self._counts) - self._counts
        self._passes = min(int(self._counts.max()), _MOST_PASSES)
        if not likelihood.smooth:
            self._passes = _ROUGH_PASSES
        self._all = np.arange(prior.size)
        #: Each site's random-walk step, as a multiple of its prior's conditional sd.
        self._steps = np.ones(prior.size)

    def __call__(
        self,
        latent: np.ndarray,
        scores: np.ndarray,
        loglik: np.ndarray,
        log_scale: float,
        values: Values,
        rng: np.random.Generator,
        adapt: float,
    ) -> float:
        """Update ``latent``, ``scores`` and the groups' ``loglik`` in place; return acceptance."""
        prior, likelihood = self._prior, self._likelihood
        remainders, accepted = latent[prior.factors :], 0
        common = (self._steps, prior.precision, prior.linked, math.exp(log_scale))
        for _ in range(self._passes):
            sites = self._all
            if not likelihood.by_site:
                sites = self._members[self._firsts + rng.integers(self._counts)]
            uniforms, noise = rng.random((2, len(sites))), rng.standard_normal(len(sites))
            proposal = _propose(sites, remainders, scores, noise, uniforms, *common)
            proposed = likelihood(proposal, values)[0]
            accepted += _accept(
                sites, remainders, scores, proposal, loglik, proposed, uniforms, adapt,
                likelihood.group, prior.root, prior.root_by_column, *common,
            )  # fmt: skip
        return accepted / (self._passes * likelihood.groups)


class SubsetSweep:
    """Redraw random sites from the prior given the rest, and accept them all on the likelihood.

    This serves discrete sites whose terms are joined, as by lags. A random scan of Gibbs updates
    is reversible under the prior, so only the likelihood enters the ratio.
    """

    def __init__(self, prior: LatentPrior, likelihood: ScoreLikelihood) -> None:
        self._prior, self._likelihood = prior, likelihood
        #: The log of the number of sites in a proposal, which tuning sets.
        self._log_count = math.log(min(prior.size, 4))

    def __call__(
        self,
        latent: np.ndarray,
        scores: np.ndarray,
        loglik: np.ndarray,
        log_scale: float,
        values: Values,
        rng: np.random.Generator,
        adapt: float,
    ) -> float:
        """Update ``latent``, ``scores`` and the groups' ``loglik`` in place; return acceptance."""
        prior, accepted = self._prior, 0
        remainders = latent[prior.factors :]
        white = triangular.multiply(*prior.root, remainders)
        for _ in range(_SUBSET_PASSES):
            sites = rng.integers(prior.size, size=round(math.exp(self._log_count)))
            noise = math.exp(log_scale / 2) * rng.standard_normal(len(sites))
            change, moved = _redraw(sites, noise, white, prior.precision, *prior.root_by_column)
            proposed = self._likelihood(scores + change, values)[0]
            if take := loglik.sum() - rng.standard_exponential() < proposed.sum() < math.inf:
                remainders += change
                scores += change
                loglik[:], white = proposed, moved
                accepted += 1
            self._log_count += 0.2 * adapt * (take - 0.35)
            self._log_count = min(max(self._log_count, 0.0), math.log(2 * prior.size))
        return accepted / _SUBSET_PASSES


@njit(cache=True)
def _redraw(
    sites: np.ndarray,
    noise: np.ndarray,
    white: np.ndarray,
    precision: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    entries: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the change that Gibbs updates make to the remainders, and their new whitened form."""
    change, white = np.zeros(len(white)), white.copy()
    for k, i in enumerate(sites):
        lean = 0.0
        for a in range(starts[i], starts[i + 1]):
            lean += entries[a] * white[rows[a]]
        step = noise[k] / math.sqrt(precision[i]) - lean / precision[i]
        change[i] += step
        for a in range(starts[i], starts[i + 1]):
            white[rows[a]] += entries[a] * step
    return change, white


@njit(cache=True)
def _propose(
    sites: np.ndarray,
    remainders: np.ndarray,
    scores: np.ndarray,
    noise: np.ndarray,
    uniforms: np.ndarray,
    steps: np.ndarray,
    precision: np.ndarray,
    linked: bool,
    scale: float,
) -> np.ndarray:
    proposal = scores.copy()
    for k, i in enumerate(sites):
        jump = noise[k] * math.sqrt(scale / precision[i])
        if uniforms[0, k] >= _BOLD:
            proposal[i] += steps[i] * jump
        else:
            # With neighbours the conditional mean moves during the sweep, so it cannot be used.
            proposal[i] += 2 * jump if linked else jump - remainders[i]
    return proposal


@njit(cache=True)
def _accept(
    sites: np.ndarray,
    remainders: np.ndarray,
    scores: np.ndarray,
    proposal: np.ndarray,
    loglik: np.ndarray,
    proposed: np.ndarray,
    uniforms: np.ndarray,
    adapt: float,
    group: np.ndarray,
    root: tuple,
    root_by_column: tuple,
    steps: np.ndarray,
    precision: np.ndarray,
    linked: bool,
    scale: float,
) -> int:
    white = triangular.multiply(root[0], root[1], root[2], remainders)
    starts, rows, entries = root_by_column
    accepted = 0
    for k, i in enumerate(sites):
        g, change, bold = group[i], proposal[i] - scores[i], uniforms[0, k] < _BOLD
        log_ratio = proposed[g] - loglik[g] if math.isfinite(loglik[g]) else math.inf
        if linked or not bold:
            lean = 0.0
            for a in range(starts[i], starts[i + 1]):
                lean += entries[a] * white[rows[a]]
            log_ratio -= change * (lean + precision[i] * change / 2) / scale
        take = math.isfinite(proposed[g]) and (
            log_ratio >= 0 or uniforms[1, k] < math.exp(log_ratio)
        )
        if take:
            for a in range(starts[i], starts[i + 1]):
                white[rows[a]] += entries[a] * change
            remainders[i] += change
            scores[i], loglik[g] = proposal[i], proposed[g]
            accepted += 1
        if not bold:
            steps[i] *= 1 + adapt * (take - 0.44)
    return accepted
