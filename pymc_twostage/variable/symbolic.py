"""The fitted density as PyTensor graphs, mirroring ``stage_one.marginals`` and ``dependence``."""

import itertools
import math
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.tensor import TensorVariable

from pymc_twostage.stage_one.dependence.gaussian import Dependence, radial_constant
from pymc_twostage.stage_one.marginals.maps import ON_BOUND, Marginals
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

_TABLE_NUMBERS = itertools.count()


def table(array: np.ndarray) -> TensorVariable:
    """Hold an array outside the compiled code, which then serves any fit of the same shape."""
    name = f"stage_one_table_{next(_TABLE_NUMBERS)}"  # nutpie needs distinct names
    return pytensor.shared(np.array(array, order="C"), name, borrow=True, shape=array.shape)


class SymbolicMarginals:
    """The maps from scores to site values, on graphs of shape ``(..., sites)``."""

    def __init__(self, marginals: Marginals) -> None:
        # Constants, since PyMC cannot bring a shared variable into a graph through a transform.
        self.loc, self.scale = pt.constant(marginals.loc), pt.constant(marginals.scale)
        self.bounds = list(map(pt.constant, marginals.bounds.table)) if marginals.bounded else None
        rows, self.knots = marginals.controls.shape
        self.controls = pt.constant(marginals.controls.ravel()) if rows else None
        self.starts = np.arange(rows) * self.knots if rows > 1 else 0
        self.reach, self.steps = marginals.reach, marginals.steps
        self.per_unit = (self.knots - 1) / (2 * marginals.reach)

    def _around(self, knot: TensorVariable) -> list[TensorVariable]:
        assert self.controls is not None
        return [self.controls[self.starts + knot + shift] for shift in (-1, 0, 1)]

    def forward(self, scores: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the values and the log of their slope."""
        value, log_slope = scores, pt.log(self.scale)
        if self.controls is not None:
            position = (scores + self.reach) * self.per_unit
            knot = pt.clip(pt.floor(position + 0.5).astype("int64"), 1, self.knots - 2)
            offset = position - knot
            inside = pt.clip(offset, -0.5, 0.5)
            left, mid, right = self._around(knot)
            rise, bend = (right - left) / 2, right - 2 * mid + left
            slope = rise + inside * bend
            value = mid + inside * rise + (inside**2 + 0.25) * bend / 2 + (offset - inside) * slope
            log_slope = log_slope + pt.log(slope * self.per_unit)
        value = self.loc + self.scale * value
        if self.bounds is not None:
            anchor, side, softness, width = self.bounds
            near = side * value
            gap = pt.minimum(pt.softplus(near) - pt.softplus(near - width), width)
            squeeze = pt.log(-softness * pt.expm1(-width))
            squeeze = squeeze - pt.softplus(-near) - pt.softplus(near - width)
            value = pt.switch(pt.eq(side, 0), value, anchor + side * softness * gap)
            log_slope = log_slope + pt.switch(pt.eq(side, 0), 0.0, squeeze)
        if steps := self.steps:
            own = scores[..., steps.sites]
            value = value[..., steps.sites].set(steps.forward(own, pt))
            log_slope = (log_slope + pt.zeros_like(scores))[..., steps.sites]
            log_slope = log_slope.set(steps.log_slopes(own, pt))
        return value, log_slope

    def inverse(self, values: TensorVariable) -> TensorVariable:
        """Return the scores of values that lie within their bounds."""
        scores = self._smooth_inverse(values)
        if steps := self.steps:
            return scores[..., steps.sites].set(steps.inverse(values[..., steps.sites], pt))
        return scores

    def _smooth_inverse(self, values: TensorVariable) -> TensorVariable:
        if self.bounds is not None:
            anchor, side, softness, width = self.bounds
            near = pt.maximum(side * (values - anchor) / softness, ON_BOUND)
            far = pt.maximum(width - near, ON_BOUND)
            free = side * (near + pt.log1mexp(-near) - pt.log1mexp(-far))
            values = pt.switch(pt.eq(side, 0), values, free)
        standard = (values - self.loc) / self.scale
        if self.controls is None:
            return standard
        controls = self.controls.reshape((-1, self.knots))
        edges = (controls[:, 1:-2] + controls[:, 2:-1]) / 2
        if isinstance(self.starts, int):
            edges = edges[0]
        knot = 1 + (standard[..., None] > edges).sum(axis=-1)
        left, mid, right = self._around(knot)
        first, last, rise = mid - left, right - mid, standard - (left + mid) / 2
        inside = pt.clip(rise, 0.0, (first + last) / 2)
        square = first**2 + 2 * (last - first) * inside
        slope = pt.sqrt(pt.maximum(square, pt.minimum(first, last) ** 2))
        offset = 2 * inside / (first + slope) + (rise - inside) / slope
        return (knot - 0.5 + offset) / self.per_unit - self.reach


class SymbolicDependence:
    """The log density of scores, on graphs of shape ``(..., sites)``."""

    def __init__(self, dependence: Dependence) -> None:
        root, self.nu = dependence.root, dependence.nu
        self.size = size = root.shape[0]
        self.constant = table(np.array(radial_constant(size, self.nu) - dependence.log_det / 2))
        counts = np.diff(root.indptr)
        self.members = None
        if counts.max() == 1:
            self.root = table(root.diagonal())
        elif counts.max() > size / 2:
            self.root = table(root.toarray().T)
        else:
            present = np.arange(counts.max()) < counts[:, None]
            weights, members = np.zeros(present.shape), np.zeros(present.shape, np.int64)
            weights[present], members[present] = root.data, root.indices
            self.root, self.members = table(weights), table(members)
        directions, strengths = dependence.spectrum
        self.directions = table(directions / np.sqrt(1 + strengths)) if len(strengths) else None

    def log_density(self, scores: TensorVariable) -> TensorVariable:
        """Return the log density, with the shared scale integrated out."""
        if self.members is not None:
            white = (scores[..., self.members] * self.root).sum(axis=-1)
        else:
            white = scores * self.root if self.root.ndim == 1 else pt.dot(scores, self.root)
        distance = (white**2).sum(axis=-1)
        if self.directions is not None:
            distance = distance - (pt.dot(white, self.directions) ** 2).sum(axis=-1)
        if math.isinf(self.nu):
            return self.constant - distance / 2
        return self.constant - (self.nu + self.size) / 2 * pt.log1p(distance / self.nu)


class WithoutGradient(OpFromGraph):
    """A graph whose gradient raises, to turn gradient samplers away with a reason."""

    reason: str

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        """Claim that the output depends on the input, so that its gradient is asked for."""
        return [[True]]

    def _refuse(self, *_: Any) -> None:
        raise NotImplementedError(self.reason)

    L_op = pullback = _refuse


def no_gradient_message(partial: PartialPosterior) -> str:
    """Say why a gradient sampler cannot take these draws."""
    return (
        f"These stage-one draws have no gradient for NUTS, nutpie or ADVI to follow, as "
        f"{partial.why_not_smooth}. Leave auto_step=True and call plain pm.sample(), which assigns "
        "AISStep or IISStep. If the draws are only rounded, pass kind='continuous'."
    )


def without_gradient(value: TensorVariable, reason: str) -> TensorVariable:
    """Return a value as it is, but refuse to be differentiated through."""
    inner = value.type()
    op = WithoutGradient([inner], [inner.copy()])
    op.reason = reason
    return op(value)
