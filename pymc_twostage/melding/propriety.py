"""Keep the ratio of the fitted stage-one density to stage one's prior bounded.

That ratio is stage one's likelihood, so a true posterior and its true prior give a bounded one,
and a bounded one makes a proper posterior with any new prior. A fitted density may be wider than
the prior by chance. The ratio then grows without limit, far from the draws. The repair holds the
prior at its value at an edge outside the draws. Among the draws the ratio is left alone, since its
errors there average out over the units, and narrowing the wide units alone would bias the fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats
from scipy.sparse.linalg import LinearOperator, eigsh

from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: Scores, in sds, at which one tail of the ratio is read. An edge lies on one of the first kind.
_NEAR, _FAR = np.arange(0, 6.01, 0.25), np.array([8.0, 12, 16, 32, 64, 256])
#: A prior that vanishes farther out than this many sds is beyond the reach of any chain.
_REACHABLE = 12
#: Up to an edge, the log ratio may exceed its greatest value among the draws by this much.
_RISE = 1.0
#: How much wider than the prior a pattern of units that are each as wide as it may be.
_WIDEST_SHARED = 1.1
#: Under a joint prior, the most variance that the density may add per unit that it takes away.
_MOST_NOISE = 0.1
_WRONG_PRIOR = (
    "A posterior is not wider than its prior in that way, so `old` is not the prior that stage one "
    "used, or is on another scale."
)


@dataclass(frozen=True)
class Box:
    """For each site, the values beyond which the prior is held: infinite where it is not."""

    low: np.ndarray
    high: np.ndarray

    @property
    def sites(self) -> np.ndarray:
        """The sites that needed the repair."""
        return np.flatnonzero(np.isfinite(self.low) | np.isfinite(self.high))


@dataclass(frozen=True)
class Slabs:
    """Patterns of the sites, along which the prior is held beyond ``edges`` sds from the mean."""

    #: A row for each pattern: the weights that measure it in sds, and the change for one sd.
    weights: np.ndarray
    changes: np.ndarray
    edges: np.ndarray

    @property
    def sites(self) -> np.ndarray:
        """The sites with most part in the patterns."""
        return _leading(np.abs(self.weights * self.changes).sum(axis=0))


def name_sites(partial: PartialPosterior, sites: np.ndarray) -> str:
    """Name the first few of some sites for a message."""
    named = ", ".join(partial.draws.name(int(partial.first_element[site])) for site in sites[:5])
    return named + (f" and {len(sites) - 5:,} more" if len(sites) > 5 else "")


def bound_by_site(
    partial: PartialPosterior, log_prior: Callable[[np.ndarray], np.ndarray], count: float
) -> Box:
    """Repair, or refuse, the ratio to a prior under which the sites are independent.

    ``log_prior`` takes the sites' values and returns a term for each. The density must have no
    shared scale, and rests on ``count`` independent draws.
    """
    assert partial.density is not None
    dependence, draws = partial.density.dependence, partial.site_draws
    spreads = np.sqrt(dependence.variances(4000))
    tails = [_Tail(partial, log_prior, side * spreads) for side in (-1, 1)]
    unbounded = [tail.unbounded() for tail in tails]
    improper = unbounded[0] | unbounded[1]
    # The density's variance over the prior's, if both are normal.
    widths = np.nan_to_num((tails[0].secant(2.0) + tails[1].secant(2.0)) / 2).clip(0)
    independent = dependence.root.nnz == len(spreads) and not dependence.loadings.size
    _refuse_wide_sites(partial, widths, improper, count, independent)
    if not independent:
        _refuse_wide_pattern(partial, widths.clip(max=1) / spreads**2, _WIDEST_SHARED)
        widest = _refuse_wide_pattern(partial, widths * ~improper / spreads**2, 1.0)
        # Dependent sites can leave together along tails that none could leave along alone.
        for flags, tail in zip(unbounded, tails, strict=True):
            flags |= tail.curvature() * widest > widths + 1e-9

    least, most = draws.min(axis=0), draws.max(axis=0)
    ceiling = np.maximum(*(tail.greatest_within(least, most) for tail in tails)) + _RISE
    low, high = (tail.edge(ceiling) for tail in tails)
    return Box(
        np.where(unbounded[0], np.minimum(low, least), -np.inf),
        np.where(unbounded[1], np.maximum(high, most), np.inf),
    )


class _Tail:
    """Each site's own log ratio, from its median outward: a row for each score."""

    scores = np.concatenate([_NEAR, _FAR])

    def __init__(
        self,
        partial: PartialPosterior,
        log_prior: Callable[[np.ndarray], np.ndarray],
        step: np.ndarray,
    ) -> None:
        assert partial.density is not None
        marginals = partial.density.marginals
        self.values, slopes = marginals.forward(self.scores[:, None] * step)
        with np.errstate(all="ignore"):
            #: Minus the prior's log density, as a density of the scores.
            self.cost = -np.array([log_prior(row) for row in self.values]) - np.log(slopes)
            self.log_ratio = self.cost - self.scores[:, None] ** 2 / 2
        # Far scores round to a bound, where the prior may vanish and no chain can go.
        gap = np.minimum(self.values - marginals.bounds.lower, marginals.bounds.upper - self.values)
        self._inside = (gap > 1e-9 * np.abs(self.values)) & (slopes > 1e-250)
        self._usable = np.logical_and.accumulate(self._inside & np.isfinite(self.cost))

    def _last(self, table: np.ndarray, back: int) -> np.ndarray:
        rows = np.maximum(self._usable.sum(axis=0) - 1 - back, 0)
        return np.broadcast_to(table, self.cost.shape)[rows, np.arange(len(rows))]

    def unbounded(self) -> np.ndarray:
        """Say where the ratio is still rising at the end, or the prior vanishes within reach."""
        vanishes = (self._inside & ~np.isfinite(self.cost))[self.scores <= _REACHABLE].any(axis=0)
        return vanishes | (self._last(self.log_ratio, 0) > self._last(self.log_ratio, 1) + 1e-6)

    def secant(self, score: float) -> np.ndarray:
        """Return the cost's rise to a score over a standard normal's; NaN if it has none."""
        row = int(np.searchsorted(self.scores, score))
        with np.errstate(invalid="ignore"):
            return (
                np.where(self._usable[row], 2 * (self.cost[row] - self.cost[0]), np.nan) / score**2
            )

    def curvature(self) -> np.ndarray:
        """Return the cost's second derivative at the end."""
        x, y = ([self._last(t, k) for k in range(3)] for t in (self.scores[:, None], self.cost))
        with np.errstate(all="ignore"):
            outer, inner = (y[0] - y[1]) / (x[0] - x[1]), (y[1] - y[2]) / (x[1] - x[2])
            return np.nan_to_num(2 * (outer - inner) / (x[0] - x[2]))

    def greatest_within(self, least: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Return the greatest log ratio between two values."""
        within = self._usable & (self.values >= least) & (self.values <= most)
        return np.where(within, self.log_ratio, -np.inf).max(axis=0)

    def edge(self, ceiling: np.ndarray) -> np.ndarray:
        """Return the farthest near value up to which the log ratio stays under a ceiling."""
        under = np.logical_and.accumulate(self._usable & (self.log_ratio <= ceiling))
        rows = np.maximum(under[: len(_NEAR)].sum(axis=0) - 1, 0)
        return self.values[rows, np.arange(len(rows))]


def _refuse_wide_sites(
    partial: PartialPosterior,
    widths: np.ndarray,
    improper: np.ndarray,
    count: float,
    independent: bool,
) -> None:
    """Refuse where one site, or the typical one, is wider than sampling noise can explain."""
    size = len(widths)
    alone = improper & (widths > stats.chi2.isf(1e-3 / size, count) / count)
    together = 1 + 4 * np.sqrt(2 / count / (size if independent else 1)) + 2 / count
    if alone.any() or np.median(widths * improper) > together:
        sites = np.flatnonzero(alone if alone.any() else improper)
        sites = sites[np.argsort(-widths[sites])]
        raise ValueError(
            f"Dividing by `old` would make the posterior improper: stage one is wider than `old` "
            f"for {name_sites(partial, sites)}, with up to {widths[sites[0]]:.2f} times its "
            f"variance, which is more than chance explains. {_WRONG_PRIOR} Correct it, or leave it "
            "out if stage one's prior was flat."
        )


def _refuse_wide_pattern(partial: PartialPosterior, precisions: np.ndarray, limit: float) -> float:
    """Return the most that any pattern's variance is of the prior's, if that is under a limit."""
    assert partial.density is not None
    width, pattern = _widest_pattern(partial.density.dependence, np.sqrt(precisions))
    if width >= limit:
        raise ValueError(
            "Dividing by `old` would make the posterior improper: it takes the units to be "
            f"independent, but in stage one {name_sites(partial, _leading(pattern**2))} move "
            f"together, with {width:.2f} times the variance that it allows. If stage one smoothed "
            "over units, or estimated their common mean, give its joint prior as a "
            "pm.MvNormal.dist."
        )
    return width


def _widest_pattern(dependence: Dependence, roots: np.ndarray) -> tuple[float, np.ndarray]:
    size = len(roots)
    if size < 20 or not roots.any():
        few = np.arange(min(size, 20))
        widths, patterns = linalg.eigh(
            dependence.covariance(few) * np.outer(roots[few], roots[few])
        )
    else:
        product = LinearOperator((size, size), lambda v: roots * dependence.multiply(roots * v))
        start = np.random.default_rng(0).standard_normal(size)
        widths, patterns = eigsh(product, 1, which="LA", v0=start, tol=1e-4)
    return float(widths[-1]), patterns[:, -1]


def _leading(shares: np.ndarray) -> np.ndarray:
    """Return the sites with at least a quarter of the largest share, the largest first."""
    return np.argsort(-shares)[: int((shares > shares.max() / 4).sum())]


def bound_jointly(partial: PartialPosterior, precision: np.ndarray, count: float) -> Slabs:
    """Repair, or refuse, the ratio of a normal density to a normal prior with some precision."""
    assert partial.density is not None
    scale, size = partial.density.marginals.scale, len(precision)
    root = scale[:, None] * np.linalg.cholesky(
        partial.density.dependence.covariance(np.arange(size))
    )
    # Along each of these patterns, the density and the prior are both independent of the others.
    widths, patterns = linalg.eigh(root.T @ precision @ root)
    wide = widths > 1 + 1e-6
    slabs = Slabs(
        linalg.solve_triangular(root.T, patterns[:, wide]).T,
        (root @ patterns[:, wide]).T,
        np.minimum(np.sqrt(9 + 2 * _RISE / (widths[wide] - 1)), _NEAR[-1]),
    )
    by_chance = (1 + np.sqrt(size / count) + 3 / np.sqrt(count)) ** 2
    added, removed = (widths[wide] - 1).sum(), (1 - widths[~wide]).sum()
    if widths[-1] > by_chance or added > _MOST_NOISE * removed:
        cause = _WRONG_PRIOR
        if widths[-1] <= by_chance:
            cause = (
                "If `old` is stage one's prior, its data said too little about most patterns for "
                "these draws to tell the posterior from the prior. Use many more draws, or give "
                "stage one's exact moments to StageOneDraws.from_summary."
            )
        raise ValueError(
            f"Dividing by `old` would make the posterior improper: stage one is wider than `old` "
            f"in {wide.sum():,} of {size:,} patterns, with up to {widths[-1]:.2f} times its "
            f"variance, chiefly in {name_sites(partial, slabs.sites)}. {cause}"
        )
    return slabs
