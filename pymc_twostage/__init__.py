"""Joint Bayesian inference in PyMC when a covariate is another model's posterior draws.

The names listed here are the public interface; the submodules are not.
"""

from importlib.metadata import version

from pymc.step_methods import STEP_METHODS

from pymc_twostage.compare import compare_methods
from pymc_twostage.diagnostics import diagnose
from pymc_twostage.discrepancy import Discrepancy
from pymc_twostage.effects import effect
from pymc_twostage.io import aggregate, read_draws
from pymc_twostage.lags import lag_index
from pymc_twostage.melding import replace_prior
from pymc_twostage.plots import plot_comparison, plot_feedback, plot_response, plot_stage_one
from pymc_twostage.pointwise import log_likelihood
from pymc_twostage.prediction import predict
from pymc_twostage.stage_one.public import StageOne
from pymc_twostage.steps.ais import AISStep
from pymc_twostage.steps.conjugate import ConjugateStep
from pymc_twostage.steps.iis import IISStep
from pymc_twostage.steps.joint import JointStep
from pymc_twostage.variable import StageOneDraws

__version__ = version("pymc-twostage")

__all__ = [
    "AISStep",
    "ConjugateStep",
    "Discrepancy",
    "IISStep",
    "StageOne",
    "StageOneDraws",
    "aggregate",
    "compare_methods",
    "diagnose",
    "effect",
    "lag_index",
    "log_likelihood",
    "plot_comparison",
    "plot_feedback",
    "plot_response",
    "plot_stage_one",
    "predict",
    "read_draws",
    "replace_prior",
]

# pm.sample looks for steps in this very list, so it is extended in place. The first wins a tie.
STEP_METHODS.extend([JointStep, AISStep, IISStep])
