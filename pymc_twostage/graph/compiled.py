"""A compiled PyTensor function with as little Python around each call as possible."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable


class Compiled:
    """Compile a graph, and call it without PyTensor's checks on the arguments.

    Arguments must be arrays, 0-d for scalars, of exactly the inputs' dtypes. They are never
    changed, and the results are never overwritten by a later call.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        options = {"on_unused_input": "ignore", **(compile_kwargs or {})}
        options.pop("random_seed", None)
        mode = get_mode(options.pop("mode", None)).including("local_check_parameter_to_ninf_switch")
        self._function = pytensor.function(list(inputs), list(outputs), mode=mode, **options)
        self._function.trust_input = True

    def __call__(self, *arguments: np.ndarray) -> Sequence[np.ndarray]:
        """Return the outputs."""
        return self._function(*arguments)
