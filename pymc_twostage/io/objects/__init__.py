"""From arrays, collections and lists of chains to labelled draws."""
