"""The Gaussian-copula density fitted to the sites."""

from dataclasses import dataclass

import numpy as np

from pymc_twostage.stage_one.dependence.estimators import Structure
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.marginals.estimators import Shape
from pymc_twostage.stage_one.marginals.maps import Marginals


@dataclass(frozen=True)
class CopulaDensity:
    """Increasing maps applied to dependent scores, and the recipes that gave them."""

    marginals: Marginals
    dependence: Dependence
    description: str
    #: None when the marginals were given, not estimated.
    shape: Shape | None = None
    #: None when the dependence was not chosen by held-out likelihood.
    structure: Structure | None = None

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Return the log density of each row of site values, which must be continuous."""
        if self.marginals.steps is not None:
            raise NotImplementedError("Discrete and zero-inflated draws have no smooth density.")
        scores = self.marginals.inverse(values)
        slopes = self.marginals.forward(scores)[1]
        return self.dependence.log_density(scores) - np.log(slopes).sum(axis=-1)
