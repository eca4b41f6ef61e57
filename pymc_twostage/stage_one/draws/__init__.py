"""The draws as given: parsing, labels, weights, and what kind of values they hold."""
