"""A Gaussian field of unit variance over places, over time, or over both."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from pymc_twostage.stage_one.neighbours import by_location

_NEIGHBOURS = 10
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
        return cls(points, reach or radius) if radius > 0 else None

    def root(self) -> tuple[sparse.csr_array, np.ndarray]:
        """Return a sparse root of the precision, and the order in which it is triangular."""
        size = len(self.points)
        if self.points.shape[1] == 1:  # On a line, the last point says all that the past can.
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
