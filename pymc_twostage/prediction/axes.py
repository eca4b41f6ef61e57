"""Which axes of a graph's arrays run over the same things.

Shapes alone cannot tell: with as many new units as old, a covariate of the old units would fit.
So axes are tied wherever an operation lines them up, and each tied set is one *extent*.
"""

import hashlib
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import product

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise
from scipy.cluster.hierarchy import DisjointSet

from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.walk import PUT, TAKE, UNCHANGED, kind
from pymc_twostage.prediction.generative import is_random

Extent = Hashable
#: A variable and the number of one of its axes.
VariableAxis = tuple[Variable, int]

_SAME_SHAPE = {"ArgSortOp", "CumOp", "LogSoftmax", "Softmax", "SortOp"}


def rank(variable: Variable) -> int:
    """Return the number of axes; generators and slices have none."""
    return variable.ndim if isinstance(variable.type, pt.TensorType) else 0


def index_entries(node: Apply) -> list[Variable | slice | None]:
    """Return an indexing node's index. Only ``slice(None)`` stands for a whole axis."""
    queue = iter(node.inputs[2 if kind(node.op) in PUT else 1 :])
    entries: list[Variable | slice | None] = []
    for template in getattr(node.op, "idx_list", None) or node.inputs:
        if isinstance(template, slice):
            parts = (template.start, template.stop, template.step)
            entries.append(slice(*(part if part is None else next(queue) for part in parts)))
        elif (entry := next(queue, None)) is None:
            break
        elif type(entry.type).__name__ == "SliceType":  # PyTensor 2 passes slices as inputs.
            whole = entry.owner and all(not hasattr(v, "dtype") for v in entry.owner.inputs)
            entries.append(getattr(entry, "data", slice(None) if whole else slice(entry)))
        else:
            entries.append(entry if hasattr(entry, "dtype") else None)
    return entries


def indexed_axes(node: Apply) -> Iterable[tuple[int, Variable | slice | None]]:
    """Pair each entry of an indexing node's index with the first axis that it acts on."""
    axis = 0
    for entry in index_entries(node):
        yield axis, entry
        is_mask = getattr(entry, "dtype", "") == "bool"
        axis += rank(entry) if is_mask else entry is not None
    for rest in range(axis, node.inputs[0].ndim):
        yield rest, slice(None)


class Axes:
    """The extents of a graph. Tie any dims to them before asking for one."""

    def __init__(self, outputs: Sequence[Variable], leaves: Sequence[Variable] = ()) -> None:
        self.fixed = Fixed({})
        self._sets = DisjointSet()
        #: If the first runs over other things than in the fit, so does the second.
        self._follows: list[tuple[VariableAxis, VariableAxis]] = []
        #: Each input of a reshape or a slice, with its result.
        self._reshapes: list[tuple[Variable, Variable]] = []
        #: The axes of each index that has several.
        self._tables: list[list[VariableAxis]] = []
        for node in toposort(outputs, blockers=leaves):
            if node.outputs[0] not in leaves:
                self._visit(node)

    def extent(self, key: Hashable) -> Extent:
        """Return the extent of an axis or of a dim's name."""
        self._sets.add(key)
        return self._sets[key]

    def of(self, variable: Variable) -> list[Extent]:
        """Return the extent of each of a variable's axes."""
        return [self.extent((variable, axis)) for axis in range(rank(variable))]

    def tie(self, first: Hashable, second: Hashable) -> None:
        """Make two extents one."""
        self._sets.merge(self.extent(first), self.extent(second))

    def spread(self, extents: Iterable[Extent]) -> set[Extent]:
        """Return some extents with all that change when they do, as rows do with their units."""
        found = set(extents)
        pairs = [(self.extent(source), self.extent(result)) for source, result in self._follows]
        while more := {result for source, result in pairs if source in found} - found:
            found |= more
        return found

    def keep_windows(self, rows: set[Extent]) -> None:
        """Let the lags of ``zeta[lags] @ beta`` stay as they are while its ``rows`` change."""
        for table in self._tables:
            windows = [axis for axis in table if self.extent(axis) not in rows]
            if len(windows) < len(table):
                self._follows = [pair for pair in self._follows if pair[1] not in windows]

    def behind_reshapes(self, extents: set[Extent]) -> set[Extent]:
        """Return some extents with those that a reshape or a slice turns into them."""
        found = set(extents)
        for source, result in reversed(self._reshapes):
            if found.isdisjoint(self.of(source)) and not found.isdisjoint(self.of(result)):
                pairs = zip(self.of(source), self.shape(source), strict=True)
                merged = [e for e, length in pairs if length != 1 and e not in self.of(result)]
                found = self.spread(found | set(merged[:1]))
        return found

    def take(
        self, variable: Variable, values: np.ndarray, positions: Mapping[Extent, np.ndarray]
    ) -> np.ndarray:
        """Return a variable's values at some positions along each of the extents named."""
        for axis, extent in enumerate(self.of(variable)):
            if extent in positions and np.shape(values)[axis] > 1:
                values = values.take(positions[extent], axis)
        return values

    def shape(self, variable: Variable) -> tuple[int | None, ...]:
        """Return a variable's shape in the model, with None for what only a draw would tell."""
        if not rank(variable):
            return ()
        try:
            return self.fixed.shape(variable)
        except (NotFixedError, ValueError, IndexError):
            return variable.type.shape

    def _visit(self, node: Apply) -> None:
        op, name, result = node.op, kind(node.op), node.outputs[0]
        first = node.inputs[0] if node.inputs else result
        if isinstance(op, Elemwise) or name in UNCHANGED | {"Alloc"}:
            for parent in node.inputs if isinstance(op, Elemwise) else [first]:
                self._broadcast(_axes(parent), _axes(result))
        elif is_random(node) and op.signature:
            self._by_signature(op.signature, op.dist_params(node), node.outputs)
        elif isinstance(op, Blockwise):
            self._by_signature(op.signature, node.inputs, node.outputs)
        elif name == "Dot" and all(parent.ndim == 2 for parent in node.inputs):
            self._by_signature("(m,k),(k,n)->(m,n)", node.inputs, node.outputs)
        elif name == "DimShuffle":
            for axis, source in enumerate(op.new_order):
                if source != "x":
                    self.tie((first, source), (result, axis))
        elif isinstance(op, CAReduce) or name == "Argmax":
            kept = [a for a in _axes(first) if op.axis is not None and a[1] not in op.axis]
            self._broadcast(kept, _axes(result))
        elif name in _SAME_SHAPE and first.ndim == result.ndim:
            self._broadcast(_axes(first), _axes(result))
        elif name in TAKE:
            self._reshapes.extend([(first, result)] * (name == "Subtensor"))
            self._broadcast(_axes(result), self._indexed(node))
        elif name in PUT:
            self._broadcast(_axes(first), _axes(result))
            self._broadcast(_axes(node.inputs[1]), self._indexed(node))
        elif name not in ("Shape", "Shape_i"):
            reshapes = name in ("Reshape", "JoinDims", "SplitDims", "Repeat")
            self._reshapes.extend([(first, result)] * reshapes)
            self._by_length(node.inputs[:1] if name == "Reshape" else node.inputs, node.outputs)

    def _broadcast(self, axes: Sequence[VariableAxis], target: Sequence[VariableAxis]) -> None:
        for (variable, axis), other in zip(reversed(axes), reversed(target), strict=False):
            if not variable.type.broadcastable[axis]:
                self.tie((variable, axis), other)

    def _by_signature(
        self, signature: str, inputs: Sequence[Variable], outputs: Sequence[Variable]
    ) -> None:
        variables = [*inputs, *(v for v in outputs if isinstance(v.type, pt.TensorType))]
        cores = [re.findall(r"\w+", core) for core in re.findall(r"\((.*?)\)", signature)]
        seen: dict[Hashable, VariableAxis] = {}
        for variable, core in zip(variables, cores, strict=False):
            names = [*range(len(core) - rank(variable), 0), *core]
            for axis, (name, length) in enumerate(zip(names, self.shape(variable), strict=False)):
                # The lengths must agree too, as a CustomDist's default signature may be untrue.
                if not variable.type.broadcastable[axis]:
                    self.tie((variable, axis), seen.setdefault((name, length), (variable, axis)))

    def _by_length(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        """Tie axes of equal length across an unknown operation, and let the others follow."""
        sources, results = (
            {(v, axis): n for v in side for axis, n in enumerate(self.shape(v)) if n != 1}
            for side in (inputs, outputs)
        )
        matched = set(sources.values()) & set(results.values())
        for source, result in product(sources, results):
            if sources[source] == results[result]:
                self.tie(source, result)
            elif not {sources[source], results[result]} & matched:
                self._follows.append((source, result))

    def _indexed(self, node: Apply) -> list[VariableAxis]:
        """Return the axes of an indexed array."""
        source = node.inputs[0]
        entries = list(indexed_axes(node))
        arrays = [place for place, (_, e) in enumerate(entries) if isinstance(e, Variable)]
        width = max((_picked_rank(entries[place][1]) for place in arrays), default=0)
        picked: list[VariableAxis] = [(node.outputs[0], -1 - axis) for axis in range(width)]
        axes: list[VariableAxis] = []
        for place, (axis, entry) in enumerate(entries):
            if isinstance(entry, Variable):
                self._pick((source, axis), entry, picked)
            elif entry == slice(None):
                axes.append((source, axis))
            else:
                axes.append((node.outputs[0], -1 - width - place))
                if entry is not None:
                    self._follows.append(((source, axis), axes[-1]))
        # As in NumPy, the picked axes come first unless the index arrays are side by side.
        start = arrays[0] if arrays and arrays[-1] - arrays[0] < len(arrays) else 0
        return [*axes[:start], *picked, *axes[start:]]

    def _pick(self, source: VariableAxis, index: Variable, picked: list[VariableAxis]) -> None:
        if not rank(index):
            return
        self._follows.extend((source, axis) for axis in picked)
        self._tables.extend([picked] * (len(picked) > 1))
        if index.dtype == "bool":
            for offset, axis in enumerate(_axes(index)):
                self.tie((source[0], source[1] + offset), axis)
            return
        self._broadcast(_axes(index), picked)
        if self.fixed.knows(index) and index.ndim == 1 and not index.type.broadcastable[0]:
            try:
                positions = np.asarray(self.fixed.value(index), np.int64)
            except (NotFixedError, ValueError, IndexError):
                return
            # Equal indices point at the same things, whichever array holds them.
            digest = hashlib.sha256(positions.tobytes()).digest()
            self.tie(source, (digest, self.shape(source[0])[source[1]]))


def _axes(variable: Variable) -> list[VariableAxis]:
    return [(variable, axis) for axis in range(rank(variable))]


def _picked_rank(index: Variable) -> int:
    return 1 if index.dtype == "bool" else rank(index)
