"""A smooth Gaussian field over places, over time, or over both."""

import math
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial.distance import cdist

from pymc_twostage.discrepancy.solve import colour
from pymc_twostage.stage_one.dependence.neighbours import by_location

#: The default range, in root mean square distances from the centre: about the region's width.
_RANGE = 3.0
#: A map has one pattern for so many places, within limits. Finer detail is left to the copy.
_PLACES_A_PATTERN, _FEWEST_PATTERNS, _MOST_PATTERNS = 8, 24, 128
_MOST_KNOTS, _NEIGHBOURS = 1000, 10
#: Noise of this variance at each point lets two of them coincide.
_JITTER = 1e-6
_BLOCK = 20_000


@dataclass(frozen=True)
class Axis:
    """Points along one axis of the exposures, correlated as ``exp(-distance / reach)``."""

    #: A row of coordinates for each position along the axis.
    points: np.ndarray
    reach: float

    @classmethod
    def spanning(cls, points: np.ndarray, reach: float | None = None) -> "Axis | None":
        """Return the axis, or None if the points coincide.

        Over distances below its reach, such a field depends only on its variance over its reach.
        So a reach as long as the region leaves one scale to learn, and no pattern out of range.
        """
        radius = float(np.linalg.norm(points.std(axis=0)))
        return cls(points, reach or _RANGE * radius) if radius > 0 else None

    @property
    def is_line(self) -> bool:
        """Whether the points have one coordinate, as times do."""
        return self.points.shape[1] == 1

    def patterns(self) -> np.ndarray:
        """Return a column for each of the leading principal components, by Nyström's method."""
        size = len(self.points)
        knots = self.points[np.random.default_rng(0).permutation(size)[:_MOST_KNOTS]]
        values, vectors = np.linalg.eigh(np.exp(-cdist(knots, knots) / self.reach))
        wanted = np.clip(size // _PLACES_A_PATTERN, _FEWEST_PATTERNS, _MOST_PATTERNS)
        count = min(int(wanted), int((values > _JITTER).sum()))
        weights = vectors[:, ::-1][:, :count] / np.sqrt(values[::-1][:count])
        # A saved fit holds the patterns' coefficients, so their signs must not be left to LAPACK.
        weights *= np.sign(np.cos(np.arange(len(knots))) @ weights)
        blocks = (self.points[i : i + _BLOCK] for i in range(0, size, _BLOCK))
        return np.vstack([np.exp(-cdist(block, knots) / self.reach) @ weights for block in blocks])

    def root(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Return a sparse root of the precision, and the order in which it is triangular."""
        size = len(self.points)
        if self.is_line:  # The last point says all that the past can.
            order = np.argsort(self.points[:, 0], kind="stable")
            neighbours = np.full((size, 1), -1)
            neighbours[order[1:], 0] = order[:-1]
        else:
            order, neighbours = by_location(self.points, _NEIGHBOURS)
        members = np.column_stack([neighbours, np.arange(size)])
        rows = np.vstack([self._regress(members[i : i + _BLOCK]) for i in range(0, size, _BLOCK)])
        present = members >= 0
        places = (np.nonzero(present)[0], members[present])
        return sparse.csr_array((rows[present], places), shape=(size, size)), order

    def _regress(self, members: np.ndarray) -> np.ndarray:
        """Return the weights that turn each row's last member into its standardised residual."""
        points, present = self.points[members], members >= 0
        gaps = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
        covariance = np.exp(-gaps / self.reach) * (present[:, :, None] & present[:, None])
        last = np.linalg.inv(covariance + _JITTER * np.eye(members.shape[1]))[:, -1]
        return last / np.sqrt(last[:, -1:])

    def variance_of_mean(self) -> float:
        """Return the variance of the field's mean over the points."""
        root, order = self.root()
        ordered = sparse.csr_array(root[order][:, order].T)
        ordered.indices, ordered.indptr = (x.astype("i") for x in (ordered.indices, ordered.indptr))
        loads = spsolve_triangular(ordered, np.full(len(order), 1 / len(order)), lower=False)
        return float(loads @ loads)


def field_root(
    shape: tuple[int, ...], axes: dict[int, Axis]
) -> tuple[sparse.csr_array, np.ndarray]:
    """Return the root and order of flat elements that are independent along any other axis."""
    roots, orders = zip(
        *(
            axes[axis].root() if axis in axes else (sparse.eye_array(size), np.arange(size))
            for axis, size in enumerate(shape)
        ),
        strict=True,
    )
    root = sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, format="csr"), roots))
    return root, np.ravel_multi_index(np.ix_(*orders), shape).ravel()


class Field:
    """The field over exposures of some shape, centred, and scaled to a mean variance of one."""

    def __init__(self, shape: tuple[int, ...], axes: dict[int, Axis]) -> None:
        self._lines = {axis: line for axis, line in axes.items() if line.is_line}
        self._maps = {axis: map_.patterns() for axis, map_ in axes.items() if not map_.is_line}
        self._white_shape = tuple(
            self._maps[axis].shape[1] if axis in self._maps else size
            for axis, size in enumerate(shape)
        )
        #: The number of standard normals behind it.
        self.size = math.prod(self._white_shape)
        variance, of_mean = 1.0, 1.0
        for axis, size in enumerate(shape):
            if axis in self._maps:
                variance *= (self._maps[axis] ** 2).sum() / size
                of_mean *= (self._maps[axis].mean(axis=0) ** 2).sum()
            else:
                of_mean *= axes[axis].variance_of_mean() if axis in axes else 1 / size
        #: The field is this multiple of one whose variance, before centring, is one.
        self.gain = 1 / math.sqrt(max(variance - of_mean, _JITTER))
        #: For a single map, the matrix that gives the field from the standard normals.
        self.patterns = None
        if len(shape) == 1 and self._maps:
            self.patterns = self.gain * (self._maps[0] - self._maps[0].mean(axis=0))

    def __call__(self, white: TensorVariable) -> TensorVariable:
        """Return the flat field of flat standard normals."""
        if self.patterns is not None:
            return pt.dot(self.patterns, white)
        field = colour(white, *field_root(self._white_shape, self._lines))
        for axis, patterns in self._maps.items():
            shaped = field.reshape(self._white_shape)
            field = pt.moveaxis(pt.tensordot(patterns, shaped, ([1], [axis])), 0, axis).ravel()
        return self.gain * (field - field.mean())
