"""A stage-two model in NumPy, so that the kernels are tested apart from PyMC."""

from types import SimpleNamespace

import numpy as np


class CountTerms:
    """``y ~ Poisson(exp(a + b * tanh(W @ zeta)))``, with standard normal priors."""

    names = movable = tied = ("a", "b")

    def __init__(self, weights, level="element"):
        self.weights, self.level = weights, level
        self.y = np.ones(len(weights))

    def log_rate(self, zeta, values):
        return 1 + values[0] / 2 + values[1] * np.tanh(zeta @ self.weights.T)

    def batch(self, zetas, values):
        log_rate = self.log_rate(zetas, values)
        return self.y * log_rate - np.exp(np.minimum(log_rate, 100))

    def __call__(self, zeta, values):
        return self.batch(zeta, values), -float(values[0] ** 2 + values[1] ** 2) / 2

    def prepare_gradient(self):
        return True

    def gradient(self, zeta, values):
        residual = self.y - np.exp(np.minimum(self.log_rate(zeta, values), 100))
        slope = values[1] * (1 - np.tanh(self.weights @ zeta) ** 2)
        return self.batch(zeta, values).sum(), (residual * slope) @ self.weights

    def split(self):
        return SimpleNamespace(level=self.level, owner=np.abs(self.weights).argmax(axis=1))
