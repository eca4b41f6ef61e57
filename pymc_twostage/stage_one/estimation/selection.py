"""Choose the marginals and the dependence by the likelihood of held-out draws."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from pymc_twostage.stage_one.dependence.estimators import MAX_FACTORS, MAX_NEIGHBOURS, Structure
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.draws.weights import effective_count
from pymc_twostage.stage_one.estimation.calibration import Calibration, HeldOut
from pymc_twostage.stage_one.estimation.folds import FOLDS, Folds, SiteDraws
from pymc_twostage.stage_one.marginals.estimators import Shape, candidate_shapes

_FACTORS = (1, 2, 3, 5, 8, 12, 18, 27, 40, 60, 85, MAX_FACTORS)
_NEIGHBOURS = (1, 4, 10, 18, MAX_NEIGHBOURS)
#: With more sites along a time axis, more than ten neighbours slow every sampler for little gain.
_LONG_PANEL = 5_000
#: Where many sites have so little variance given the others, curved marginals slow the samplers
#: tenfold. They must then raise the log density of each site by this much.
_MANY_SITES, _TIGHT, _WORTH_A_CURVE = 200, 0.02, 0.1
#: With more degrees of freedom, a shared scale varies too little to be worth sampling.
_LARGEST_NU = 1000.0


@dataclass(frozen=True)
class Trial:
    """A pair of recipes, and the log density that they gave each held-out row."""

    shape: Shape
    structure: Structure
    calibration: Calibration
    rows: np.ndarray


class Search:
    """A greedy search, from plain recipes to rich ones, on contiguous blocks of held-out rows.

    Parameters
    ----------
    draws : SiteDraws
        What to fit.
    work : float
        Folds are scored until they have used about this many numbers.
    report : callable
        Told the name of each recipe as it is tried.
    """

    def __init__(self, draws: SiteDraws, work: float, report: Callable[[str], None]) -> None:
        self.draws, self.folds, self._report = draws, Folds(draws, work), report
        #: Each fold's dependence under the recipe that was scored last.
        self.fitted: list[Dependence] = []

    def best(self, marginals: str, dependence: str, plain: Shape, scaled: bool) -> Trial:
        """Return the best pair of recipes that the user's options allow."""
        shapes = self.rank_shapes(marginals, plain)
        best = self.best_structure(shapes[0], dependence, scaled)
        others = shapes[1:]
        if math.isfinite(nu := best.calibration.nu):
            if marginals == "auto" and plain not in shapes:
                others.append(plain)
            others += [replace(shape, nu=nu) for shape in shapes if shape.kind != "normal"]
        tight = self._is_tight()
        if tight and marginals == "auto" and plain not in [shapes[0], *others]:
            others.append(plain)
        trials = [self.score(shape, best.structure, scaled) for shape in others]
        straight = [trial for trial in (best, *trials) if trial.shape.kind == "normal"]
        best = self._climb(trials, best, patience=len(others))
        if tight and straight and best.shape.kind != "normal":
            line = self._climb(straight, None, patience=len(straight))
            if np.median(best.rows - line.rows) < _WORTH_A_CURVE * self.draws.size:
                best = line
        if best.shape != shapes[0]:
            best = self.best_structure(best.shape, dependence, scaled)
        return best

    def _is_tight(self) -> bool:
        """Say whether the last recipe left many sites all but fixed by the others."""
        left = np.median(self.fitted[0].root.diagonal() ** -2)
        return bool(self.draws.size >= _MANY_SITES and left < _TIGHT)

    def most_supported(self) -> tuple[int, int]:
        """Return the most factors and the most neighbours that a training fold can bear."""
        rows, others = int(self.draws.distinct * (FOLDS - 1) // FOLDS), self.draws.size - 1
        return min(int(0.8 * (rows - 2)), others), min(rows // 3, others)

    def rank_shapes(self, marginals: str, plain: Shape) -> list[Shape]:
        """Return the shapes that each beat all plainer ones, unit by unit, the best first."""
        if marginals == "normal":
            return [plain]
        bounded = bool(np.isfinite([self.draws.lower, self.draws.upper]).any())
        ranked: list[Shape] = []
        best = np.empty(0)
        for family in candidate_shapes(marginals, plain):
            if family.kind == "kde" and ranked == [plain]:
                break
            for logarithmic in (False, True)[: 1 + bounded]:
                shape = replace(family, logarithmic=logarithmic)
                self._report(f"{shape.describe()} marginals")
                self.folds.prepare(shape)
                squares = np.concatenate([(test**2).sum(axis=1) for *_, test in self.folds.parts])
                rows = -squares / 2 - self.folds.log_slopes
                if not ranked or self._beats(rows, best, self.draws.size):
                    ranked.insert(0, shape)
                    best = rows
        return ranked

    def best_structure(self, shape: Shape, dependence: str, scaled: bool) -> Trial:
        """Return the best dependence for one shape, with a shared scale only if ``scaled``."""
        most_factors, most_neighbours = self.most_supported()
        factors = [k for k in _FACTORS if k <= most_factors]
        counts = sorted({min(m, most_neighbours) for m in _NEIGHBOURS} - {0})

        def climb(structures: Iterable[Structure], best: Trial | None, patience: int) -> Trial:
            return self._climb((self.score(shape, s, scaled) for s in structures), best, patience)

        if self.draws.size == 1:
            return self.score(shape, Structure(), scaled)
        best = self.score(shape, Structure(), scaled) if dependence == "auto" else None
        if dependence != "vecchia":
            best = climb(map(Structure, factors), best, 3)
            if dependence == "factor":
                return best
        middle = max(m for m in counts if m <= 10)
        sparse = climb((Structure(0, middle, rule) for rule in self.draws.geography.rules), None, 3)
        if best is not None and best.structure.factors:
            tried = [k for k in factors if k in (1, 3, 8, 18, 40) and k <= best.structure.factors]
            sparse = climb((replace(sparse.structure, factors=k) for k in tried), sparse, 2)
        fewer = (replace(sparse.structure, neighbours=m) for m in counts if m < middle)
        more = (replace(sparse.structure, neighbours=m) for m in counts if m > middle)
        sparse = self._climb([sparse], climb(fewer, None, 2) if counts[0] < middle else None, 1)
        long_panel = sparse.structure.rule == "order" and self.draws.size > _LONG_PANEL
        if sparse.structure.neighbours == middle and not long_panel:
            sparse = climb(more, sparse, 1)
        return self._climb([sparse], best, 1)

    def score(self, shape: Shape, structure: Structure, scaled: bool) -> Trial:
        """Fit a pair of recipes to each fold, and calibrate it on the held-out rows."""
        self._report(structure.describe())
        self.folds.prepare(shape)
        self.fitted = [train.fit(structure) for _, train, _ in self.folds.parts]
        tests = [test for *_, test in self.folds.parts]
        held_out = HeldOut(list(zip(self.fitted, tests, strict=True)), self.folds.weights)
        calibration = held_out.gaussian()
        rows = held_out.log_density(calibration)
        if scaled:
            # Above 2 for a variance. A curve made for normal scores is distorted by wilder ones.
            for_normal = shape.kind != "normal" and math.isinf(shape.nu)
            student = held_out.student(calibration, smallest_nu=5.0 if for_normal else 2.5)
            if student.nu < _LARGEST_NU and self._beats(
                heavier := held_out.log_density(student), rows, 0
            ):
                calibration, rows = student, heavier
        return Trial(shape, structure, calibration, rows - self.folds.log_slopes)

    def _climb(self, trials: Iterable[Trial], best: Trial | None, patience: int) -> Trial:
        """Take each trial that beats the best so far; stop after ``patience`` misses in a row."""
        misses = 0
        for trial in trials:
            if best is None or self._beats(trial.rows, best.rows, self.draws.size):
                best, misses = trial, 0
            elif (misses := misses + 1) >= patience:
                break
        assert best is not None
        return best

    def _beats(self, rows: np.ndarray, plainer: np.ndarray, sites: int) -> bool:
        """Say whether a gain is both clear of the noise and large enough to matter."""
        gain, weights = rows - plainer, self.folds.weights
        if not np.isfinite(gain).all():
            return bool(np.isfinite(rows).all())
        # One wild row that the plainer recipe cannot explain is evidence, not noise.
        low, high = np.quantile(gain, [0.1, 0.9])
        capped = np.minimum(gain, high + 3 * (high - low))
        variance = np.average((capped - np.average(capped, None, weights)) ** 2, None, weights)
        noise = math.sqrt(variance / effective_count(weights, len(gain)))
        return bool(np.average(gain, None, weights) > max(1.5 * noise, 0.001 * sites))
