"""From checked draws to a density, with held-out draws choosing among the estimators."""
