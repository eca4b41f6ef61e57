"""Which variables the default step takes."""

import pytensor
from pytensor.tensor import TensorVariable

from pymc_twostage import _compat
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.parameters import is_ordinary
from pymc_twostage.graph.terms import stage_one_variables

#: The options of NUTS that the step honours. With any other, NUTS itself takes the parameters.
OPTIONS = {"target_accept", "max_treedepth"}


def claims(var: TensorVariable, has_grad: bool) -> bool:
    """Take a model's stage ones and continuous parameters, unless told to use other steps."""
    if (request := _compat.step_request()) is None:
        return False
    model, assigned, options = request
    exposures = stage_one_variables(model)
    if not exposures or not all(rv.owner.op.auto_step for rv in exposures):
        return False
    chosen = "ais" in options or not OPTIONS.issuperset(options.get("nuts", ()))
    # A step that the user chose for some parameters is left to work with AIS.
    mixed = any(is_ordinary(model, model.values_to_rvs[value]) for value in assigned)
    if chosen or mixed or pytensor.config.floatX != "float64":
        return False
    guarded = bool(discrepancies(model))
    free = [
        rv
        for rv in exposures
        if ((partial := rv.owner.op.stage_one).smooth or not (guarded or partial.suits_iis))
        and model.rvs_to_transforms[rv] is rv.owner.op.value_transform
        and model.rvs_to_values[rv] not in assigned
    ]
    if var in free:
        return has_grad or not var.owner.op.stage_one.smooth
    return has_grad and bool(free or guarded) and is_ordinary(model, var) and var.dtype == "float64"
