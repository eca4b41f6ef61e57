"""What kind of draws these are: constant, identical, rounded, discrete or dependent."""

import hashlib

import numpy as np

from pymc_twostage.stage_one.weights import effective_count, even_rows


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


def find_sites(draws: np.ndarray, merge: bool) -> np.ndarray:
    """Return each column's site: -1 for a constant, and one for identical columns if ``merge``."""
    varies = np.ptp(draws, axis=0) > 0
    first = first_copies(draws.T) if merge else np.arange(draws.shape[1])
    site = np.full(draws.shape[1], -1)
    site[varies] = np.unique(first[varies], return_inverse=True)[1]
    return site


def why_discrete(draws: np.ndarray) -> tuple[int, str] | None:
    """Return a column that shows the draws to have no density, and what is wrong with it."""
    columns = np.flatnonzero(np.ptp(draws, axis=0) > 0)
    if not len(columns):
        return 0, "is constant, like every other"
    ordered = np.sort(draws[:, columns], axis=0)
    count = len(ordered)
    distinct = 1 + (np.diff(ordered, axis=0) > 0).sum(axis=0)
    whole = (ordered == np.round(ordered)).all(axis=0)
    binary = whole & (ordered[0] == 0) & (ordered[-1] == 1)
    if binary.any():
        return columns[binary.argmax()], "takes only the values 0 and 1"
    small = whole & (ordered.std(axis=0) < 2.5)
    if small.mean() >= 0.25:
        return columns[small.argmax()], "takes only a few whole numbers"
    coarse = distinct <= min(4, count / 3)
    if coarse.mean() >= 0.5:
        return columns[coarse.argmax()], f"takes only {distinct[coarse.argmax()]} values"

    if len(columns) > 5:  # with fewer, equal rows may well be separate draws
        ordered = np.sort(draws[np.unique(first_copies(draws))][:, columns], axis=0)
    shares = _atom_shares(ordered)
    if shares.max() >= 0.3 or shares.mean() >= 0.15:
        return columns[shares.argmax()], f"has {shares.max():.0%} of its draws on single values"
    return None


def _atom_shares(ordered: np.ndarray) -> np.ndarray:
    """Return the share of each sorted column that lies on values towering over their neighbours."""
    gaps = np.diff(ordered, axis=0)
    # A narrow unit among rounded ones has a tall mode only because of the rounding.
    wide = ordered[-1] - ordered[0] > 4.5 * gaps[gaps > 0].min()
    shares = np.zeros(ordered.shape[1])
    for j in np.flatnonzero(wide & ((gaps == 0).sum(axis=0) >= 4)):
        runs = np.unique(ordered[:, j], return_counts=True)[1]
        beside = np.maximum(np.append(runs[1:], 0), np.append(0, runs[:-1]))
        shares[j] = runs[runs >= np.maximum(max(5, 0.1 * len(ordered)), 3 * beside)].sum()
    return shares / len(ordered)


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
        columns = np.flatnonzero(side * ((draws.min(0) if side > 0 else draws.max(0)) - bound) <= 0)
        if not len(columns):
            continue
        draws = draws.copy() if draws is given else draws
        clear = side * (draws[:, columns] - bound[columns])
        room = np.where(clear > 0, clear, np.inf).min(axis=0)
        room = np.minimum(room, draws[:, columns].std(axis=0))
        moved = bound[columns] + side * room * rng.uniform(0.1, 0.9, clear.shape)[first]
        draws[:, columns] = np.where(clear > 0, draws[:, columns], moved)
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
