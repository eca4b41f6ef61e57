"""The rules that clear an operation along a resized axis. What no rule clears is refused."""

from collections.abc import Callable

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from scipy.sparse.csgraph import connected_components

from pymc_twostage.graph.fixed import perform
from pymc_twostage.graph.walk import TAKE, dependents, kind, operands, value_inputs
from pymc_twostage.prediction.axes import Extent
from pymc_twostage.prediction.request import Request
from pymc_twostage.prediction.spelling import spell
from pymc_twostage.prediction.uses import How, Use, uses

REFIT = "Put the new units in the model with missing outcomes, and fit it again."
_USE_INDEX = "Pick them with an index that is held in pm.Data, and give it in `data`."
_JOINT = f"ties the units' random effects to each other, so they cannot be redrawn. {REFIT}"


class Rules:
    """Check each operation that a prediction applies to new units, rows or groups.

    ``fitted`` gives a variable's value in one draw of the fit.
    """

    def __init__(self, request: Request, fitted: Callable[[Variable], np.ndarray]) -> None:
        self._request, self._axes, self._fitted = request, request.axes, fitted
        generative = request.generative
        outputs = list(generative.graph.values())
        latent = [
            variable
            for variable in generative.random
            if variable not in request.draws
            and not request.fresh.isdisjoint(self._axes.of(variable))
        ]
        self._latent = dependents(outputs, latent)
        self._from_data = dependents(outputs, request.data)

    def check(self, variable: Variable) -> None:
        """Raise a ValueError that names the expression and the remedy, unless a rule clears it."""
        node, request = variable.owner, self._request
        found = [use for use in uses(node, self._axes) if use.extent in request.changed]
        for use in sorted(found, key=lambda use: use.parent not in self._latent):
            if use.how is How.UNKNOWN:
                objection = self._unknown(node)
            else:
                relabelled = use.extent not in request.fresh and self._relabelled(node, use)
                objection = relabelled or self._known(node, use)
            if objection:
                raise self.refusal(variable, objection)
            if use.how is How.UNKNOWN:
                return

    def check_covariance(self, variable: Variable) -> None:
        """Refuse an outcome whose errors tie all of the units together."""
        node = variable.owner
        for parameter in node.inputs:
            last = self._axes.of(parameter)[-2:]
            square = len(last) == 2 and last[0] == last[1] and last[0] in self._request.fresh
            if square and node.op.ndim_supp:
                matrices = self._fitted(parameter)
                ties = (matrices != 0).any(axis=tuple(range(matrices.ndim - 2)))
                if connected_components(ties, directed=False)[0] == 1:
                    name = self._request.generative.random.get(variable, variable).name
                    raise ValueError(
                        f"The covariance of {name!r} ties the units to each other, so the fitted "
                        f"outcomes say something of the new ones. {REFIT}"
                    )

    def check_divisor(self, variable: Variable, extents: frozenset[Extent]) -> None:
        """Refuse to divide a total over the new units by a count of the fitted ones."""
        divisor, fixed = variable.owner.inputs[1], self._axes.fixed
        if divisor in self._from_data or not fixed.knows(divisor):
            return
        if any(kind(node.op) in ("Shape", "Shape_i") for node in toposort([divisor])):
            return
        lengths = {
            length
            for array in ancestors(variable.owner.inputs[:1])
            for extent, length in zip(self._axes.of(array), self._axes.shape(array), strict=True)
            if extent in extents
        }
        if np.sum(fixed.value(divisor)) in lengths:
            raise self.refusal(
                variable,
                "divides a total over the new units by a count of the fitted ones. Use .mean(), "
                "or hold the counts in pm.Data and give the new ones in `data`.",
            )

    def refusal(self, variable: Variable, objection: str) -> ValueError:
        """Return the error for an expression."""
        return ValueError(f"`{spell(variable, self._request.generative)}` {objection}")

    def _known(self, node: Apply, use: Use) -> str:
        exposed = use.parent in self._request.downstream
        joint = use.parent in self._latent and use.extent in self._request.fresh
        match use.how:
            case How.INDEX if use.key not in self._from_data and use.key.dtype != "bool":
                return f"singles out fitted units or groups by their position. {_USE_INDEX}"
            case How.INDEX if joint and not exposed and self._has_window(use.key):
                return _JOINT
            case How.OVERWRITE if not self._is_lag(node):
                return f"singles out fitted units or groups by their position. {_USE_INDEX}"
            case How.JOIN if not self._is_padding(node):
                return (
                    "treats the fitted units differently by their position. Write the difference "
                    "with a covariate that is held in pm.Data, and give it in `data`."
                )
            case How.RESHAPE if use.extent in self._axes.of(node.outputs[0]):
                return "mixes up the units. To swap two axes, use .T or transpose."
            case How.ACCUMULATE if joint and not exposed:
                return _JOINT
            case How.PRODUCT if joint:
                matrix = node.inputs[node.inputs[0] is use.parent]
                if not self._axes.fixed.knows(matrix) or not (exposed or self._is_grouping(matrix)):
                    return _JOINT
            case How.REDUCE if joint:
                left = set(self._axes.of(node.outputs[0])) & self._request.fresh
                if left and (not exposed or use.extent in left):
                    return _JOINT
        return self._pooling(node, use) if use.how in (How.PRODUCT, How.REDUCE) else ""

    def _pooling(self, node: Apply, use: Use) -> str:
        """Object to a sum over the new units whose weights were meant for the fitted ones."""
        request, axes = self._request, self._axes
        if use.extent not in request.fresh:
            return ""
        tables = (v for v in ancestors(node.inputs) if v in request.data and v.ndim > 1)
        if any(use.extent in axes.of(table) for table in tables):
            return ""
        if not request.units.isdisjoint(axes.of(node.outputs[0])):
            return (
                "gives each unit a sum over all the others. For a mean, use .mean(). Otherwise "
                "hold the matrix of weights in pm.Data, and give the new one in `data`."
            )
        plain = use.parent not in self._from_data and axes.fixed.knows(use.parent)
        if plain and np.allclose(np.sum(axes.fixed.value(use.parent), use.axis), 1):
            return (
                "averages the new units with the weights of the fitted ones. Use .mean(), or hold "
                "the weights in pm.Data and give the new ones in `data`."
            )
        return ""

    def _relabelled(self, node: Apply, use: Use) -> str:
        """Object to an operation whose meaning rests on the groups that the fit had."""
        request, axes = self._request, self._axes
        found = request.fitted_positions(use.extent)
        found = np.array([-1]) if found is None else found
        known, length = np.flatnonzero(found >= 0), axes.shape(use.parent)[use.axis] or 0
        pools = use.how in (How.REDUCE, How.PRODUCT)
        if use.how in (How.INDEX, How.SCATTER):
            return ""
        if use.how is How.PICK and use.key is not None and axes.fixed.knows(use.key):
            place = int(axes.fixed.value(use.key))
            if -len(found) <= place < len(found) and found[place] == place % length:
                return ""  # That label has stayed in its place.
        result = node.outputs[0]
        # A result with one entry for each group and no dim may be meant in either order.
        unnamed = any(
            size == length and request.dim(extent) is None and extent not in request.fresh
            for extent, size in zip(axes.of(result), axes.shape(result), strict=True)
        )
        if pools and sorted(found) == list(range(length)) and not unnamed:
            return ""
        dim = request.dim(use.extent)
        what = "an axis whose length has changed" if dim is None else f"the relabelled {dim!r}"
        sources = node.inputs if use.how is How.PRODUCT else [use.parent]
        if not any(self._is_given(source, use) for source in sources):
            return (
                f"combines the fitted groups along {what}. Leave that dim out of `coords`, or put "
                "the result in a pm.Deterministic with its dims and use only fitted labels."
            )
        if pools or use.how is How.RESHAPE or not len(known):
            return ""
        in_order = use.how is not How.PICK and len(set(found[known] - known)) == 1
        if in_order and (found[0] == 0 or use.how is not How.ACCUMULATE):
            return ""
        return f"goes by position along {what}. Keep its fitted labels in their order."

    def _is_given(self, variable: Variable, use: Use) -> bool:
        """Say whether the new draws or data supply an array's values along an axis."""
        request, axes = self._request, self._axes
        supplied = (v for v in ancestors([variable]) if v in request.data or v in request.draws)
        return any(use.extent in axes.spread(axes.of(v)) for v in supplied)

    def _has_window(self, index: Variable) -> bool:
        """Say whether an index gives each row several units, such as its neighbours."""
        pairs = zip(self._axes.of(index), self._axes.shape(index), strict=True)
        return any(length != 1 and extent not in self._request.fresh for extent, length in pairs)

    def _is_lag(self, node: Apply) -> bool:
        """Say whether a slice is overwritten by a shifted series, or by a fixed filling."""
        base, update = node.inputs[:2]
        if kind(base.owner.op if base.owner else node.op) == "AllocEmpty":  # A scan's first state.
            return True
        if not self._request.changed.isdisjoint(self._axes.of(update)):
            return True
        return self._axes.fixed.knows(update) and not np.any(self._axes.fixed.value(update))

    def _is_padding(self, node: Apply) -> bool:
        """Say whether pieces are joined whole, or are slices of one series with a fixed filling."""
        changed, fixed = self._request.changed, self._axes.fixed
        pieces = [v for v in operands(node) if not changed.isdisjoint(self._axes.of(v))]
        fillings = (v for v in operands(node) if v not in pieces)
        if not all(fixed.knows(v) or v in self._request.downstream for v in fillings):
            return False
        sliced = [v for v in pieces if self._is_sliced(v)]
        sources = {v.owner.inputs[0] if kind(v.owner.op) in TAKE else v for v in sliced}
        return len(sources) <= 1 or len({tuple(self._axes.of(v)) for v in sliced}) == 1

    def _is_sliced(self, variable: Variable) -> bool:
        """Say whether an array runs over a part of the units that a slice cut out."""
        extents = set(self._axes.of(variable)) & self._request.changed
        return any(
            use.how is How.SLICE
            and use.extent in self._request.changed
            and not extents.isdisjoint(self._axes.of(node.outputs[0]))
            for node in toposort([variable])
            for use in uses(node, self._axes)
        )

    def _is_grouping(self, matrix: Variable) -> bool:
        """Say whether a matrix only copies units to their rows, or only sums them into areas."""
        used = np.atleast_2d(self._fitted(matrix) != 0)
        return bool(min(used.sum(axis=-1).max(), used.sum(axis=-2).max()) <= 1)

    def _unknown(self, node: Apply) -> str:
        """Try an operation that has no rule on some of the fitted units, in another order."""
        if self._treats_units_alone(node):
            return ""
        if not self._latent.isdisjoint(node.inputs) or kind(node.op) == "Cholesky":
            return _JOINT
        return (
            "does not treat each unit or group on its own, so its value for new ones depends on "
            f"the fitted ones. {REFIT}"
        )

    def _treats_units_alone(self, node: Apply) -> bool:
        axes, rng = self._axes, np.random.default_rng(0)
        lengths = {
            extent: length
            for parent in value_inputs(node)
            for extent, length in zip(axes.of(parent), axes.shape(parent), strict=True)
            if extent in self._request.changed
        }
        inputs = [self._fitted(parent) for parent in node.inputs]
        for part in range(2):
            halves = (np.array_split(rng.permutation(n or 0), 2) for n in lengths.values())
            chosen = {
                e: half[part if len(half[1]) else 0]
                for e, half in zip(lengths, halves, strict=True)
            }
            some = [
                axes.take(v, value, chosen) for v, value in zip(node.inputs, inputs, strict=True)
            ]
            try:
                results = perform(node, some)
            except Exception:  # An operation that cannot run on a part does not pass.
                return False
            for output, result in zip(node.outputs, results, strict=True):
                if not agree(result, axes.take(output, self._fitted(output), chosen)):
                    return False
        return True


def agree(first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether two arrays are the same, but for rounding."""
    if np.shape(first) != np.shape(second):
        return False
    rough = np.asarray(first).dtype == np.float32
    size = np.abs(np.nan_to_num(np.asarray(second, np.float64), posinf=0, neginf=0)).max(initial=0)
    tolerance = 1e-3 if rough else 1e-7
    return bool(np.allclose(first, second, tolerance, tolerance * size, equal_nan=True))
