"""Rebuild a model's forward graph for new units, so that nothing of the old units leaks in."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.walk import PUT, TAKE, dependents, kind, rebuild, scalar_name, value_inputs
from pymc_twostage.posterior import Posterior
from pymc_twostage.prediction.generative import is_random
from pymc_twostage.prediction.latent import Latent
from pymc_twostage.prediction.probe import OneDraw
from pymc_twostage.prediction.request import Request
from pymc_twostage.prediction.rules import Rules
from pymc_twostage.prediction.shapes import Shapes
from pymc_twostage.prediction.summaries import FITTED, NEW, Scope, Summaries

_USE_DATA = (
    "Hold it in pm.Data and give its new values in `data`; the rebuilt model works with the same "
    "idata."
)


class Resizer:
    """Translate variables of the generative graph into graphs for the new units.

    Attributes
    ----------
    supplied
        The variables whose new values are given, for every posterior draw.
    inputs
        The new graphs' inputs, each with its value for every posterior draw.
    held
        The summaries that have kept their fitted values.
    applied
        The nodes that were applied to the new units.
    parameters
        The arrays that the new graphs draw from, each with its scope.
    probe
        The same for one draw, at which the graphs are tried out.
    """

    def __init__(
        self,
        request: Request,
        posterior: Posterior,
        supplied: dict[Variable, np.ndarray],
        probe: "Resizer | None" = None,
    ) -> None:
        self.request, self.posterior, self.supplied = request, posterior, supplied
        self._axes, self._generative = request.axes, request.generative
        if probe is None and not isinstance(posterior, OneDraw):
            probe = Resizer(request, OneDraw(posterior, request), {})
        self.probe: Resizer = probe or self
        self.latent, self.rules = Latent(request, posterior), Rules(request, self.probe.fitted)
        self._summaries = Summaries(request)
        self.inputs: dict[Variable, np.ndarray] = {}
        self.held: list[Variable] = []
        self.applied: set[Apply] = set()
        self.parameters: list[tuple[Variable, Scope]] = []
        self._built: dict[tuple[Variable, Scope], Variable] = {}
        self._shapes = Shapes(request)
        outputs = list(self._generative.graph.values())
        self._given = dependents(outputs, [*request.draws, *request.data])
        self._moved = set(request.draws)
        for node in toposort(outputs):
            if not self._moved.isdisjoint(value_inputs(node)) and not self._is_total(node):
                self._moved.update(node.outputs)

    def build(self, variable: Variable, scope: Scope = NEW) -> Variable:
        """Return a variable's counterpart for the new units."""
        if isinstance(variable.type, RandomType):
            return pytensor.shared(np.random.default_rng())
        if not scope.fitted and (variable in self._generative.random or variable in self.supplied):
            scope = NEW
        if (variable, scope) not in self._built:
            self._built[variable, scope] = self._translate(variable, scope)
        return self._built[variable, scope]

    def evaluate(self, built: Variable) -> np.ndarray:
        """Return the value of a new graph in the first posterior draw."""
        values = {
            placeholder: pt.constant(np.array(values[0], placeholder.dtype))
            for placeholder, values in self.inputs.items()
        }
        (constant,) = rebuild([built], values)
        try:
            return Fixed({}).value(constant)
        except (NotFixedError, ValueError):  # An operation's Python code is missing, or fails.
            return pytensor.function([], constant)()

    def fitted(self, variable: Variable) -> np.ndarray:
        """Return a variable's value for the fitted units in the first posterior draw."""
        return self.evaluate(self.build(variable, FITTED))

    def is_new(self, variable: Variable) -> bool:
        """Say whether a random variable is supplied or drawn, and not taken from the fit."""
        return variable in self.supplied or variable in self._moved or self._is_fresh(variable)

    def _translate(self, variable: Variable, scope: Scope) -> Variable:
        new = not scope.fitted
        if new and variable in self.supplied:
            return self._input(variable, self.supplied[variable])
        if variable in self._generative.random:
            return self._random(variable) if new else self._as_fitted(variable)
        if new and variable not in self._given and (found := self._by_label(variable)) is not None:
            return found
        if variable.owner is None:
            return self._leaf(variable, new)
        if variable in self.latent.stand_ins and not (new and self._is_changed(variable)):
            return self._input(variable, self.posterior.values(self.latent.stand_ins[variable]))
        if new and (summary := self._summary(variable, scope)) is not None:
            self.held.append(variable)
            return summary
        return self._apply(variable, scope)

    def _by_label(self, variable: Variable) -> Variable | None:
        """Return an array's fitted values under the new labels, if the fit had them all."""
        changed = self.request.changed
        if not self._is_changed(variable) or self._is_fresh(variable):
            return None
        places = {
            axis: self.request.fitted_positions(extent)
            for axis, extent in enumerate(self._axes.of(variable))
            if extent in changed
        }
        if any(found is None or found.min() < 0 for found in places.values()):
            return None
        if variable.owner and is_random(variable.owner):
            return None
        result = self.build(variable, FITTED)
        for axis, found in places.items():
            result = pt.take(result, found, axis)
        return result

    def _summary(self, variable: Variable, scope: Scope) -> Variable | None:
        """Return the fitted value of a summary that keeps it."""
        request = self.request
        if not self._summaries.is_held(variable, scope):
            return None
        pairs = zip(self._axes.of(variable), self._axes.shape(variable), strict=True)
        relabelled = [
            extent for extent, length in pairs if length != 1 and extent in request.changed
        ]
        if not relabelled:
            return self.build(variable, FITTED)
        if (found := self._by_label(variable)) is not None:
            return found
        known = [request.fitted_positions(extent) for extent in relabelled]
        by_group = kind(variable.owner.op) in PUT | {"Dot"}
        if by_group and all(found is None or found.max() < 0 for found in known):
            return None  # The groups are new too, and so are their totals.
        raise self.rules.refusal(
            variable,
            "keeps its fitted value, and the fit has none for some of the new labels. Centre with "
            "fixed numbers that are held in pm.Data, and give the new ones in `data`.",
        )

    def _random(self, variable: Variable) -> Variable:
        if variable in self.request.outcomes:
            return self._apply(variable, NEW)
        if self.is_new(variable):
            self.latent.allow_redraw(variable)
            return self._apply(variable, NEW)
        self.latent.allow_reuse(variable)
        if not self._is_changed(variable):
            return self.build(variable, FITTED)
        values, known = self.latent.by_label(variable)
        fitted = self._input(variable, values)
        if known.all():
            return fitted
        self.latent.allow_redraw(variable)
        return pt.switch(known, fitted, self._apply(variable, NEW))

    def _as_fitted(self, variable: Variable) -> Variable:
        own = self._generative.random[variable]
        if (data := self._generative.observed(own)) is not None:
            return self.build(data, FITTED)
        return self._input(variable, self.posterior.values(own))

    def _input(self, variable: Variable, values: np.ndarray) -> Variable:
        dtype = variable.dtype
        if not dtype.startswith("float") and (values % 1).any():  # Such as the mean of counts.
            dtype = "float64"
        placeholder = pt.tensor(variable.name, dtype=dtype, shape=values.shape[1:])
        self.inputs[placeholder] = values
        return placeholder

    def _leaf(self, variable: Variable, new: bool) -> Variable:
        name, request = variable.name, self.request
        if new and variable in request.data:
            if not np.isfinite(values := request.data[variable]).all():
                raise ValueError(f"data[{name!r}] has missing or infinite values.")
            return _held(values)
        if new and self._is_changed(variable):
            return self._stretched(variable)
        if not new and isinstance(variable, SharedVariable) and name in self.posterior.data:
            fitted = self.posterior.data[name].to_numpy().astype(variable.dtype)
            return _held(fitted if variable.ndim else fitted.reshape(()))
        return variable

    def _stretched(self, variable: Variable) -> Variable:
        """Resize a constant that is the same for every unit, and refuse anything else."""
        if isinstance(variable, SharedVariable) and variable in self._generative.graph.values():
            raise ValueError(
                f"pm.Data {variable.name!r} has a value for each fitted unit or row, which says "
                f"nothing of the new ones. Give their values as data={{{variable.name!r}: ...}}."
            )
        values = self._axes.fixed.value(variable)
        shown = "a sparse one"
        if isinstance(values, np.ndarray):
            changed = [extent in self.request.changed for extent in self._axes.of(variable)]
            first = values[tuple(slice(1 if axis else None) for axis in changed)]
            if (values == first).all():
                return _held(np.broadcast_to(first, self._shapes.of(variable)))
            shown = np.array2string(values.ravel(), precision=3, threshold=4, edgeitems=2)
        raise ValueError(
            f"The model holds a constant array of shape {values.shape}, {shown}, with a value "
            f"for each fitted unit or row, such as a covariate, an offset or an index. {_USE_DATA}"
        )

    def _apply(self, variable: Variable, scope: Scope) -> Variable:
        node, name, new = variable.owner, kind(variable.owner.op), not scope.fitted

        def build(parent: Variable) -> Variable:
            return self.build(parent, self._summaries.within(variable, parent, scope))

        if name in ("Shape", "Shape_i"):
            shape = pt.constant(self._lengths(node.inputs[0], scope))
            return shape if name == "Shape" else shape[node.op.i]
        if name == "AllocEmpty":
            return pt.zeros(self._shapes.of(variable, new), variable.dtype)
        if name in ("Alloc", "SpecifyShape") or scalar_name(node) == "Second":
            content = build(node.inputs[scalar_name(node) == "Second"])
            return pt.broadcast_to(content, self._shapes.of(variable, new))
        if is_random(node):
            return self._draw(variable, scope)

        inputs = [build(parent) for parent in node.inputs[: 1 if name == "Reshape" else None]]
        if new:
            self._check(variable, scope)
        try:
            if name == "Reshape":
                result = inputs[0].reshape(self._shapes.of(variable, new, unknown=-1))
            else:
                result = node.clone_with_new_inputs(inputs, strict=False).outputs[variable.index]
        except (TypeError, ValueError, IndexError, AssertionError) as error:
            objection = f"cannot be applied to the new units: {error}"
            raise self.rules.refusal(variable, objection) from error
        if new and name in TAKE | PUT:
            self._shapes.check_index(result.owner)
        return self._shapes.measured(variable, result) if new else result

    def _check(self, variable: Variable, scope: Scope) -> None:
        node = variable.owner
        if self._is_changed(variable) and not any(map(self._is_changed, node.inputs)):
            raise self.rules.refusal(
                variable, f"makes an array over the fitted units or rows. {_USE_DATA}"
            )
        self.rules.check(variable)
        if scalar_name(node) == "TrueDiv":
            inner = self._summaries.within(variable, node.inputs[1], scope)
            if inner.recounts:
                self.rules.check_divisor(variable, inner.recounts)
        self.applied.add(node)

    def _lengths(self, variable: Variable, scope: Scope) -> np.ndarray:
        """Return an array's shape, as the numbers that a formula reads."""
        extents, fitted = self._axes.of(variable), self._shapes.of(variable, new=False)
        lengths = [
            length
            if self._summaries.counts_fitted(extent, scope)
            else self._shapes.of(variable)[axis]
            for axis, (extent, length) in enumerate(zip(extents, fitted, strict=True))
        ]
        return np.array(lengths, np.int64)

    def _draw(self, variable: Variable, scope: Scope) -> Variable:
        node, op = variable.owner, variable.owner.op
        plain = isinstance(op, RandomVariable)
        parents = op.dist_params(node) if plain else node.inputs
        scopes = [self._summaries.within(variable, parent, scope) for parent in parents]
        inputs = list(map(self.build, parents, scopes))
        if not scope.fitted:
            self.rules.check_covariance(variable)
            self.parameters.extend(zip(parents, scopes, strict=True))
        size = self._shapes.of(variable, not scope.fitted)[: variable.ndim - op.ndim_supp]
        if plain:
            return op.make_node(self.build(node.inputs[0]), size, *inputs).outputs[1]
        # The operator's inner graph has the old shapes, so PyMC must make another around the new
        # inputs. It reads them from a node, which here is never checked or run.
        carrier = Apply(op, inputs, [output.type() for output in node.outputs])
        return change_dist_size(carrier.outputs[variable.index], size)

    def _is_fresh(self, variable: Variable) -> bool:
        return not self.request.fresh.isdisjoint(self._axes.of(variable))

    def _is_changed(self, variable: Variable) -> bool:
        return not self.request.changed.isdisjoint(self._axes.of(variable))

    def _is_total(self, node: Apply) -> bool:
        """Say whether a node turns an array over the units into one number."""
        single = all(length == 1 for length in getattr(node.outputs[0].type, "shape", ()))
        return single and not is_random(node) and any(map(self._is_fresh, node.inputs))


def _held(values: np.ndarray) -> Variable:
    return pytensor.shared(np.array(values, order="C"), shape=values.shape)
