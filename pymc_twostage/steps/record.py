"""Which method made a saved result, as its sampler stats tell, and under which density."""

from pymc_twostage import _compat
from pymc_twostage.stage_one.fit import Fit

#: Longer names first, as one begins with another.
METHODS = ("ais_resample", "ais", "iis", "cut", "partial", "importance")
#: The ``marginals`` and ``dependence`` of the density priors in the literature.
DENSITY_PRIORS = {"ukde": ("kde", "independent"), "mvn": ("normal", "sample")}


def stat_name(variable: str, method: str, stat: str) -> str:
    """Return the name under which a step records a stat."""
    return f"{variable}_{method}_{stat}"


def method_of(results: _compat.Results, variable: str) -> str | None:
    """Return the method whose step updated a variable, or None if no step of ours did."""
    stats = list(_compat.groups(results).get("sample_stats", ()))
    for method in METHODS:
        if any(str(name).startswith(stat_name(variable, method, "")) for name in stats):
            return method
    return None


def density_used(fit: Fit, method: str | None) -> Fit:
    """Return the fit that a method samples under, as some replace the model's density."""
    return fit.with_recipe(*DENSITY_PRIORS[method]) if method in DENSITY_PRIORS else fit
