"""What the kernels need of a stage-two likelihood, and its terms summed site by site."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numba import njit

from pymc_twostage.stage_one.constraints.forms import Sorted
from pymc_twostage.stage_one.marginals.maps import map_site
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: The other variables of the model, on their unconstrained scales.
Values = list[np.ndarray]


class LikelihoodTerms(Protocol):
    """A stage-two log density, as a function of flat exposures and the other variables."""

    names: tuple[str, ...]
    movable: tuple[str, ...]
    tied: tuple[str, ...]

    def __call__(self, zeta: np.ndarray, values: Sequence[np.ndarray]) -> tuple[np.ndarray, float]:
        """Return the terms that depend on the exposures, and the sum of the rest."""

    def batch(self, zetas: np.ndarray, values: Sequence[np.ndarray]) -> np.ndarray:
        """Return the terms for each row of exposures."""

    def prepare_gradient(self) -> bool:
        """Say whether there is a gradient."""

    def gradient(self, zeta: np.ndarray, values: Sequence[np.ndarray]) -> tuple[float, np.ndarray]:
        """Return the sum of the terms, and its gradient in the exposures."""

    def split(self) -> Any:
        """Return the ``level`` at which the terms split, and each term's ``owner``."""


def term_groups(
    partial: PartialPosterior, level: str, owner: np.ndarray, group: np.ndarray
) -> np.ndarray:
    """Return the group of each term, given each site's; terms of constants get one more group."""
    spare = group.max(initial=-1) + 1
    of_element = np.append(group, spare)[partial.moved_by]
    if level == "unit":
        # A term's owner may be a constant element of a unit whose other elements vary.
        by_unit = of_element.reshape(partial.draws.shape[0], -1)
        of_element = np.repeat(by_unit.min(axis=1), by_unit.shape[1])
    return np.append(of_element, spare)[owner]


def stored_scores(partial: PartialPosterior, rng: np.random.Generator) -> np.ndarray:
    """Return the scores of a random stored draw, from which to start a chain."""
    assert partial.density is not None
    row = partial.contract(partial.draws.flat[partial.draws.pick(rng)])
    # A draw that lies on a bound has a score far out in the tail.
    return np.clip(partial.density.marginals.inverse(row), -8.0, 8.0)


class ScoreLikelihood:
    """The likelihood as a function of the sites' scores, in the dependence's order.

    Sites that share a term form a group. The likelihood is returned group by group, with one
    last entry for the terms that belong to no group.
    """

    def __init__(self, partial: PartialPosterior, terms: LikelihoodTerms) -> None:
        assert partial.density is not None
        order = partial.density.dependence.order
        self.terms, self.smooth = terms, partial.smooth
        self.marginals = partial.density.marginals.take(order)
        self.position = np.append(np.argsort(order), -1)[partial.site]
        #: An element of each site.
        self.element = partial.first_element[order]
        self._maps = (self.position, partial.free_draws[0].copy(), *self.marginals.packed)
        # Sorting and rounding come last, and an approximation leaves them out.
        is_sorted = isinstance(partial.constraint, Sorted)
        self._last = partial.constraint if is_sorted or partial.rounded else None
        self._constraint = None if self._last else partial.constraint
        self._range = None
        if self._last is not None and self._last.lattice:
            place = np.argsort(self._last.groups.ravel())
            self._range = (self._last.lower.ravel()[place], self._last.upper.ravel()[place])
        split = terms.split()
        self._one_sum = split.level == "coupled"
        # Sorting seldom moves a value far, so each term is still nearly one site's. That is good
        # enough for an approximation, though not for accepting site by site.
        nearly = is_sorted and split.level == "element"
        #: Whether the likelihood cannot be divided exactly between the groups.
        self.coupled = self._one_sum or nearly
        apart = nearly or (split.level == "element" and not partial.constrained)
        group = np.arange(len(order)) if apart else partial.block
        if self._one_sum:
            group = np.zeros(len(order), np.int64)
        else:
            self._term_group = term_groups(partial, split.level, split.owner, group)
        self.group = group[order]
        self.groups = int(group.max()) + 1
        #: Whether every site has terms of its own.
        self.by_site = not self._one_sum and self.groups == len(order)
        #: Whether the exposures are sorted, and :meth:`sorted_gradient` can be had.
        self.has_sorted_gradient = (
            self.by_site and nearly and not partial.stepped and terms.prepare_gradient()
        )

    def exposures(self, scores: np.ndarray) -> np.ndarray:
        """Return the flat exposures about which to approximate, never sorted or rounded."""
        if self.marginals.steps is None:
            free = exposures_at(scores, *self._maps)
        else:
            values = self.marginals.forward(scores)[0]
            free = np.where(self.position < 0, self._maps[1], values[self.position])
        if self._range:  # Even in an approximation, an index must be in bounds.
            return free.clip(*self._range)
        return free if self._constraint is None else self._constraint.apply(free)

    def at(self, exposures: np.ndarray, values: Values) -> tuple[np.ndarray, float]:
        """Return the log likelihood by group, and the log density of all but stage one."""
        terms, rest = self.terms(exposures, values)
        if self._one_sum:
            total = float(terms.sum())
            return np.array([total, 0.0]), -math.inf if math.isnan(total + rest) else total + rest
        return _sum_by_group(terms, self._term_group, self.groups + 1, rest)

    def __call__(self, scores: np.ndarray, values: Values) -> tuple[np.ndarray, float]:
        """Return :meth:`at` for the exposures at some scores."""
        exposures = self.exposures(scores)
        return self.at(self._last.apply(exposures) if self._last else exposures, values)

    def in_order(self, scores: np.ndarray) -> np.ndarray:
        """Return scores with the same sorted exposures, but values that need no sorting."""
        assert self._last is not None
        free, groups = self.exposures(scores), self._last.groups
        free[groups] = np.sort(free[groups], axis=1)
        with np.errstate(all="ignore"):
            ordered = self.marginals.inverse(free[self.element])
        return np.where(np.isfinite(ordered), ordered, scores)

    def sorted_gradient(self, scores: np.ndarray, values: Values) -> np.ndarray:
        """Return the gradient in the scores, through the sorting."""
        assert self._last is not None
        groups, (sites, rates) = self._last.groups, self.marginals.forward(scores)
        free = np.where(self.position < 0, self._maps[1], sites[self.position])[groups]
        clipped = free.clip(self._last.lower, self._last.upper)
        source = (clipped.argsort(axis=1) + np.arange(0, free.size, free.shape[1])[:, None]).ravel()
        exposures = np.empty(free.size)
        exposures[groups.ravel()] = clipped.take(source)
        slope = self.terms.gradient(exposures, values)[1].take(groups.ravel())
        slope *= (clipped == free).take(source)
        origin = self.position.take(groups).take(source)
        total = np.bincount(origin + 1, slope, len(scores) + 1)[1:]
        return np.where(np.isfinite(total), total, 0.0) * rates

    def gradient(self, exposures: np.ndarray, values: Values) -> np.ndarray:
        """Return the gradient in the sites' values, with zero where it is not finite."""
        slope = self.terms.gradient(exposures, values)[1]
        if self._constraint is not None:
            slope = self._constraint.pull_back(exposures, slope)
        total = np.bincount(self.position + 1, slope, len(self.group) + 1)[1:]
        return np.where(np.isfinite(total), total, 0.0)


@njit(cache=True)
def exposures_at(
    scores: np.ndarray,
    position: np.ndarray,
    constants: np.ndarray,
    table: np.ndarray,
    controls: np.ndarray,
    reach: float,
) -> np.ndarray:
    """Return the flat exposures, given each element's place among the scores or -1."""
    exposures = np.empty(len(position))
    for element, site in enumerate(position):
        if site < 0:
            exposures[element] = constants[element]
        else:
            exposures[element] = map_site(scores[site], site, table, controls, reach)[0]
    return exposures


@njit(cache=True)
def _sum_by_group(
    terms: np.ndarray, term_group: np.ndarray, count: int, rest: float
) -> tuple[np.ndarray, float]:
    sums = np.zeros(count)
    for k, term in enumerate(terms):
        sums[term_group[k]] += term
    total = sums.sum() + rest
    return sums, total if math.isfinite(total) else -math.inf
