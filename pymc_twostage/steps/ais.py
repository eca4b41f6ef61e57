"""Adjusted importance sampling as a PyMC step."""

import math
import multiprocessing
import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence
from pytensor.tensor import TensorVariable

from pymc_twostage.kernels.exact import ExactSampler
from pymc_twostage.kernels.importance import AISResampler, collapsed
from pymc_twostage.kernels.likelihood import Values, stored_scores
from pymc_twostage.kernels.prior import LatentPrior
from pymc_twostage.kernels.proposals import FIRST_WINDOW
from pymc_twostage.steps.base import Point, StageOneStep, Variables, check_count
from pymc_twostage.steps.bending import BendingWatch
from pymc_twostage.variable import StageOneRV
from pymc_twostage.variable.symbolic import no_gradient_message

_WATCHED = 30


class AISStep(StageOneStep):
    """Update stage-one variables with their dependence and the outcome's feedback.

    Plain ``pm.sample()`` makes these moves by itself wherever they are the fastest. Pass the
    step to choose its options, or to pair it with :class:`ConjugateStep`.

    Parameters
    ----------
    vars : variable or list of variables
        The :class:`StageOneDraws` variables to update.
    method : {"exact", "resample"}
        ``"exact"`` is valid MCMC on the fitted density times the likelihood, for any likelihood.
        ``"resample"`` is Algorithm 5 of Larin and Kowal, arXiv:2512.18143, with the fitted
        covariance in its weights; ``dependence="sample"`` gives the paper's. It is approximate,
        needs a likelihood that splits by unit, and warns when its weights collapse.
    n_proposals : int
        The number of vectors that ``"resample"`` chooses among in each iteration.
    joint_moves : int, optional
        Proposals in each iteration that move parameters and exposures together, which is what
        makes ``"exact"`` mix. By default tuning chooses. Zero leaves every other variable alone.
    joint_vars : list of variables or names, optional
        The parameters that those proposals may move. By default, the small continuous variables
        that share a likelihood term with the exposures.
    model, rng, initial_point, compile_kwargs, blocked
        As for any PyMC step.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> draws = rng.normal(size=50) + rng.normal(0, 0.5, size=(200, 50))
    >>> y = 2 * draws[0] + rng.normal(size=50)
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", draws[1:])
    ...     _ = pm.Normal("y", pm.Normal("slope", 0, 10) * zeta, 1.0, observed=y)
    ...     idata = pm.sample(200, tune=200, chains=1, step=ts.AISStep(zeta), progressbar=False)
    """

    name = "ais"
    _warning: SamplerWarning | None
    _watch: BendingWatch | None = None
    _per_chain = ("_sampler", "_iteration", "_settling", "_sizes", "_watch")

    def __init__(
        self,
        vars: Variables,
        *,
        method: str = "exact",
        n_proposals: int = 500,
        joint_moves: int | None = None,
        joint_vars: Variables | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = False,
    ) -> None:
        if method not in ("exact", "resample"):
            raise ValueError(f"method must be 'exact' or 'resample'; got {method!r}.")
        check_count(n_proposals, "n_proposals", 1)
        if method == "resample" and (joint_moves or joint_vars is not None):
            raise ValueError(
                "method='resample' has no joint moves, since they would leave the stored draws. "
                "Drop joint_moves and joint_vars, or use method='exact'."
            )
        self._exact, self._n_proposals = method == "exact", n_proposals
        super().__init__(vars, joint_moves, joint_vars, model, rng, initial_point, compile_kwargs)
        if self._exact:
            self._declare_stats("ais", ExactSampler.stats)
            self._watch = self._new_watch(pm.modelcontext(model))
        else:
            self._declare_stats("ais_resample", AISResampler.stats)
        self.stats_dtypes_shapes["warning"] = (SamplerWarning, None)
        self.stats_dtypes[0]["warning"] = SamplerWarning

    def _check_draws(self) -> None:
        if self.partial.density is None:
            raise ValueError(f"Every unit of {self.variable!r} is constant. Use IISStep.")

    @cached_property
    def _prior(self) -> LatentPrior:
        assert self.partial.density is not None
        return LatentPrior(self.partial.density.dependence)

    def _shared(self) -> list[Any]:
        return [*super()._shared(), self._prior] if self._exact else super()._shared()

    def _new_watch(self, model: pm.Model) -> BendingWatch | None:
        return BendingWatch(model, model.values_to_rvs[self.vars[0]])

    def _new_sampler(self, values: Values) -> ExactSampler | AISResampler:
        self._iteration, self._settling = 0, False
        self._sizes: list[float] = []
        if self._watch:
            self._watch.reset()
        if self._exact:
            moves = (self._joint_moves, self._joint_vars)
            return ExactSampler(self.partial, self._likelihood, values, *moves, prior=self._prior)
        self._require_split("method='resample'")
        return AISResampler(self.partial, self._likelihood, self._n_proposals)

    def _precompile(self, point: Point) -> None:
        if not self._exact:
            return super()._precompile(point)
        values, centre = self._likelihood.values(point), np.zeros(len(self.partial.block))
        sampler: Any = self._new_sampler(values)
        sampler.step(centre, values, np.random.default_rng(0), False)

    def _advance(
        self, value: np.ndarray, values: Values
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        if not self._exact:
            return super()._advance(value, values)
        scores = self._codec.to_scores(value)
        self._iteration += 1
        # PyMC starts every chain at the centre. Start from a random draw instead, and go on with
        # random draws while the parameters settle: feedback from wild ones could trap the chain.
        if self._iteration == 1 and self._is_centre(scores):
            self._settling = True
            if not self._settles_at_centre():
                scores = self._random_draw(scores, values)
        if self._settling and self.tune and self._iteration <= FIRST_WINDOW:
            if self._settles_at_centre() and self._iteration < FIRST_WINDOW:
                return value, values, (math.nan,) * 3
            return (
                self._codec.from_scores(self._random_draw(scores, values)),
                values,
                (math.nan,) * 3,
            )
        scores, values, stats = self._sampler.step(scores, values, self.rng, self.tune)
        if self._watch and not self.tune:
            self._warning = self._watch.observe(scores)
        return self._codec.from_scores(scores), values, stats

    def _is_centre(self, scores: np.ndarray) -> bool:
        """Say whether scores are those of the centre, which rounding or sorting moves off zero."""
        partial = self.partial
        assert partial.density is not None
        marginals = partial.density.marginals
        centre = partial.contract(partial.expand(marginals.forward(np.zeros(len(scores)))[0]))
        return any(np.abs(scores - at).max() < 1e-6 for at in (0.0, marginals.inverse(centre)))

    def _settles_at_centre(self) -> bool:
        """Say whether the parameters should first be fitted to the centre, as a plug-in is.

        A random draw can give a slope the wrong sign, and a constraint can spoil the reflection
        that would undo this. The centre of discrete draws may be the same for every unit.
        """
        return self.tune and self.partial.constraint is not None and not self.partial.stepped

    def _random_draw(self, scores: np.ndarray, values: Values) -> np.ndarray:
        """Return the scores of a stored draw that the likelihood allows, or else those given."""
        partial = self.partial
        assert partial.density is not None
        drawn = stored_scores(partial, self.rng)
        exposures = partial.expand(partial.density.marginals.forward(drawn)[0])
        return drawn if np.isfinite(self._likelihood(exposures, values)[0]).all() else scores

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Update the variable, and any parameters that move with it."""
        self._warning = None
        point, (stats,) = super().step(point)
        if not self._exact:
            self._warning = self._watch_weights(stats[self._stat_names[0]])
        return point, [{**stats, "warning": self._warning}]

    def _watch_weights(self, size: float) -> SamplerWarning | None:
        """Judge the weights once in each chain, when the parameters have had time to settle."""
        self._iteration += 1
        if self._iteration > _WATCHED:
            return None
        self._sizes.append(size)
        typical = float(np.median(self._sizes[-_WATCHED // 2 :]))
        if self._iteration < _WATCHED or not collapsed(typical, self._n_proposals):
            return None
        message = (
            f"The resampling weights of {self.variable!r} have collapsed: {typical:.1f} of "
            f"{self._n_proposals} proposals count, so the posterior is wrong. Use method='exact'."
        )
        if multiprocessing.parent_process() is None:
            warnings.warn(message, stacklevel=2)
            return None
        # A worker's own warnings may never be seen, so PyMC carries this one to the user.
        return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Claim stage-one variables, but give way to IISStep where it loses nothing."""
        op = var.owner.op
        if not isinstance(op, StageOneRV):
            return Competence.INCOMPATIBLE
        partial = op.stage_one
        if op.auto_step:
            return Competence.PREFERRED if partial.suits_iis else Competence.IDEAL
        # PyMC would pick a step that cannot mix.
        if partial.stepped or partial.whole or partial.density is None:
            raise ValueError(no_gradient_message(partial))
        return Competence.INCOMPATIBLE
