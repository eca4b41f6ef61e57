"""From a table to labelled draws."""
