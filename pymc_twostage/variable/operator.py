"""The PyMC operator behind ``StageOneDraws``, and how it joins a model."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorVariable

from pymc_twostage import _compat
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.variable.context import model_in_context
from pymc_twostage.variable.forward import refuse_smc, warn_if_redrawn
from pymc_twostage.variable.observed import refuse_as_data
from pymc_twostage.variable.symbolic import no_gradient_message, without_gradient
from pymc_twostage.variable.value import ScoreTransform, exposure_dtype

_log = logging.getLogger("pymc.twostage")

Dims = str | Sequence[str | None] | None


@_compat.printed_as("StageOneDraws")
class StageOneRV(SymbolicRandomVariable):
    """Picks a whole row of the draws; its log density is the one fitted to them."""

    name = "stage_one"

    stage_one: PartialPosterior
    auto_step: bool
    #: None when nothing varies.
    scores: ScoreTransform | None

    @property
    def value_transform(self) -> ScoreTransform | None:
        """The transform to the value variable, or None if the exposures are their own."""
        return None if self.scores is None or self.scores.is_identity else self.scores

    # Two operators with equal inner graphs still differ in their densities.
    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)

    def update(self, node: Apply) -> dict[Variable, Variable]:
        """Return the generator's update, which PyMC asks for only when it is going to draw."""
        warn_if_redrawn(node.default_output().name)
        refuse_smc(self.stage_one)
        return super().update(node)

    @classmethod
    def build(cls, partial: PartialPosterior, auto_step: bool, size: Any = None) -> TensorVariable:
        """Return a new random variable."""
        draws = pt.constant(partial.draws.values.astype(exposure_dtype(partial), copy=False))
        rng = pytensor.shared(np.random.default_rng())
        size = pt.random.utils.normalize_size_param(size)
        inner_rng, inner_draws = rng.type(), draws.type()
        inner_size = size.type()
        next_rng, row = _compat.random_rows(
            inner_rng, len(partial.draws.values), partial.draws.weights, size, inner_size
        )
        core = ",".join(f"n{axis}" for axis in range(len(partial.draws.shape)))
        stacked = f"s,{core}" if core else "s"
        op = cls(
            inputs=[inner_rng, inner_size, inner_draws],
            outputs=[next_rng, inner_draws[row]],
            extended_signature=f"[rng],[size],({stacked})->[rng],({core})",
        )
        op.stage_one, op.auto_step = partial, auto_step
        op.scores = ScoreTransform(partial) if partial.density else None
        return op(rng, size, draws)


@_compat.register_logp(StageOneRV)
def _stage_one_logp(
    op: StageOneRV, values: Sequence[TensorVariable], *inputs: TensorVariable, **kwargs: Any
) -> TensorVariable:
    (value,), partial, transform = values, op.stage_one, op.scores
    if transform is None:
        axes = tuple(range(-len(partial.draws.shape), 0))
        same = pt.eq(value, partial.draws.values[0].astype(value.dtype)).all(axis=axes)
        return without_gradient(pt.switch(same, 0.0, -np.inf), no_gradient_message(partial))
    if value.owner and isinstance(value.owner.op, _compat.TransformedValue):
        # PyMC names a value variable after its transform, which the user may have changed.
        held = value.owner.inputs[1]
        if (held.name or "").endswith(f"_{transform.name}__"):
            return transform.log_density(held)
    return transform.log_density_of_exposures(value)


@_compat.register_support_point(StageOneRV)
def _stage_one_support_point(
    op: StageOneRV, rv: TensorVariable, rng: Any, size: TensorVariable, draws: TensorVariable
) -> TensorVariable:
    partial = op.stage_one
    point = partial.draws.values[0]
    if partial.density:
        centre = partial.density.marginals.forward(np.zeros(len(partial.first_element)))[0]
        point = partial.expand(centre).reshape(partial.draws.shape)
    held = pytensor.shared(np.array(point, rv.dtype), shape=partial.draws.shape)
    return held if rv.ndim == held.ndim else pt.broadcast_to(held, (*size, *partial.draws.shape))


@_compat.register_resize(StageOneRV)
def _stage_one_resize(
    op: StageOneRV, rv: TensorVariable, new_size: Any, expand: bool
) -> TensorVariable:
    if expand and rv.ndim > op.ndim_supp:
        new_size = (*new_size, *rv.owner.inputs[1])
    return StageOneRV.build(op.stage_one, op.auto_step, new_size)


def model_and_dims(name: str, dims: Dims) -> tuple[pm.Model, tuple[str | None, ...] | None]:
    """Return the model in context, and the dims as a tuple."""
    model = model_in_context("StageOneDraws")
    if not isinstance(name, str):
        raise TypeError(f"The first argument is the variable's name; got {type(name).__name__}.")
    return model, None if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)


def register(
    model: pm.Model,
    name: str,
    partial: PartialPosterior,
    dims: Sequence[str | None] | None,
    auto_step: bool,
) -> TensorVariable:
    """Add a variable with a fitted stage one to a model, and any dims that the model lacks."""
    _log.info("Stage one for %s: %s", name, partial.describe())
    for dim, size, labels in zip(
        dims or (), partial.draws.shape, partial.draws.labels, strict=False
    ):
        if dim is not None and dim not in model.dim_lengths:
            model.add_coord(dim, values=labels, length=size)
    rv = StageOneRV.build(partial, auto_step)
    rv = model.register_rv(rv, name, dims=dims, default_transform=rv.owner.op.value_transform)
    refuse_as_data(rv)
    return rv
