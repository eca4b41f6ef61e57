"""What the outcome would have been, had the fitted exposures been different."""

from pymc_twostage.effects.effect import effect

__all__ = ["effect"]
