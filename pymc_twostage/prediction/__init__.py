"""The posterior predictive distribution for units that were not in the fit."""

from pymc_twostage.prediction.predict import predict

__all__ = ["predict"]
