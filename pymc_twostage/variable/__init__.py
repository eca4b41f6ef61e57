"""The random variable: its density in PyTensor, its value variable and its forward draws."""

from pymc_twostage.variable.distribution import StageOneDraws
from pymc_twostage.variable.operator import StageOneRV

__all__ = ["StageOneDraws", "StageOneRV"]
