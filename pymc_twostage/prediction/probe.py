"""One draw of a fit, at which the prediction's graph is tried out."""

import numpy as np
from pytensor.graph.basic import Variable

from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.terms import is_stage_one
from pymc_twostage.posterior import Posterior
from pymc_twostage.prediction.request import Request


class OneDraw(Posterior):
    """A posterior's last draw, with made-up values for any variable that it lacks.

    The exposures are a row of stage one, so that no two units are alike.
    """

    def __init__(self, posterior: Posterior, request: Request) -> None:
        vars(self).update(vars(posterior), size=1)
        self._whole, self._request = posterior, request

    def values(self, variable: Variable) -> np.ndarray:
        """Return a variable's value, as the only row of an array."""
        if is_stage_one(variable):
            return variable.owner.op.stage_one.draws.values[:1].astype(variable.dtype)
        if variable.name in self:
            return np.array(self._whole.view(variable)[-1, -1:], variable.dtype)
        rng = np.random.default_rng(list(variable.name.encode()))
        shape = Fixed({}).shape(self._request.generative.graph[variable])
        return rng.uniform(0.2, 0.8, (1, *shape)).astype(variable.dtype)
