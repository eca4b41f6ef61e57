"""Markov transitions on plain arrays. Nothing here imports PyMC."""
