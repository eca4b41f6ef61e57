"""Exact AIS as a part of the default step."""

from collections.abc import Collection, Sequence
from typing import Any

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_twostage.graph.symbolic_likelihood import SymbolicLikelihood
from pymc_twostage.kernels.prior import LatentPrior
from pymc_twostage.steps.ais import AISStep

#: Independence proposals that are accepted this often leave a gradient step little to add.
_RENEWING = 0.3


class InnerAISStep(AISStep):
    """An ``AISStep`` that borrows what the step around it has built, and leaves it to warn."""

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        prior: LatentPrior,
        symbolic: SymbolicLikelihood | None,
        **options: Any,
    ) -> None:
        self._prior, self._symbolic = prior, symbolic
        super().__init__(vars, **options)

    def _new_watch(self, model: pm.Model) -> None:
        return None

    @property
    def stage_two(self) -> float:
        """The log density of all but the stage ones, where the last iteration ended."""
        return float(self._sampler.stage_two)

    def renews(self, names: Collection[str]) -> bool:
        """Say whether the joint moves give fresh values to these value variables, unaided."""
        proposals = self._sampler.proposals
        alone = len(proposals.blocks) == 1 and proposals.names.issuperset(names)
        return alone and proposals.fresh_rate > _RENEWING
