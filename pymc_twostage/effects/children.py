"""Carry a change through a random effect that is centred on the exposures.

In ``eta = pm.Normal("eta", slope * zeta, tau)`` the random effect is ``eta - slope * zeta``. That
is what keeps its posterior value, so the centred and non-centred spellings give one answer.
"""

from collections.abc import Sequence

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_twostage.effects.outcomes import distribution_name

#: Where each family has its location and its scale among its parameters.
_LOCATION_AND_SCALE = {
    "Normal": (0, 1),
    "LogNormal": (0, 1),
    "Laplace": (0, 1),
    "Logistic": (0, 1),
    "Cauchy": (0, 1),
    "Gumbel": (0, 1),
    "StudentT": (1, 2),
    "MultivariateNormal": (0, None),
    "CAR": (0, None),
    "Gamma": (None, 1),
    "InverseGamma": (None, 1),
    "Exponential": (None, 0),
}


def moved_child(
    child: Variable, name: str, value: Variable, old: Sequence[Variable], new: Sequence[Variable]
) -> Variable:
    """Return the value with the same noise, when the parameters go from ``old`` to ``new``."""
    family = distribution_name(child)
    location, scale = _LOCATION_AND_SCALE.get(family, (None, None))
    if any(
        a is not b and k not in (location, scale)
        for k, (a, b) in enumerate(zip(old, new, strict=True))
    ):
        raise ValueError(
            f"The exposures reach the outcome through the distribution of {name!r} ({family}), "
            "and there is no one way to hold its noise fixed while they change. Write it as a "
            "function of the exposures and of noise that does not depend on them, or name a "
            "Deterministic that comes before it with outcome=."
        )
    result = pt.log(value) if family == "LogNormal" else value
    if location is not None:
        result = result - old[location]
    if scale is not None and new[scale] is not old[scale]:
        result = result * (new[scale] / old[scale])
    if location is not None:
        result = result + new[location]
    return pt.exp(result) if family == "LogNormal" else result
