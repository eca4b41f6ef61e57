"""A stage-one posterior: its draws and the density fitted to them."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from threadpoolctl import threadpool_limits

from pymc_twostage.stage_one import sites
from pymc_twostage.stage_one.density import Density
from pymc_twostage.stage_one.draws import Draws
from pymc_twostage.stage_one.estimation import FEWEST_TO_SELECT, estimate, repeat
from pymc_twostage.stage_one.folds import SiteDraws, distinct_count
from pymc_twostage.stage_one.options import Options
from pymc_twostage.stage_one.progress import Progress
from pymc_twostage.stage_one.structures import Geography
from pymc_twostage.stage_one.time_axis import TimeAxis

#: A unit with more exposures than this is taken to hold one quantity, such as a time series.
_MOST_COMPONENTS = 6


@dataclass(frozen=True, eq=False)
class Fit:
    """What the samplers know of a stage one.

    A draw has *elements*, in flat order. Each element is a constant or a copy of a *site*, and
    the density is over the sites. A *unit* is an index along the first axis of a draw.
    """

    draws: Draws
    options: Options
    #: Each element's site, or -1 for a constant.
    site: np.ndarray
    #: None when the draws are discrete.
    density: Density | None
    #: Why there is no density, if there is none.
    discrete: str = ""

    @classmethod
    def estimate(cls, draws: Draws, options: Options) -> "Fit":
        """Fit a density to checked draws."""
        if found := sites.why_discrete(draws.flat):
            reason = f"{draws.name(found[0])} {found[1]}"
            return cls(draws, options, sites.find_sites(draws.flat, merge=False), None, reason)
        bare = cls(draws, options, sites.find_sites(draws.flat, merge=True), None)
        bare._check_enough_draws()
        return bare._with_density(None)

    def refit(self, rows: np.ndarray) -> "Fit":
        """Return the same recipes fitted to some of the rows, with no new search."""
        fewer = replace(self, draws=self.draws.take(rows))
        if self.density is None:
            return fewer
        fewer._check_enough_draws()
        return fewer._with_density(self.density)

    def with_recipe(self, marginals: str, dependence: str) -> "Fit":
        """Return a new fit to the same draws, with other ``marginals`` and ``dependence``."""
        options = replace(self.options, marginals=marginals, dependence=dependence)
        return Fit.estimate(self.draws, options)

    def _with_density(self, chosen: Density | None) -> "Fit":
        options, varies = self.options, self.site >= 0
        own = options.take(self.first_element)
        np.maximum.at(own.lower, self.site[varies], options.lower[varies])
        np.minimum.at(own.upper, self.site[varies], options.upper[varies])
        unround = options.marginals != "normal"
        values = sites.smooth_ties(self.site_draws, own.lower, own.upper, unround=unround)
        time = TimeAxis.find(values, self.first_element, self.draws.shape)
        draws = SiteDraws(
            values,
            self.draws.weights,
            own.lower,
            own.upper,
            Geography(own.locations, time),
            self.component,
            sites.first_copies(values),
        )
        # One thread: the choice must not depend on the machine's core count.
        with threadpool_limits(1):
            progress = Progress("Fitting the stage-one density")
            if chosen is None:
                density = estimate(draws, own.marginals, own.dependence, progress)
            else:
                density = repeat(draws, chosen, own.dependence, progress)
        return replace(self, density=density)

    @property
    def from_summary(self) -> bool:
        """Whether the draws are stand-ins, made from a published mean and sd."""
        return self.density is not None and self.density.shape is None

    @property
    def smooth(self) -> bool:
        """Whether each exposure is a strictly increasing, differentiable map of its own score."""
        return self.density is not None

    def plug_in(self, draws: Draws | None = None) -> np.ndarray:
        """Return the one value that stands for these draws, or for new ones of the same kind."""
        draws = self.draws if draws is None else draws
        return (draws.probabilities @ draws.flat).reshape(draws.shape)

    def _check_enough_draws(self) -> None:
        count = int(distinct_count(sites.first_copies(self.draws.flat), self.draws.weights))
        size = len(self.first_element)
        kind = self.options.dependence if isinstance(self.options.dependence, str) else ""
        if kind == "sample" and count <= size:
            raise ValueError(
                f"dependence='sample' needs more distinct draws than units, but S = {count} and "
                f"n = {size}: the sample covariance has no inverse. Use dependence='auto'."
            )
        if count >= FEWEST_TO_SELECT:
            return
        if kind in ("factor", "vecchia") or self.options.marginals == "flexible":
            raise ValueError(
                f"Too few draws: {count} distinct ones cannot support flexible marginals, factors "
                f"or neighbours, which need {FEWEST_TO_SELECT}. Get more draws, or use 'auto'."
            )
        if kind == "auto" and size > 1:
            warnings.warn(
                f"With only {count} distinct draws, dependence between the units cannot be "
                "estimated, so they are taken as independent. Get more draws, pass a correlation "
                "matrix, or confirm with dependence='independent'.",
                stacklevel=5,
            )

    @cached_property
    def first_element(self) -> np.ndarray:
        """An element of each site."""
        values, first = np.unique(self.site, return_index=True)
        return first[values >= 0]

    @cached_property
    def varies(self) -> np.ndarray:
        """Whether each element differs between draws."""
        return self.site >= 0

    @property
    def component(self) -> np.ndarray:
        """Which of a unit's few exposures, each with a scale of its own, each site is."""
        width = math.prod(self.draws.shape[1:])
        return self.first_element % (width if width <= _MOST_COMPONENTS else 1)

    @property
    def site_draws(self) -> np.ndarray:
        """The draws, with one column for each site."""
        if np.array_equal(self.first_element, np.arange(len(self.site))):
            return self.draws.flat
        return self.draws.flat.take(self.first_element, axis=1)

    @cached_property
    def block(self) -> np.ndarray:
        """Each site's block: the sites of one unit, joined with units that share any of them."""
        units = self.draws.shape[0] if self.draws.shape else 1
        elements = np.flatnonzero(self.site >= 0)
        size = len(self.first_element)
        ends = (self.site[elements], size + elements // (len(self.site) // units))
        links = sparse.coo_array((np.ones(len(elements)), ends), shape=(size + units,) * 2)
        component = connected_components(links, directed=False)[1][:size]
        return np.unique(component, return_inverse=True)[1]

    @cached_property
    def looks_dependent(self) -> bool:
        """Whether the draws of different blocks are clearly correlated."""
        return sites.looks_dependent(self.site_draws, self.draws.weights, self.block)

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Turn site values of shape ``(..., sites)`` into flat elements."""
        elements = np.tile(self.draws.flat[0], (*values.shape[:-1], 1))
        elements[..., self.site >= 0] = values[..., self.site[self.site >= 0]]
        return elements

    def contract(self, elements: np.ndarray) -> np.ndarray:
        """Return site values that :meth:`expand` turns into these flat elements."""
        return elements[..., self.first_element]

    def describe(self) -> str:
        """Say in one line what was fitted."""
        shape = " x ".join(map(str, self.draws.shape)) or "1"
        notes = [f"{len(self.draws.values)} draws of {shape} unit{'s' * (shape != '1')}"]
        if self.draws.weights is not None:
            notes.append(f"weighted, and worth {self.draws.effective:.0f} equal ones")
        if constants := int((self.site < 0).sum()):
            notes.append(f"{constants} constant")
        if copies := len(self.site) - constants - len(self.first_element):
            notes.append(f"{copies} identical to another")
        chosen = self.density.description if self.density else f"no density, as {self.discrete}"
        return f"{', '.join(notes)}; {chosen}"

    def select(self, axes: Sequence[int], positions: Sequence[np.ndarray]) -> "Fit":
        """Return the fit of some units. A rearrangement keeps the density; a subset is refitted."""
        draws, options, elements = select_units(self.draws, self.options, axes, positions)
        if np.array_equal(elements, np.arange(len(self.site))) and draws.shape == self.draws.shape:
            return self
        if len(elements) == len(self.site):
            return replace(self, draws=draws, options=options, site=self.site[elements])
        return Fit.estimate(draws, options)


def select_units(
    draws: Draws, options: Options, axes: Sequence[int], positions: Sequence[np.ndarray]
) -> tuple[Draws, Options, np.ndarray]:
    """Put the unit axes in the order ``axes`` and take ``positions`` along each."""
    elements = np.arange(draws.flat.shape[1]).reshape(draws.shape).transpose(axes)
    labels: list[pd.Index | None] = []
    for new, (old, chosen) in enumerate(zip(axes, positions, strict=True)):
        elements = elements.take(chosen, axis=new)
        labels.append(None if (have := draws.labels[old]) is None else have[chosen])
    values = draws.flat.take(elements, axis=1)
    values.flags.writeable = False
    chosen_draws = Draws(
        values, tuple(draws.dims[old] for old in axes), tuple(labels), draws.weights
    )
    return chosen_draws, options.take(elements.ravel()), elements.ravel()
