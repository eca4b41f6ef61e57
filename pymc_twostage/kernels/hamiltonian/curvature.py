"""Fit a metric to the target's curvature at a few draws, and correct it by all of a window's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_twostage.kernels.hamiltonian.metric import Metric
from pymc_twostage.kernels.hamiltonian.target import Evaluation, Target

#: The step of a finite difference, in standard deviations.
_NUDGE = 1e-4
_PROBES = 8
#: A direction is worth its cost when it is this many times as curved as the rest, and a shear when
#: it moves the bulk by this many standard deviations.
_CURVED, _SHEARED = 1.8, 0.35
#: Less curvature than this, at a few draws, is not taken at its word.
_FLATTEST = 0.1
#: Directions and shears may each hold this many numbers, within limits on their count.
_BUDGET, _FEWEST_ROWS, _MOST_ROWS = 120_000, 12, 64


@dataclass(frozen=True)
class Feedback:
    """The outcome's precision as a multiple of stage one's, for the exposures."""

    #: In the median coordinate, and in the direction where it is largest.
    typical: float
    largest: float


class Curvature:
    """Products of vectors with the negative Hessian, averaged over some draws."""

    def __init__(self, target: Target, draws: Sequence[Evaluation]) -> None:
        self.target = target
        # Other steps may have changed the target since the draws were made.
        fresh = [target(draw.position) for draw in draws]
        self.draws = [draw for draw in fresh if np.isfinite(draw.log_density)] or fresh

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Return the product, with zero where it is not finite."""
        total = np.zeros(len(vector))
        for draw in self.draws:
            total += self.target.hessian_times(draw, _NUDGE * vector)
        return _finite(total) / (_NUDGE * len(self.draws))

    def along_dense(self, root: np.ndarray) -> np.ndarray:
        """Return a row of products for each column of a root of the dense elements."""
        rest = np.zeros(self.target.size - len(root))
        products = np.empty((len(root), self.target.size))
        for row, column in enumerate(root.T):
            products[row] = self.times(np.concatenate((column, rest)))
        return products

    def within_bulk(self, rows: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Return the products within the bulk, in units of ``scale``."""
        dense, products = np.zeros(self.target.dense), np.empty(rows.shape)
        for i, row in enumerate(rows):
            products[i] = scale * self.times(np.concatenate((dense, scale * row)))[len(dense) :]
        return products

    def diagonal(self, scale: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """Return the bulk's diagonal and the length of the rest of each row, by random signs."""
        dense, found = self.target.dense, np.empty((_PROBES, len(scale)))
        for i in range(_PROBES):
            signs = rng.choice([-1.0, 1.0], len(scale))
            # A wide step smooths over the kinks of the marginal maps.
            step = np.concatenate((np.zeros(dense), 0.5 * scale * signs))
            position = self.draws[i % len(self.draws)].position
            change = self.target(position - step).gradient - self.target(position + step).gradient
            found[i] = _finite(change[dense:]) * signs / scale
        return found.mean(axis=0), found.std(axis=0, ddof=1)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) < 1e150, values, 0.0)


def inverse_root(precision: np.ndarray, floor: float) -> np.ndarray:
    """Return a root of the inverse, with unit variance or less where the matrix is not positive."""
    values, vectors = np.linalg.eigh((precision + precision.T) / 2)
    values = np.where(values > 1e-12, np.maximum(values, floor), np.maximum(-values, 1.0))
    return vectors / np.sqrt(values)


def first_metric(target: Target, draw: Evaluation) -> Metric:
    """Return a metric from the dense elements' curvature at one point, whatever their units."""
    curvature, dense = Curvature(target, [draw]), target.dense
    sizes = 0.01 * (1 + np.abs(draw.position[:dense]))
    hessian = curvature.along_dense(np.diag(sizes))[:, :dense] / sizes[:, None]
    own = np.abs(hessian.diagonal())
    spread = np.where(own > 1e-24, own, 1.0) ** -0.5
    root = spread[:, None] * inverse_root(hessian * np.outer(spread, spread), 1e-8)
    return Metric.plain(draw.position, root, np.ones(target.size - dense))


def fit_metric(
    target: Target, old: Metric, window: Sequence[Evaluation], count: int
) -> tuple[Metric, Feedback]:
    """Return a metric from the curvature at ``count`` of a window's draws."""
    curvature = Curvature(target, window[:: -max(len(window) // count, 1)][:count])
    dense, rng = target.dense, np.random.default_rng(len(window))
    rows = int(np.clip(_BUDGET // max(target.size - dense, 1), _FEWEST_ROWS, _MOST_ROWS))
    metric, feedback = old, Feedback(0.0, 0.0)
    if target.size > dense:
        scale, diagonal = _bulk_scale(curvature, old, window, rng)
        directions, values, rest = _curved_directions(curvature, scale, rows, rng)
        metric = Metric.plain(old.centre, old.root, scale / np.sqrt(rest))
        metric = replace(metric, directions=directions, stretch=np.sqrt(rest / values) - 1)
        if target.whites:
            own = slice(target.parameters.stop - dense, None)
            top = values * (directions[:, own] ** 2 / scale[own] ** 2).sum(axis=1)
            largest = max(top.max(initial=0.0), (scale[own] ** -2).max())
            feedback = Feedback(float(np.median(diagonal[own])) - 1, float(largest) - 1)
    return _with_shear(curvature, metric, rows), feedback


def _bulk_scale(
    curvature: Curvature, old: Metric, window: Sequence[Evaluation], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a scale for each element of the bulk, and the diagonal of its curvature."""
    target = curvature.target
    diagonal, rest = curvature.diagonal(old.scale, rng)
    # A standard normal shrinks only as far as its curvature is its own, and not a direction's.
    precision = np.maximum(diagonal - 2 * rest, 1.0)
    others = slice(target.dense, target.watched)
    count = target.watched - target.dense
    precision[:count] = np.maximum(np.abs(diagonal[:count]), 0.1 * old.scale[:count] ** -2)
    if count and len(window) >= 8:
        spread = np.std([draw.position[others] for draw in window], axis=0)
        pull = np.std([draw.gradient[others] for draw in window], axis=0)
        known = (spread > 0) & (pull > 0)
        precision[:count][known] = pull[known] / spread[known]
    return precision**-0.5, diagonal


def _curved_directions(
    curvature: Curvature, scale: np.ndarray, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the most and the least curved directions, their curvatures, and the typical one."""
    size = len(scale)
    basis, products = np.empty((0, size)), np.empty((0, size))
    block = rng.standard_normal((min(_PROBES, size), size))
    while True:
        for _ in range(2):
            block = np.linalg.qr((block - block @ basis.T @ basis).T)[0].T
        basis = np.vstack((basis, block))
        products = np.vstack((products, curvature.within_bulk(block, scale)))
        inner = basis @ products.T
        values, rotation = np.linalg.eigh((inner + inner.T) / 2)
        # The first block is random, so it measures the mean curvature.
        mean = max(float(inner.diagonal()[:_PROBES].mean()), 0.5)
        departures = np.abs(np.log(np.maximum(values, _FLATTEST) / min(mean, 1.3)))
        curved = int((departures > np.log(_CURVED)).sum())
        spent = len(basis) >= 2 * _PROBES and (2 * curved < len(basis) or len(basis) >= 2 * most)
        if spent or len(basis) + len(block) > size:
            break
        block = products[-len(block) :] - block + 1e-6 * rng.standard_normal(block.shape)
    kept = np.argsort(-departures)[: min(curved, most)]
    directions = rotation[:, kept].T @ basis
    rest = 1.0
    if len(directions) < size // 2:
        along = basis[:_PROBES] @ directions.T
        probes = basis[:_PROBES] - along @ directions
        bent = products[:_PROBES] - along @ (rotation[:, kept].T @ products)
        rest = float(np.clip((probes * bent).sum() / (probes**2).sum(), 0.5, 1e6))
    return directions, np.maximum(values[kept], _FLATTEST), rest


def _with_shear(curvature: Curvature, metric: Metric, most: int) -> Metric:
    """Let the bulk follow the dense elements, and give those the curvature that is then left."""
    dense, root, scale = len(metric.root), metric.root, metric.scale
    products = curvature.along_dense(root)
    precision, cross = products[:, :dense] @ root, products[:, dense:]
    cross *= scale
    directions = metric.directions.astype(float)
    narrowed = (1 + metric.stretch) ** 2 - 1
    along = cross @ directions.T
    # Keep the combinations of dense elements that drag the bulk furthest.
    strengths, rotation = np.linalg.eigh(cross @ cross.T + (along * narrowed) @ along.T)
    count = min(int((strengths > _SHEARED**2).sum()), most)
    mix = (rotation[:, dense - count :] / np.sqrt(strengths[dense - count :])).T
    patterns = mix @ cross + (mix @ along * narrowed) @ directions
    inner = patterns @ curvature.within_bulk(patterns, scale).T
    half = inverse_root(inner, 0.3)
    dragged = half.T @ (patterns @ cross.T)
    turn = inverse_root(precision - dragged.T @ dragged, 0.02)
    return replace(metric, root=root @ turn, weights=-half @ dragged @ turn, patterns=patterns)


def correct_metric(metric: Metric, window: Sequence[Evaluation]) -> tuple[Metric, float]:
    """Centre the metric on a window, and match the dense elements to its draws and gradients.

    The covariance that best reconciles the two minimises the Fisher divergence, and is exact for a
    Gaussian however few the draws are. Also returns the largest ratio of a dense element's spread
    in the window to the metric's.
    """
    dense, count = len(metric.root), len(window)
    positions = np.array([draw.position[:dense] for draw in window])
    if dense and count >= 3:
        whites = np.linalg.solve(metric.root, (positions - positions.mean(axis=0)).T).T
        pulls = np.array([metric.pull(draw.gradient)[:dense] for draw in window])
        pulls -= pulls.mean(axis=0)
        doubt = max(1.0, dense / 4) * np.eye(dense)
        spread = np.linalg.cholesky(_lifted(whites.T @ whites + doubt))
        values, vectors = np.linalg.eigh(spread.T @ (pulls.T @ pulls + doubt) @ spread)
        turn = spread @ vectors / np.maximum(values, 1e-14 * values.max()) ** 0.25
        metric = replace(metric, root=metric.root @ turn, weights=metric.weights @ turn)
    mean = sum(draw.position for draw in window) / count
    pull = sum(draw.gradient for draw in window) / count
    metric = replace(metric, centre=mean + metric.solve(_finite(np.asarray(pull))))
    ratios = positions.std(axis=0) / np.linalg.norm(metric.root, axis=1)
    return metric, float(ratios.max(initial=1.0))


def _lifted(matrix: np.ndarray) -> np.ndarray:
    return matrix + 1e-12 * np.diag(matrix.diagonal())
