"""The user's choices for a fit, checked and put in the order of the draws."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.stage_one.dependence.estimators import DIRECT, SEARCHED
from pymc_twostage.stage_one.draws.alignment import align, per_element
from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.kinds import Kind, is_whole
from pymc_twostage.stage_one.marginals.estimators import CANDIDATES

MARGINALS = tuple(CANDIDATES)
DEPENDENCE = (*SEARCHED, *DIRECT)
CONSTRAINT = ("auto", "sum", "ordered", "none")
#: The most elements for which a full matrix is accepted.
MOST_DENSE = 6_000


@dataclass(frozen=True)
class Options:
    """Choices for a fit, with one entry or row for each flat element of a draw."""

    marginals: str
    #: The name of an estimator, or a correlation matrix.
    dependence: str | np.ndarray
    locations: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    #: The declared :class:`Kind` of each element.
    kind: np.ndarray
    constraint: str

    @classmethod
    def parse(
        cls,
        draws: Draws,
        marginals: str,
        dependence: Any,
        locations: Any,
        lower: Any,
        upper: Any,
        kind: Any = "auto",
        constraint: str = "auto",
    ) -> "Options":
        """Check the public arguments against the draws."""
        if not isinstance(marginals, str) or marginals not in MARGINALS:
            raise ValueError(f"marginals must be one of {MARGINALS}; got {marginals!r}.")
        if not isinstance(constraint, str) or constraint not in CONSTRAINT:
            raise ValueError(f"constraint must be one of {CONSTRAINT}; got {constraint!r}.")
        named = isinstance(dependence, str) or dependence is None
        if named and dependence not in DEPENDENCE:
            raise ValueError(
                f"dependence must be a matrix or one of {DEPENDENCE}; got {dependence!r}."
            )
        size = draws.flat.shape[1]
        if size > MOST_DENSE and (not named or dependence == "sample"):
            raise ValueError(
                f"A full matrix for {size:,} units would need about {size**2 * 100 / 1e9:.0f} GB "
                f"to sample with, and the limit is {MOST_DENSE:,} units. Use dependence='auto'."
            )
        return cls(
            marginals,
            dependence if named else _correlation(draws, dependence),
            None if locations is None else _locations(draws, locations),
            _bound(draws, lower, "lower", -1.0),
            _bound(draws, upper, "upper", 1.0),
            _kinds(draws, kind),
            constraint,
        )

    def take(self, elements: np.ndarray) -> "Options":
        """Return the options of some elements, in the order given."""
        dependence = self.dependence
        if isinstance(dependence, np.ndarray):
            dependence = dependence[np.ix_(elements, elements)]
        return replace(
            self,
            dependence=dependence,
            locations=None if self.locations is None else self.locations[elements],
            lower=self.lower[elements],
            upper=self.upper[elements],
            kind=self.kind[elements],
        )


def _kinds(draws: Draws, value: Any) -> np.ndarray:
    codes = {kind.name.lower(): kind.value for kind in Kind}
    names = np.asarray(value, dtype=object)
    if unknown := [name for name in names.flat if not isinstance(name, str) or name not in codes]:
        raise ValueError(
            f"kind must be one of {tuple(codes)}, or a list with one for each unit or each column "
            f"of the last axis; got {unknown[0]!r}."
        )
    numbers: Any = np.array([codes[name] for name in names.flat]).reshape(names.shape)
    if isinstance(value, pd.Series):
        numbers = pd.Series(numbers, value.index)
    elif isinstance(value, xr.DataArray):
        numbers = value.copy(data=numbers)
    kinds = per_element(draws, numbers, "kind").astype(np.int8)
    if (counts := kinds == Kind.COUNT).any() and (bad := counts & ~is_whole(draws.flat)).any():
        raise ValueError(
            f"kind='count' needs whole numbers, but {draws.name(int(bad.argmax()))} has others. "
            "For levels that are not whole numbers, use kind='ordinal'."
        )
    return kinds


def _bound(draws: Draws, value: Any, what: str, side: float) -> np.ndarray:
    bound = per_element(draws, side * np.inf if value is None else value, what)
    if np.isnan(bound).any():
        raise ValueError(
            f"{what} is NaN for {draws.name(int(np.isnan(bound).argmax()))}. "
            f"Use {side * np.inf} for a unit with no bound."
        )
    extreme = draws.flat.max(axis=0) if side > 0 else draws.flat.min(axis=0)
    # A float32 draw that lies on a bound may round to just beyond it.
    beyond = side * (extreme - bound) > 0
    rounded = beyond & (extreme == bound.astype(np.float32))
    if (outside := beyond & ~rounded).any():
        first = int(outside.argmax())
        raise ValueError(
            f"A draw of {draws.name(first)} is {extreme[first]:g}, beyond {what}={bound[first]:g}. "
            "Bounds must hold for every draw: widen the bound or correct the draws."
        )
    return np.where(rounded, extreme, bound)


def _locations(draws: Draws, value: Any) -> np.ndarray:
    units = draws.shape[0] if draws.shape else 1
    points = align(draws, value, "locations", (0,) if draws.shape else ())
    if points.ndim == 1:
        points = points[:, None]
    if points.ndim != 2 or len(points) != units or not 1 <= points.shape[1] <= 3:
        raise ValueError(
            f"locations has shape {points.shape}, but needs a row of coordinates for each unit: "
            f"shape ({units}, 2)."
        )
    points = np.repeat(points, draws.flat.shape[1] // units, axis=0)
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise ValueError(
            f"The location of {draws.name(int(finite.argmin()))} is not finite. Correct it, or "
            "leave locations out: neighbours are then chosen by correlation."
        )
    return points


def _correlation(draws: Draws, value: Any) -> np.ndarray:
    size = draws.flat.shape[1]
    if len(draws.shape) != 1 and hasattr(value, "to_numpy"):
        raise ValueError(
            "A labelled matrix needs draws with one unit axis. Pass a plain array whose rows "
            "follow the flattened draws."
        )
    matrix = align(draws, value, "the dependence matrix", (0, 0))
    if matrix.shape != (size, size):
        raise ValueError(
            f"The dependence matrix has shape {matrix.shape}, but there are {size} values in a "
            f"draw: it must be ({size}, {size})."
        )
    varies = np.ptp(draws.flat, axis=0) > 0
    inner = matrix[np.ix_(varies, varies)]
    if not np.isfinite(inner).all() or (np.diag(inner) <= 0).any():
        raise ValueError(
            "The dependence matrix must be finite, with a positive diagonal for every unit whose "
            "draws vary. Pass a covariance or a correlation matrix."
        )
    inner = inner / np.sqrt(np.outer(np.diag(inner), np.diag(inner)))
    if not np.allclose(inner, inner.T, atol=1e-5):
        raise ValueError(
            "The dependence matrix is not symmetric. Pass a covariance or a correlation matrix, "
            "with rows and columns in the same order."
        )
    inner = (inner + inner.T) / 2
    try:
        np.linalg.cholesky(inner + 1e-5 * np.eye(len(inner)))
    except np.linalg.LinAlgError:
        raise ValueError(
            "The dependence matrix is not positive semidefinite, so it is no covariance. Check "
            "it for rounding, or use dependence='auto'."
        ) from None
    correlation = np.eye(size)
    correlation[np.ix_(varies, varies)] = inner
    return correlation
