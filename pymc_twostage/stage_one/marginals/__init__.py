"""Each site's own distribution, as a map from its score, and the estimators of those maps."""
