"""Whether to trust a fit: its draws, its density, its feedback and its sampler."""

from pymc_twostage.diagnostics.report import Report
from pymc_twostage.diagnostics.run import diagnose

__all__ = ["Report", "diagnose"]
