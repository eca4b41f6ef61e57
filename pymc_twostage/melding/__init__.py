"""Markov melding: take stage one's prior out of its posterior, and put another in its place."""

from pymc_twostage.melding.replace import replace_prior

__all__ = ["replace_prior"]
