"""A stage-one posterior: its draws and the density fitted to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_twostage.stage_one.constraints.detection import warn_of_partial_constraint
from pymc_twostage.stage_one.constraints.forms import Constraint, Rounded
from pymc_twostage.stage_one.copula import CopulaDensity
from pymc_twostage.stage_one.draws import sites
from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.kinds import Kind, guess_kinds, is_whole, typical_values
from pymc_twostage.stage_one.draws.rounding import has_slight_ties
from pymc_twostage.stage_one.estimation.pipeline import fit_draws, refit_draws
from pymc_twostage.stage_one.options import Options


@dataclass(frozen=True, eq=False)
class PartialPosterior:
    """What the samplers know of the posterior of the exposures given stage one's data alone.

    A draw has *elements*, in flat order, and a *unit* is an index along its first axis. Each
    element has a *free value*, which is the element itself unless the rows meet a constraint.
    Each free value is a constant or a copy of a *site*, and the density is over the sites.
    """

    draws: Draws
    options: Options
    #: The site of each element's free value, or -1 for a constant.
    site: np.ndarray
    #: None when nothing varies.
    density: CopulaDensity | None
    constraint: Constraint | None = None
    #: Each element's :class:`Kind`. None when all are continuous.
    kinds: np.ndarray | None = None

    @classmethod
    def estimate(cls, draws: Draws, options: Options) -> "PartialPosterior":
        """Fit a density to checked draws."""
        partial = cls(draws, options, *fit_draws(draws, options))
        # IIS takes all of a unit's values from one row, and so keeps whatever holds among them.
        by_rows = len(draws.shape) > 1 and partial.suits_iis
        if not partial.constrained and options.constraint == "auto" and not by_rows:
            warn_of_partial_constraint(draws)
        return partial

    def refit(self, rows: np.ndarray) -> "PartialPosterior":
        """Return the same recipes fitted to some of the rows; for smooth draws, with no search."""
        fewer = self.draws.take(rows)
        if self.density is None:
            return replace(self, draws=fewer)
        if not self.smooth:
            return PartialPosterior.estimate(fewer, self.options)
        density = refit_draws(fewer, self.options, self.site, self.density)
        return replace(self, draws=fewer, density=density)

    def with_options(self, marginals: str, dependence: str) -> "PartialPosterior":
        """Return a new fit to the same draws, with other ``marginals`` and ``dependence``."""
        options = replace(self.options, marginals=marginals, dependence=dependence)
        return PartialPosterior.estimate(self.draws, options)

    def as_continuous(self) -> "PartialPosterior":
        """Return a new fit to the same draws that smooths over their ties."""
        kind = np.full_like(self.options.kind, Kind.CONTINUOUS)
        options = replace(self.options, kind=kind, constraint="none")
        return PartialPosterior.estimate(self.draws, options)

    @property
    def nearly_continuous(self) -> bool:
        """Whether the draws are only rounded or clipped, and the user declared no kind."""
        if self.kinds is None or self.smooth or self.constrained:
            return False
        guessed = (self.options.kind == Kind.AUTO).all()
        return bool(guessed and has_slight_ties(self.draws.flat, self.kinds))

    @property
    def constrained(self) -> bool:
        """Whether the rows have a constant sum or an order."""
        return self.constraint is not None and not isinstance(self.constraint, Rounded)

    @property
    def rounded(self) -> bool:
        """Whether the elements are continuous values that are rounded to whole numbers."""
        return self.constraint is not None and self.constraint.lattice is not None

    @property
    def from_summary(self) -> bool:
        """Whether the draws are stand-ins, made from a published mean and sd."""
        return self.density is not None and self.density.shape is None

    @property
    def stepped(self) -> bool:
        """Whether some site is discrete or has a point mass, so that its map has flat stretches."""
        return self.density is not None and self.density.marginals.steps is not None

    @property
    def smooth(self) -> bool:
        """Whether each exposure is a strictly increasing, differentiable map of its own score."""
        return not self.why_not_smooth

    @cached_property
    def why_not_smooth(self) -> str:
        """A clause for a message, such as "unit 3 is zero-inflated". Empty for smooth draws."""
        if self.density is None:
            return "every unit is constant"
        if self.constraint is not None:
            return f"the draws are {self.constraint.description}"
        if self.kinds is None or not self.stepped:
            return ""
        element = int(((self.kinds > Kind.CONTINUOUS) & self.varies).argmax())
        what = "has a point mass" if self.kinds[element] == Kind.ZERO_INFLATED else "is discrete"
        return f"{self.draws.name(element)} {what}"

    @cached_property
    def whole(self) -> bool:
        """Whether the draws are whole numbers, and the variable is to be one of integers."""
        if self.kinds is None or not (self.kinds[self.varies] >= Kind.COUNT).all():
            return False
        return bool(self.varies.any() and is_whole(self.draws.flat).all())

    @cached_property
    def suits_iis(self) -> bool:
        """Whether the draws have ties and independent units, so that IIS loses nothing."""
        if self.density is None:
            return True
        if not self.stepped or self.widest_constraint > 1:
            return False
        if self.density.dependence.independent:
            return True
        # IIS keeps a block's sites together, so the dependence may all lie within blocks.
        searched = isinstance(self.options.dependence, str) and self.options.dependence == "auto"
        return searched and self.block.max() + 1 < len(self.block) and not self.looks_dependent

    @property
    def widest_constraint(self) -> int:
        """How many units the constraint ties together."""
        if self.constraint is None:
            return 1
        return len(np.unique(self.constraint.groups[0] // math.prod(self.draws.shape[1:])))

    def plug_in(self, draws: Draws | None = None) -> np.ndarray:
        """Return the one value that stands for these draws, or for new ones of the same kind."""
        draws = self.draws if draws is None else draws
        flat, probabilities = draws.flat, draws.probabilities
        if self.kinds is None:
            return (probabilities @ flat).reshape(draws.shape)
        kinds = self.kinds
        if draws is not self.draws:
            # What was declared for every unit holds for new ones too.
            declared = self.options.kind.reshape(-1, math.prod(self.draws.shape[1:]))
            common = np.where(np.ptp(declared, axis=0) == 0, declared[0], Kind.AUTO)
            free = np.full(flat.shape[1], np.inf)
            kinds = guess_kinds(flat, np.resize(common, len(free)), -free, free)
        if not (self.constrained and self.whole):
            kinds = np.full_like(kinds, Kind.CONTINUOUS) if self.constrained else kinds
            return typical_values(flat, probabilities, kinds).reshape(draws.shape)
        # Whole numbers meet their constraint in a draw, so take the draw nearest to the mean.
        block = self.draws.shape[1:] if self.widest_constraint == 1 else draws.shape
        grouped = flat.reshape(len(flat), -1, math.prod(block))
        errors = ((grouped - np.tensordot(probabilities, grouped, 1)) ** 2).sum(axis=2)
        return grouped[errors.argmin(axis=0), np.arange(grouped.shape[1])].reshape(draws.shape)

    @cached_property
    def first_element(self) -> np.ndarray:
        """An element of each site."""
        return sites.first_elements(self.site)

    @property
    def component(self) -> np.ndarray:
        """Which of a unit's few exposures, each with a scale of its own, each site is."""
        return sites.components(self.first_element, self.draws.shape)

    @cached_property
    def varies(self) -> np.ndarray:
        """Whether each element differs between draws."""
        return self.site >= 0 if self.constraint is None else np.ptp(self.draws.flat, axis=0) > 0

    @cached_property
    def moved_by(self) -> np.ndarray:
        """For each element, a site in the block that sets its value, or -1 for a constant."""
        site = self.site.copy()
        if self.constraint is not None:
            grouped = site[self.constraint.groups]
            site[self.constraint.groups] = np.where(grouped < 0, grouped.max(1)[:, None], grouped)
        return site

    @cached_property
    def free_draws(self) -> np.ndarray:
        """The free values of the draws."""
        flat = self.draws.flat
        return flat if self.constraint is None else self.constraint.release_draws(flat)

    @property
    def site_draws(self) -> np.ndarray:
        """The draws, with one column for each site."""
        return sites.columns(self.free_draws, self.first_element)

    @cached_property
    def block(self) -> np.ndarray:
        """Each site's block: a unit's sites, with units that share a site or a constraint."""
        size, elements = len(self.first_element), np.flatnonzero(self.moved_by >= 0)
        unit = np.arange(len(self.site)) // math.prod(self.draws.shape[1:])
        ends = [(self.moved_by[elements], size + unit[elements])]
        if self.constraint is not None:
            groups = self.constraint.groups
            ends.append((size + unit[groups[:, 1:]].ravel(), size + unit[groups[:, :-1]].ravel()))
        pairs = tuple(np.hstack(ends))
        links = sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(size + unit[-1] + 1,) * 2)
        component = connected_components(links, directed=False)[1][:size]
        return np.unique(component, return_inverse=True)[1]

    @cached_property
    def looks_dependent(self) -> bool:
        """Whether the draws of different blocks are clearly correlated."""
        return sites.looks_dependent(self.site_draws, self.draws.weights, self.block)

    def expand(self, values: np.ndarray) -> np.ndarray:
        """Turn site values of shape ``(..., sites)`` into flat elements."""
        free = np.tile(self.free_draws[0], (*values.shape[:-1], 1))
        free[..., self.site >= 0] = values[..., self.site[self.site >= 0]]
        return free if self.constraint is None else self.constraint.apply(free)

    def contract(self, elements: np.ndarray) -> np.ndarray:
        """Return site values that :meth:`expand` turns into these flat elements."""
        free = elements if self.constraint is None else self.constraint.release(elements)
        return free[..., self.first_element]

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return the flat elements when each site takes its draw from the row given for it."""
        of_element = np.append(rows, np.zeros_like(rows, shape=(*rows.shape[:-1], 1)), axis=-1)
        return self.draws.flat[of_element[..., self.moved_by], np.arange(len(self.site))]

    def describe(self) -> str:
        """Say in one line what was fitted."""
        shape = " x ".join(map(str, self.draws.shape)) or "1"
        source = "a mean and sd for" if self.from_summary else f"{len(self.draws.values)} draws of"
        notes = [f"{source} {shape} unit{'s' * (shape != '1')}"]
        if self.draws.weights is not None:
            notes.append(f"weighted, and worth {self.draws.effective:.0f} equal ones")
        if constants := int((~self.varies).sum()):
            notes.append(f"{constants} constant")
        if copies := int((self.site >= 0).sum()) - len(self.first_element):
            notes.append(f"{copies} identical to another")
        parts = [", ".join(notes)]
        if self.constraint is not None:
            parts.append(f"constraint: {self.constraint.description}")
        return "; ".join([*parts, self.density.description if self.density else "no density"])

    def select(self, axes: Sequence[int], positions: Sequence[np.ndarray]) -> "PartialPosterior":
        """Return the fit of some units. A rearrangement keeps the density; a subset is refitted."""
        draws, options, elements = select_units(self.draws, self.options, axes, positions)
        if np.array_equal(elements, np.arange(len(self.site))) and draws.shape == self.draws.shape:
            return self
        if len(elements) < len(self.site):
            return PartialPosterior.estimate(draws, options)
        constraint, kinds = self.constraint, None if self.kinds is None else self.kinds[elements]
        if constraint is not None:
            constraint = replace(constraint, groups=np.argsort(elements)[constraint.groups])
        return PartialPosterior(
            draws, options, self.site[elements], self.density, constraint, kinds
        )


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
