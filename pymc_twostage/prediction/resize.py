"""Rebuild a model's forward graph for new units, so that nothing of the old units leaks in."""

from contextlib import suppress
from enum import Enum, auto

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.walk import PUT, TAKE, describe, kind, scalar_name, value_inputs
from pymc_twostage.posterior import Posterior
from pymc_twostage.prediction.axes import indexed_axes
from pymc_twostage.prediction.effects import Effects
from pymc_twostage.prediction.generative import is_random
from pymc_twostage.prediction.request import Request

_USE_DATA = (
    "Hold it in pm.Data and give its new values in `data`; the rebuilt model works with the same "
    "idata."
)


class Scope(Enum):
    """Whose units a summary over the units, such as ``zeta.mean()``, is taken over.

    One that feeds back into the units is a part of the fitted curve, so it keeps its fitted value.
    """

    NEW = auto()
    #: Single numbers are the fit's, and totals by group are the new units'.
    GROUPS_NEW = auto()
    SUMMARIES_FITTED = auto()
    #: Within such a summary, everything is as it was in the fit.
    FITTED = auto()


class Resizer:
    """Translate variables of the generative graph into graphs for the new units.

    Attributes
    ----------
    inputs
        The new graphs' inputs, each with its value for every posterior draw.
    held
        Whether some summary over the units has kept its fitted value.
    """

    def __init__(
        self, request: Request, posterior: Posterior, exposures: dict[Variable, np.ndarray]
    ) -> None:
        self._request, self._axes, self._posterior = request, request.axes, posterior
        self._generative = request.generative
        self._exposures = exposures
        self.effects = Effects(request, posterior)
        self.inputs: dict[Variable, np.ndarray] = {}
        self.held = False
        self._built: dict[tuple[Variable, Scope], Variable] = {}
        self._fixed = Fixed({})
        self._moved = set(exposures)
        for node in toposort(list(self._generative.graph.values())):
            if not self._moved.isdisjoint(value_inputs(node)) and not self._is_total(node):
                self._moved.update(node.outputs)

    def build(self, variable: Variable, scope: Scope = Scope.NEW) -> Variable:
        """Return a variable's counterpart for the new units."""
        if isinstance(variable.type, RandomType):
            return pytensor.shared(np.random.default_rng())
        own_scope = self._is_fresh(variable) or variable in self._generative.random
        if own_scope and scope is not Scope.FITTED:
            scope = Scope.NEW
        if (variable, scope) not in self._built:
            self._built[variable, scope] = self._translate(variable, scope)
        return self._built[variable, scope]

    def _translate(self, variable: Variable, scope: Scope) -> Variable:
        new = scope is not Scope.FITTED
        if new and variable in self._exposures:
            return self._input(variable, self._exposures[variable])
        if variable in self._generative.random:
            return self._random(variable) if new else self._as_fitted(variable)
        if variable.owner is None:
            return self._leaf(variable, new)
        if variable in self.effects.stand_ins and not (new and self._is_changed(variable)):
            return self._input(variable, self._posterior.values(self.effects.stand_ins[variable]))
        if new and self._keeps_fitted_value(variable.owner, scope):
            self.held |= kind(variable.owner.op) not in ("Shape", "Shape_i")
            return self.build(variable, Scope.FITTED)
        return self._apply(variable, scope)

    def _random(self, variable: Variable) -> Variable:
        if variable in self._request.outcomes:
            return self._apply(variable, Scope.NEW)
        if variable in self._moved or self._is_fresh(variable):
            self.effects.allow_redraw(variable)
            return self._apply(variable, Scope.NEW)
        self.effects.allow_reuse(variable)
        if not self._is_changed(variable):
            return self.build(variable, Scope.FITTED)
        values, known = self.effects.by_label(variable)
        fitted = self._input(variable, values)
        if known.all():
            return fitted
        self.effects.allow_redraw(variable)
        return pt.switch(known, fitted, self._apply(variable, Scope.NEW))

    def _as_fitted(self, variable: Variable) -> Variable:
        own, model = self._generative.random[variable], self._generative.model
        if own in model.observed_RVs:
            return self.build(model.rvs_to_values[own], Scope.FITTED)
        return self._input(variable, self.effects.fitted(variable))

    def _input(self, variable: Variable, values: np.ndarray) -> Variable:
        placeholder = pt.tensor(variable.name, dtype=variable.dtype, shape=values.shape[1:])
        self.inputs[placeholder] = values
        return placeholder

    def _leaf(self, variable: Variable, new: bool) -> Variable:
        name, request = variable.name, self._request
        if new and variable in request.data:
            if not np.isfinite(values := request.data[variable]).all():
                raise ValueError(f"data[{name!r}] has missing or infinite values.")
            return _held(values)
        if new and self._is_changed(variable):
            return self._stretched(variable)
        if not new and isinstance(variable, SharedVariable) and name in self._posterior.data:
            fitted = self._posterior.data[name].to_numpy().astype(variable.dtype)
            return _held(fitted if variable.ndim else fitted.reshape(()))
        return variable

    def _stretched(self, variable: Variable) -> Variable:
        """Resize a constant that is the same for every unit, and refuse anything else."""
        if isinstance(variable, SharedVariable) and variable in self._request.model.data_vars:
            raise ValueError(
                f"pm.Data {variable.name!r} has a value for each fitted unit or row, which says "
                f"nothing of the new ones. Give their values as data={{{variable.name!r}: ...}}."
            )
        values = self._fixed.value(variable)
        shown = "a sparse one"
        if isinstance(values, np.ndarray):
            changed = [extent in self._request.changed for extent in self._axes.of(variable)]
            first = values[tuple(slice(1 if axis else None) for axis in changed)]
            if (values == first).all():
                return _held(np.broadcast_to(first, self._shape(variable)))
            shown = np.array2string(values.ravel(), precision=3, threshold=4, edgeitems=2)
        raise ValueError(
            f"The model holds a constant array of shape {values.shape}, {shown}, with a value "
            f"for each fitted unit or row, such as a covariate, an offset or an index. {_USE_DATA}"
        )

    def _apply(self, variable: Variable, scope: Scope) -> Variable:
        node, name = variable.owner, kind(variable.owner.op)
        new = scope is not Scope.FITTED
        inner = scope
        if new and self._is_fresh(variable):
            inner = Scope.GROUPS_NEW if name in TAKE else Scope.SUMMARIES_FITTED
        if name in ("Shape", "Shape_i"):
            shape = pt.constant(np.array(self._shape(node.inputs[0], new), np.int64))
            return shape if name == "Shape" else shape[node.op.i]
        if name == "AllocEmpty":
            return pt.zeros(self._shape(variable, new), variable.dtype)
        if name in ("Alloc", "SpecifyShape", "Reshape") or scalar_name(node) == "Second":
            content = self.build(node.inputs[scalar_name(node) == "Second"], inner)
            if name == "Reshape":
                result = content.reshape(self._shape(variable, new, unknown=-1))
                return self._measured(variable, result) if new else result
            return pt.broadcast_to(content, self._shape(variable, new))
        if is_random(node):
            return self._draw(variable, inner)

        inputs = [self.build(parent, inner) for parent in node.inputs]
        if new and self._is_changed(variable) and not any(map(self._is_changed, node.inputs)):
            raise ValueError(
                f"The model makes an array over the fitted units or rows with {describe(node)}. "
                + _USE_DATA
            )
        try:
            result = node.clone_with_new_inputs(inputs, strict=False).outputs[variable.index]
        except (TypeError, ValueError, IndexError, AssertionError) as error:
            raise ValueError(
                f"The model's {describe(node)} cannot be applied to the new units: {error}"
            ) from error
        if new and name in TAKE | PUT:
            self._check_index(result.owner)
        return self._measured(variable, result) if new else result

    def _measured(self, variable: Variable, result: Variable) -> Variable:
        """Learn the new lengths from a rebuilt array, or check it against those that are known."""
        if self._is_changed(variable):
            source = f"the result of {describe(variable.owner)}"
            with suppress(NotFixedError):
                shape = self._fixed.shape(result)
                for extent, length in zip(self._axes.of(variable), shape, strict=True):
                    if extent in self._request.changed:
                        self._request.note_length(extent, length, source)
        return result

    def _draw(self, variable: Variable, scope: Scope) -> Variable:
        node, op = variable.owner, variable.owner.op
        if isinstance(op, RandomVariable):
            parameters = [self.build(parameter, scope) for parameter in op.dist_params(node)]
            size = self._shape(variable)[: variable.ndim - op.ndim_supp]
            return op.make_node(self.build(node.inputs[0]), size, *parameters).outputs[1]
        # The operator's inner graph has the old shapes, so PyMC must make another around the new
        # inputs. It reads them from a node, which here is never checked or run.
        inputs = [self.build(parent, scope) for parent in node.inputs]
        carrier = Apply(op, inputs, [output.type() for output in node.outputs])
        size = self._shape(variable)[: variable.ndim - op.ndim_supp]
        return change_dist_size(carrier.outputs[variable.index], size)

    def _shape(self, variable: Variable, new: bool = True, unknown: int | None = None) -> tuple:
        request = self._request
        shape = tuple(
            request.lengths.get(extent, unknown) if new and extent in request.changed else length
            for extent, length in zip(
                self._axes.of(variable), self._axes.shape(variable), strict=True
            )
        )
        if None in shape or shape.count(-1) > 1:
            name = self._generative.random.get(variable, variable).name
            raise ValueError(
                f"The new shape of {repr(name) if name else 'an array'} does not follow from the "
                "new draws. Give every index and covariate of the new rows in `data`, holding "
                "them in pm.Data, or name the axis with dims and give its labels in `coords`."
            )
        return shape

    def _check_index(self, node: Apply) -> None:
        """Refuse an index that is out of range, as compiled code may not look."""
        for axis, entry in indexed_axes(node):
            if "int" in getattr(entry, "dtype", "") and self._fixed.knows(entry):
                index, length = self._fixed.value(entry), self._fixed.shape(node.inputs[0])[axis]
                if np.size(index) and not -length <= np.min(index) <= np.max(index) < length:
                    raise ValueError(
                        f"An index runs from {np.min(index)} to {np.max(index)}, but the array "
                        f"that it picks from has {length} entries. Indices in `data` count from 0 "
                        "within the new units, or within a dim's labels in `coords`."
                    )

    def _is_fresh(self, variable: Variable) -> bool:
        return not self._request.fresh.isdisjoint(self._axes.of(variable))

    def _is_changed(self, variable: Variable) -> bool:
        return not self._request.changed.isdisjoint(self._axes.of(variable))

    def _is_total(self, node: Apply) -> bool:
        """Say whether a node turns an array over the units into one number."""
        single = all(length == 1 for length in getattr(node.outputs[0].type, "shape", ()))
        return single and not is_random(node) and any(map(self._is_fresh, node.inputs))

    def _keeps_fitted_value(self, node: Apply, scope: Scope) -> bool:
        if scope is Scope.NEW or not any(map(self._is_fresh, node.inputs)):
            return False
        if self._is_total(node) or kind(node.op) == "Shape":
            return True
        by_column = isinstance(node.op, CAReduce) or kind(node.op) == "Subtensor"
        return by_column and scope is Scope.SUMMARIES_FITTED


def _held(values: np.ndarray) -> Variable:
    return pytensor.shared(np.array(values, order="C"), shape=values.shape)
