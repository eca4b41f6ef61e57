"""One stage-one variable of a fit, as the arrays and functions that the checks work on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np

from pymc_twostage.diagnostics.covariates import find_covariates
from pymc_twostage.diagnostics.trace import Trace
from pymc_twostage.graph.likelihood import Likelihood
from pymc_twostage.graph.prior_ratio import prior_ratio
from pymc_twostage.kernels.exact import ExactSampler
from pymc_twostage.kernels.importance import IISSampler
from pymc_twostage.kernels.likelihood import LikelihoodTerms, Values
from pymc_twostage.names import with_model_labels
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.steps.bending import is_guarded
from pymc_twostage.steps.methods import NO_DENSITY, density_used

_MOST_NUMBERS = 8_000_000
_REDRAWN, _REDRAW_TUNE, _REDRAW_STEPS = 250, 50, 4


def spaced(count: int, most: int) -> np.ndarray:
    """Return up to ``most`` positions spread evenly over ``count``."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def affordable(size: int, most: int) -> int:
    """Return how many vectors of some size to hold at once."""
    return int(np.clip(_MOST_NUMBERS // max(size, 1), min(200, most), most))


@dataclass(frozen=True, eq=False)
class Subject:
    """A stage one, and what a sampler made of it."""

    name: str
    partial: PartialPosterior
    method: str
    #: The number of posterior draws.
    count: int
    #: Gives the flat exposures at some of those draws; None if they were not kept.
    recorded: Callable[[np.ndarray], np.ndarray] | None
    #: Gives the likelihood and its other variables at some draws; None if those were not kept.
    likelihood: Callable[[np.ndarray], tuple[LikelihoodTerms, list[Values]]] | None
    #: Whether the model has a ``Discrepancy`` for it, and whether its prior was replaced.
    guarded: bool = False
    replaced: bool = False
    #: Gives the outcomes' covariates by name, each with a row for each unit.
    covariates: Callable[[], dict[str, np.ndarray]] = field(default=dict)

    @classmethod
    def read(cls, trace: Trace, name: str) -> "Subject":
        """Take one variable from a trace. Nothing is compiled until a check needs it."""
        rv, method = trace.variables[name], trace.method(name)
        partial = with_model_labels(density_used(rv.owner.op.stage_one, method), trace.model, name)

        def recorded(picks: np.ndarray) -> np.ndarray:
            return trace.draws(name, picks).reshape(len(picks), -1).astype(np.float64)

        @cache
        def terms() -> Likelihood:
            point = trace.points(np.zeros(1, int))[0]
            return Likelihood(trace.model, rv, initial_point=point, probes=partial.draws.flat)

        def likelihood(picks: np.ndarray) -> tuple[LikelihoodTerms, list[Values]]:
            return terms(), [terms().values(point) for point in trace.points(picks)]

        kept, others_kept = name in trace.posterior, not trace.missing(but=name)
        return cls(
            name,
            partial,
            method,
            trace.count,
            recorded if kept else None,
            likelihood if others_kept else None,
            is_guarded(trace.model, rv),
            prior_ratio(trace.model, rv) is not None,
            lambda: find_covariates(trace.model, rv),
        )

    @property
    def uses_density(self) -> bool:
        """Whether the posterior rests on the fitted density, not on the draws themselves."""
        return self.partial.density is not None and self.method not in NO_DENSITY

    @property
    def has_scores(self) -> bool:
        """Whether the posterior rests on a density whose scores the exposures reveal."""
        return self.uses_density and self.partial.smooth

    @cached_property
    def exposures(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Some positions in the trace and the flat exposures there, drawn again if need be."""
        size = len(self.partial.site)
        if self.recorded:
            picks = spaced(self.count, affordable(size, 4000))
            return picks, self.recorded(picks)
        if not self.likelihood or not (self.uses_density or self.method == "iis"):
            return None
        picks = spaced(self.count, affordable(size, _REDRAWN))
        redraw = _redraw_from_density if self.uses_density else _redraw_from_rows
        return picks, redraw(self.partial, *self.likelihood(picks), np.random.default_rng(0))


def _redraw_from_rows(
    partial: PartialPosterior,
    terms: LikelihoodTerms,
    parameters: list[Values],
    rng: np.random.Generator,
) -> np.ndarray:
    sampler = IISSampler(partial, terms, parameters[0], joint_moves=0)
    rows = [sampler.step(values, rng, False)[0] for values in parameters]
    return partial.from_rows(np.array(rows))


def _redraw_from_density(
    partial: PartialPosterior,
    terms: LikelihoodTerms,
    parameters: list[Values],
    rng: np.random.Generator,
) -> np.ndarray:
    """Run a short chain on the exposures alone at each draw of the parameters."""
    assert partial.density is not None
    sampler = ExactSampler(partial, terms, parameters[0], joint_moves=0)
    scores, kept = np.zeros(len(partial.first_element)), []
    for values in parameters[:_REDRAW_TUNE]:
        scores = sampler.step(scores, values, rng, True)[0]
    for values in parameters:
        for _ in range(_REDRAW_STEPS):
            scores = sampler.step(scores, values, rng, False)[0]
        kept.append(scores)
    return partial.expand(partial.density.marginals.forward(np.array(kept))[0])
