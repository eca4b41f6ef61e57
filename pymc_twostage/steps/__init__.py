"""PyMC step methods, which join the model graph to the kernels."""
