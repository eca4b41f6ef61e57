"""The paper's samplers, which only ever take values from the draws (Algorithms 4 and 5)."""

import math
from collections.abc import Sequence

import numpy as np
from numba import njit

from pymc_twostage.kernels.likelihood import Terms, Values, term_groups
from pymc_twostage.kernels.proposals import JointProposals, is_window_end
from pymc_twostage.stage_one.fit import Fit

#: Likelihood terms evaluated in one call: few enough to stay in the processor's cache.
_BLOCK = 32_768


class DrawWeights:
    """The likelihood of each block of sites under each stored draw."""

    def __init__(self, fit: Fit, terms: Terms) -> None:
        split = terms.split()
        assert split.level != "coupled"
        self._terms, self._draws = terms, np.array(fit.draws.flat)
        self._term_block = term_groups(fit, split.level, split.owner, fit.block)
        self.blocks = int(fit.block.max(initial=-1)) + 1
        self._rows = max(1, _BLOCK // max(len(split.owner), self._draws.shape[1]))

    def __call__(self, values: Values) -> tuple[np.ndarray, float]:
        """Return weights of shape ``(S, blocks)``, and the log density with the draws summed out.

        A block that no draw can explain gets even weights, and makes the density minus infinity.
        """
        draws = self._draws
        weights = np.zeros((len(draws), self.blocks + 1))
        peaks = np.full(self.blocks + 1, -np.inf)
        for start in range(0, len(draws), self._rows):
            terms = self._terms.batch(draws[start : start + self._rows], values)
            _add_terms(terms, self._term_block, weights[start : start + self._rows], peaks)
        if (impossible := np.isinf(peaks)).any():
            weights[:, impossible] = 0.0
        weights -= np.where(impossible, 0.0, peaks)
        # The floor avoids slow subnormal arithmetic; a weight that small is never drawn.
        np.exp(np.maximum(weights, -600.0, out=weights), out=weights)
        total = np.log(weights.sum(axis=0)).sum() + peaks.sum() + self._terms(draws[0], values)[1]
        return weights[:, :-1], -math.inf if math.isnan(total) else float(total)


@njit(cache=True)
def _add_terms(terms: np.ndarray, block: np.ndarray, sums: np.ndarray, peaks: np.ndarray) -> None:
    for s in range(len(terms)):
        for k in range(terms.shape[1]):
            sums[s, block[k]] += terms[s, k]
        for b in range(len(peaks)):
            if not sums[s, b] < np.inf:
                sums[s, b] = -np.inf
            peaks[b] = max(peaks[b], sums[s, b])


@njit(cache=True)
def _pick_once(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Draw a row for each column, in proportion to its weights."""
    left = uniforms * weights.sum(axis=0)
    rows = np.zeros(len(left), np.int64)
    for s in range(len(weights) - 1):
        for b in range(len(left)):
            left[b] -= weights[s, b]
            rows[b] += left[b] >= 0
    return rows


@njit(cache=True)
def _pick_many(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Draw rows for each column; a guide table makes each draw take constant time."""
    count = len(weights)
    rows, guide = np.empty(uniforms.shape, np.int32), np.empty(count + 1, np.int32)
    for b in range(weights.shape[1]):
        edges = np.cumsum(weights[:, b])
        edges *= count / edges[-1]
        edges[-1] = count
        filled = 0
        for s in range(count):
            while filled <= min(edges[s], count):
                guide[filled] = s
                filled += 1
        for r in range(uniforms.shape[1]):
            target = uniforms[b, r] * count
            s = guide[int(target)]
            while s < count - 1 and edges[s] <= target:
                s += 1
            rows[b, r] = s
    return rows


class IndependentSampler:
    """One chain's IIS: collapsed parameter moves, then a fresh stored draw for each block.

    The arguments are those of :class:`~pymc_twostage.kernels.exact.ExactSampler`.
    """

    stats = ("weight_ess", "joint_accept")

    def __init__(
        self,
        fit: Fit,
        terms: Terms,
        values: Values,
        joint_moves: int | None = None,
        joint_vars: Sequence[str] | None = None,
    ) -> None:
        self._block = fit.block
        self._weights = DrawWeights(fit, terms)
        self.proposals = JointProposals(terms, values, joint_moves, joint_vars, 0)
        self._tuned = 0
        self._learning = False

    def step(
        self, values: Values, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        """Return the row that each site takes its draw from, new values, and the stats."""
        proposals, accepted = self.proposals, math.nan

        def visit(position: np.ndarray) -> tuple[tuple[np.ndarray, Values], float]:
            moved = proposals.unpack(position, values)
            weights, log_density = self._weights(moved)
            return (weights, moved), log_density

        if (tune and is_window_end(self._tuned)) or (self._learning and not tune):
            proposals.learn(lambda position: visit(position)[1])
        self._learning = tune
        position = proposals.pack(values)
        state, log_density = visit(position)
        if proposals.blocks:
            adapt = 2 / math.sqrt(self._tuned + 10) if tune else 0.0
            state, accepted = proposals.run(state, position, log_density, visit, rng, adapt)
        weights, moved = state
        if tune:
            self._tuned += 1
            proposals.observe(proposals.pack(moved))
        rows = _pick_once(weights, rng.random(weights.shape[1]))
        sizes = weights.sum(axis=0) ** 2 / np.einsum("sb,sb->b", weights, weights)
        return (
            rows[self._block],
            moved,
            (float(np.median(sizes)) if len(sizes) else math.nan, accepted),
        )


class ResampleSampler:
    """Algorithm 5: draw whole vectors by IIS, and keep one in proportion to the normal ratio.

    Parameters
    ----------
    fit : Fit
        The stage one, which must have a density.
    terms : Terms
        The stage-two likelihood.
    n_proposals : int
        The paper's ``R``.
    """

    stats = ("weight_ess",)

    def __init__(self, fit: Fit, terms: Terms, n_proposals: int = 500) -> None:
        assert fit.density is not None
        self._block, self._count = fit.block, n_proposals
        self._weights = DrawWeights(fit, terms)
        draws = fit.site_draws
        self._standard = ((draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)).T.copy()
        spread = np.sqrt(fit.density.dependence.variances(probes=6000))
        self._joint = _Correlation(fit, np.arange(len(fit.block)), spread)
        # IIS keeps a block's sites together, so the proposal already has their correlations.
        shared = np.flatnonzero(np.bincount(fit.block) > 1)
        self._within = [_Correlation(fit, np.flatnonzero(fit.block == b), spread) for b in shared]
        self._alone = np.flatnonzero(~np.isin(fit.block, shared))

    def step(
        self, values: Values, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        """Return the row that each site takes its draw from, the same values, and the stats."""
        weights = self._weights(values)[0]
        rows = _pick_many(weights, rng.random((weights.shape[1], self._count)))[self._block]
        standard = np.take_along_axis(self._standard, rows, axis=1)
        alone = standard[self._alone] if self._within else standard
        apart = np.einsum("ir,ir->r", alone, alone)
        apart += sum(part.distance(standard[part.sites]) for part in self._within)
        log_ratio = (apart - self._joint.distance(standard)) / 2
        ratio = np.exp(log_ratio - log_ratio.max())
        edges = np.cumsum(ratio)
        chosen = np.searchsorted(edges[:-1], rng.random() * edges[-1], side="right")
        return rows[:, chosen].astype(np.int64), values, (float(edges[-1] ** 2 / ratio.dot(ratio)),)


class _Correlation:
    """The fitted correlations of some sites, as a Mahalanobis distance."""

    def __init__(self, fit: Fit, sites: np.ndarray, spread: np.ndarray) -> None:
        assert fit.density is not None
        dependence = fit.density.dependence
        self.sites = sites
        spread = spread[sites]
        self._directions = np.empty((0, len(sites)))
        if len(sites) < len(dependence.order):
            covariance = dependence.covariance(sites)
            self._root = np.linalg.inv(np.linalg.cholesky(covariance)) * spread
            return
        root = (dependence.root * spread).tocsr()
        self._root = root.toarray() if root.nnz > len(sites) ** 2 / 4 else root
        directions, strengths = dependence.spectrum
        self._directions = (directions / np.sqrt(1 + strengths)).T

    def distance(self, standard: np.ndarray) -> np.ndarray:
        white = self._root @ standard
        return np.einsum("ir,ir->r", white, white) - ((self._directions @ white) ** 2).sum(axis=0)
