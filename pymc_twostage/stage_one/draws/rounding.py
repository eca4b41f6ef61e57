"""Tell draws that are only rounded or clipped from those that take a few values of their own."""

import numpy as np

from pymc_twostage.stage_one.draws.kinds import Kind
from pymc_twostage.stage_one.draws.sites import first_copies

#: In steps between neighbouring values: the least sd of the median column, and of any one column
#: that is to be fitted as continuous.
_WIDE, _NARROW = 2.5, 1.0
#: A fourth difference takes out any smooth shape, and leaves the noise of counting.
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1])
#: Frequencies are smooth if their differences are at most this many times that noise, over all
#: the columns and in one of them.
_ROUGHEST, _ROUGHEST_ALONE = 1.5, 10.0
#: Ties are slight if no column has this share of its draws on one value, nor the average one this.
_TALLEST, _TALLEST_ON_AVERAGE = 0.3, 0.15


def find_lattice(draws: np.ndarray) -> tuple[int, int] | None:
    """Return the origin and the step of whole numbers that look like a rounded measurement.

    Such draws spread over many steps, with frequencies that change smoothly from one to the next.
    Class codes and heaps at zero do not.
    """
    draws = draws[:, np.ptp(draws, axis=0) > 0].astype(np.int64)
    step = int(np.gcd.reduce(draws - draws[0, 0], axis=None))
    if np.median(draws.std(axis=0)) < _WIDE * step:
        return None
    squares, noise = _roughness(draws, step)[:, draws.std(axis=0) >= _NARROW * step].sum(axis=1)
    return (int(draws[0, 0] % step), step) if squares <= _ROUGHEST * noise else None


def looks_rounded(draws: np.ndarray, step: int) -> np.ndarray:
    """Say whether a smooth density, once rounded to this step, would fit each column."""
    squares, noise = _roughness(draws, step)
    own_step = np.gcd.reduce((draws - draws[0]).astype(np.int64), axis=0)
    wide = draws.std(axis=0) >= _NARROW * step
    return wide & (own_step == step) & (squares <= _ROUGHEST_ALONE * noise)


def seen_range(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's least and greatest value if it is common, and else that of them all."""
    varies = np.ptp(draws, axis=0) > 0

    def end(own: np.ndarray, overall: float) -> np.ndarray:
        return np.where((draws == own).sum(axis=0) >= max(4, 0.03 * len(draws)), own, overall)

    least, most = draws.min(axis=0), draws.max(axis=0)
    return end(least, least[varies].min()), end(most, most[varies].max())


def _roughness(draws: np.ndarray, step: int) -> np.ndarray:
    """Return two rows: each column's squared differences of frequencies, and what chance gives."""
    # With few columns, equal rows may well be separate draws.
    rows = np.unique(first_copies(draws)) if draws.shape[1] > 5 else slice(None)
    return np.array([_differences(column) for column in draws[rows].T.astype(np.int64) // step]).T


def _differences(column: np.ndarray) -> tuple[float, float]:
    levels, counts = np.unique(column, return_counts=True)
    width = len(_FOURTH_DIFFERENCE)
    frequencies = np.bincount(np.r_[0, np.minimum(np.diff(levels), width).cumsum()], counts)
    if len(frequencies) < width:
        return 0.0, 0.0
    differences = np.convolve(frequencies, _FOURTH_DIFFERENCE, "valid")
    noise = np.convolve(frequencies, _FOURTH_DIFFERENCE**2, "valid").sum()
    # The ends have no differences of their own, so a heap there is set against its neighbour.
    heaps = np.maximum(frequencies[[0, -1]] - 3 * frequencies[[1, -2]] - 3, 0)
    return differences @ differences + (_FOURTH_DIFFERENCE**2).sum() * heaps @ heaps, noise


def has_slight_ties(draws: np.ndarray, kinds: np.ndarray) -> bool:
    """Say whether a continuous density would lose little, as the draws are rounded or clipped."""
    varies = np.ptp(draws, axis=0) > 0
    levelled = draws[:, varies & (kinds >= Kind.COUNT)]
    if levelled.size:
        if (levelled % 1).any() or ((levelled == 0) | (levelled == 1)).all(axis=0).any():
            return False
        if find_lattice(levelled) is None:
            return False
    massed = draws[:, varies & (kinds == Kind.ZERO_INFLATED)].T
    shares = np.array([np.unique(x, return_counts=True)[1].max() / len(x) for x in massed])
    return bool(
        shares.max(initial=0) < _TALLEST and shares.sum() < _TALLEST_ON_AVERAGE * varies.sum()
    )
