"""The paper's samplers, which only ever take values from the draws (Algorithms 4 and 5)."""

import math
from collections.abc import Sequence

import numpy as np
from numba import njit

from pymc_twostage.kernels.likelihood import LikelihoodTerms, Values, term_groups
from pymc_twostage.kernels.proposals import JointProposals, is_window_end
from pymc_twostage.stage_one.draws.weights import moments
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: Likelihood terms evaluated in one call: few enough to stay in the processor's cache.
TERMS_PER_CALL = 32_768
#: Avoids slow subnormal arithmetic; a weight this small is never drawn.
_LEAST_LOG_WEIGHT = -80.0


def collapsed(size: float, count: int) -> bool:
    """Say whether the weights of ``count`` whole vectors have too small an effective size."""
    return size < max(0.02 * count, 2)


class DrawWeights:
    """The likelihood of each block of sites under each stored draw."""

    def __init__(self, partial: PartialPosterior, terms: LikelihoodTerms) -> None:
        split = terms.split()
        assert split.level != "coupled"
        self._terms, self._draws = terms, np.array(partial.draws.flat)
        self._term_block = term_groups(partial, split.level, split.owner, partial.block)
        self.blocks = int(partial.block.max(initial=-1)) + 1
        self._rows = max(1, TERMS_PER_CALL // max(len(split.owner), self._draws.shape[1]))
        self._one_each = np.array_equal(self._term_block, np.arange(self.blocks))
        self._log_prior = np.log(partial.draws.probabilities * len(self._draws))
        self._sums = np.zeros((len(self._draws), self.blocks + 1))

    def __call__(self, values: Values) -> tuple[np.ndarray, float]:
        """Return weights of shape ``(S, blocks)``, and the log density with the draws summed out.

        A block that no draw can explain gets even weights, and makes the density minus infinity.
        """
        draws, sums = self._draws, self._sums
        peaks = np.full(self.blocks + 1, -np.inf)
        for start in range(0, len(draws), self._rows):
            rows = slice(start, start + self._rows)
            terms = self._terms.batch(draws[rows], values)
            log_prior = self._log_prior[rows]
            _add_terms(terms, log_prior, self._term_block, self._one_each, sums[rows], peaks)
        weights = _below_peaks(sums, peaks)
        np.exp(weights, out=weights)
        total = np.log(_totals(weights)[0]).sum() + peaks.sum() + self._terms(draws[0], values)[1]
        return weights, -math.inf if math.isnan(total) else float(total)


@njit(cache=True)
def _add_terms(
    terms: np.ndarray,
    log_prior: np.ndarray,
    block: np.ndarray,
    one_each: bool,
    sums: np.ndarray,
    peaks: np.ndarray,
) -> None:
    for s in range(len(terms)):
        row, source = sums[s], terms[s]
        if one_each:
            for k in range(len(source)):
                row[k] = source[k]
        else:
            row[:] = 0.0
            for k in range(len(source)):
                row[block[k]] += source[k]
        for b in range(len(peaks) - 1):  # The last column holds the terms of no block.
            row[b] += log_prior[s]
        for b in range(len(peaks)):
            row[b] = value = row[b] if row[b] < np.inf else -np.inf
            peaks[b] = value if value > peaks[b] else peaks[b]


@njit(cache=True)
def _below_peaks(sums: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return log weights in single precision, whose exponential is several times faster."""
    weights = np.empty((len(sums), len(peaks) - 1), np.float32)
    for s in range(len(sums)):
        row, source = weights[s], sums[s]
        for b in range(len(row)):
            gap = source[b] - peaks[b]
            row[b] = gap if gap > _LEAST_LOG_WEIGHT else _LEAST_LOG_WEIGHT
    return weights


@njit(cache=True, fastmath=True)
def _totals(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's sum, and its sum of squares."""
    sums, squares = np.zeros(weights.shape[1]), np.zeros(weights.shape[1])
    for row in weights:
        for b in range(len(row)):
            value = np.float64(row[b])
            sums[b] += value
            squares[b] += value * value
    return sums, squares


@njit(cache=True)
def _pick_once(weights: np.ndarray, left: np.ndarray) -> np.ndarray:
    """Return, for each column, the row at which its running sum passes ``left``."""
    rows = np.zeros(len(left), np.int64)
    for row in weights[:-1]:
        for b in range(len(left)):
            left[b] -= row[b]
            rows[b] += left[b] >= 0
    return rows


@njit(cache=True, error_model="numpy")
def _pick_many(
    weights: np.ndarray,
    uniforms: np.ndarray,
    block: np.ndarray,
    standard: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Draw rows for each block by Walker's alias method; put the sites' values in ``out``."""
    count, totals = len(weights), _totals(weights)[0]
    rows = np.empty(uniforms.shape, np.uint32)
    share, alias = np.empty(count), np.empty(count, np.uint32)
    queue = np.empty(count + 1, np.uint32)
    for b in range(len(uniforms)):
        small, large = 0, count - 1  # the small shares fill the queue's head, the large its tail
        for s in range(count):
            share[s] = weights[s, b] * (count / totals[b])
            alias[s] = queue[small] = queue[large] = s
            small += share[s] < 1
            large -= share[s] >= 1
        for head in range(count):
            if head >= small or small >= count:
                break
            alias[queue[head]] = donor = queue[small]
            share[donor] -= 1 - share[queue[head]]
            small += share[donor] < 1
        for r in range(uniforms.shape[1]):
            target = uniforms[b, r] * count
            own = np.uint32(target)
            other = alias[own]
            rows[b, r] = other + (own - other) * (target - own < share[own])
    for site, b in enumerate(block):
        for r in range(uniforms.shape[1]):
            out[site, r] = standard[site, rows[b, r]]
    return rows


class IISSampler:
    """Algorithm 4, IIS: collapsed parameter moves, then a fresh stored draw for each block.

    The arguments are those of :class:`~pymc_twostage.kernels.exact.ExactSampler`.
    """

    stats = ("weight_ess", "joint_accept")

    def __init__(
        self,
        partial: PartialPosterior,
        terms: LikelihoodTerms,
        values: Values,
        joint_moves: int | None = None,
        joint_vars: Sequence[str] | None = None,
    ) -> None:
        self._block = partial.block
        self._weights = DrawWeights(partial, terms)
        self.proposals = JointProposals(terms, values, joint_moves, joint_vars, 0, each=(1, 2))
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
        sums, squares = _totals(weights)
        rows = _pick_once(weights, sums * rng.random(len(sums)))
        size = float(np.median(sums**2 / squares)) if len(sums) else math.nan
        return rows[self._block], moved, (size, accepted)


class AISResampler:
    """Algorithm 5, AIS: draw whole vectors by IIS, and keep one by the normal ratio.

    Parameters
    ----------
    partial : PartialPosterior
        The stage one, which must have a density.
    terms : LikelihoodTerms
        The stage-two likelihood.
    n_proposals : int
        The paper's ``R``.
    """

    stats = ("weight_ess",)

    def __init__(
        self, partial: PartialPosterior, terms: LikelihoodTerms, n_proposals: int = 500
    ) -> None:
        # It picks stored draws, so slight ties are kept even though its weights ignore them.
        if not (partial.smooth or partial.nearly_continuous):
            raise ValueError(
                "method='resample' needs smooth, unconstrained draws, but "
                f"{partial.why_not_smooth}. Use method='exact'."
            )
        assert partial.density is not None
        self._block, self._weights = partial.block, DrawWeights(partial, terms)
        self._uniforms = np.empty((self._weights.blocks, n_proposals))
        self._proposals = np.empty((len(partial.block), n_proposals))
        mean, variance = moments(partial.site_draws, partial.draws.weights)
        self._standard = ((partial.site_draws - mean) / np.sqrt(variance)).T.copy()
        spread = np.sqrt(partial.density.dependence.variances(probes=6000))
        self._joint = _Correlation(partial, np.arange(len(partial.block)), spread)
        # IIS keeps a block's sites together, so the proposal already has their correlations.
        shared = np.flatnonzero(np.bincount(partial.block) > 1)
        self._within = [
            _Correlation(partial, np.flatnonzero(partial.block == b), spread) for b in shared
        ]
        self._alone = np.flatnonzero(~np.isin(partial.block, shared))

    def step(
        self, values: Values, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        """Return the row that each site takes its draw from, the same values, and the stats."""
        weights = self._weights(values)[0]
        standard, uniforms = self._proposals, rng.random(out=self._uniforms)
        rows = _pick_many(weights, uniforms, self._block, self._standard, standard)
        alone = standard[self._alone] if self._within else standard
        apart = np.einsum("ir,ir->r", alone, alone)
        apart += sum(part.distance(standard[part.sites]) for part in self._within)
        log_ratio = (apart - self._joint.distance(standard)) / 2
        ratio = np.exp(log_ratio - log_ratio.max())
        edges = np.cumsum(ratio)
        chosen = np.searchsorted(edges[:-1], rng.random() * edges[-1], side="right")
        return (
            rows[self._block, chosen].astype(np.int64),
            values,
            (float(edges[-1] ** 2 / ratio.dot(ratio)),),
        )


class _Correlation:
    """The fitted correlations of some sites, as a Mahalanobis distance."""

    def __init__(self, partial: PartialPosterior, sites: np.ndarray, spread: np.ndarray) -> None:
        assert partial.density is not None
        dependence = partial.density.dependence
        self.sites = sites
        spread = spread[sites]
        self._directions, self._diagonal = np.empty((0, len(sites))), None
        if len(sites) < len(dependence.order):
            covariance = dependence.covariance(sites)
            self._root = np.linalg.inv(np.linalg.cholesky(covariance)) * spread
            return
        root = (dependence.root * spread).tocsr()
        self._root = root.toarray() if root.nnz > len(sites) ** 2 / 4 else root
        if root.nnz == len(sites):
            self._diagonal = root.diagonal()
        directions, strengths = dependence.spectrum
        self._directions = (directions / np.sqrt(1 + strengths)).T

    def distance(self, standard: np.ndarray) -> np.ndarray:
        if self._diagonal is not None:
            along = (self._directions * self._diagonal) @ standard
            squares = np.einsum("i,ir,ir->r", self._diagonal**2, standard, standard)
            return squares - (along**2).sum(axis=0)
        white = self._root @ standard
        return np.einsum("ir,ir->r", white, white) - ((self._directions @ white) ** 2).sum(axis=0)
