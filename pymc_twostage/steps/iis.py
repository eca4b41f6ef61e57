"""Independent importance sampling as a PyMC step."""

import warnings
from collections.abc import Mapping
from typing import Any

import pymc as pm
from pymc.step_methods.compound import Competence
from pytensor.tensor import TensorVariable

from pymc_twostage import _compat
from pymc_twostage.graph.symbolic_likelihood import SymbolicLikelihood
from pymc_twostage.kernels.importance import IISSampler
from pymc_twostage.kernels.likelihood import Values
from pymc_twostage.steps.base import Point, StageOneStep, Variables
from pymc_twostage.variable import StageOneRV

#: Units that a constraint ties take one row together, and with more the weights would collapse.
_WIDEST_CONSTRAINT = 10


class IISStep(StageOneStep):
    """Update stage-one variables by independent importance sampling.

    This is Algorithm 4 of Larin and Kowal, arXiv:2512.18143. Each unit takes one of its own
    draws, in proportion to its likelihood. It ignores dependence between units, and warns when
    there clearly is some. The likelihood must split by unit. Plain ``pm.sample()`` assigns it to
    discrete and zero-inflated draws where both conditions hold.

    Parameters
    ----------
    vars : variable or list of variables
        The :class:`StageOneDraws` variables to update.
    joint_moves : int, optional
        Proposals in each iteration for the parameters, with the draws summed out. They speed up
        mixing and leave the target as it is. Zero leaves every other variable alone.
    joint_vars : list of variables or names, optional
        The parameters that those proposals may move. By default, the small continuous variables
        that share a likelihood term with the exposures.
    model, rng, initial_point, compile_kwargs, blocked
        As for any PyMC step.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> exposed = rng.random((200, 50)) < rng.uniform(0.1, 0.9, 50)
    >>> y = 2 * exposed[0] + rng.normal(size=50)
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", exposed[1:])
    ...     _ = pm.Normal("y", pm.Normal("effect", 0, 10) * zeta, 1.0, observed=y)
    ...     idata = pm.sample(200, tune=200, chains=1, step=ts.IISStep(zeta), progressbar=False)
    """

    name = "iis"

    def __init__(
        self,
        vars: Variables,
        *,
        joint_moves: int | None = None,
        joint_vars: Variables | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = False,
    ) -> None:
        super().__init__(vars, joint_moves, joint_vars, model, rng, initial_point, compile_kwargs)
        self._declare_stats("iis", IISSampler.stats)
        if self.partial.looks_dependent:
            remedy = (
                "Treat the result as approximate." if self.partial.suits_iis else "Use AISStep."
            )
            warnings.warn(
                f"The draws of {self.variable!r} are clearly dependent between units. IISStep "
                f"ignores that, which biases the effect and narrows its interval. {remedy}",
                stacklevel=2,
            )

    def _check_draws(self) -> None:
        if self.partial.widest_constraint > _WIDEST_CONSTRAINT:
            raise ValueError(
                f"IISStep picks each unit's value on its own, but {self.partial.why_not_smooth}. "
                "Use AISStep, or give up the constraint with constraint='none'."
            )

    def _new_sampler(self, values: Values) -> IISSampler:
        self._require_split("IISStep")
        return IISSampler(
            self.partial, self._likelihood, values, self._joint_moves, self._joint_vars
        )

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Claim discrete and zero-inflated draws whose units are independent in both stages."""
        op = var.owner.op
        if not (isinstance(op, StageOneRV) and op.auto_step and op.stage_one.suits_iis):
            return Competence.INCOMPATIBLE
        if op.stage_one.density is not None and (request := _compat.step_request()):
            model = request[0]
            if SymbolicLikelihood(model, var, model.initial_point(0)).split().level == "coupled":
                return Competence.INCOMPATIBLE
        return Competence.IDEAL
