"""The value variable: what a sampler holds in place of the exposures.

Where the exposures are a straight-line image of the scores, or discrete, it is the exposures
themselves. Otherwise it is the scores, one for each site: unbounded, free of constant and doubled
columns, and close to Gaussian, which suits gradient samplers.
"""

from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable

from pymc_twostage.stage_one.fit import Fit
from pymc_twostage.variable.symbolic import SymbolicDependence, SymbolicMarginals

_DIGITS = 2.0**44
_LARGEST_TAGGED = 250.0


def tagged_scores(fit: Fit) -> np.ndarray:
    """Return the scores of the stored draws, each with its row number in its last binary digits.

    A draw would come back from its score with rounding error, and a threshold in the model could
    then fall on its other side. The row number lets the transform look the draw itself up.
    """
    assert fit.density is not None
    scores = np.clip(
        fit.density.marginals.inverse(fit.site_draws), -_LARGEST_TAGGED, _LARGEST_TAGGED
    )
    count = len(scores)
    return (np.round(scores * _DIGITS / count) * count + np.arange(count)[:, None]) / _DIGITS


class ScoreTransform(Transform):
    """The PyMC transform between the exposures and the scores of their sites."""

    name = "scores"

    def __init__(self, fit: Fit) -> None:
        assert fit.density is not None
        self.fit = fit
        self.ndim_supp = len(fit.draws.shape)
        self.marginals = SymbolicMarginals(fit.density.marginals)
        self.dependence = SymbolicDependence(fit.density.dependence)
        self.in_order = np.array_equal(fit.site, np.arange(len(fit.site)))
        #: Whether the exposures can be their own value variable.
        self.needless = self.in_order and fit.density.marginals.linear
        if not self.needless:
            self.stored = pt.constant(fit.site_draws.ravel())
            self.tagged = pt.constant(tagged_scores(fit).ravel())

    def flatten(self, exposures: TensorVariable) -> TensorVariable:
        """Give exposures one last axis of elements."""
        exposures = pt.as_tensor_variable(exposures)
        if self.ndim_supp == 1:
            return exposures
        batch = tuple(exposures.shape)[: exposures.ndim - self.ndim_supp]
        return exposures.reshape((*batch, len(self.fit.site)))

    def forward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the scores of exposures."""
        elements = self.flatten(value)
        sites = elements if self.in_order else elements[..., self.fit.first_element]
        return pt.specify_shape(
            self.marginals.inverse(sites), (*[None] * (sites.ndim - 1), len(self.fit.first_element))
        )

    def backward(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the exposures of scores."""
        fit, size = self.fit, len(self.fit.first_element)
        scores = pt.as_tensor_variable(value)
        sites = self.marginals.forward(scores)[0]
        row = (scores * _DIGITS).astype("int64") % len(fit.draws.values)
        entry = row * size + np.arange(size)
        sites = pt.switch(pt.eq(scores, self.tagged[entry]), self.stored[entry], sites)
        if not self.in_order:
            sites = pt.switch(fit.site < 0, fit.draws.flat[0], sites[..., np.maximum(fit.site, 0)])
        if self.ndim_supp == 1:
            return sites
        return sites.reshape((*tuple(scores.shape)[:-1], *fit.draws.shape))

    def log_jac_det(self, value: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return the log Jacobian of the sites' values with respect to their scores."""
        return self.marginals.forward(pt.as_tensor_variable(value))[1].sum(axis=-1)


class ValueCodec:
    """Translate between a point's array and what the kernels use, in NumPy."""

    def __init__(self, fit: Fit, transformed: bool) -> None:
        self.fit, self.transformed = fit, transformed
        self.marginals = fit.density.marginals if fit.density else None

    def to_scores(self, value: np.ndarray) -> np.ndarray:
        """Return the sites' scores."""
        assert self.marginals is not None
        if self.transformed:
            return np.array(value, dtype=np.float64)
        return (value.ravel() - self.marginals.loc) / self.marginals.scale

    def from_scores(self, scores: np.ndarray) -> np.ndarray:
        """Return the value variable's array."""
        assert self.marginals is not None
        if self.transformed:
            return scores
        return (self.marginals.loc + self.marginals.scale * scores).reshape(self.fit.draws.shape)

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return the value variable's array when each site takes its draw from the row given."""
        fit = self.fit
        if self.transformed:
            return self._tagged[rows, np.arange(len(rows))]
        return fit.expand(fit.draws.flat[rows, fit.first_element]).reshape(fit.draws.shape)

    @cached_property
    def _tagged(self) -> np.ndarray:
        return tagged_scores(self.fit)
