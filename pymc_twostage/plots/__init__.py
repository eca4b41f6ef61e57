"""Plots of a stage one, of the feedback on it, of the response, and of several methods' fits."""

from pymc_twostage.plots.comparison import plot_comparison
from pymc_twostage.plots.feedback import plot_feedback
from pymc_twostage.plots.response import plot_response
from pymc_twostage.plots.stage_one import plot_stage_one

__all__ = ["plot_comparison", "plot_feedback", "plot_response", "plot_stage_one"]
