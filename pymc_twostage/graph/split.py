"""Prove whether a likelihood splits by unit, and check the proof with numbers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort

from pymc_twostage.graph.fixed import Fixed, NotFixedError
from pymc_twostage.graph.reach import Reach, ReachTracer
from pymc_twostage.graph.walk import describe, inline, kind, rebuild

_PHRASES = {
    "Sum": "a sum or mean over units",
    "Prod": "a product over units",
    "Max": "a maximum over units",
    "Min": "a minimum over units",
    "All": "a condition on several units at once",
    "Any": "a condition on several units at once",
    "CumOp": "a cumulative sum or product over units",
    "Dot": "a matrix product that mixes units",
    "Softmax": "a softmax over units",
    "SortOp": "sorting the units",
    "Scan": "a loop over units",
    "Elemwise": "arithmetic on the values of different units, such as a lag or a difference",
    "Subtensor": "an index that is not fixed by the data",
    "IncSubtensor": "adding several units into one element",
    "Convolve1d": "a convolution over units",
    "Cholesky": "a covariance matrix that involves several units",
    "SolveTriangular": "a multivariate distribution or linear system that spans units",
    "Solve": "a multivariate distribution or linear system that spans units",
}


@dataclass(frozen=True)
class Split:
    """How the likelihood's terms depend on zeta.

    Attributes
    ----------
    level
        ``"element"`` if each term depends on at most one element of zeta, ``"unit"`` if on at
        most one index of its first axis, and ``"coupled"`` otherwise.
    owner
        For each term, a flat element of zeta in the unit that it depends on, or -1 for none.
        Meaningless when coupled.
    reason
        When coupled, the model variable and the operation that couple the units.
    """

    level: Literal["element", "unit", "coupled"]
    owner: np.ndarray
    reason: str = ""


def coupled(reason: str) -> Split:
    """Return the verdict for a likelihood that does not split."""
    return Split("coupled", np.empty(0, dtype=np.int64), reason)


def prove(terms: Sequence[tuple[str, Variable]], zeta: Variable, fixed: Fixed) -> Split:
    """Find from the graph how named terms depend on ``zeta``."""
    graphs = rebuild([term for _, term in terms], rule=inline)
    tracer = ReachTracer(graphs, zeta, fixed)
    width = int(np.prod(fixed.shape(zeta)[1:]))
    owners, by_element = [np.empty(0, dtype=np.int64)], True
    for (name, _), term in zip(terms, graphs, strict=True):
        if _couples(tracer, term, width):
            through = _describe(_culprit(tracer, term, width))
            return coupled(f"{name!r} depends on {zeta.name} through {through}")
        if term in tracer.reach:
            low, high = tracer.reach[term]
            by_element &= not np.any(low < high)
            owners.append(high.ravel())
            continue
        try:
            owners.append(np.full(fixed.shape(term), -1).ravel())
        except NotFixedError:
            return coupled(f"the number of terms in {name!r} is not fixed by the data")
    return Split("element" if by_element else "unit", np.concatenate(owners))


def _spans_units(reach: Reach, width: int) -> bool:
    return bool(np.any(reach.low // width < reach.high // width))


def _couples(tracer: ReachTracer, variable: Variable, width: int) -> bool:
    if variable in tracer.opaque:
        return True
    return variable in tracer.reach and _spans_units(tracer.reach[variable], width)


def _culprit(tracer: ReachTracer, term: Variable, width: int) -> Apply:
    """Walk back from a coupled term to an operation whose inputs are not yet coupled."""
    node = term.owner
    for candidate in reversed(list(toposort([term]))):
        if any(v in node.inputs and _couples(tracer, v, width) for v in candidate.outputs):
            node = candidate
    return node


def _describe(node: Apply) -> str:
    key = kind(node.op).removeprefix("Advanced").removeprefix("Structured").removesuffix("1")
    phrase = _PHRASES.get(key, "an operation that is not known to act unit by unit")
    return f"{phrase} ({describe(node)})"


def contradicts(
    split: Split,
    density: Callable[[np.ndarray], tuple[np.ndarray, float]],
    pair: np.ndarray,
    width: int,
    rng: np.random.Generator,
) -> bool:
    """Say whether some term moves with a unit that does not own it.

    Parameters
    ----------
    split
        The claim to check.
    density
        The terms and the rest as a function of flat zeta, at fixed parameters.
    pair
        Two values of zeta. A random half of the units take the second, then the other half.
    width
        The number of elements in a unit.
    rng
        Chooses the halves.
    """
    before, _ = density(pair[0])
    if before.shape != split.owner.shape:
        return True
    block = 1 if split.level == "element" else width
    half = np.repeat(rng.random(pair.shape[1] // block) < 0.5, block)
    for moved in (half, ~half):
        after, _ = density(np.where(moved, pair[1], pair[0]))
        still = (split.owner < 0) | ~moved[split.owner]
        if not np.allclose(after[still], before[still], rtol=1e-9, atol=1e-9, equal_nan=True):
            return True
    return False
