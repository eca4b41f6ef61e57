"""Whose units a summary, such as ``zeta.mean()``, is taken over in a prediction.

One that feeds back into the units is a part of the fitted curve, so it keeps its fitted value. One
that the outcome sees in their place, as an area sees the total of its cells, is the new units'.
"""

from dataclasses import dataclass, replace

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_twostage.graph.walk import UNCHANGED, kind, scalar_name
from pymc_twostage.prediction.axes import Extent
from pymc_twostage.prediction.request import Request
from pymc_twostage.prediction.uses import How, uses

_POOLING = (How.REDUCE, How.PRODUCT, How.PICK, How.SCATTER, How.UNKNOWN)


@dataclass(frozen=True)
class Scope:
    """Where in the graph a variable is being rebuilt."""

    #: Within a summary that is held, everything is as it was in the fit.
    fitted: bool = False
    #: The extents of the arrays that the variable feeds, among those that the prediction touches.
    feeds: frozenset[Extent] = frozenset()
    #: The variable divides or scales a new total over these, so it must count the new units too.
    recounts: frozenset[Extent] = frozenset()


NEW, FITTED = Scope(), Scope(fitted=True)


class Summaries:
    """The nodes that pool over units, rows or groups, and which of them are held."""

    def __init__(self, request: Request) -> None:
        self._request, self._axes = request, request.axes
        own = {extent for zeta in request.draws for extent in self._axes.of(zeta)}
        #: The extents of totals of the exposures, such as areas.
        self._areas: set[Extent] = set()
        for node in toposort(list(request.generative.graph.values())):
            result = node.outputs[0]
            if result in request.downstream and self._pooled(node) & request.fresh:
                self._areas |= self._long(result) - own - request.units
        supplied = {extent for variable in request.data for extent in self._axes.of(variable)}
        self._watched = request.changed | self._areas | supplied

    def within(self, variable: Variable, parent: Variable, scope: Scope) -> Scope:
        """Return the scope of one input of a variable."""
        if scope.fitted:
            return scope
        own = self._long(variable) & self._watched
        if self._pads(variable.owner, parent):
            return NEW
        inner = Scope(feeds=scope.feeds | own, recounts=scope.recounts - own)
        if parent in self._request.downstream or not self._request.units.isdisjoint(own):
            return inner
        return replace(inner, recounts=inner.recounts | self.recomputed(variable.owner, inner))

    def recomputed(self, node: Apply, inner: Scope) -> set[Extent]:
        """Return the extents over which a factor of a product or quotient is a new total."""
        found: set[Extent] = set()
        for factor in node.inputs if scalar_name(node) in ("Mul", "TrueDiv") else ():
            while factor.owner and kind(factor.owner.op) in UNCHANGED | {"DimShuffle"}:
                factor = factor.owner.inputs[0]
            if factor.owner and not self.is_held(factor, inner):
                found |= self._pooled(factor.owner) & self._request.fresh
        return found

    def is_held(self, variable: Variable, scope: Scope) -> bool:
        """Say whether a variable is a summary that feeds back into what it summarises."""
        request, spread = self._request, self._axes.spread
        pooled, own = self._pooled(variable.owner) & self._watched, self._long(variable)
        if not pooled or pooled <= scope.recounts or own & request.fresh:
            return False
        if scope.feeds & spread(pooled):
            return True
        if own & self._areas or not pooled & (request.fresh | self._areas):
            return False
        return bool(scope.feeds & spread(self._areas) if own else scope.feeds)

    def counts_fitted(self, extent: Extent, scope: Scope) -> bool:
        """Say whether the length of an axis, read as a number, is the fit's."""
        return scope.fitted or (bool(scope.feeds) and extent not in scope.recounts)

    def _pads(self, node: Apply, piece: Variable) -> bool:
        """Say whether a piece fills the end of a shifted series, as its first value may."""
        fresh = self._request.fresh
        joined = any(use.how is How.JOIN and use.extent in fresh for use in uses(node, self._axes))
        return joined and fresh.isdisjoint(self._long(piece))

    def _pooled(self, node: Apply) -> set[Extent]:
        """Return the extents that enter a node and do not come out of it."""
        found = {use.extent for use in uses(node, self._axes) if use.how in _POOLING}
        return found - {extent for result in node.outputs for extent in self._long(result)}

    def _long(self, variable: Variable) -> set[Extent]:
        pairs = zip(self._axes.of(variable), self._axes.shape(variable), strict=True)
        return {extent for extent, length in pairs if length != 1}
