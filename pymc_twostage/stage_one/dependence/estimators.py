"""Estimators of the dependence: principal factors, then a diagonal or sparse remainder."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pymc_twostage.stage_one.dependence import neighbours, vecchia
from pymc_twostage.stage_one.dependence.gaussian import VARIANCE_FLOOR, Dependence
from pymc_twostage.stage_one.dependence.time_axis import TimeAxis
from pymc_twostage.stage_one.draws.weights import effective_count, moments
from pymc_twostage.stage_one.marginals.pooling import pool_variances

MAX_FACTORS = 120
MAX_NEIGHBOURS = 30
#: The ``dependence`` options under which held-out draws choose a structure.
SEARCHED = ("auto", "factor", "vecchia")

Rule = Literal["correlation", "location", "order"]


def _independent(scores: np.ndarray, weights: np.ndarray | None) -> tuple[Dependence, str]:
    return Dependence.diagonal(np.ones(scores.shape[1])), "independent"


def _sample(scores: np.ndarray, weights: np.ndarray | None) -> tuple[Dependence, str]:
    covariance = np.atleast_2d(np.cov(scores.T, aweights=weights))
    spread = np.sqrt(covariance.diagonal())
    return Dependence.full(covariance / np.outer(spread, spread)), "the sample correlations"


#: The other options. Each makes a dependence, and a name for the log, from scores and weights.
DIRECT = {"independent": _independent, "sample": _sample}


def given_dependence(
    given: str | np.ndarray, scores: np.ndarray, weights: np.ndarray | None
) -> tuple[Dependence, str]:
    """Return the dependence that a matrix or an option with no search means, and its name."""
    if isinstance(given, np.ndarray):
        return Dependence.full(given), "the given correlations"
    return DIRECT[given](scores, weights)


@dataclass(frozen=True)
class Structure:
    """A recipe for the dependence."""

    factors: int = 0
    neighbours: int = 0
    #: How the neighbours are found.
    rule: Rule = "correlation"

    def describe(self) -> str:
        """Name the recipe for the log."""
        parts = []
        if self.factors:
            parts.append(f"{self.factors} factor{'s' * (self.factors > 1)}")
        if self.neighbours:
            plural = "s" * (self.neighbours > 1)
            parts.append(f"Vecchia with {self.neighbours} neighbour{plural} by {self.rule}")
        return " plus ".join(parts) or "independent"


class Geography:
    """Where the sites lie in space and along a time axis, as far as either is known."""

    def __init__(self, locations: np.ndarray | None, time: TimeAxis | None) -> None:
        self.locations, self.time = locations, time
        self._hints: dict[int, np.ndarray] = {}
        #: The ways to find neighbours that are worth trying.
        self.rules: list[Rule] = ["correlation"]
        if locations is not None:
            self.rules.insert(0, "location")
        if time is not None:
            self.rules.insert(0, "order")

    @cached_property
    def by_location(self) -> tuple[np.ndarray, np.ndarray]:
        """An order of the sites, and each one's nearest earlier sites."""
        assert self.locations is not None
        return neighbours.by_location(self.locations, MAX_NEIGHBOURS)

    def hints(self, count: int) -> np.ndarray:
        """Return the kriging weights of the ``count`` nearest."""
        assert self.locations is not None
        if count not in self._hints:
            nearest = self.by_location[1][:, :count]
            self._hints[count] = vecchia.kriging_weights(self.locations, nearest)
        return self._hints[count]


class Scores:
    """One set of training scores, with the work that different recipes can share.

    ``scale`` is the size of each site's unit of score. Folds pass the same ``priors``: a few
    pooled numbers are not worth learning again. A ``guide`` ranks neighbours in the scores' place.
    """

    def __init__(
        self,
        scores: np.ndarray,
        weights: np.ndarray | None,
        scale: np.ndarray,
        geography: Geography,
        priors: dict[Structure, vecchia.WeightPrior],
        guide: np.ndarray | None = None,
    ) -> None:
        #: How many equally weighted rows these are worth.
        self.count = effective_count(weights, len(scores))
        self.variances = moments(scores, weights)[1]
        #: Scaled so that their cross-products are those of ``count`` equally weighted rows.
        self.scores = scores
        if weights is not None:
            self.scores = scores * np.sqrt(self.count * weights / weights.sum())[:, None]
        self._scale, self._geography, self._priors = scale, geography, priors
        self._guide = guide
        self._correlated: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @cached_property
    def _components(self) -> np.ndarray:
        """Leading left singular vectors of the standardised scores."""
        unit = self.scores / np.maximum(np.linalg.norm(self.scores, axis=0), 1e-150)
        rows, width = len(unit), MAX_FACTORS + 30
        if rows <= 2 * width:
            return np.linalg.eigh(unit @ unit.T)[1][:, ::-1]
        if unit.shape[1] <= 2 * width:
            spanning = unit @ np.linalg.eigh(unit.T @ unit)[1][:, ::-1]
            return spanning / np.maximum(np.linalg.norm(spanning, axis=0), 1e-6)
        basis = np.random.default_rng(0).standard_normal((rows, width))
        for _ in range(3):
            basis = np.linalg.qr(unit @ (unit.T @ basis))[0]
        projected = basis.T @ unit
        return basis @ np.linalg.eigh(projected @ projected.T)[1][:, ::-1]

    def fit(self, structure: Structure) -> Dependence:
        """Fit one recipe."""
        rows, size = self.count, self.scores.shape[1]
        df = max(rows - 1 - structure.factors, 1.0)
        loadings, remainder = np.empty((size, 0)), self.scores
        if structure.factors:
            components = self._components[:, : structure.factors]
            loadings = self.scores.T @ components
            remainder = self.scores - components @ loadings.T
            loadings = loadings / np.sqrt(rows - 1)
        if not structure.neighbours:
            variances = np.maximum((remainder**2).sum(axis=0) / df, VARIANCE_FLOOR)
            loadings, variances = _denoise(loadings, variances, rows)
            return Dependence.diagonal(pool_variances(variances, df), loadings)
        order, closest, hints = self._neighbours(structure, remainder)
        regressions = vecchia.Regressions(remainder, df, closest, hints, self._scale)
        if structure.rule == "order" and (time := self._geography.time):
            regressions.hint_by_series(time.series)
        if structure not in self._priors:
            self._priors[structure] = regressions.learn_prior()
        return Dependence(regressions.root(self._priors[structure]), loadings, order)

    def _neighbours(self, structure: Structure, remainder: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return an order of the sites, their neighbours, and any hints at the weights."""
        count, geography = structure.neighbours, self._geography
        hints = np.empty((remainder.shape[1], count, 0))
        if structure.rule == "order" and geography.time:
            return geography.time.order, geography.time.nearest(count), hints
        if structure.rule == "location":
            (order, closest), hints = geography.by_location, geography.hints(count)
        else:
            if structure.factors not in self._correlated:
                guide = remainder if self._guide is None else self._guide - self._guide.mean(axis=0)
                found = neighbours.by_correlation(guide, MAX_NEIGHBOURS)
                self._correlated[structure.factors] = found
            order, closest = self._correlated[structure.factors]
        return order, closest[:, :count].copy(), hints


def _denoise(
    loadings: np.ndarray, variances: np.ndarray, rows: float
) -> tuple[np.ndarray, np.ndarray]:
    """Hand back to each site the share of its own noise that the components absorbed."""
    if not loadings.size:
        return loadings, variances
    total = (loadings**2).sum(axis=1) + variances
    standard = loadings / np.sqrt(total)[:, None]
    strengths = np.maximum((standard**2).sum(axis=0), 1e-150)
    shares = standard**2 / strengths
    variances = variances / (1 - np.minimum(shares.sum(axis=1), 0.8))
    loadings = loadings * np.sqrt(np.maximum(1 - (variances / total) @ shares / strengths, 0.0))
    if len(loadings) >= 10:
        centre = loadings.mean(axis=0)
        noise = variances.mean() / (rows - 1)
        kept = np.maximum(1 - noise / np.maximum(loadings.var(axis=0), 1e-150), 0.0)
        loadings = centre + kept * (loadings - centre)
    return loadings, variances
