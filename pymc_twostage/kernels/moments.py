"""What one window of tuning learns about the latent vector."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_twostage.kernels.likelihood import Values

#: The latent vector is regressed on this many of the moved parameters, at the most.
_PREDICTORS = 8


@dataclass(frozen=True)
class Trend:
    """The latent vector's regression on the leading elements of the moved parameters."""

    pack: Callable[..., np.ndarray]
    intercept: np.ndarray
    slopes: np.ndarray

    def __call__(self, values: Values, log_scale: float) -> np.ndarray:
        """Return the latent vector expected at these parameters."""
        return self.intercept + self.pack(values, log_scale)[:_PREDICTORS].dot(self.slopes)


class Moments:
    """Running sums over states, taken about the first one to spare precision."""

    def __init__(self, latent: np.ndarray, scores: np.ndarray, position: np.ndarray) -> None:
        self._score_origin, self._position_origin = scores.copy(), position[:_PREDICTORS].copy()
        self._first, self._second = np.zeros((2, len(scores)))
        self._cross = np.zeros((1 + len(self._position_origin), len(latent)))
        self._design: list[np.ndarray] = []

    @property
    def count(self) -> int:
        """The number of states so far."""
        return len(self._design)

    def add(self, latent: np.ndarray, scores: np.ndarray, position: np.ndarray) -> None:
        """Count one state."""
        offset, row = scores - self._score_origin, np.ones(len(self._cross))
        row[1:] = position[:_PREDICTORS] - self._position_origin
        self._design.append(row)
        self._cross += row[:, None] * latent
        self._first += offset
        self._second += offset * offset

    def result(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the latent mean and the scores' sds, steadied while the count is small."""
        variances = np.maximum(self._second / self.count - (self._first / self.count) ** 2, 0.0)
        return self._cross[0] / self.count, np.sqrt(variances + 0.25 / self.count**2)

    def trend(self, pack: Callable[..., np.ndarray]) -> Trend:
        """Return the regression; ``pack`` turns values and a log scale into a position."""
        design = np.array(self._design)
        gram = design.T @ design
        ridge = np.append(0.0, 1e-4 * gram.diagonal()[1:] + 1e-200)
        fitted = np.linalg.solve(gram + np.diag(ridge), self._cross)
        return Trend(pack, fitted[0] - self._position_origin @ fitted[1:], fitted[1:])
