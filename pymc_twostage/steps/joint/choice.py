"""When a chain gives up Hamiltonian moves on the exposures for exact AIS."""

from collections.abc import Sequence

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.stage_two import StageTwoGradient
from pymc_twostage.graph.symbolic_likelihood import SymbolicLikelihood
from pymc_twostage.kernels.hamiltonian.sampler import Review
from pymc_twostage.steps.base import Point

#: Where terms join sites, exact AIS approximates the likelihood well only up to so many of them.
_MOST_COUPLED_SITES = 1100
#: Feedback beyond these, in the median coordinate or in any direction, is strong. A likelihood that
#: splits has the lower limit, because its site sweep also crosses between a site's modes.
_STRONG_TYPICAL, _STRONG_IF_SPLIT, _STRONG_IF_COUPLED = 1.0, 3.0, 100.0
#: Trajectories that average this many steps, or diverge this often, are not worth going on with.
_MANY_STEPS, _MANY_DIVERGENCES = 50, 0.15
#: The choice is made in these iterations, so that most of tuning is left for exact AIS.
_FIRST, _LAST = 24, 96


class Choice:
    """What a model's structure says of exact AIS, and the verdict on a window of tuning."""

    def __init__(
        self,
        model: pm.Model,
        exposures: Sequence[TensorVariable],
        stage_two: StageTwoGradient,
        point: Point,
    ) -> None:
        # Exact AIS moves one field at a time, which stalls when the outcome sees a sum of several.
        self._allowed = bool(exposures) and not discrepancies(model)
        alone = self._allowed and stage_two.size == stage_two.dense
        #: The graphs that had to be built, which exact AIS can use again.
        self.symbolic = {rv.name: SymbolicLikelihood(model, rv, point) for rv in exposures if alone}
        #: Whether every site has terms of its own, which is where exact AIS does best.
        self.by_site = alone and all(
            own.split().level == "element" for own in self.symbolic.values()
        )
        sizes = (len(rv.owner.op.stage_one.first_element) for rv in exposures)
        #: Whether strong feedback is reason enough to change.
        self.suits_exact = self.by_site or (alone and max(sizes) <= _MOST_COUPLED_SITES)

    def prefers_exact(self, review: Review | None) -> bool:
        """Say whether to change, after a window of Hamiltonian moves."""
        if review is None or not _FIRST <= review.iteration <= _LAST or not self._allowed:
            return False
        feedback, limit = review.feedback, _STRONG_IF_SPLIT if self.by_site else _STRONG_IF_COUPLED
        strong = feedback.typical > _STRONG_TYPICAL or feedback.largest > limit
        slow = review.iteration > _FIRST and review.steps > _MANY_STEPS
        hopeless = review.steps > 4 * _MANY_STEPS or review.divergent > _MANY_DIVERGENCES
        return (self.suits_exact and (strong or slow)) or (review.iteration == _LAST and hopeless)
