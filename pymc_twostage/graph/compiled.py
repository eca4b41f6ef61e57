"""A compiled PyTensor function with as little work in each call as possible."""

import hashlib
import pickle
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile import SharedVariable
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor.blockwise import Blockwise

from pymc_twostage import _compat
from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.walk import is_dense, kind, rebuild

# Constants up to this size stay in the graph, where rewrites can use them.
_SMALL = 8


class DataWatch:
    """Notice when the ``pm.Data`` behind some graphs gets new values."""

    def __init__(self, graphs: Iterable[Variable]) -> None:
        self._data = [v for v in ancestors(graphs) if isinstance(v, SharedVariable)]
        self._seen: list[tuple[list[Any], Any]] | None = None

    def changed(self) -> bool:
        """Say whether any array has been replaced since `accept`, or it was never called."""
        if self._seen is None:
            return True
        for cell, array in self._seen:  # noqa: SIM110, as any() is several times slower
            if cell[0] is not array:
                return True
        return False

    def accept(self) -> None:
        """Take the present arrays as the known ones."""
        self._seen = [(cell, cell[0]) for cell in map(_compat.value_cell, self._data)]

    def forget(self) -> None:
        """Count the data as changed, as they may have been edited in place."""
        self._seen = None

    def digest(self) -> bytes:
        """Return a fingerprint of the values themselves."""
        return hashlib.sha256(pickle.dumps([v.get_value(borrow=True) for v in self._data])).digest()


def computed_from(inputs: Iterable[Variable], outputs: Iterable[Variable]) -> set[Variable]:
    """Return the variables that need more than constants and data, if only for a shape."""
    found = set(inputs)
    for node in toposort(outputs):
        if not found.isdisjoint(node.inputs):
            found.update(node.outputs)
    return found


class Compiled:
    """Compile a graph, and call it without PyTensor's checks on the arguments.

    Whatever the data alone decide, such as the log factorials of counts, is worked out once for
    each setting of the data and passed in. So the compiled code holds no data, and its disk
    cache serves any data set of the same size.

    Arguments must be arrays, 0-d for scalars, of exactly the inputs' dtypes. They are never
    changed, and the results are never overwritten by a later call.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        fixed = Fixed({})
        self._hoisted = _data_frontier(inputs, outputs, fixed)
        self.data = DataWatch(self._hoisted)
        self._refresh(fixed)
        slots = [variable.type() for variable in self._hoisted]
        outputs = rebuild(outputs, dict(zip(self._hoisted, slots, strict=True)))
        options = {"on_unused_input": "ignore", **(compile_kwargs or {})}
        options.pop("random_seed", None)
        mode = get_mode(options.pop("mode", None)).including("local_check_parameter_to_ninf_switch")
        self._function = pytensor.function([*inputs, *slots], outputs, mode=mode, **options)
        self._function.trust_input = True
        self._run = _compat.unchecked_call(self._function)

    def __call__(self, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        """Return the outputs."""
        if self.data.changed():
            self._refresh(Fixed({}))
        return self._run(*arguments, *self._arrays)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "_run"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._run = _compat.unchecked_call(self._function)

    def loops_in_python(self) -> bool:
        """Say whether some batched operation is run one batch element at a time by Python."""
        return any(
            isinstance(node.op, Blockwise) and kind(node.op) != "Dot"
            for node in _compat.nodes_run_singly(self._function)
        )

    def _refresh(self, fixed: Fixed) -> None:
        self._arrays = [
            np.require(fixed.value(variable), variable.dtype, ["C", "A", "W", "E"])
            for variable in self._hoisted
        ]
        self.data.accept()


def _data_frontier(
    inputs: Sequence[Variable], outputs: Sequence[Variable], fixed: Fixed
) -> list[Variable]:
    """Return the last arrays on the way to the outputs that the data alone decide."""
    live = computed_from(inputs, outputs)

    def is_data(variable: Variable) -> bool:
        if variable in live or not is_dense(variable):
            return False
        try:
            fixed.value(variable)
        except NotFixedError:  # An operation with no Python implementation.
            return False
        return True

    def parents(variable: Variable) -> list[Variable]:
        return variable.owner.inputs if variable.owner and not is_data(variable) else []

    return [
        variable
        for variable in walk(outputs, parents)
        if is_data(variable)
        and (
            any(isinstance(v, SharedVariable) for v in ancestors([variable]))
            or np.size(fixed.value(variable)) > _SMALL
        )
    ]
