"""Draws that have been checked and brought to one form, with their labels and weights."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_twostage.stage_one.draws.weights import effective_count, even_rows, moments


@dataclass(frozen=True)
class Draws:
    """Finite float64 draws of shape ``(S, *units)``, with a name and labels for each unit axis."""

    values: np.ndarray
    dims: tuple[str | None, ...]
    labels: tuple[pd.Index | None, ...]
    #: A positive weight for each draw, summing to one. None when the draws count equally.
    weights: np.ndarray | None = None

    def take(self, rows: np.ndarray) -> "Draws":
        """Return some of the draws, each with its weight."""
        values, weights = self.values[rows], None if self.weights is None else self.weights[rows]
        values.flags.writeable = False
        if weights is None or np.ptp(weights) <= 1e-12 * weights.max():
            return replace(self, values=values, weights=None)
        return replace(self, values=values, weights=weights / weights.sum())

    @property
    def probabilities(self) -> np.ndarray:
        """Each draw's probability, whether or not there are weights."""
        count = len(self.values)
        return np.full(count, 1 / count) if self.weights is None else self.weights

    @property
    def effective(self) -> float:
        """How many equally weighted draws these are worth."""
        return effective_count(self.weights, len(self.values))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each flat element's mean and standard deviation."""
        mean, variance = moments(self.flat, self.weights)
        return mean, np.sqrt(variance)

    def pick(self, rng: np.random.Generator, size: Any = None) -> Any:
        """Return independent random row numbers."""
        if self.weights is None:
            return rng.integers(len(self.values), size=size)
        return rng.choice(len(self.values), size, p=self.weights)

    def balanced_rows(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Return row numbers in a random order, each as often as its weight asks, to within one."""
        if self.weights is None:
            return rng.permutation(np.resize(rng.permutation(len(self.values)), count))
        return rng.permutation(even_rows(self.weights, count, rng.random()))

    def resampled(self) -> "Draws":
        """Return as many equally weighted draws, in order, with heavy ones repeated."""
        if self.weights is None:
            return self
        return replace(self, weights=None).take(even_rows(self.weights, len(self.values)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one draw."""
        return self.values.shape[1:]

    @property
    def flat(self) -> np.ndarray:
        """The draws with one column for each element."""
        return self.values.reshape(len(self.values), -1)

    def name(self, element: int) -> str:
        """Name a flat element for a message."""
        if not self.shape:
            return "the value"
        places = zip(np.unravel_index(element, self.shape), self.labels, strict=True)
        return "unit " + ", ".join(
            str(i) if labels is None else repr(labels[i : i + 1].tolist()[0])
            for i, labels in places
        )
