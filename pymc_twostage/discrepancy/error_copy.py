"""A Gaussian vector with the correlations and the relative spreads of stage one's error."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_twostage.discrepancy.solve import colour
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

_VARIANCE_PROBES = 512


def _relative(spread: np.ndarray, partial: PartialPosterior) -> np.ndarray:
    """Scale the sites of each of a unit's exposures to a mean square of one."""
    component = np.unique(partial.component, return_inverse=True)[1]
    typical = np.bincount(component, spread**2) / np.bincount(component)
    return spread / np.sqrt(np.maximum(typical[component], 1e-300))


def error_spread(partial: PartialPosterior) -> np.ndarray:
    """Return each flat element's sd in the draws, relative to its exposure's typical one."""
    spread = partial.draws.moments()[1][partial.first_element]
    return np.append(_relative(spread, partial), 0.0)[partial.site]


class ErrorCopy:
    """The copy for one stage one. Each of a unit's exposures has a mean variance of one."""

    def __init__(self, partial: PartialPosterior) -> None:
        self._partial, density = partial, partial.density
        sd = np.ones(len(partial.first_element))
        if density is not None:
            sd = np.sqrt(density.dependence.variances(_VARIANCE_PROBES))
        if density is not None and partial.smooth:
            low, high = density.marginals.forward(np.array([-sd, sd]))[0]
            spread = _relative(high - low, partial)
        else:
            spread = error_spread(partial)[partial.first_element]
        #: The copy at each site is this multiple of a score.
        self.multipliers = spread / sd
        self._factors = density.dependence.loadings.shape[1] if density else 0
        #: The number of standard normals behind it: the factors, then the sites.
        self.size = self._factors + len(sd)

    def __call__(self, white: TensorVariable) -> TensorVariable:
        """Return the flat copy of standard normals."""
        partial, k, scores = self._partial, self._factors, white
        if partial.density is not None:
            dependence = partial.density.dependence
            scores = colour(white[k:] if k else white, dependence.root, dependence.order)
            if k:
                scores += pt.dot(dependence.loadings, white[:k])
        sites = self.multipliers * scores
        if np.array_equal(partial.site, np.arange(len(partial.site))):
            return sites
        return sites[np.maximum(partial.site, 0)] * (partial.site >= 0)
