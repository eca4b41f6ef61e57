"""A Gaussian vector with the correlations and the relative spreads of stage one's error."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_twostage.discrepancy.solve import colour
from pymc_twostage.stage_one.fit import Fit

_VARIANCE_PROBES = 512


def _relative(spread: np.ndarray, fit: Fit) -> np.ndarray:
    """Scale the sites of each of a unit's exposures to a mean square of one."""
    component = np.unique(fit.component, return_inverse=True)[1]
    typical = np.bincount(component, spread**2) / np.bincount(component)
    return spread / np.sqrt(np.maximum(typical[component], 1e-300))


def error_spread(fit: Fit) -> np.ndarray:
    """Return each flat element's sd in the draws, relative to its exposure's typical one."""
    spread = fit.draws.moments()[1][fit.first_element]
    return np.append(_relative(spread, fit), 0.0)[fit.site]


class ErrorCopy:
    """The copy for one stage one. Each of a unit's exposures has a mean variance of one."""

    def __init__(self, fit: Fit) -> None:
        self._fit, density = fit, fit.density
        sd = np.ones(len(fit.first_element))
        if density is not None:
            sd = np.sqrt(density.dependence.variances(_VARIANCE_PROBES))
        if density is not None and fit.smooth:
            low, high = density.marginals.forward(np.array([-sd, sd]))[0]
            spread = _relative(high - low, fit)
        else:
            spread = error_spread(fit)[fit.first_element]
        #: The copy at each site is this multiple of a score.
        self.multipliers = spread / sd
        self._factors = density.dependence.loadings.shape[1] if density else 0
        #: The number of standard normals behind it: the factors, then the sites.
        self.size = self._factors + len(sd)

    def __call__(self, white: TensorVariable) -> TensorVariable:
        """Return the flat copy of standard normals."""
        fit, k, scores = self._fit, self._factors, white
        if fit.density is not None:
            dependence = fit.density.dependence
            scores = colour(white[k:] if k else white, dependence.root, dependence.order)
            if k:
                scores += pt.dot(dependence.loadings, white[:k])
        sites = self.multipliers * scores
        if np.array_equal(fit.site, np.arange(len(fit.site))):
            return sites
        return sites[np.maximum(fit.site, 0)] * (fit.site >= 0)
