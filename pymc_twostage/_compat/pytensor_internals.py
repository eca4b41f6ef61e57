"""The inside of PyTensor's compiled functions, shared variables and wrapped graphs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.tensor.random import categorical, integers

from pymc_twostage._compat.versions import PYMC6


def random_rows(rng: Any, count: int, weights: Any, size: Any, placeholder: Any) -> tuple[Any, Any]:
    """Return the next generator and random row numbers, of shape ``placeholder`` like ``size``."""
    shape = placeholder if hasattr(size.type, "shape") else None
    draw, parameters = (integers, (0, count)) if weights is None else (categorical, (weights,))
    if PYMC6:
        return draw(*parameters, size=shape, rng=rng, return_next_rng=True)
    return tuple(draw(*parameters, size=shape, rng=rng).owner.outputs)


def inner_graph(op: Any, inputs: Sequence[Any]) -> tuple[list[Any], dict[Any, Any]]:
    """Return the outputs of an ``OpFromGraph``, and what to replace in them to use ``inputs``."""
    inner = dict(zip(op.inner_inputs, inputs, strict=True))
    if hasattr(op.fgraph, "bind"):  # PyTensor 3 freezes inner graphs.
        return op.fgraph.bind(inner), {variable: variable for variable in inputs}
    return op.inner_outputs, inner


def value_cell(shared: Any) -> list[Any]:
    """Return the list whose one item is always a shared variable's present array."""
    return shared.container.storage


def nodes_run_singly(function: Any) -> list[Any]:
    """Return the nodes of a compiled function, or none if they were compiled into one program."""
    return [] if hasattr(function.vm, "jit_fn") else list(function.maker.fgraph.apply_nodes)


def unchecked_call(function: Any) -> Callable[..., Sequence[np.ndarray]]:
    """Return the quickest way to run a function on the backend that it was compiled for."""
    machine = function.vm
    if type(function.maker.linker).__name__ == "NumbaLinker" and not function.get_shared():
        return machine.jit_fn
    if type(machine).__name__ != "CVM":
        return lambda *arguments: [np.asarray(result) for result in function(*arguments)]
    cells = [container.storage for container in function.input_storage]
    results = [container.storage for container in function.output_storage]

    def run(*arguments: np.ndarray) -> Sequence[np.ndarray]:
        for position, argument in enumerate(arguments):
            cells[position][0] = argument
        outputs = machine()
        for cell in results:
            cell[0] = None
        return outputs

    return run
