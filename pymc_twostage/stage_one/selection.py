"""Choose the marginals and the dependence by the likelihood of held-out draws."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from pymc_twostage.stage_one.calibration import Calibration, HeldOut, match_spread
from pymc_twostage.stage_one.contrast import effect_weights, held_out_ratio, widen
from pymc_twostage.stage_one.density import Density
from pymc_twostage.stage_one.dependence import VARIANCE_FLOOR, Dependence
from pymc_twostage.stage_one.marginals import Marginals
from pymc_twostage.stage_one.shapes import Shape, fit_marginals
from pymc_twostage.stage_one.sites import first_copies
from pymc_twostage.stage_one.structures import (
    MAX_FACTORS,
    MAX_NEIGHBOURS,
    Geography,
    Scores,
    Structure,
)
from pymc_twostage.stage_one.vecchia import WeightPrior

#: With fewer distinct draws nothing can be held out, and the plainest recipes are used.
FEWEST_TO_SELECT = 10
_FOLDS = 5
#: Folds are scored until they have used about this many numbers.
_WORK = 3_000_000
_FACTORS = (1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 85, MAX_FACTORS)
_NEIGHBOURS = (1, 4, 10, 18, MAX_NEIGHBOURS)
_FLEXIBLE = (
    Shape("shared", 0.3),
    Shape("shared", 0.08),
    Shape("own", 0.8, weight=0.5),
    Shape("own", 0.8),
    Shape("own", 0.35),
)
_KERNELS = (Shape("kde", 1.0), Shape("kde", 0.5), Shape("kde", 0.25))


@dataclass(frozen=True)
class Trial:
    """A pair of recipes, and the log density that they gave each held-out row."""

    shape: Shape
    structure: Structure
    calibration: Calibration
    rows: np.ndarray

    def fit(self, training: Scores) -> Dependence:
        """Return the calibrated dependence of some scores."""
        calibrated = self.calibration.apply(training.fit(self.structure))
        return match_spread(calibrated, training.scores)


def _beats(rows: np.ndarray, plainer: np.ndarray, sites: int) -> bool:
    """Say whether a gain is both clear of the noise and large enough to matter."""
    gain = rows - plainer
    if not np.isfinite(gain).all():
        return bool(np.isfinite(rows).all())
    # One wild row that the plainer recipe cannot explain is evidence, not noise.
    capped = np.minimum(gain, np.quantile(gain, 0.9) + 3 * np.ptp(np.quantile(gain, [0.1, 0.9])))
    return bool(gain.mean() > max(1.5 * capped.std() / math.sqrt(len(gain)), 0.001 * sites))


def _blurred(scores: np.ndarray, seed: int) -> np.ndarray:
    """Add the least variance that a fit may have, so that singular draws agree with their fit."""
    reach = math.sqrt(3 * VARIANCE_FLOOR)
    return scores + np.random.default_rng(seed).uniform(-reach, reach, scores.shape)


class Search:
    """A greedy search, from plain recipes to rich ones, on contiguous blocks of held-out rows.

    Parameters
    ----------
    draws : ndarray
        Shape ``(S, sites)``, strictly inside the bounds.
    lower, upper : ndarray
        Each site's bounds.
    locations : ndarray or None
        Each site's coordinates.
    component : ndarray
        Which of a unit's several exposures each site is.
    report : callable
        Told the name of each recipe as it is tried.
    """

    def __init__(
        self,
        draws: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        locations: np.ndarray | None,
        component: np.ndarray,
        report: Callable[[str], None],
    ) -> None:
        self.draws, self.lower, self.upper, self.report = draws, lower, upper, report
        self.size = draws.shape[1]
        self._components = [component == k for k in np.unique(component)]
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
        self.geography = None if locations is None else Geography(locations)
        # Copies of a row share a fold, or each would vouch for the other, and count once in it.
        distinct, rank = np.unique(first := first_copies(draws), return_inverse=True)
        self._original = first == np.arange(len(draws))
        self.distinct = len(distinct)
        fold = rank * _FOLDS // self.distinct
        used = min(max(_WORK // draws.size, 1), _FOLDS)
        self.unseen = [fold == k for k in range(_FOLDS - used, _FOLDS)]
        self._shape: Shape | None = None
        self._folds: list[tuple[Marginals, Scores, np.ndarray]] = []
        self._log_slopes = np.empty(0)

    def run(self, marginals: str, dependence: str | np.ndarray) -> Density:
        """Search within what the user's options allow, and fit the winner to all the draws."""
        kind = dependence if isinstance(dependence, str) else "matrix"
        free = kind in ("auto", "factor", "vecchia")
        plain = Shape(pooled=marginals == "auto" and kind != "sample")
        if self.distinct < FEWEST_TO_SELECT:
            shape = _KERNELS[0] if marginals == "kde" else plain
            return self._finish(shape, "independent" if free else dependence)
        shapes = self._rank_shapes(marginals, plain)
        if not free:
            return self._finish(shapes[0], dependence)

        scaled = self.size > 1 and (kind == "auto" or marginals != "normal")
        best = self._best_structure(shapes[0], kind, scaled)
        others = shapes[1:]
        if math.isfinite(nu := best.calibration.nu):
            if marginals == "auto" and plain not in shapes:
                others.append(plain)
            others += [replace(shape, nu=nu) for shape in shapes if shape.kind != "normal"]
        trials = (self._score(shape, best.structure, scaled) for shape in others)
        best = self._climb(trials, best, patience=len(others))
        if best.shape != shapes[0]:
            best = self._best_structure(best.shape, kind, scaled)
        return self._finish(best.shape, best)

    def repeat(self, chosen: Density, dependence: str | np.ndarray) -> Density:
        """Fit the recipes of an earlier choice, as far as these draws support them."""
        assert chosen.shape is not None
        if chosen.structure is None:
            return self._finish(chosen.shape, dependence)
        factors, count = self._most_supported()
        structure = replace(
            chosen.structure,
            factors=min(chosen.structure.factors, factors),
            neighbours=min(chosen.structure.neighbours, count),
        )
        scaled = math.isfinite(chosen.dependence.nu)
        return self._finish(chosen.shape, self._score(chosen.shape, structure, scaled))

    def _most_supported(self) -> tuple[int, int]:
        """Return the most factors and the most neighbours that a training fold can bear."""
        rows = self.distinct * (_FOLDS - 1) // _FOLDS
        return min(int(0.8 * (rows - 2)), self.size - 1), min(rows // 3, self.size - 1)

    def _rank_shapes(self, marginals: str, plain: Shape) -> list[Shape]:
        """Return the shapes that each beat all plainer ones, unit by unit, the best first."""
        if marginals == "normal":
            return [plain]
        families = {"auto": [plain, *_FLEXIBLE], "flexible": [*_FLEXIBLE], "kde": []}[marginals]
        ranked: list[Shape] = []
        best = np.empty(0)
        for family in [*families, *_KERNELS]:
            if family.kind == "kde" and ranked == [plain]:
                break
            for logarithmic in (False, True)[: 1 + self.bounded]:
                shape = replace(family, logarithmic=logarithmic)
                self._prepare(shape)
                squares = np.concatenate([(test**2).sum(axis=1) for *_, test in self._folds])
                rows = -squares / 2 - self._log_slopes
                if not ranked or _beats(rows, best, self.size):
                    ranked.insert(0, shape)
                    best = rows
        return ranked

    def _best_structure(self, shape: Shape, kind: str, scaled: bool) -> Trial:
        most_factors, most_neighbours = self._most_supported()
        factors = [k for k in _FACTORS if k <= most_factors]
        counts = sorted({min(m, most_neighbours) for m in _NEIGHBOURS} - {0})

        def climb(structures: Iterable[Structure], best: Trial | None, patience: int) -> Trial:
            return self._climb((self._score(shape, s, scaled) for s in structures), best, patience)

        if self.size == 1:
            return self._score(shape, Structure(), scaled)
        best = self._score(shape, Structure(), scaled) if kind == "auto" else None
        if kind != "vecchia":
            best = climb(map(Structure, factors), best, 3)
            if kind == "factor":
                return best
        rules = (False,) if self.geography is None else (True, False)
        middle = max(m for m in counts if m <= 10)
        sparse = climb((Structure(0, middle, rule) for rule in rules), None, 2)
        if best is not None and best.structure.factors:
            tried = [k for k in factors if k in (1, 3, 8, 18, 40) and k <= best.structure.factors]
            sparse = climb((replace(sparse.structure, factors=k) for k in tried), sparse, 2)
        fewer = (replace(sparse.structure, neighbours=m) for m in counts if m < middle)
        more = (replace(sparse.structure, neighbours=m) for m in counts if m > middle)
        sparse = self._climb([sparse], climb(fewer, None, 2) if counts[0] < middle else None, 1)
        if sparse.structure.neighbours == middle:
            sparse = climb(more, sparse, 1)
        return self._climb([sparse], best, 1)

    def _climb(self, trials: Iterable[Trial], best: Trial | None, patience: int) -> Trial:
        """Take each trial that beats the best so far; stop after ``patience`` misses in a row."""
        misses = 0
        for trial in trials:
            if best is None or _beats(trial.rows, best.rows, self.size):
                best, misses = trial, 0
            elif (misses := misses + 1) >= patience:
                break
        assert best is not None
        return best

    def _prepare(self, shape: Shape) -> None:
        """Turn every fold into scores under marginals fitted to its training rows."""
        if shape == self._shape:
            return
        self.report(f"{shape.describe()} marginals")
        self._shape, self._folds, log_slopes = shape, [], []
        priors: dict[Structure, WeightPrior] = {}
        for unseen in self.unseen:
            training = self.draws[~unseen]
            # A site that varies only among the unseen rows has no spread to train on.
            flat = np.ptp(training, axis=0) == 0
            training[:, flat] = np.resize(self.draws[unseen][:, flat], training[:, flat].shape)
            fitted = fit_marginals(training, self.lower, self.upper, shape)
            test = fitted.inverse(self.draws[unseen & self._original])
            log_slopes.append(np.log(fitted.forward(test)[1]).sum(axis=1))
            scores = Scores(
                _blurred(fitted.inverse(training), 1), fitted.scale, self.geography, priors
            )
            self._folds.append((fitted, scores, _blurred(test, 2)))
        self._log_slopes = np.concatenate(log_slopes)

    def _score(self, shape: Shape, structure: Structure, scaled: bool) -> Trial:
        self._prepare(shape)
        self.report(structure.describe())
        held_out = HeldOut([(train.fit(structure), test) for _, train, test in self._folds])
        calibration = held_out.gaussian()
        rows = held_out.log_density(calibration)
        if scaled:
            # Above 2 for a variance. A curve made for normal scores is distorted by wilder ones.
            for_normal = shape.kind != "normal" and math.isinf(shape.nu)
            student = held_out.student(calibration, smallest_nu=5.0 if for_normal else 2.5)
            if _beats(heavier := held_out.log_density(student), rows, 0):
                calibration, rows = student, heavier
        return Trial(shape, structure, calibration, rows - self._log_slopes)

    def _shortfalls(self, trial: Trial) -> list[tuple[np.ndarray, float]]:
        """Return the components whose effect's contrast needs widening, each with its ratio."""
        if trial.structure == Structure():
            return []
        self._prepare(trial.shape)
        folds = [(marginals, trial.fit(train), test) for marginals, train, test in self._folds]
        ratios = ((own, held_out_ratio(folds, own)) for own in self._components)
        return [(own, ratio) for own, ratio in ratios if ratio > 1]

    def _finish(self, shape: Shape, choice: Trial | str | np.ndarray) -> Density:
        shortfalls = self._shortfalls(choice) if isinstance(choice, Trial) else []
        self.report("fitting to all the draws")
        self._shape, self._folds = None, []
        marginals = fit_marginals(self.draws, self.lower, self.upper, shape)
        structure = None
        if isinstance(choice, Trial):
            blurred = _blurred(marginals.inverse(self.draws), 1)
            dependence = choice.fit(Scores(blurred, marginals.scale, self.geography, {}))
            structure, name = choice.structure, choice.structure.describe()
            if math.isfinite(dependence.nu):
                name += f", with a shared scale (nu = {dependence.nu:.3g})"
            for own, ratio in shortfalls:
                dependence = widen(dependence, effect_weights(marginals, dependence, own), ratio)
            if shortfalls:
                name += ", widened for its own error"
        elif isinstance(choice, np.ndarray):
            dependence, name = Dependence.full(choice), "the given correlations"
        elif choice == "sample":
            correlation = np.atleast_2d(np.corrcoef(marginals.inverse(self.draws).T))
            dependence, name = Dependence.full(correlation), "the sample correlations"
        else:
            dependence, name = Dependence.diagonal(np.ones(self.size)), "independent"
        description = f"marginals: {shape.describe()}; dependence: {name}"
        return Density(marginals, dependence, description, shape, structure)
