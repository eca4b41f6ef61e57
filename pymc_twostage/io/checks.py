"""Look in the draws that were read for signs that some of them are no draws."""

import numpy as np

from pymc_twostage.stage_one.draws.labels import preview

_CODES_FOR_MISSING = (-99, -999, -999.9, -9999, -9999.9, -99999)
#: How far a draw must lie from the others to be suspect, in widths of their central 80%.
_FAR = 50


def check_values(values: np.ndarray, doubts: list[str]) -> None:
    """Refuse ids among a matrix of draws by units, and add to ``doubts`` whatever else is odd."""
    bad, used = ~np.isfinite(values), np.asarray(values.any(axis=1))
    if (empty := bad.all(axis=1)).any():
        doubts.append(
            f"{empty.sum()} draw(s) are missing for every unit, at position "
            f"{preview(np.flatnonzero(empty).tolist())}. Drop them with .dropna('draw', how='all')"
        )
    if count := bad[~empty].any(axis=0).sum():
        doubts.append(f"{count} unit(s) have missing or infinite draws, and cannot enter a model")
    if 10 < (count := used.sum()) < len(used) - 4 and used[:count].all():
        doubts.append(
            f"the draws are all zero after the first {count}. If the run stopped, keep only those"
        )
    for code in np.intersect1d(np.fmin.reduce(values), _CODES_FOR_MISSING):
        doubts.append(f"{code:g} is taken for a value. If it marks a gap, drop its draws or units")

    part = values[:, np.flatnonzero(~bad.any(axis=0))[:50]]
    if len(part) < 12 or part.shape[1] < 2:
        return
    low, high = np.quantile(part, [0.1, 0.9], axis=0)
    far = (np.maximum(low - part, part - high) > _FAR * (high - low)) & (low < high)
    whole = (part % 1 == 0).all(axis=1)
    for s in np.flatnonzero(far.mean(axis=1) > 0.8)[:1]:
        odd = f"the draw at position {s} ({preview(part[s], 3)}) lies far from all the others"
        if whole[s] and np.ptp(part[s]) and whole.mean() < 0.1:
            raise ValueError(f"{odd}, as ids or a second header do. Delete it.")
        doubts.append(f"{odd}. Drop it if it holds ids, totals or starting values")
