"""Find the summaries of the exposures, such as the mean in ``zeta - zeta.mean()``.

A summary pools many exposures into fewer numbers, which then meet the exposures again one by one.
It is a part of the fitted curve. An average that the outcome sees in place of the exposures, such
as a county's mean over its cells, is the exposure itself, and so is a sum over lags.

The two are told apart by an array's *resolution*: how many different functions of the exposures it
holds, leaving aside covariates and parameters. That does not depend on how a formula is spelt.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise

from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.reach import Reach, ReachTracer
from pymc_twostage.graph.walk import COPY, JOIN, PUT, TAKE, UNCHANGED, kind, value_inputs

_MOVES = UNCHANGED | COPY | JOIN | TAKE


@dataclass(frozen=True)
class PooledExposures:
    """An array that pools the exposures, and the node's input through which it meets them."""

    pooled: Variable
    term: Variable
    #: Whether it has a value for each unit or group, and not only for all of them together.
    by_group: bool


@dataclass(frozen=True)
class _Flow:
    resolution: int
    #: The nearest pooled arrays on the way from the exposures.
    pools: frozenset[Variable] = frozenset()
    #: Whether the reach of each element tells exactly which function it is.
    sharp: bool = True
    ordered: bool = False


class _Resolver(ReachTracer):
    """Follow the exposures' resolution through a graph, and note where a pool meets them."""

    def __init__(self, outcome: Variable, zeta: Variable, links: Collection[Variable]) -> None:
        fixed = Fixed({})
        self.flows = {zeta: _Flow(int(np.prod(fixed.shape(zeta))))}
        self.met: dict[Variable, Variable] = {}
        self._links = links
        super().__init__([outcome], zeta, fixed)

    def _visit(self, node: Apply) -> None:
        flows = {v: self.flows[v] for v in value_inputs(node) if v in self.flows}
        finest = max(flow.resolution for flow in flows.values())
        coarse = [v for v, flow in flows.items() if flow.pools and 2 * flow.resolution <= finest]
        for parent in coarse:
            self.met.update(dict.fromkeys(flows.pop(parent).pools, parent))
        # A summary reaches every exposure, which would hide how its neighbours differ.
        aside = {parent: self.reach.pop(parent) for parent in coarse}
        super()._visit(node)
        self.reach.update(aside)

        name, after_sort = kind(node.op), any(flow.ordered for flow in flows.values())
        ordered = name == "SortOp" or (after_sort and name in UNCHANGED | COPY)
        sharp = _is_sharp(node) and all(flow.sharp for flow in flows.values())
        for output in filter(self.reach.__contains__, node.outputs):
            resolution = min(finest, _count(self.reach[output], sharp))
            pools = frozenset().union(*(flow.pools for flow in flows.values()))
            lost = 2 * resolution <= finest and output not in self._links
            if lost and _pools(node, resolution, after_sort):
                pools = frozenset([output])
            self.flows[output] = _Flow(resolution, pools, sharp, ordered)


def find_summaries(
    outcome: Variable, zeta: Variable, links: Collection[Variable]
) -> list[PooledExposures]:
    """Return the summaries of ``zeta`` on the way to an outcome, leaving out those in ``links``."""
    resolver = _Resolver(outcome, zeta, links)
    flows, reach, met = resolver.flows, resolver.reach, resolver.met
    rows = flows[outcome].resolution if outcome in flows else 0
    shape = resolver.fixed.shape(zeta)
    width = int(np.prod(shape[1:]))
    found = []
    for pooled, term in met.items():
        resolution, (low, high) = flows[pooled].resolution, reach[pooled]
        first, last = low[high >= 0] // width, high[high >= 0] // width
        # A total within each of the outcome's rows, as in a pollutant's share, is no summary.
        within_rows = resolution == rows or (resolution > rows and (first == last).all())
        if resolution == 1 or not within_rows:
            found.append(PooledExposures(pooled, term, len(set(zip(first, last, strict=True))) > 1))
    return found + _totals(outcome, resolver.opaque)


def _totals(outcome: Variable, opaque: set[Variable]) -> list[PooledExposures]:
    """Return the totals that meet an array, past an operation whose very shape is unknown."""
    found = []
    totals: dict[Variable, set[Variable]] = {}
    for node in toposort([outcome]):
        parents = [parent for parent in value_inputs(node) if parent in opaque]
        pooled = {total for parent in parents for total in totals.get(parent, ())}
        if parents and isinstance(node.op, CAReduce) and not node.outputs[0].ndim:
            totals[node.outputs[0]] = {node.outputs[0]}
        elif all(parent in totals for parent in parents):
            totals.update(dict.fromkeys(node.outputs if parents else (), pooled))
        else:
            found += [PooledExposures(total, total, by_group=False) for total in pooled]
    return found


def _is_sharp(node: Apply) -> bool:
    return isinstance(node.op, Elemwise | CAReduce) or kind(node.op) in _MOVES | PUT


def _count(reach: Reach, sharp: bool) -> int:
    """Return the most different functions that an array can hold."""
    used = reach.high >= 0
    if not sharp:
        return int(used.sum())
    return len(np.unique(reach.low[used].astype(np.int64) << 32 | reach.high[used]))


def _pools(node: Apply, resolution: int, ordered: bool) -> bool:
    """Say whether a node that loses resolution pools, and does not only choose some exposures."""
    name = kind(node.op)
    if name in TAKE:  # A quantile is a summary, and so is a reference unit: zeta - zeta[0].
        by_number = name == "Subtensor" and not isinstance(node.op.idx_list[0], slice)
        return ordered or by_number or resolution == 1
    return name not in _MOVES and not isinstance(node.op, Elemwise)
