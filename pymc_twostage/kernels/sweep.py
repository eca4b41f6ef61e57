"""The site sweep: propose for every group at once, then accept one site at a time."""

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


class SiteSweep:
    """Metropolis updates of single remainders, given the factors and the shared scale."""

    def __init__(self, prior: LatentPrior, likelihood: ScoreLikelihood) -> None:
        self._prior, self._likelihood = prior, likelihood
        self._members = np.argsort(likelihood.group, kind="stable")
        self._counts = np.bincount(likelihood.group)
        self._firsts = np.cumsum(self._counts) - self._counts
        self._passes = min(int(self._counts.max()), _MOST_PASSES)
        self._all = np.arange(prior.size)
        #: Each site's random-walk step, as a multiple of its prior's conditional sd.
        self._steps = np.ones(prior.size)

    def __call__(
        self,
        latent: np.ndarray,
        scores: np.ndarray,
        heights: np.ndarray,
        log_scale: float,
        values: Values,
        rng: np.random.Generator,
        adapt: float,
    ) -> float:
        """Update ``latent``, ``scores`` and the groups' ``heights`` in place; return acceptance."""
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
                sites, remainders, scores, proposal, heights, proposed, uniforms, adapt,
                likelihood.group, prior.root, prior.root_by_column, *common,
            )  # fmt: skip
        return accepted / (self._passes * likelihood.groups)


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
    heights: np.ndarray,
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
        log_ratio = proposed[g] - heights[g] if math.isfinite(heights[g]) else math.inf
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
            scores[i], heights[g] = proposal[i], proposed[g]
            accepted += 1
        if not bold:
            steps[i] *= 1 + adapt * (take - 0.44)
    return accepted
