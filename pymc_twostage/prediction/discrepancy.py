"""A ``Discrepancy`` term for new units: a fresh copy of their error, and the field kriged."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from scipy.sparse.linalg import splu

from pymc_twostage.discrepancy import DiscrepancyParts
from pymc_twostage.discrepancy.error_copy import error_spread
from pymc_twostage.discrepancy.field import Axis, field_root
from pymc_twostage.discrepancy.time_axis import times
from pymc_twostage.posterior import Posterior
from pymc_twostage.prediction.request import Request
from pymc_twostage.prediction.rules import REFIT


def new_discrepancy(
    parts: DiscrepancyParts,
    request: Request,
    posterior: Posterior,
    fitted_field: Callable[[], np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the term at the new units for each posterior draw.

    ``fitted_field`` gives the smooth part at the fitted units, with its scale, for each draw.
    """
    zeta = request.generative.graph[request.model[parts.exposure]]
    scale = posterior.values(parts.copy_scale)
    term = _scaled(_copy(parts, request, zeta, posterior.size, rng), scale)
    if parts.field is not None:
        scale = parts.field.gain * posterior.values(parts.field_scale)
        field = _field(parts, request, zeta, _scaled(fitted_field(), 1 / scale), rng)
        term += _scaled(field, scale)
    return term


def _scaled(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return values * scale.reshape(-1, *[1] * (values.ndim - 1))


def _copy(
    parts: DiscrepancyParts, request: Request, zeta: Variable, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return Gaussian errors with the covariance of the new draws, on the fitted copy's scale."""
    partial, draws = request.model[parts.exposure].owner.op.stage_one, request.draws[zeta]
    if len(draws.values) < 2:
        raise ValueError(
            f"{parts.term.name!r} copies the error of the new draws, and one row shows no error. "
            "Give all the draws of the new units."
        )
    relative = error_spread(partial)
    typical = partial.draws.moments()[1].ravel() / np.where(relative > 0, relative, np.inf)
    typical = typical.reshape(partial.draws.shape)
    for axis, extent in enumerate(request.axes.of(zeta)):
        largest = typical.max(axis=axis, keepdims=True)
        if extent not in request.changed:
            continue
        if np.allclose(np.where(typical > 0, typical, largest), largest):
            typical = largest
        elif (found := request.fitted_positions(extent)) is not None and found.min() >= 0:
            typical = typical.take(found, axis)
        else:
            raise ValueError(f"{parts.term.name!r} has no scale for the new labels. {REFIT}")
    shares = draws.probabilities
    centred = (draws.flat - shares @ draws.flat) * np.sqrt(shares / (1 - shares @ shares))[:, None]
    errors = (rng.standard_normal((count, len(centred))) @ centred).reshape(count, *draws.shape)
    return errors / np.where(typical > 0, typical, np.inf)


def _field(
    parts: DiscrepancyParts,
    request: Request,
    zeta: Variable,
    fitted: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the field at the new units given its values at the fitted ones."""
    shape, lines, places, unplaced = list(fitted.shape[1:]), dict(parts.axes), [], None
    for axis, extent in enumerate(request.axes.of(zeta)):
        old, new = shape[axis], request.draws[zeta].shape[axis]
        if extent not in request.changed:
            found = np.arange(old)
        elif axis not in lines:
            known = None if extent in request.fresh else request.fitted_positions(extent)
            found = np.full(new, -1) if known is None else known
            found = np.where(found < 0, old + np.cumsum(found < 0) - 1, found)
        elif (points := _points(parts, request, zeta, axis)) is not None:
            lines[axis], found = _extended(lines[axis], points)
        else:
            found, unplaced = np.arange(old), axis
        places.append(found)
        shape[axis] = max(old, found.max() + 1)

    field = _conditioned(fitted, tuple(shape), lines, rng)
    for axis, found in enumerate(places):
        field = field.take(found, axis + 1)
    if unplaced is None:
        return field
    warnings.warn(
        f"The new units have no locations, so each takes the smooth field of {parts.term.name!r} "
        "from a fitted unit at random. That suits a unit somewhere in the same region, but not a "
        "total over units. For the field at their own places, give the new draws as "
        "ts.StageOne(draws, locations=...).",
        stacklevel=5,
    )
    size = (len(field), request.draws[zeta].shape[unplaced])
    picks = rng.integers(shape[unplaced], size=size)
    return np.stack([own.take(row, unplaced) for own, row in zip(field, picks, strict=True)])


def _points(
    parts: DiscrepancyParts, request: Request, zeta: Variable, axis: int
) -> np.ndarray | None:
    """Return the new places or times along an axis of the field, or None for unknown places."""
    partial, line = request.model[parts.exposure].owner.op.stage_one, parts.axes[axis]
    extent, size = request.axes.of(zeta)[axis], len(line.points)
    labels = request.fitted_labels(extent)
    labels = partial.draws.labels[axis] if labels is None else pd.Index(labels)
    if not np.array_equal(line.points, times(labels, size)[:, None]):
        if (grid := request.locations.get(zeta)) is None:
            return None
        if grid.shape[-1] != line.points.shape[1]:
            raise ValueError(
                f"The new locations have {grid.shape[-1]} coordinates, but the fitted ones have "
                f"{line.points.shape[1]}. Give them in the same way."
            )
        return np.moveaxis(grid, axis, 0).reshape(grid.shape[axis], -1, grid.shape[-1])[:, 0]
    if labels is not None and (new := request.labels.get(extent)) is not None:
        both = labels.append(new)
        when = times(both, len(both))
        # Labels that are neither dates nor numbers say nothing of time: reversing them shows it.
        dated = np.array_equal(times(both[::-1], len(both))[::-1], when)
        if dated and np.allclose(when[:size] - when[0], line.points[:, 0] - line.points[0, 0]):
            return (when[size:] - when[0] + line.points[0, 0])[:, None]
    raise ValueError(
        f"{parts.term.name!r} is smooth in time, so it needs to know when the new units are. Label "
        "that dim with dates or numbers in the model, and give the new ones in `coords`."
    )


def _extended(line: Axis, points: np.ndarray) -> tuple[Axis, np.ndarray]:
    """Return an axis with any points that it lacks added, and where each point is on it."""
    places = {tuple(point): k for k, point in enumerate(line.points)}
    added = [point for point in dict.fromkeys(map(tuple, points)) if point not in places]
    places |= {point: len(line.points) + k for k, point in enumerate(added)}
    joined = np.vstack([line.points, *added])
    return replace(line, points=joined), np.array([places[tuple(point)] for point in points])


def _conditioned(
    fitted: np.ndarray, shape: tuple[int, ...], lines: dict[int, Axis], rng: np.random.Generator
) -> np.ndarray:
    """Fill in a grid whose leading corner is known, from the field's sparse precision."""
    if shape == fitted.shape[1:]:
        return fitted
    known = np.zeros(shape, bool)
    known[tuple(map(slice, fitted.shape[1:]))] = True
    known, root = known.ravel(), field_root(shape, lines)[0].tocsc()
    old, new = root[:, known], root[:, ~known]
    solver = splu((new.T @ new).tocsc())
    field = np.empty((len(fitted), len(known)))
    field[:, known] = fitted.reshape(len(fitted), -1)
    for row in field:
        row[~known] = solver.solve(new.T @ (rng.standard_normal(len(row)) - old @ row[known]))
    return field.reshape(len(fitted), *shape)
