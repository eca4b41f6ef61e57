"""The log density of everything but stage one, and its gradient, in one compiled call."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from pymc_twostage.graph.compiled import Compiled
from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.terms import is_stage_one, log_densities, without_dims
from pymc_twostage.graph.walk import copy, rebuild

#: The most parameters that share a full covariance matrix.
_MOST_DENSE = 250
#: A standard normal variable with more elements than this is taken for a whitened field.
_LARGEST_DENSE_WHITE = 40


def _is_standard_normal(rv: Variable) -> bool:
    if not isinstance(rv.owner.op, NormalRV):
        return False
    mean, sd = parameters = rv.owner.op.dist_params(rv.owner)
    if any(not v.owner and not isinstance(v, Constant) for v in ancestors(parameters)):
        return False
    fixed = Fixed({})
    return not fixed.value(mean).any() and bool((fixed.value(sd) == 1).all())


class StageTwoGradient:
    """Stage two as a function of one flat vector of parameters, and of flat exposures.

    Parameters
    ----------
    model
        The model, which is left as it is. Later changes to its ``pm.Data`` are followed.
    parameters, exposures
        The ordinary continuous variables, and the stage-one variables, that are the arguments.
    fields
        Standard normal variables that are whitened fields, however small.
    point
        A point of the model, for the shapes.
    compile_kwargs
        Passed to ``pytensor.function``.
    """

    def __init__(
        self,
        model: pm.Model,
        parameters: Sequence[Variable],
        exposures: Sequence[Variable],
        fields: Sequence[Variable],
        point: Mapping[str, np.ndarray],
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        values = self._lay_out(model, parameters, fields, point)
        natural = [pt.tensor(dtype=rv.dtype, shape=Fixed({}).shape(rv)) for rv in exposures]
        logps = log_densities(model, dict(zip(exposures, natural, strict=True)))
        total = pt.add(pt.zeros((), "float64"), *(logp.sum() for _, logp in logps))
        # The variables of pymc.dims are differentiated as the plain arrays that they label.
        labelled = {
            v: pt.tensor(dtype=v.dtype, shape=v.type.shape) for v in values if _dims(v) is not None
        }
        if labelled:
            from pytensor.xtensor import as_xtensor  # Its import warns that it is experimental.

            swaps = {v: as_xtensor(plain, dims=_dims(v)) for v, plain in labelled.items()}
            (total,) = without_dims(rebuild([total], swaps))
            values = [labelled.get(value, value) for value in values]
        (total,) = rebuild([total], rule=copy)
        total = rewrite_graph(total, include=("canonicalize", "stabilize"))
        #: Whether there is a gradient in the exposures too.
        self.smooth = all(rv.owner.op.stage_one.smooth for rv in exposures)
        slopes = pytensor.grad(total, values + natural * self.smooth, disconnected_inputs="ignore")
        slopes = [slope.ravel().astype("float64") for slope in slopes]
        held = [rv for rv in model.free_RVs if is_stage_one(rv) and rv not in exposures]
        if held:
            total += model.logp(held)
        outputs = [total, pt.concatenate(slopes[: len(values)]), *slopes[len(values) :]]

        flat = pt.tensor(dtype="float64", shape=(self.size,))
        flats = [pt.tensor(dtype="float64", shape=(int(np.prod(v.type.shape)),)) for v in natural]
        swaps = {v: _shaped(own, v, v.type.shape) for v, own in zip(natural, flats, strict=True)}
        for value, (_, slot, shape) in zip(values, self._slots, strict=True):
            swaps[value] = _shaped(flat[slot], value, shape) if shape else flat[slot.start]
        outputs = rebuild(outputs, swaps)
        used = set(ancestors(outputs))
        self._others = [value for value in model.value_vars if value in used]
        self.has_other_variables = bool(self._others)
        self._function = Compiled([flat, *flats, *self._others], outputs, compile_kwargs)
        self._given: list[np.ndarray] = []

    def _lay_out(
        self,
        model: pm.Model,
        parameters: Sequence[Variable],
        fields: Sequence[Variable],
        point: Mapping[str, np.ndarray],
    ) -> list[Variable]:
        """Order the parameters: small variables, then large ones, then whitened fields."""
        size = {rv: np.size(point[model.rvs_to_values[rv].name]) for rv in parameters}
        whites = [
            rv
            for rv in parameters
            if rv in fields or (size[rv] > _LARGEST_DENSE_WHITE and _is_standard_normal(rv))
        ]
        others = sorted((rv for rv in parameters if rv not in whites), key=size.__getitem__)
        ends = np.cumsum([0, *(size[rv] for rv in others + whites)]).tolist()
        self.size, self.watched = ends[-1], ends[len(others)]
        self.dense = max(end for end in ends if end <= min(_MOST_DENSE, self.watched))
        values = [model.rvs_to_values[rv] for rv in others + whites]
        self.names = [value.name for value in values]
        self._slots = [
            (value.name, slice(start, end), np.shape(point[value.name]))
            for value, start, end in zip(values, ends, ends[1:], strict=False)
        ]
        return values

    def start_of(self, value: Variable) -> int | None:
        """Return where a value variable begins among the flat parameters, if it is one of them."""
        return next((slot.start for name, slot, _ in self._slots if name == value.name), None)

    def check_data(self) -> None:
        """Read the model's data again, as they may have been edited in place."""
        self._function.data.forget()

    def read(self, point: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return a point's flat parameters, and hold its other variables for the calls to come."""
        self._given = [np.array(point[v.name], v.type.dtype, order="C") for v in self._others]
        parameters = np.empty(self.size)
        for name, slot, _ in self._slots:
            parameters[slot] = np.ravel(point[name])
        return parameters

    def write(self, parameters: np.ndarray) -> dict[str, np.ndarray]:
        """Return the value variables of flat parameters."""
        return {name: parameters[slot].reshape(shape).copy() for name, slot, shape in self._slots}

    def __call__(
        self, parameters: np.ndarray, exposures: Sequence[np.ndarray]
    ) -> Sequence[np.ndarray]:
        """Return the log density, its gradient in the parameters, and that in each exposure."""
        try:
            return self._function(parameters, *exposures, *self._given)
        except (np.linalg.LinAlgError, ParameterValueError):
            return [np.array(-np.inf), *map(np.zeros_like, (parameters, *exposures))]


def _dims(value: Variable) -> tuple[str, ...] | None:
    return getattr(value.type, "dims", None)


def _shaped(flat: Variable, like: Variable, shape: tuple[int, ...]) -> Variable:
    shaped = flat if len(shape) == 1 else flat.reshape(shape)
    return pt.specify_shape(shaped, shape).astype(like.dtype) if shape else shaped
