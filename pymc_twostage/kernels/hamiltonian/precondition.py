"""Count the likelihood's curvature at each site into a stage one's sparse root.

Under lags or in a panel, the outcome informs hundreds of smooth patterns in the exposures a little:
too many for a few directions, and none of them one coordinate's own. A curvature for each site,
measured along such patterns, accounts for nearly all of it at no cost to a gradient.
"""

import numpy as np

from pymc_twostage.kernels import triangular
from pymc_twostage.kernels.hamiltonian.target import Target

_PROBES = 12
_MULTIPLES = (1.0, 1.3, 1.7, 2.2)
_NUDGE = 1e-3


def precondition(target: Target, index: int, position: np.ndarray) -> None:
    """Give one of a target's stage ones a new root, if that brings it clearly nearer to normal."""
    prior, rng = target.stage_ones[index].prior, np.random.default_rng(0)
    if prior.dense is not None or not prior.linked:
        return
    own = slice(target.whites[index].start + prior.factors, target.whites[index].stop)
    signs = rng.choice([-1.0, 1.0], (_PROBES, prior.size))

    def excess(probes: np.ndarray) -> np.ndarray:
        """Return the negative Hessian, less the identity, times each probe."""
        at = target(position)
        products = [target.hessian_times(at, _NUDGE * probe, own) for probe in probes]
        return np.array(products) / _NUDGE - probes

    before = excess(signs)
    patterns = np.array([triangular.solve(*prior.root, row) for row in signs])
    bent = np.array([triangular.multiply_transposed(*prior.root, row) for row in before])
    halves = (patterns * bent).reshape(2, -1, prior.size).sum(axis=1)
    halves /= (patterns**2).reshape(2, -1, prior.size).sum(axis=1)
    mean = (patterns * bent).sum() / (patterns**2).sum()
    if not np.isfinite(halves).all():
        return
    # Sites keep their differences only as far as the two halves of the probes agree on them.
    shared = max(float(np.mean((halves[0] - mean) * (halves[1] - mean))), 0.0)
    trust = shared / (shared + np.var(halves[0] - halves[1]) / 4 + 1e-300)
    curvature = np.maximum(mean + trust * (halves.mean(axis=0) - mean), 0.0)
    starts, columns, entries = prior.root
    plan = triangular.elimination_plan(starts, columns)
    # The incomplete factor takes in less curvature than it is given, so larger multiples are tried.
    best, least = entries, 0.6 * before.var()
    for multiple in _MULTIPLES:
        root = triangular.add_diagonal(starts, entries, *plan, 1.0, multiple * curvature, 1.0)
        target.roots[index] = root
        if (error := (excess(signs[:4]) ** 2).mean()) < least:
            best, least = root, error
    target.roots[index] = best
