"""From the files that stage one produced to labelled draws on the outcome's geography."""

from pymc_twostage.io.areas.aggregation import aggregate
from pymc_twostage.io.read import read_draws

__all__ = ["aggregate", "read_draws"]
