"""How a saved result tells which method made it: through the names of its sampler stats."""

from pymc_twostage import _compat

#: Longer names first, as one begins with another.
METHODS = ("ais_resample", "ais", "iis", "cut", "partial", "importance")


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
