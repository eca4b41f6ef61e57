"""The shapes of a prediction's arrays, which follow from the new draws and data."""

from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Apply, Variable

from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.prediction.axes import indexed_axes
from pymc_twostage.prediction.request import Request
from pymc_twostage.prediction.spelling import spell


class Shapes:
    """Give and check the shapes of the rebuilt arrays."""

    def __init__(self, request: Request) -> None:
        self._request, self._axes, self._generative = request, request.axes, request.generative
        self._fixed = Fixed({})

    def of(self, variable: Variable, new: bool = True, unknown: int | None = None) -> tuple:
        """Return a variable's shape for the new units, or for the fitted ones."""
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

    def check_index(self, node: Apply) -> None:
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

    def measured(self, variable: Variable, result: Variable) -> Variable:
        """Learn the new lengths from a rebuilt array, or check it against those that are known."""
        if not self._request.changed.isdisjoint(self._axes.of(variable)):
            source = f"`{spell(variable, self._generative)}`"
            with suppress(NotFixedError):
                shape = self._fixed.shape(result)
                for extent, length in zip(self._axes.of(variable), shape, strict=True):
                    if extent in self._request.changed:
                        self._request.note_length(extent, length, source)
        return result
