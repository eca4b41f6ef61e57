"""Check a prediction's graph by number.

The fitted units, sent through the new graph in another order and in two parts, must give the
fitted values. This shares no reasoning with the rules, so it catches what they let through.
"""

from collections import Counter, defaultdict
from copy import copy

import numpy as np
import pandas as pd
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_twostage.graph.walk import TAKE, kind, value_inputs
from pymc_twostage.prediction.axes import Extent
from pymc_twostage.prediction.generative import is_random
from pymc_twostage.prediction.request import Request
from pymc_twostage.prediction.resize import Resizer
from pymc_twostage.prediction.rules import REFIT, agree
from pymc_twostage.prediction.summaries import Scope
from pymc_twostage.prediction.uses import How, uses

Positions = dict[Extent, np.ndarray]


def check_by_replay(resizer: Resizer, variable: Variable, scope: Scope) -> None:
    """Refuse a rebuilt array that does not give the fitted units their fitted values."""
    request, probe = resizer.request, resizer.probe
    axes, generative = request.axes, request.generative
    sources = [*generative.random, *resizer.supplied]
    nodes = [n for n in toposort([variable], blockers=sources) if n.outputs[0] not in sources]
    if variable in sources or request.changed.isdisjoint(axes.of(variable)):
        return
    if any(is_random(node) and node.outputs[-1] not in sources for node in nodes):
        return  # Its own parameters are checked.
    arrays = list(ancestors([variable], blockers=sources))
    lengths = {
        extent: length or 0
        for array in arrays
        for extent, length in zip(axes.of(array), axes.shape(array), strict=True)
        if extent in request.changed
    }
    whole, indexes = _ties(resizer, nodes)
    rng = np.random.default_rng(0)
    orders = {e: np.arange(n) if e in whole else rng.permutation(n) for e, n in lengths.items()}
    expected = probe.fitted(variable)
    for part in range(2):
        chosen = _part(resizer, orders, whole, indexes, part)
        if not all(map(len, chosen.values())):
            continue
        values = {
            v: axes.take(v, probe.fitted(v), chosen)
            for v in arrays
            if v in request.data or (v in sources and resizer.is_new(v))
        }
        for index, source in indexes.items():
            places = np.zeros(lengths[source], values[index].dtype)
            places[chosen[source]] = np.arange(len(chosen[source]))
            values[index] = places[values[index]]
        supplied = {v: value[None] for v, value in values.items() if v in sources}
        again = Resizer(_replayed(request, chosen, values), probe.posterior, supplied, probe)
        found = again.evaluate(again.build(variable, scope))
        if not agree(found, axes.take(variable, expected, chosen)):
            raise resizer.rules.refusal(
                variable,
                "does not give the fitted units their fitted values when they are predicted "
                f"in two parts, so it cannot be trusted for new ones. {REFIT}",
            )


def _ties(resizer: Resizer, nodes: list[Apply]) -> tuple[set[Extent], dict[Variable, Extent]]:
    """Return the extents that cannot be split, as a series cannot, and the indexes into others."""
    request, axes = resizer.request, resizer.request.axes
    whole: set[Extent] = set()
    sources: dict[Variable, set[Extent]] = defaultdict(set)
    readers: Counter[Variable] = Counter()
    for node in filter(resizer.applied.__contains__, nodes):
        for parent in value_inputs(node):
            readers[parent] += 1
        for use in uses(node, axes):
            if use.extent not in request.changed or use.how is How.UNKNOWN:
                continue
            plain = use.how is How.INDEX and kind(node.op) in TAKE and use.key in request.data
            if plain and use.key.ndim == 1 and use.key.dtype != "bool":
                sources[use.key].add(use.extent)
                readers[use.key] -= 1
                continue
            whole.add(use.extent)
            made = {extent for result in node.outputs for extent in axes.of(result)}
            whole |= made & axes.spread([use.extent]) if use.how is not How.INDEX else made
            if use.how in (How.JOIN, How.RESHAPE, How.OVERWRITE, How.ACCUMULATE):
                whole |= made
    for _ in sources:
        for index, extents in sources.items():
            (rows,) = axes.of(index)
            if readers[index] or len(extents) > 1 or rows in whole | extents:
                whole |= extents
    return whole, {i: min(e, key=id) for i, e in sources.items() if whole.isdisjoint(e)}


def _part(
    resizer: Resizer,
    orders: Positions,
    whole: set[Extent],
    indexes: dict[Variable, Extent],
    part: int,
) -> Positions:
    """Return a half of the units and groups, and the rows that belong to those."""
    axes = resizer.request.axes
    rows = {index: axes.of(index)[0] for index in indexes}
    chosen = {
        extent: order
        if extent in whole or extent in rows.values() or len(order) < 2
        else np.array_split(order, 2)[part]
        for extent, order in orders.items()
    }
    for _ in indexes:
        for index, source in indexes.items():
            picks = resizer.probe.fitted(index) % len(orders[source])
            own = chosen[rows[index]]
            chosen[rows[index]] = own[np.isin(picks[own], chosen[source])]
    return chosen


def _replayed(request: Request, chosen: Positions, values: dict[Variable, np.ndarray]) -> Request:
    """Return the request that would predict some of the fitted units as if they were new."""
    again = copy(request)
    again.data = {v: values.get(v, new) for v, new in request.data.items()}
    again.lengths = {extent: len(positions) for extent, positions in chosen.items()}
    again.sources = {}
    again.labels = {
        extent: pd.Index(labels, tupleize_cols=False)[positions]
        for extent, positions in chosen.items()
        if (labels := request.fitted_labels(extent)) is not None
    }
    return again
