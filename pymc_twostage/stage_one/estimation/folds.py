"""The draws of the sites, and the blocks of them that are held out in turn."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_twostage.stage_one.dependence.estimators import Geography, Scores, Structure
from pymc_twostage.stage_one.dependence.gaussian import VARIANCE_FLOOR
from pymc_twostage.stage_one.dependence.vecchia import WeightPrior
from pymc_twostage.stage_one.draws.weights import effective_count
from pymc_twostage.stage_one.marginals.estimators import Shape, fit_marginals
from pymc_twostage.stage_one.marginals.maps import Marginals

FOLDS = 5


@dataclass(frozen=True, eq=False)
class SiteDraws:
    """What a density is fitted to."""

    #: Shape ``(S, sites)``, strictly inside the bounds.
    values: np.ndarray
    weights: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    geography: Geography
    #: Which of a unit's several exposures each site is.
    component: np.ndarray
    #: For each row, the position of the first row that it is a copy of.
    first: np.ndarray
    #: What to rank neighbours by, if the values are too noisy for that.
    guide: np.ndarray | None = None
    #: Whether the density may have a shared scale.
    scalable: bool = True

    @property
    def size(self) -> int:
        """The number of sites."""
        return self.values.shape[1]

    @cached_property
    def distinct(self) -> float:
        """How many equally weighted, distinct rows these are worth."""
        return distinct_count(self.first, self.weights)

    @cached_property
    def fold(self) -> np.ndarray:
        """Each row's fold. Copies of a row share one, or each would vouch for the other."""
        distinct, rank = np.unique(self.first, return_inverse=True)
        if self.weights is None:
            return rank * FOLDS // len(distinct)
        totals = np.bincount(rank, self.weights)
        return ((np.cumsum(totals) - totals / 2) * FOLDS / totals.sum()).astype(int)[rank]

    def weights_of(self, rows: np.ndarray) -> np.ndarray | None:
        """Return the weights of some rows."""
        return None if self.weights is None else self.weights[rows]

    def take(self, sites: np.ndarray, geography: Geography) -> "SiteDraws":
        """Return some of the sites."""
        return replace(
            self,
            values=self.values.take(sites, axis=1),
            lower=self.lower[sites],
            upper=self.upper[sites],
            geography=geography,
            component=self.component[sites],
            guide=None if self.guide is None else self.guide.take(sites, axis=1),
        )

    def scores(
        self, shape: Shape, unseen: np.ndarray | None, priors: dict[Structure, WeightPrior]
    ) -> tuple[Marginals, Scores]:
        """Fit marginals to all the rows, or all but the unseen, and return those rows' scores."""
        training, weights, guide = self.values, self.weights, self.guide
        if unseen is not None:
            guide = None if guide is None else guide[~unseen]
            training, weights = training[~unseen], self.weights_of(~unseen)
            # A site that varies only among the unseen rows has no spread to train on.
            flat = np.ptp(training, axis=0) == 0
            training[:, flat] = np.resize(self.values[:, flat][unseen], training[:, flat].shape)
        marginals = fit_marginals(training, weights, self.lower, self.upper, shape)
        scores = _blur(marginals.inverse(training), 1)
        return marginals, Scores(scores, weights, marginals.scale, self.geography, priors, guide)


def distinct_count(first: np.ndarray, weights: np.ndarray | None) -> float:
    """Return the effective number of rows, when each is a copy of the row that ``first`` names."""
    distinct, rank = np.unique(first, return_inverse=True)
    return effective_count(None if weights is None else np.bincount(rank, weights), len(distinct))


def _blur(scores: np.ndarray, seed: int) -> np.ndarray:
    """Add the least variance that a fit may have, so that singular draws agree with their fit."""
    reach, rng = math.sqrt(3 * VARIANCE_FLOOR), np.random.default_rng(seed)
    for rows in np.array_split(scores, -(-scores.size // 1_000_000)):
        rows += rng.uniform(-reach, reach, rows.shape)
    return scores


class Folds:
    """As many folds as ``work`` numbers allow, as scores under one recipe for the marginals."""

    def __init__(self, draws: SiteDraws, work: float) -> None:
        self._draws = draws
        present = np.unique(draws.fold)
        used = present[-int(np.clip(work / draws.values.size, 1, FOLDS)) :]
        #: The rows that each fold holds out.
        self.unseen = [draws.fold == k for k in used]
        # Copies of a row count once, with their weights pooled.
        original = draws.first == np.arange(len(draws.first))
        self._tested = [np.flatnonzero(unseen & original) for unseen in self.unseen]
        #: The weights of the held-out rows, fold after fold.
        self.weights = None
        if draws.weights is not None:
            self.weights = np.bincount(draws.first, draws.weights)[np.concatenate(self._tested)]
        self._shape: Shape | None = None
        #: Each fold's marginals, training scores and held-out scores.
        self.parts: list[tuple[Marginals, Scores, np.ndarray]] = []
        #: The log Jacobian of the marginals at each held-out row.
        self.log_slopes = np.empty(0)

    def release(self) -> None:
        """Free the memory of the scores."""
        self._shape, self.parts = None, []

    def prepare(self, shape: Shape) -> None:
        """Turn every fold into scores under marginals fitted to its training rows."""
        if shape == self._shape:
            return
        self._shape, self.parts, log_slopes = shape, [], []
        priors: dict[Structure, WeightPrior] = {}
        for unseen, tested in zip(self.unseen, self._tested, strict=True):
            marginals, training = self._draws.scores(shape, unseen, priors)
            test = marginals.inverse(self._draws.values[tested])
            log_slopes.append(np.log(marginals.forward(test)[1]).sum(axis=1))
            self.parts.append((marginals, training, _blur(test, 2)))
        self.log_slopes = np.concatenate(log_slopes)
