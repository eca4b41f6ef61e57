"""From draws on a grid to draws of areas."""
