"""A model's forward graph, with wrapped graphs opened and missing values made whole again."""

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from pymc_twostage._compat import CustomSymbolicDistRV, PartialObservedRV, inner_graph
from pymc_twostage.graph.walk import PUT, TAKE, kind, rebuild
from pymc_twostage.posterior import imputed
from pymc_twostage.prediction.named_dims import has_named_dims, lower, plain_leaves


class Generative:
    """The variables of a model as one graph in which each outcome is one random variable.

    Attributes
    ----------
    graph
        Each of the model's own variables as it stands in this graph.
    random
        The graph's named random variables, each with the model's own.
    outcomes
        Those of them that are observed, if only in part.
    links
        The steps inside each softmax, whose sums are a part of a link and summarise nothing.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self._split = imputed(model)
        parts = {part for pair in self._split.values() for part in pair}
        named = [variable for variable in model.named_vars.values() if variable not in parts]
        self.links: set[Variable] = set()
        self._leaves = plain_leaves([*named, *map(model.rvs_to_values.get, model.observed_RVs)])
        self.graph = dict(zip(named, rebuild(named, self._leaves, self._open), strict=True))
        observed = [own for own in (*model.observed_RVs, *self._split) if own not in parts]
        free = [own for own in model.free_RVs if own not in parts]
        self.random = {self.graph[own]: own for own in (*free, *observed)}
        self.outcomes = [self.graph[own] for own in observed]

    def dims(self, own: Variable) -> tuple[str | None, ...]:
        """Return the dim of each axis of a model variable, or None where it has none."""
        dims = tuple(self.model.named_vars_to_dims.get(own.name, ()))
        return dims + (None,) * (own.ndim - len(dims))

    def observed(self, own: Variable) -> Variable | None:
        """Return the data of a wholly observed variable."""
        if own not in self.model.observed_RVs:
            return None
        return rebuild([self.model.rvs_to_values[own]], self._leaves, self._open)[0]

    def _open(self, node: Apply, inputs: list[Variable]) -> list[Variable] | None:
        op, first = node.op, node.outputs[0]
        if has_named_dims(node):
            return rebuild(lower(node, inputs), {v: v for v in inputs}, self._open)
        if first in self._split:
            return [_whole(node.clone_with_new_inputs(inputs, strict=False).outputs[0], first.name)]
        # PyMC resizes its own distributions well, but a CustomDist would keep its old parameters.
        resizable = isinstance(op, SymbolicRandomVariable)
        if isinstance(op, CustomSymbolicDistRV) or (isinstance(op, OpFromGraph) and not resizable):
            opened = rebuild(*inner_graph(op, inputs), self._open)
            if kind(op) in ("Softmax", "LogSoftmax"):
                self.links.update(set(ancestors(opened, blockers=inputs)) - set(inputs))
            return opened
        return None


def is_random(node: Apply) -> bool:
    """Say whether a node draws from a distribution."""
    return isinstance(node.op, RandomVariable | SymbolicRandomVariable)


def _whole(joined: Variable, name: str) -> Variable:
    """Undo PyMC's division of a variable into an observed and an unobserved part."""
    placed = joined
    while kind(placed.owner.op) not in PUT:
        placed = placed.owner.inputs[0]
    part = placed.owner.inputs[1]
    while not is_random(part.owner):
        part = part.owner.inputs[0]
    op = part.owner.op
    if isinstance(op, PartialObservedRV):
        return part.owner.inputs[0]
    parameters = []
    for masked, core in zip(op.dist_params(part.owner), op.ndims_params, strict=True):
        while masked.owner and kind(masked.owner.op) not in TAKE:
            masked = masked.owner.inputs[0]
        if not masked.owner or masked.owner.inputs[0].ndim - core != joined.ndim - op.ndim_supp:
            raise ValueError(
                f"The distribution of {name!r} cannot be recovered from its observed and missing "
                "parts. Rebuild the model with any numbers in place of the missing values, and "
                "pass it with the same idata."
            )
        parameters.append(masked.owner.inputs[0])
    size = pt.as_tensor([joined.shape[axis] for axis in range(joined.ndim - op.ndim_supp)])
    return op.make_node(part.owner.inputs[0], size, *parameters).outputs[1]
