"""What kind of values each element takes, as the user declared it or as its draws suggest."""

from enum import IntEnum

import numpy as np

from pymc_twostage.stage_one.draws.sites import column_blocks, first_copies


class Kind(IntEnum):
    """The values of ``kind=``. Saved files hold these numbers."""

    AUTO = 0
    CONTINUOUS = 1
    #: Continuous, but for a mass on one value or a few.
    ZERO_INFLATED = 2
    #: Whole numbers that may be averaged.
    COUNT = 3
    #: Levels with an order, or whole numbers that may be the codes of classes.
    ORDINAL = 4
    #: Classes with no order.
    CATEGORICAL = 5


#: Single precision rounds every larger number to a whole one.
_LARGEST_WHOLE = 2.0**23
#: A run of equal draws is a point mass if it is this many times as long as those beside it.
_TOWERING = 3
#: Less mass than this on a declared bound is taken for clipping, and the draws stay continuous.
_SLIGHT_MASS = 0.05


def is_whole(draws: np.ndarray) -> np.ndarray:
    """Say whether each column holds only whole numbers."""
    whole = (draws[0] == np.round(draws[0])) & (np.abs(draws[0]) < _LARGEST_WHOLE)
    whole[whole] = (draws[:, whole] % 1 == 0).all(axis=0)
    return whole


def guess_kinds(
    draws: np.ndarray, declared: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Return the kind of each column, guessing where none was declared."""
    kinds = np.where(declared == Kind.AUTO, Kind.CONTINUOUS, declared).astype(np.int8)
    unknown = (declared == Kind.AUTO) & (np.ptp(draws, axis=0) > 0)
    whole = unknown & is_whole(draws)
    kinds[whole] = Kind.ORDINAL
    if not (unknown := unknown & ~whole).any():
        return kinds
    rows = _separate_rows(draws)
    tied = np.zeros(len(kinds), bool)
    for run in column_blocks(draws):
        tied[run] = (np.diff(np.sort(draws[rows, run], axis=0), axis=0) == 0).any(axis=0)
    columns = np.flatnonzero(unknown & tied)
    tables = [np.unique(draws[rows, j], return_counts=True) for j in columns]
    # A narrow unit among rounded ones has few values and a tall mode only because of the rounding.
    rounded = sum(len(c) > 4 and (c > 1).sum() > 2 for _, c in tables) >= unknown.sum() / 2
    coarse = np.array([_has_levels(*table, rounded) for table in tables], bool)
    kinds[columns[coarse]] = Kind.ORDINAL

    columns, tables = columns[~coarse], [t for t, c in zip(tables, coarse, strict=True) if not c]
    masses = [_point_mass(*table, rounded) for table in tables]
    value, share = np.array(masses).reshape(-1, 2).T
    on_bound = (value == lower[columns]) | (value == upper[columns])
    if on_bound[share > 0].all() and share.sum() < _SLIGHT_MASS * unknown.sum():
        share = np.where(share < 0.3, 0.0, share)
    kinds[columns[share > 0]] = Kind.ZERO_INFLATED
    # Where others have a mass at one end of their range, even one draw there is that mass.
    for end in (draws.min(axis=0), draws.max(axis=0)):
        ends = value[(share > 0) & (value == end[columns])]
        kinds[unknown & (kinds == Kind.CONTINUOUS) & np.isin(end, ends)] = Kind.ZERO_INFLATED
    return kinds


def _separate_rows(draws: np.ndarray) -> np.ndarray:
    """Return the rows that are not mere copies, as a resampler or a stuck chain leaves them."""
    first = first_copies(draws)
    distinct = np.unique(first)
    if len(distinct) == len(draws):
        return distinct
    sample = np.sort(draws[distinct, :: -(-draws.shape[1] // 200)], axis=0)
    # Rows of continuous values cannot be equal by chance, but those that sit on masses can.
    if draws.shape[1] > 1 and (np.diff(sample, axis=0) > 0).all(axis=0).mean() >= 0.5:
        counts = np.bincount(first)[distinct]
        if counts.max() < max(5, 0.1 * len(draws)) or (counts > 1).mean() > 0.2:
            return distinct
    return np.arange(len(draws))


def _has_levels(values: np.ndarray, counts: np.ndarray, rounded: bool) -> bool:
    """Say whether a column takes a few values again and again, other than by rounding."""
    if rounded and len(values) <= 4:
        return False
    if len(values) <= min(4, counts.sum() / 3):
        return bool(len(values) == 2 or (counts > 1).sum() > 1)
    gaps = np.diff(values)
    repeated = len(values) <= counts.sum() / 8 and (counts > 1).mean() >= 0.8
    return bool(repeated and np.median(gaps) > 1.5 * gaps.min())


def _point_mass(values: np.ndarray, counts: np.ndarray, rounded: bool) -> tuple[float, float]:
    """Return a column's most frequent value, and its share of the draws if it is a point mass."""
    top, total = int(counts.argmax()), counts.sum()
    beside = np.r_[0, counts, 0][[top, top + 2]].max()
    at_end = top in (0, len(values) - 1)
    if rounded and not at_end:
        # Among many rounded units, some sharp peak has short runs beside it by chance.
        beside += 2 * np.sqrt(beside)
    if counts[top] < max(4, _TOWERING * beside) or (rounded and len(values) <= 4):
        return values[top], 0.0
    # Rounding makes runs too, but seldom a long one at the very end of the range.
    among_runs = 0.1 if at_end else 0.3
    least = 0.02 if (counts > 1).sum() <= 2 else among_runs
    return values[top], counts[top] / total if counts[top] >= least * total else 0.0


def implied_bounds(
    draws: np.ndarray, kinds: np.ndarray, lower: np.ndarray, upper: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Bound every element at a point mass that no draw of them passes, as rainfall has at zero.

    The same is tried for each of the ``width`` positions along the last axis.
    """
    lower, upper = lower.copy(), upper.copy()
    inflated = kinds == Kind.ZERO_INFLATED
    if not inflated.any():
        return lower, upper
    places = np.arange(len(kinds))
    for bound, side in ((lower, 1.0), (upper, -1.0)):
        end = draws.min(axis=0) if side > 0 else draws.max(axis=0)
        massed = inflated & ((draws == end).sum(axis=0) > 1)
        for group in (places, *places.reshape(-1, width).T):
            last = side * (side * end[group]).min()
            if (massed[group] & (end[group] == last)).any():
                bound[group] = side * np.maximum(side * bound[group], side * last)
    return lower, upper


def typical_values(draws: np.ndarray, probabilities: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Return each column's mean, rounded for a count, or its most frequent level."""
    typical = np.where(np.ptp(draws, axis=0) > 0, probabilities @ draws, draws[0])
    typical[kinds == Kind.COUNT] = typical[kinds == Kind.COUNT].round()
    for j in np.flatnonzero(kinds >= Kind.ORDINAL):
        levels, which = np.unique(draws[:, j], return_inverse=True)
        mass = np.bincount(which, probabilities)
        # Among many rare levels the most frequent is an accident, and the median is not.
        scattered = kinds[j] == Kind.ORDINAL and len(levels) > 20 and mass.max() < 0.15
        typical[j] = levels[np.searchsorted(mass.cumsum(), 0.5) if scattered else mass.argmax()]
    return typical
