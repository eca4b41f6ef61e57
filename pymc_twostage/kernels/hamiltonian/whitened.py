"""One stage one as a map from coordinates that are nearly standard normal.

The coordinates are the factors, and then a triangular root times the remainders. With stage one's
own root they are standard normal before the outcome is seen. Another *root* on the same pattern,
which counts the likelihood's curvature in, makes them nearly so afterwards.
"""

import math

import numpy as np
from numba import njit

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.likelihood import exposures_at, stored_scores
from pymc_twostage.kernels.prior import LatentPrior, combine, project, square
from pymc_twostage.stage_one.marginals.maps import map_site
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: The flat exposures; the scores and their maps' slopes, in the dependence's order; and the
#: remainders times stage one's own root.
Mapped = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class WhitenedStageOne:
    """The map for one stage one, which every chain shares."""

    def __init__(self, partial: PartialPosterior) -> None:
        assert partial.density is not None
        self._partial, dependence = partial, partial.density.dependence
        self.prior = prior = LatentPrior(dependence)
        self._order, self._place = dependence.order, np.argsort(dependence.order)
        self.size, self.scaled = prior.factors + prior.size, prior.scaled
        #: Where each coordinate is among the factors followed by the sites in their own order.
        self.layout = np.append(np.arange(prior.factors), prior.factors + self._order)
        self._position = np.append(self._place, -1)[partial.site]
        marginals = partial.density.marginals.take(self._order)
        self._maps = (self._position, partial.draws.flat[0].copy(), *marginals.packed)
        self._linear = marginals.linear
        self._mixing = (*prior.root, prior.loadings)
        self._constant = float(dependence.log_density(np.zeros((1, prior.size)))[0])

    def whiten(
        self, scores: np.ndarray, root: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, float]:
        """Draw the coordinates and the log scale, given scores in the sites' own order."""
        prior, k = self.prior, self.prior.factors
        white, log_scale = prior.complete(scores[self._order], rng)
        white[k:] = triangular.multiply(*prior.root[:2], root, white[k:])
        return white * math.exp(-log_scale / 2) if self.scaled else white, log_scale

    def forward(self, white: np.ndarray, log_scale: float, root: np.ndarray) -> Mapped:
        """Return the exposures, with what :meth:`backward` needs."""
        return _forward(white, log_scale, root, *self._mixing, *self._maps, self._linear)

    def backward(
        self,
        gradient: np.ndarray,
        white: np.ndarray,
        log_scale: float,
        root: np.ndarray,
        mapped: Mapped,
        out: np.ndarray,
    ) -> tuple[float, float]:
        """Pull a gradient back into ``out`` with the prior's.

        Returns the log prior, and the gradient in the log scale.
        """
        arrays = (root, *mapped[1:], self._position, *self._mixing)
        return _backward(gradient, white, log_scale, self.prior.nu, out, *arrays)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return the scores of a random stored draw."""
        return stored_scores(self._partial, rng)

    def exposures(self, scores: np.ndarray) -> np.ndarray:
        """Return the flat exposures of scores in the sites' own order."""
        if (partial := self._partial).density and not partial.smooth:
            return partial.expand(partial.density.marginals.forward(scores)[0]).astype(float)
        return exposures_at(scores[self._order], *self._maps)

    def in_site_order(self, scores: np.ndarray) -> np.ndarray:
        """Undo the dependence's order."""
        return scores[self._place]

    def in_dependence_order(self, rows: np.ndarray) -> np.ndarray:
        """Put rows over the sites in the dependence's order."""
        return rows[:, self._order]

    def log_density(self, scores: np.ndarray) -> float:
        """Return the log density of scores in the sites' own order."""
        distance, nu = self.prior.distance(scores[self._order]), self.prior.nu
        decay = (nu + len(scores)) * math.log1p(distance / nu) if self.scaled else distance
        return self._constant - decay / 2


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp"})
def _forward(
    white: np.ndarray,
    log_scale: float,
    root: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    loadings: np.ndarray,
    position: np.ndarray,
    constants: np.ndarray,
    table: np.ndarray,
    controls: np.ndarray,
    reach: float,
    linear: bool,
) -> Mapped:
    (k, size), gain = loadings.shape, math.exp(log_scale / 2)
    remainders, standard = np.empty(size), np.empty(size)
    for i in range(size):
        total, own, last = white[k + i], 0.0, starts[i + 1] - np.uint32(1)
        inverse = 1 / root[last]
        for a in range(starts[i], last):
            total -= root[a] * remainders[columns[a]]
            own += entries[a] * remainders[columns[a]]
        remainders[i] = total * inverse
        standard[i] = own + entries[last] * remainders[i]
    scores, values, slopes = combine(white[:k], loadings, remainders), remainders, np.empty(size)
    scores *= gain
    if linear:
        for i in range(size):
            values[i], slopes[i] = table[i, 0] + table[i, 1] * scores[i], table[i, 1]
    else:
        for i in range(size):
            values[i], slopes[i] = map_site(scores[i], i, table, controls, reach)
    exposures = np.empty(len(position))
    for element, site in enumerate(position):
        exposures[element] = constants[element] if site < 0 else values[site]
    return exposures, scores, slopes, standard


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract", "arcp"})
def _backward(
    gradient: np.ndarray,
    white: np.ndarray,
    log_scale: float,
    nu: float,
    out: np.ndarray,
    root: np.ndarray,
    scores: np.ndarray,
    slopes: np.ndarray,
    standard: np.ndarray,
    position: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    entries: np.ndarray,
    loadings: np.ndarray,
) -> tuple[float, float]:
    (k, size), gain, pull = loadings.shape, math.exp(log_scale / 2), 0.0
    force = np.zeros(size)
    for element, site in enumerate(position):
        if site >= 0:
            force[site] += gain * gradient[element] * slopes[site]
    for i, value in enumerate(project(loadings, force)):
        out[i] = value - white[i]
    for i in range(size):
        pull += force[i] * scores[i]
    pull /= 2 * gain
    for i in range(size - 1, -1, -1):
        last, own = starts[i + 1] - np.uint32(1), standard[i]
        out[k + i] = value = (force[i] - entries[last] * own) * (1 / root[last])
        for a in range(starts[i], last):
            force[columns[a]] -= root[a] * value + entries[a] * own
    log_prior = -(square(white[:k]) + square(standard)) / 2
    if math.isfinite(nu):
        log_prior -= nu / 2 * (log_scale + math.exp(-log_scale))
        pull += nu / 2 * (math.exp(-log_scale) - 1)
    return log_prior, pull
