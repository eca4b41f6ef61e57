"""Estimators of the dependence: principal factors, then a diagonal or sparse remainder."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_twostage.stage_one import neighbours, vecchia
from pymc_twostage.stage_one.dependence import VARIANCE_FLOOR, Dependence
from pymc_twostage.stage_one.pooling import pool_variances

MAX_FACTORS = 120
MAX_NEIGHBOURS = 30


@dataclass(frozen=True)
class Structure:
    """A recipe for the dependence."""

    factors: int = 0
    neighbours: int = 0
    by_location: bool = False

    def describe(self) -> str:
        """Name the recipe for the log."""
        parts = []
        if self.factors:
            parts.append(f"{self.factors} factor{'s' * (self.factors > 1)}")
        if self.neighbours:
            rule = "location" if self.by_location else "correlation"
            plural = "s" * (self.neighbours > 1)
            parts.append(f"Vecchia with {self.neighbours} neighbour{plural} by {rule}")
        return " plus ".join(parts) or "independent"


class Geography:
    """The sites' order and nearest neighbours by location, which no draw affects."""

    def __init__(self, locations: np.ndarray) -> None:
        self.order, self.nearest = neighbours.by_location(locations, MAX_NEIGHBOURS)
        self._locations = locations
        self._hints: dict[int, np.ndarray] = {}

    def hints(self, count: int) -> np.ndarray:
        """Return the kriging weights of the ``count`` nearest."""
        if count not in self._hints:
            self._hints[count] = vecchia.kriging_weights(self._locations, self.nearest[:, :count])
        return self._hints[count]


class Scores:
    """One set of training scores, with the work that different recipes can share.

    ``scale`` is the size of each site's unit of score. Folds pass the same ``priors``: a few
    pooled numbers are not worth learning again.
    """

    def __init__(
        self,
        scores: np.ndarray,
        scale: np.ndarray,
        geography: Geography | None,
        priors: dict[Structure, vecchia.WeightPrior],
    ) -> None:
        self.scores = scores
        self._scale, self._geography, self._priors = scale, geography, priors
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
        rows, size = self.scores.shape
        df = rows - 1 - structure.factors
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
        count = structure.neighbours
        if structure.by_location and (geography := self._geography):
            order, closest, hints = geography.order, geography.nearest, geography.hints(count)
        else:
            if structure.factors not in self._correlated:
                found = neighbours.by_correlation(remainder, MAX_NEIGHBOURS)
                self._correlated[structure.factors] = found
            (order, closest), hints = (
                self._correlated[structure.factors],
                np.empty((size, count, 0)),
            )
        regressions = vecchia.Regressions(
            remainder, df, closest[:, :count].copy(), hints, self._scale
        )
        if structure not in self._priors:
            self._priors[structure] = regressions.learn_prior()
        return Dependence(regressions.root(self._priors[structure]), loadings, order)


def _denoise(
    loadings: np.ndarray, variances: np.ndarray, rows: int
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
