"""The joint law of the scores, and its estimators."""
