"""The value variable: what a sampler holds in place of the exposures.

Where the exposures are a straight-line image of the scores, it is the exposures themselves.
Otherwise it is the scores, one for each site: continuous, unbounded, free of constant and doubled
columns, and close to Gaussian.

The steps that pick stored draws must give them back exactly, or a threshold in the model could
fall on the wrong side of one. A round trip through a score would add rounding error. So these
steps hold ``FIRST_ROW + row``, far beyond any real score, and the transform looks the draw up.
"""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.variable.symbolic import (
    SymbolicDependence,
    SymbolicMarginals,
    no_gradient_message,
    without_gradient,
)

FIRST_ROW = 100_000
#: PyMC gives a value variable its variable's dtype. Integers hold scores in steps of this size.
SCORE_STEP = 2.0**-32


def exposure_dtype(partial: PartialPosterior) -> str:
    """Return the variable's dtype: integers for whole numbers, so that they can index."""
    return "int64" if partial.whole else pytensor.config.floatX


def _held(scores: Any, dtype: str) -> Any:
    """Return an array or a graph of scores as the value variable holds them."""
    return ((scores / SCORE_STEP).round() if dtype == "int64" else scores).astype(dtype)


def _scores(held: Any) -> Any:
    """Undo :func:`_held`."""
    scores = held.astype("float64")
    return scores * SCORE_STEP if held.dtype == "int64" else scores


class ScoreTransform(Transform):
    """The PyMC transform between the exposures and the scores of their sites."""

    name = "scores"

    def __init__(self, partial: PartialPosterior) -> None:
        assert partial.density is not None
        self.partial, self.dtype, self.float_dtype = (
            partial,
            exposure_dtype(partial),
            pytensor.config.floatX,
        )
        self.ndim_supp = len(partial.draws.shape)
        self.marginals = SymbolicMarginals(partial.density.marginals)
        self.dependence = SymbolicDependence(partial.density.dependence)
        self.in_order = np.array_equal(partial.site, np.arange(len(partial.site)))
        linear = self.in_order and partial.smooth and partial.density.marginals.linear
        #: Whether the exposures can be their own value variable. In single precision they cannot,
        #: as they would lose the fine detail of a strong dependence.
        self.is_identity = linear and self.dtype == "float64"
        if not self.is_identity:
            self.stored = pt.constant(partial.draws.flat.ravel())

    def _flatten(self, exposures: TensorVariable) -> TensorVariable:
        """Give exposures one last axis of elements, in double precision."""
        exposures = pt.as_tensor_variable(exposures).astype("float64")
        if self.ndim_supp == 1:
            return exposures
        batch = tuple(exposures.shape)[: exposures.ndim - self.ndim_supp]
        return exposures.reshape((*batch, len(self.partial.site)))

    def _free_values(self, sites: TensorVariable) -> TensorVariable:
        site = self.partial.site
        if self.in_order:
            return sites
        return pt.switch(site < 0, self.partial.free_draws[0], sites[..., np.maximum(site, 0)])

    def _sites(self, elements: TensorVariable) -> TensorVariable:
        partial = self.partial
        free = elements if partial.constraint is None else partial.constraint.release(elements, pt)
        return free if self.in_order else free[..., partial.first_element]

    def _read(self, value: TensorVariable) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        """Return the scores, with zero for a stored draw, where those are, and their rows."""
        value = _scores(pt.as_tensor_variable(value))
        row = pt.clip(value.astype("int64") - FIRST_ROW, 0, len(self.partial.draws.values) - 1)
        is_stored = pt.eq(value, row + FIRST_ROW)
        return pt.switch(is_stored, 0.0, value), is_stored, row

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the scores of exposures."""
        scores = _held(self.marginals.inverse(self._sites(self._flatten(value))), self.dtype)
        return pt.specify_shape(
            scores, (*[None] * (scores.ndim - 1), len(self.partial.first_element))
        )

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the exposures of scores."""
        partial, size = self.partial, len(self.partial.site)
        scores, is_stored, row = self._read(value)
        elements = self._free_values(self.marginals.forward(scores)[0])
        if partial.constraint is not None:
            elements = partial.constraint.apply(elements, pt)
        if not self.in_order:
            is_stored, row = (x[..., np.maximum(partial.moved_by, 0)] for x in (is_stored, row))
        elements = pt.switch(is_stored, self.stored[row * size + np.arange(size)], elements)
        if self.ndim_supp != 1:
            elements = elements.reshape((*tuple(scores.shape)[:-1], *partial.draws.shape))
        shape = (*[None] * (scores.ndim - 1), *partial.draws.shape)
        return pt.specify_shape(elements.astype(self.dtype), shape)

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log Jacobian of the exposures with respect to their scores."""
        return self._log_jacobian(self._read(value)[0]).astype(self.float_dtype)

    def _log_jacobian(self, scores: TensorVariable) -> TensorVariable:
        sites, log_slopes = self.marginals.forward(scores)
        total = (log_slopes + pt.zeros_like(scores)).sum(axis=-1)
        if self.partial.constraint is None or self.partial.stepped:
            return total
        return total + self.partial.constraint.log_jacobian(self._free_values(sites), pt)

    def _log_density(self, scores: TensorVariable) -> TensorVariable:
        logp = self.dependence.log_density(scores) - self._log_jacobian(scores)
        logp = logp.astype(self.float_dtype)
        return (
            without_gradient(logp, no_gradient_message(self.partial))
            if self.partial.stepped
            else logp
        )

    def log_density(self, value: TensorVariable) -> TensorVariable:
        """Return the log density of the value variable's exposures, with no round trip."""
        return self._log_density(self._read(value)[0])

    def log_density_of_exposures(self, exposures: TensorVariable) -> TensorVariable:
        """Return the log density, or the log mass, of exposures on their own scale."""
        partial, elements = self.partial, self._flatten(exposures)
        assert partial.density is not None
        if partial.stepped and (partial.constraint or not partial.density.dependence.independent):
            # PyMC builds this graph even where it has no use for it, so only evaluating it fails.
            refusal = CheckAndRaise(
                NotImplementedError,
                f"The probability of a value of these dependent draws has no closed form, as "
                f"{partial.why_not_smooth}. They can be sampled only through their scores, so keep "
                "the transform that StageOneDraws gave the variable.",
            )
            return refusal(elements.sum(axis=-1), False)
        sites = self._sites(elements)
        logp = self._log_density(self.marginals.inverse(sites))
        if self.is_identity:
            return logp

        def rounded(array: np.ndarray) -> np.ndarray:
            return array.astype(self.float_dtype)

        possible = (elements >= rounded(partial.options.lower)) & (
            elements <= rounded(partial.options.upper)
        )
        if partial.constraint is None:
            possible &= pt.eq(*(x.astype(self.dtype) for x in (elements, self._free_values(sites))))
        possible = possible.all(axis=-1)
        if partial.constraint is not None:
            possible &= partial.constraint.holds(elements, pt)
        if steps := partial.density.marginals.steps:
            possible &= steps.possible(sites[..., steps.sites], pt).all(axis=-1)
        return pt.switch(possible, logp, -np.inf)


class ValueCodec:
    """Translate between a point's array and what the kernels use, in NumPy."""

    def __init__(self, partial: PartialPosterior, transformed: bool) -> None:
        self.partial, self.transformed, self.dtype = partial, transformed, exposure_dtype(partial)
        self.marginals = partial.density.marginals if partial.density else None

    def to_scores(self, value: np.ndarray) -> np.ndarray:
        """Return the sites' scores."""
        assert self.marginals is not None
        if not self.transformed:
            return (value.ravel() - self.marginals.loc) / self.marginals.scale
        scores = _scores(np.asarray(value))
        if scores[0] >= FIRST_ROW and not (scores % 1).any():
            rows = scores.astype(np.int64) - FIRST_ROW
            return self.marginals.inverse(self.partial.contract(self.partial.from_rows(rows)))
        return scores

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return the value variable's array."""
        assert self.marginals is not None
        if self.transformed:
            return _held(scores, self.dtype)
        return (self.marginals.loc + self.marginals.scale * scores).reshape(
            self.partial.draws.shape
        )

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return the value variable's array when each site takes its draw from the row given."""
        if self.transformed:
            return _held(FIRST_ROW + rows, self.dtype)
        return self.partial.from_rows(rows).reshape(self.partial.draws.shape).astype(self.dtype)
