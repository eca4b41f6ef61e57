"""Fit one model by several ways of handling the stage-one draws."""
