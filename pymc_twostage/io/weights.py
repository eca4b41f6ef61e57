"""Find the importance weights that a source holds beside its draws."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import xarray as xr

from pymc_twostage.io.names import is_log_weight, is_sampler_statistic, is_weight, words
from pymc_twostage.io.request import ReadRequest, UnclearError, noted

#: The coordinate that carries weights while reading. Logs keep one scale across the chains.
LOG_WEIGHT_COORD = ".log_weight"


def could_be_weights(name: Hashable, request: ReadRequest) -> bool:
    """Say whether a name, or the caller, proposes these values as weights."""
    if request.weights is not None:
        return name == request.weights if request.weights else False
    return (is_log_weight(name) or is_weight(name)) and name not in (
        request.var_name,
        *request.unit,
    )


def find_weights(
    names: Sequence[Hashable],
    per_draw: Callable[[int], np.ndarray | None],
    request: ReadRequest,
    apart: bool = False,
) -> tuple[Hashable, np.ndarray] | None:
    """Return the name of the weights and their logs, if some of these values are weights.

    ``per_draw`` gives a candidate's value in each draw, or None if it has no single one. A plain
    "weight" may be a parameter or a unit, unless it is normalised or stands ``apart`` from them.
    """
    found = []
    for j, name in enumerate(names):
        if not could_be_weights(name, request):
            continue
        values, logs = per_draw(j), is_log_weight(name)
        if not logs and not request.weights:
            if values is None or (values < 0).any() or (values == values[0]).all():
                continue
            normalised = np.isclose(values.sum(), [1, len(values)], rtol=1e-3).any()
            if words(name) in ("weight", "wt") and not (apart or normalised):
                if any(map(is_sampler_statistic, names)):  # samplers do not weight their draws
                    continue
                raise UnclearError(
                    f"{name!r} may weight the draws or be one of the things drawn. Pass "
                    f"weights={name!r} or weights=False.",
                    [{"weights": name}, {"weights": False}],
                )
        if values is None or not ((values < np.inf) & (logs | (values >= 0))).all():
            raise ValueError(
                f"{name!r} does not give each draw one weight that is finite and not negative. "
                "Correct it, or pass weights=False if the draws are not weighted."
            )
        with np.errstate(divide="ignore"):
            found.append((name, values if logs else np.log(values)))
    shares = [np.exp(logs - logs.max()) for _, logs in found]
    if any(not np.allclose(other, shares[0], atol=1e-4) for other in shares[1:]):
        ways = " or ".join(f"weights={name!r}" for name, _ in found)
        offers = [{"weights": name} for name, _ in found]
        raise UnclearError(f"there are several sets of weights. Pass {ways}.", offers)
    return found[0] if found else None


def weighted(draws: xr.DataArray, found: tuple[Hashable, np.ndarray] | None) -> xr.DataArray:
    """Attach the weights that ``find_weights`` returned."""
    if found is None:
        return draws
    if len(found[1]) != len(draws):
        raise ValueError(f"{found[0]!r} has {len(found[1])} weights for {len(draws)} draws.")
    draws = draws.assign_coords({LOG_WEIGHT_COORD: ("draw", found[1])})
    return noted(draws, f"weighted by {found[0]!r}")
