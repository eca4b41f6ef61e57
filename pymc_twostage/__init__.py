"""Joint Bayesian inference in PyMC when a covariate is another model's posterior draws."""

from importlib import import_module
from typing import Any

from pymc.step_methods import STEP_METHODS

from pymc_twostage.steps.ais import AISStep
from pymc_twostage.steps.iis import IISStep

STEP_METHODS.extend([AISStep, IISStep])

_HOMES = {
    "AISStep": "steps.ais",
    "ConjugateStep": "steps.conjugate",
    "IISStep": "steps.iis",
    "StageOne": "stage_one.fitted",
    "StageOneDraws": "variable",
    "aggregate": "io",
    "compare_methods": "compare",
    "diagnose": "diagnostics",
    "log_likelihood": "pointwise",
    "plot_comparison": "plots",
    "plot_feedback": "plots",
    "plot_stage_one": "plots",
    "predict": "prediction",
    "read_draws": "io",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
