"""A stage one that is known only by a mean and a standard deviation for each unit."""
