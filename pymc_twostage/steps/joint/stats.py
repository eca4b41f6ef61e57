"""The default step's statistics: those of NUTS, and those of exact AIS for each stage one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType

from pymc_twostage.kernels.exact import ExactSampler
from pymc_twostage.kernels.hamiltonian.joint import Transition
from pymc_twostage.steps.record import stat_name


def declared(exposures: Sequence[str]) -> dict[str, Any]:
    """Return each statistic's dtype and shape."""
    names = (stat_name(name, "ais", stat) for name in exposures for stat in ExactSampler.stats)
    return {**pm.NUTS.stats_dtypes_shapes, **{name: (np.float64, []) for name in names}}


def blank(dtypes: dict[str, Any]) -> dict[str, Any]:
    """Return the value of each statistic in an iteration that has nothing to say of it."""
    return {
        name: math.nan if dtype is np.float64 else None if dtype is SamplerWarning else dtype(0)
        for name, dtype in dtypes.items()
    }


def of_transition(
    moved: Transition, logp: float, rng: np.random.Generator, tune: bool
) -> dict[str, Any]:
    """Return what NUTS reports of an iteration."""
    stats: dict[str, Any] = {"model_logp": logp, "step_size_bar": moved.step_size}
    if (trajectory := moved.trajectory) is None:
        # A trajectory of no steps: the momentum is drawn, and the start is accepted.
        return stats | {
            "step_size": moved.step_size,
            "mean_tree_accept": 1.0,
            "tree_size": 0.0,
            "energy": rng.chisquare(len(moved.parameters)) / 2 - logp,
            "energy_error": 0.0,
            "max_energy_error": 0.0,
        }
    if trajectory.diverged and not tune:
        message = f"Energy change in leapfrog step is too large: {trajectory.largest_error}."
        stats["warning"] = SamplerWarning(WarningType.DIVERGENCE, message, "debug")
    return stats | {
        "depth": trajectory.depth,
        "step_size": trajectory.step_size,
        "mean_tree_accept": trajectory.acceptance,
        "tree_size": trajectory.steps,
        "diverging": trajectory.diverged,
        "energy": trajectory.end.energy,
        "energy_error": trajectory.end.energy - trajectory.energy,
        "max_energy_error": trajectory.largest_error,
        "index_in_trajectory": trajectory.end.index,
        "reached_max_treedepth": trajectory.exhausted and not tune,
    }
