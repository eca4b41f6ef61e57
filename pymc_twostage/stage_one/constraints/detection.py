"""Find the constraint that every draw meets, or check the one that the user declared."""

import warnings
from collections.abc import Iterator
from dataclasses import astuple, replace

import numpy as np
from scipy import special

from pymc_twostage.stage_one.constraints.forms import (
    Balanced,
    Constraint,
    Increments,
    Rounded,
    Shares,
    Sorted,
)
from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.kinds import Kind
from pymc_twostage.stage_one.draws.rounding import find_lattice, seen_range
from pymc_twostage.stage_one.draws.sites import looks_dependent
from pymc_twostage.stage_one.options import Options

#: A sum is constant if its sd is this small a part of what independent elements would give it.
#: Rounded shares do not sum exactly, so a sum that is declared, or near 1 or 100, gets more room.
_STEADY, _STEADY_IF_EXPECTED = 0.02, 0.15
#: With fewer draws, a constraint could hold by chance.
_FEWEST_DRAWS = 10
#: A last axis up to this long is searched for a constraint on some of its columns.
_MOST_COLUMNS = 50
#: An order is a constraint only if this many draws would break it were the elements independent,
#: and if some gap is within this many of its sds of closing.
_FEWEST_CROSSINGS, _WIDEST_GAP = 5, 5.0


def find_constraint(draws: Draws, options: Options, whole: bool) -> list[Constraint]:
    """Return the ways to keep the draws' constraint, if they have one, the preferred first."""
    wanted, flat = options.constraint, draws.flat
    if wanted == "none" or (wanted == "auto" and len(flat) < _FEWEST_DRAWS):
        return []
    if not np.ptp(flat, axis=0).any():
        return []
    declared, layouts = wanted != "auto", list(_layouts(draws.shape))
    sums = [g for g in layouts if wanted != "ordered" and _sums(flat, g, whole, declared)]
    by_mean = [np.take_along_axis(g, flat.mean(axis=0)[g].argsort(1, "stable"), 1) for g in layouts]
    orders = [g for g in by_mean if wanted != "sum" and _ordered(flat, g, declared)]
    if len(layouts) > 1:  # What holds along an axis may hold over everything too.
        sums, orders = sums[:-1] or sums, orders[::-1]
        sums = [g for g in sums if len(g) > 1] or sums
    if declared and not sums + orders:
        what = "sum to a constant" if wanted == "sum" else "keep their values in one order"
        raise ValueError(
            f"constraint={wanted!r} was declared, but the draws do not all {what}, along any axis. "
            "Check that the model uses all the units, or leave constraint out."
        )
    if sums and orders and sums[0].shape[1] > 2:
        warnings.warn(
            "The draws both sum to a constant and are ordered, and only the sum is kept. Sort the "
            "variable in the model, or confirm with constraint='sum'.",
            stacklevel=5,
        )
    if len(sums) > 1 and not declared:
        warnings.warn(
            "The draws have constant sums along more than one axis, and only those along the last "
            "of these are kept. Put the axis that matters last, and confirm with constraint='sum'.",
            stacklevel=5,
        )
    if sums:
        return [_keep_sum(draws, options, sums[0], whole)]
    return _keep_order(flat, options, orders[0], whole) if orders else []


def with_rounding(draws: Draws, options: Options, forms: list[Constraint]) -> list[Constraint]:
    """Have dependent whole numbers fitted as continuous and then rounded, if they look rounded.

    A step for each value that was drawn would be mostly noise, which hides the dependence.
    """
    flat, name = draws.flat, options.dependence if isinstance(options.dependence, str) else ""
    summed = forms and not isinstance(forms[0], Sorted)
    if summed or name == "independent" or (options.kind >= Kind.ORDINAL).any():
        return forms
    if (lattice := find_lattice(flat)) is None:
        return forms
    varies, elements = np.ptp(flat, axis=0) > 0, np.arange(flat.shape[1])
    if not forms:
        if name == "auto" and not looks_dependent(flat[:, varies], draws.weights, elements[varies]):
            return forms
        # The range of the draws keeps a count from going negative, and an index in bounds.
        least, most = seen_range(flat)
        lower, upper = np.maximum(options.lower, least), np.minimum(options.upper, most)
        lower, upper = (np.where(varies, x, flat[0])[:, None] for x in (lower, upper))
        total, share = np.full(len(elements), np.nan), np.zeros(lower.shape)
        form: Constraint = Rounded(elements[:, None], total, lower, upper, share, True)
    else:
        lower, upper = (x.clip(flat.min(), flat.max()) for x in (forms[0].lower, forms[0].upper))
        form = forms[0]
    (origin, step), held = lattice, lower == upper
    lower = np.where(held, lower, lower + (origin - lower) % step)
    upper = np.where(held, upper, upper - (upper - origin) % step)
    return [replace(form, lower=lower, upper=upper, lattice=lattice)]


def warn_of_partial_constraint(draws: Draws) -> None:
    """Warn if only some columns of the last axis sum to a constant, or exclude each other."""
    width = (1, *draws.shape)[-1]
    if not 2 <= width <= _MOST_COLUMNS or len(draws.flat) < _FEWEST_DRAWS:
        return
    cells = draws.flat.reshape(len(draws.flat), -1, width)[:1000, :1000]
    varies = np.ptp(cells, axis=0) > 0
    # Dummies of one factor are never 1 together, though independent ones would often be.
    ones = cells * (varies & ((cells == 0) | (cells == 1)).all(axis=0))
    by_chance = len(ones) * ones.mean(axis=0).T @ ones.mean(axis=0)
    found = ((np.tensordot(ones, ones, ((0, 1), (0, 1))) == 0) & (by_chance >= 10)).any(axis=0)
    used = np.flatnonzero(varies.any(axis=0))
    centred = (cells - cells.mean(axis=0)).reshape(-1, width)[:, used]
    if not found.any() and 2 * len(used) < len(centred) and len(used) > 1:
        spread = centred.std(axis=0)
        strengths, directions = np.linalg.eigh(np.corrcoef(centred.T))
        part = np.abs(directions[:, 0]) > 1e-3
        weights = directions[part, 0] / spread[part]
        alone = strengths[0] < 1e-10 < strengths[1]
        found[used[part]] = alone and np.allclose(weights / weights[0], 1, atol=1e-3)
    if found.any():
        warnings.warn(
            f"Columns {np.flatnonzero(found).tolist()} of the draws sum to a constant or exclude "
            "each other, but a constraint is kept only if it covers a whole axis. Give them a "
            "variable of their own, pass one column of class codes in place of dummies, or "
            "confirm with constraint='none'.",
            stacklevel=4,
        )


def _layouts(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    """Yield the elements in groups along each axis, from the last, and then in one group."""
    elements = np.arange(int(np.prod(shape))).reshape(shape)
    long = [axis for axis in reversed(range(len(shape))) if shape[axis] > 1]
    for axis in long:
        yield np.moveaxis(elements, axis, -1).reshape(-1, shape[axis])
    if len(long) > 1:
        yield elements.reshape(1, -1)


def _sums(flat: np.ndarray, groups: np.ndarray, whole: bool, declared: bool) -> bool:
    first = flat[0, groups].sum(axis=1)
    expected = declared or any(np.allclose(first, total, rtol=0.05) for total in (1, 100))
    steady = 0.0 if whole else _STEADY_IF_EXPECTED if expected else _STEADY
    # A look at a few rows rules out most draws cheaply.
    for rows, slack in ((flat[:_FEWEST_DRAWS], 10), (flat, 1)):
        grouped = (rows - rows[0])[:, groups]
        spread = np.sqrt(grouped.var(axis=0).sum(axis=1))
        if (grouped.sum(axis=2).std(axis=0) > slack * steady * spread).any():
            return False
    return True


def _ordered(flat: np.ndarray, groups: np.ndarray, declared: bool) -> bool:
    if any((np.diff(row[groups]) < 0).any() for row in flat):
        return False
    if declared:
        return True
    grouped = flat[:, groups]
    gaps = np.diff(grouped)
    spread = gaps.std(axis=0)
    room = gaps.mean(axis=0)[spread > 0] / spread[spread > 0]
    shuffled = np.random.default_rng(0).permuted(grouped, axis=0)
    crossings = (np.diff(shuffled) < 0).any(axis=(1, 2)).sum()
    if crossings < _FEWEST_CROSSINGS or room.min(initial=np.inf) > _WIDEST_GAP:
        return False
    # A shared error keeps two or three units in order too, but leaves their gaps symmetric.
    return bool(groups.shape[1] > 3 or len(flat) * special.ndtr(-room).sum() >= 3)


def _keep_sum(draws: Draws, options: Options, groups: np.ndarray, whole: bool) -> Constraint:
    flat = draws.flat
    varies = np.ptp(flat, axis=0) > 0
    # The largest share comes last, as the one that the others imply.
    size = np.where(varies, flat.mean(axis=0), -np.inf)
    groups = np.take_along_axis(groups, size[groups].argsort(axis=1, kind="stable"), axis=1)
    sums = flat[:, groups].sum(axis=2)
    total = np.median(sums, axis=0)
    for digits in (6, 3, 0):
        total = np.where(
            np.abs(total.round(digits) - total) <= sums.std(0), total.round(digits), total
        )
    variance = (flat.var(axis=0) * varies)[groups]
    share = variance / np.maximum(variance.sum(axis=1, keepdims=True), 1e-300)
    positive = flat.min() >= 0
    least, most = (0.0, total[:, None]) if positive else (-np.inf, np.inf)
    tighter = (options.lower[groups] > least) | (
        options.upper[groups] < most - 1e-6 * abs(total[:, None])
    )
    if (tighter := tighter & varies[groups]).any():
        raise ValueError(
            f"The draws sum to a constant, which cannot be kept together with the bounds of "
            f"{draws.name(groups[tighter][0])}. Leave out lower and upper (shares stay between "
            "zero and their total), or pass constraint='none' to keep only the bounds."
        )
    lower, upper = (np.where(varies, x, flat[0])[groups] for x in (least, np.inf))
    return (Shares if positive else Balanced)(groups, total, lower, upper, share, whole)


def _keep_order(
    flat: np.ndarray, options: Options, groups: np.ndarray, whole: bool
) -> list[Constraint]:
    varies = np.ptp(flat, axis=0) > 0
    lower, upper = (np.where(varies, x, flat[0])[groups] for x in (options.lower, options.upper))
    lower = np.maximum.accumulate(lower, axis=1)
    upper = np.minimum.accumulate(upper[:, ::-1], axis=1)[:, ::-1]
    if whole:
        lower, upper = np.ceil(lower), np.floor(upper)
    total, share = np.full(len(groups), np.nan), np.zeros(groups.shape)
    by_sorting = Sorted(groups, total, lower, upper, share, whole)
    # Gaps can keep no bound but the first value's lower one, and need a density of their own.
    open_ended = np.isinf(upper[:, 1:]).all() and (lower == lower[:, :1]).all()
    if whole or not open_ended or not (np.diff(flat[:, groups]) > 0).all():
        return [by_sorting]
    return [Increments(*astuple(by_sorting)), by_sorting]
