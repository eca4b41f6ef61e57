"""Fit one model by several ways of handling the stage-one draws."""

from pymc_twostage.compare.comparison import Comparison
from pymc_twostage.compare.run import compare_methods

__all__ = ["Comparison", "compare_methods"]
