"""All that a new release of PyMC, PyTensor or ArviZ may change without notice.

That is their private and undocumented names, and what differs between their major versions.
"""

from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.transform_value import TransformedValue
from pymc.sampling.mcmc import assign_step_methods, instantiate_steppers
from pymc.step_methods.compound import flatten_steps
from pytensor.link.numba.dispatch.basic import register_funcify_default_op_cache_key

from pymc_twostage._compat.call_stack import inside_smc, predictive_request, step_request
from pymc_twostage._compat.pymc_internals import (
    family_name,
    printed_as,
    register_logp,
    register_resize,
    register_support_point,
    saves_state_as,
    with_nuts_progress_bar,
)
from pymc_twostage._compat.pytensor_internals import (
    inner_graph,
    nodes_run_singly,
    random_rows,
    unchecked_call,
    value_cell,
)
from pymc_twostage._compat.results import Results, from_groups, groups, set_group
from pymc_twostage._compat.versions import ARVIZ1, EXACT_CSV, PYMC6

__all__ = [
    "ARVIZ1",
    "EXACT_CSV",
    "PYMC6",
    "CustomSymbolicDistRV",
    "PartialObservedRV",
    "Results",
    "TransformedValue",
    "assign_step_methods",
    "family_name",
    "flatten_steps",
    "from_groups",
    "groups",
    "inner_graph",
    "inside_smc",
    "instantiate_steppers",
    "nodes_run_singly",
    "predictive_request",
    "printed_as",
    "random_rows",
    "register_funcify_default_op_cache_key",
    "register_logp",
    "register_resize",
    "register_support_point",
    "saves_state_as",
    "set_group",
    "step_request",
    "unchecked_call",
    "value_cell",
    "with_nuts_progress_bar",
]
