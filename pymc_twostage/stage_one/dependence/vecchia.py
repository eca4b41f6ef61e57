"""A sparse precision root from regressing each site on a few earlier neighbours.

With about a hundred draws, least squares overfits ten neighbours. So the weights get a normal
prior that is learnt from all the sites. Its variance depends on the neighbour's rank. Its mean
depends on the rank too, and on hints: the weights that kriging would give where there are
locations, and along a time axis those that suit the site's whole series.
"""

from dataclasses import dataclass

import numpy as np
from numba import njit
from scipy import sparse

from pymc_twostage.stage_one.dependence.gaussian import VARIANCE_FLOOR

_PRIOR_SITES = 300
_PRIOR_ROUNDS = 6
_POOLED_STEPS = 100
#: Prior variance of a site's common multiplier of its weights. A posterior is less dependent near
#: a monitor than far from one, and the draws measure that well.
_GAIN_VARIANCE = 0.02


@dataclass(frozen=True)
class WeightPrior:
    """For each rank, the prior mean as an intercept and a multiple of each hint, and a variance."""

    coefficients: np.ndarray
    variances: np.ndarray


def kriging_weights(locations: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return the neighbours' weights under a rough and a smooth stationary covariance."""
    reach = max(float(np.linalg.norm(locations.std(axis=0))), 1e-150) / 2
    count = neighbours.shape[1]
    weights = np.empty((*neighbours.shape, 2))
    for sites in _blocks(len(neighbours)):
        members = np.column_stack([neighbours[sites], sites])
        points = locations[members] / reach
        gaps = np.sqrt(sum((x[:, :, None] - x[:, None]) ** 2 for x in points.transpose(2, 0, 1)))
        rough = np.exp(-gaps) * ((members[:, :, None] >= 0) & (members[:, None] >= 0))
        for k, covariance in enumerate((rough, rough * (1 + gaps))):
            among = covariance[:, :count, :count] + 1e-6 * np.eye(count)
            weights[sites, :, k] = np.linalg.solve(among, covariance[:, :count, count:])[..., 0]
    return weights


class Regressions:
    """The regressions of centred ``scores``, which have ``df`` degrees of freedom.

    ``hints`` has shape ``(sites, neighbours, any)``: guesses at the weights, if there are any, for
    scores that were multiplied by ``scale``.
    """

    def __init__(
        self,
        scores: np.ndarray,
        df: float,
        neighbours: np.ndarray,
        hints: np.ndarray,
        scale: np.ndarray,
    ) -> None:
        self._df, self._neighbours, self._hints = float(df), neighbours, hints
        self._spread = np.sqrt(
            np.maximum(np.einsum("si,si->i", scores, scores) / df, VARIANCE_FLOOR)
        )
        self._columns = np.divide(scores.T, self._spread[:, None], order="C")
        self._scale = scale * self._spread

    def _features(self, sites: np.ndarray) -> np.ndarray:
        neighbours, hints = self._neighbours[sites], self._hints[sites]
        ratios = np.clip(self._scale[neighbours] / self._scale[sites, None], 0.3, 3.0)[..., None]
        return np.concatenate([(neighbours >= 0)[..., None], hints, hints * ratios], axis=-1)

    def hint_by_series(self, series: np.ndarray) -> None:
        """Take as each site's hint one regression pooled over a sample of its series."""
        count, sizes = self._neighbours.shape[1], np.bincount(series)
        members = np.split(np.argsort(series, kind="stable"), np.cumsum(sizes)[:-1])
        pooled = np.zeros((len(sizes), count))
        for k in np.flatnonzero(sizes):
            sites = members[k][:: -(-sizes[k] // _POOLED_STEPS)].copy()
            gram = _grams(self._columns, self._neighbours, sites).mean(axis=0)
            among = gram[:-1, :-1] + 1e-6 * self._df * np.eye(count)
            pooled[k] = np.linalg.solve(among, gram[:-1, -1])
        self._hints = (pooled[series] * (self._neighbours >= 0))[..., None]

    def learn_prior(self) -> WeightPrior:
        """Fit the weights' prior by its marginal likelihood, on a sample of the sites."""
        count = self._neighbours.shape[1]
        sites = np.flatnonzero(self._neighbours[:, -1] >= 0)
        coefficients = np.zeros((count, 1 + 2 * self._hints.shape[-1]))
        if len(sites) < 40:
            return WeightPrior(coefficients, np.ones(count))
        sites = sites[:: -(-len(sites) // _PRIOR_SITES)].copy()
        grams, features = _grams(self._columns, self._neighbours, sites), self._features(sites)
        by_rank = np.linalg.pinv(features.transpose(1, 0, 2), rcond=1e-3)
        prior = WeightPrior(coefficients, 0.3 / np.arange(1, count + 1))
        noise = np.full(len(sites), VARIANCE_FLOOR)
        for _ in range(_PRIOR_ROUNDS):
            mean, precision = _moments(prior, features)
            weights, covariance, noise = _regress(grams, mean, precision, noise, self._df)
            coefficients = np.einsum("rfs,sr->rf", by_rank, weights)
            # MacKay's form of the update, which converges in far fewer rounds than EM.
            mean = (features * coefficients).sum(axis=-1)
            pulls = (precision @ (weights - mean)[..., None])[..., 0]
            learnt = (precision - precision @ covariance @ precision).mean(axis=0).diagonal()
            ratio = (pulls**2).mean(axis=0) / np.maximum(learnt, 1e-12)
            prior = WeightPrior(coefficients, np.maximum(prior.variances * ratio, 1e-5))
        return prior

    def root(self, prior: WeightPrior) -> sparse.csr_array:
        """Return the matrix that whitens the scores."""
        neighbours, size = self._neighbours, len(self._neighbours)
        weights, variances = np.empty(neighbours.shape), np.empty(size)
        for sites in _blocks(size):
            grams = _grams(self._columns, neighbours, sites)
            moments = _moments(prior, self._features(sites))
            noise = _regress(grams, *moments, np.full(len(sites), VARIANCE_FLOOR), self._df)[2]
            weights[sites], _, variances[sites] = _regress(grams, *moments, noise, self._df)
        present = np.column_stack([np.ones(size, bool), neighbours >= 0])
        members = np.column_stack([np.arange(size), neighbours])
        entries = np.column_stack([np.ones(size), -weights]) / self._spread[members]
        entries /= np.sqrt(variances)[:, None]
        rows = np.nonzero(present)[0]
        return sparse.csr_array((entries[present], (rows, members[present])), shape=(size, size))


def _moments(prior: WeightPrior, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's prior mean and precision matrix."""
    mean = (features * prior.coefficients).sum(axis=-1)
    lean = mean / prior.variances
    lean /= np.sqrt(1 / _GAIN_VARIANCE + (lean * mean).sum(axis=1, keepdims=True))
    return mean, np.diag(1 / prior.variances) - lean[:, :, None] * lean[:, None]


def _blocks(size: int) -> list[np.ndarray]:
    return np.array_split(np.arange(size), -(-size // 500))


@njit(cache=True, fastmath=True, error_model="numpy")
def _regress(
    grams: np.ndarray, mean: np.ndarray, precision: np.ndarray, noise: np.ndarray, df: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights' posterior means and covariances, and new residual variances."""
    count = mean.shape[1]
    weights, covariances = np.zeros(mean.shape), np.empty(precision.shape)
    variances, pull, pivot_row = np.empty(len(grams)), np.empty(count), np.empty(count)
    for s in range(len(grams)):
        gram, inverse, own = grams[s], covariances[s], weights[s]
        for i in range(count):
            pull[i] = gram[count, i]
            for j in range(count):
                inverse[i, j] = gram[i, j] + noise[s] * precision[s, i, j]
                pull[i] += noise[s] * precision[s, i, j] * mean[s, j]
        for k in range(count):  # Gauss-Jordan elimination, in place
            scale, inverse[k, k] = 1 / inverse[k, k], 1.0
            for j in range(count):
                pivot_row[j] = inverse[k, j] * scale
            for i in range(count):
                multiple, inverse[i, k] = inverse[i, k], 0.0
                for j in range(count):
                    inverse[i, j] -= multiple * pivot_row[j]
            for j in range(count):
                inverse[k, j] = pivot_row[j]
        squares, used = gram[count, count], 0.0
        for i in range(count):
            for j in range(count):
                own[i] += inverse[i, j] * pull[j]
                used += inverse[i, j] * gram[i, j]
                inverse[i, j] *= noise[s]
        for i in range(count):
            fitted = 0.0
            for j in range(count):
                fitted += gram[i, j] * own[j]
            squares += own[i] * (fitted - 2 * gram[count, i])
        variances[s] = max(squares / max(df - used, 1.0), VARIANCE_FLOOR)
    return weights, covariances, variances


@njit(cache=True, fastmath=True)
def _grams(columns: np.ndarray, neighbours: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Return each site's cross-products: its neighbours first, then itself."""
    count = neighbours.shape[1]
    grams = np.zeros((len(sites), count + 1, count + 1))
    for k, site in enumerate(sites):
        for a in range(count + 1):
            first = site if a == count else neighbours[site, a]
            for b in range(a + 1):
                second = site if b == count else neighbours[site, b]
                if first >= 0 and second >= 0:
                    total, x, y = 0.0, columns[first], columns[second]
                    for s in range(len(x)):
                        total += x[s] * y[s]
                    grams[k, a, b] = grams[k, b, a] = total
    return grams
