"""A log likelihood for leaving out one unit at a time, with its exposure integrated out."""

from pymc_twostage.pointwise.integrated import log_likelihood

__all__ = ["log_likelihood"]
