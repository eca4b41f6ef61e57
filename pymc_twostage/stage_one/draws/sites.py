"""The sites of the draws: which columns are constant, identical, rounded or dependent."""

import hashlib
import math

import numpy as np

from pymc_twostage.stage_one.draws.weights import effective_count, even_rows

#: A unit with more exposures than this is taken to hold one quantity, such as a time series.
_MOST_COMPONENTS = 6


def first_copies(rows: np.ndarray) -> np.ndarray:
    """Return, for each row, the position of the first row that equals it."""
    seen: dict[bytes, int] = {}
    # Adding zero turns -0.0 into 0.0.
    keys = (hashlib.blake2b((row + 0.0).tobytes(), digest_size=16).digest() for row in rows)
    return np.array([seen.setdefault(key, i) for i, key in enumerate(keys)])


def column_blocks(draws: np.ndarray) -> list[slice]:
    """Divide the columns into runs that are cheap to copy."""
    width = max(1_000_000 // len(draws), 1)
    return [slice(start, start + width) for start in range(0, draws.shape[1], width)]


def find_sites(draws: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """Return each column's site: -1 for a constant, and one for identical columns.

    Columns that are ``tied`` can be identical by chance, and are then kept apart.
    """
    varies, first = np.ptp(draws, axis=0) > 0, first_copies(draws.T)
    copies = np.flatnonzero(tied & varies & (first != np.arange(len(first))))
    by_chance = copies[_entropy(draws[:, copies]) * len(draws) < 2 * np.log(len(first)) + 10]
    first[by_chance] = by_chance
    site = np.full(draws.shape[1], -1)
    site[varies] = np.unique(first[varies], return_inverse=True)[1]
    return site


def _entropy(draws: np.ndarray) -> np.ndarray:
    """Return the entropy of each column's values."""
    shares = (np.unique(column, return_counts=True)[1] / len(draws) for column in draws.T)
    return np.array([-share @ np.log(share) for share in shares])


def first_elements(site: np.ndarray) -> np.ndarray:
    """Return an element of each site."""
    values, first = np.unique(site, return_index=True)
    return first[values >= 0]


def components(elements: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return which of a unit's few exposures each element is."""
    width = math.prod(shape[1:])
    return elements % (width if width <= _MOST_COMPONENTS else 1)


def columns(draws: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return some columns, with no copy if they are all, in order."""
    everything = np.array_equal(chosen, np.arange(draws.shape[1]))
    return draws if everything else draws.take(chosen, axis=1)


def copied_rows(draws: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """Return :func:`first_copies`, unless rows of ``tied`` columns could be equal by chance."""
    first, own = first_copies(draws), np.arange(len(draws))
    if not tied.all() or np.array_equal(first, own):
        return first
    varied = len(np.unique(first)) >= 0.2 * len(draws) and _entropy(draws[:, :2000]).sum() > 50
    # A few common rows, such as dry days everywhere, are no sign of a resampler.
    return first if varied and (np.bincount(first) > 1).sum() > 0.1 * len(draws) else own


def smooth_ties(
    draws: np.ndarray, lower: np.ndarray, upper: np.ndarray, *, unround: bool
) -> np.ndarray:
    """Return draws fit for a density: off their bounds and, if ``unround``, off their lattice."""
    given = draws
    rng = np.random.default_rng(0)
    # Copies of a row must stay copies. With few columns, equal rows may be separate draws.
    first = first_copies(draws) if draws.shape[1] > 5 else np.arange(len(draws))
    step = np.zeros(draws.shape[1])
    for run in column_blocks(draws) if unround else ():
        gaps = np.diff(np.sort(draws[np.unique(first), run], axis=0), axis=0)
        smallest = np.where(gaps > 0, gaps, np.inf).min(axis=0)
        step[run] = np.where((gaps == 0).mean(axis=0) > 0.05, smallest, 0.0)
    if (tied := step > 0).any():
        draws = draws.copy()
        draws[:, tied] += step[tied] * rng.uniform(-0.5, 0.5, (len(draws), tied.sum()))[first]
    for bound, side in ((lower, 1.0), (upper, -1.0)):
        met = np.flatnonzero(side * ((draws.min(0) if side > 0 else draws.max(0)) - bound) <= 0)
        if not len(met):
            continue
        draws = draws.copy() if draws is given else draws
        clear = side * (draws[:, met] - bound[met])
        room = np.where(clear > 0, clear, np.inf).min(axis=0)
        room = np.minimum(room, draws[:, met].std(axis=0))
        moved = bound[met] + side * room * rng.uniform(0.1, 0.9, clear.shape)[first]
        draws[:, met] = np.where(clear > 0, draws[:, met], moved)
    return draws


def looks_dependent(draws: np.ndarray, weights: np.ndarray | None, block: np.ndarray) -> bool:
    """Say whether columns in different blocks are clearly correlated.

    The summed squared correlations are set against their values when each block's rows are
    rotated at random, which keeps its marginals, its autocorrelation and its inner dependence.
    """
    if not len(block) or block.min() == block.max():
        return False
    distinct = np.unique(first_copies(draws))
    if len(distinct) >= 0.2 * len(draws) and len(np.unique(draws[:, 0])) > 0.5 * len(distinct):
        draws, weights = draws[distinct], None if weights is None else weights[distinct]
    if weights is not None:
        # A row that was taken twice would look like dependence.
        wanted = int(effective_count(weights, len(draws)))
        draws = draws[np.unique(even_rows(weights, wanted))]
    draws = draws[:: -(-len(draws) // 500)]
    count, size = draws.shape
    centred = draws - draws.mean(axis=0)
    limit = 3 * centred.std(axis=0)
    centred = np.clip(centred, -limit, limit)
    centred -= centred.mean(axis=0)
    unit = centred / np.maximum(np.linalg.norm(centred, axis=0), 1e-150)

    def squared_correlations(matrix: np.ndarray) -> float:
        return float(np.sum((matrix @ matrix.T if count < size else matrix.T @ matrix) ** 2))

    rng = np.random.default_rng(0)
    null = []
    for _ in range(8):
        rows = (
            np.arange(count)[:, None] + rng.integers(count, size=block.max() + 1)[block]
        ) % count
        null.append(squared_correlations(np.take_along_axis(unit, rows, axis=0)))
    noise = max(float(np.std(null)), 2 * size / count)
    return bool(squared_correlations(unit) - np.median(null) > max(5 * noise, 0.02 * size))
