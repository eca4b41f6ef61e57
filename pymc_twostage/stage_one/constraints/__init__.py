"""Rows that sum to a constant or are in order: finding the constraint, and keeping it."""
