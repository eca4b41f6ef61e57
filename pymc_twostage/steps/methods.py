"""Every way of handling the stage-one draws, and which of them made a saved result."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from pymc_twostage import _compat
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.steps.ais import AISStep
from pymc_twostage.steps.cut import CutStep
from pymc_twostage.steps.iis import IISStep
from pymc_twostage.steps.record import stat_name
from pymc_twostage.steps.rows import ImportanceStep, PartialStep


@dataclass(frozen=True)
class Method:
    """How a method samples the exposures."""

    #: Makes its step, or None if the exposures are fixed.
    step: Callable[..., Any] | None
    #: Whether the outcome informs the exposures.
    feedback: bool = True
    #: Whether the exposures are always one whole row of the draws.
    whole_rows: bool = False
    #: Whether the posterior rests on a fitted density, and not on the draws alone.
    uses_density: bool = True
    #: The ``marginals`` and ``dependence`` that it fits in place of the model's own.
    density: tuple[str, str] | None = None
    #: The effective number of its importance weights below which they have collapsed.
    fewest_weights: int = 10


#: Add a method at the end: its place decides its seed in ``compare_methods``. The paper's
#: Algorithms 2 to 5 are ``plug_in``, ``partial``, ``iis`` and ``ais_resample``.
METHODS = {
    "ais": Method(AISStep),
    "iis": Method(IISStep, uses_density=False, fewest_weights=5),
    "ais_resample": Method(functools.partial(AISStep, method="resample")),
    "plug_in": Method(None, feedback=False, uses_density=False),
    "partial": Method(PartialStep, feedback=False, whole_rows=True, uses_density=False),
    "cut": Method(CutStep, feedback=False, whole_rows=True, uses_density=False),
    "importance": Method(ImportanceStep, whole_rows=True, uses_density=False),
    "ukde": Method(AISStep, density=("kde", "independent")),
    "mvn": Method(AISStep, density=("normal", "sample")),
}
NO_FEEDBACK = tuple(name for name, method in METHODS.items() if not method.feedback)
WHOLE_ROWS = tuple(name for name, method in METHODS.items() if method.whole_rows)
NO_DENSITY = tuple(name for name, method in METHODS.items() if not method.uses_density)
DENSITY_PRIORS = {name: method.density for name, method in METHODS.items() if method.density}


def method_in(stats: Iterable[Any], variable: str) -> str | None:
    """Return the method that recorded some of these stats for a variable."""
    names = [str(name) for name in stats]
    for method in sorted(METHODS, key=len, reverse=True):  # One name begins with another.
        if any(name.startswith(stat_name(variable, method, "")) for name in names):
            return method
    return None


def method_of(results: _compat.Results, variable: str) -> str | None:
    """Return the method whose step updated a variable, or None if no step of ours did."""
    return method_in(_compat.groups(results).get("sample_stats", ()), variable)


def density_used(partial: PartialPosterior, method: str | None) -> PartialPosterior:
    """Return the stage one that a method samples under: some replace the model's density."""
    return partial.with_options(*DENSITY_PRIORS[method]) if method in DENSITY_PRIORS else partial
