"""Hamiltonian moves of the parameters and the exposures together."""
