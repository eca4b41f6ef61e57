"""``JointStep``, which runs Hamiltonian moves or exact AIS in each chain."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence
from pymc.util import get_random_generator
from pytensor.tensor import TensorVariable

from pymc_twostage import _compat
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.stage_two import StageTwoGradient
from pymc_twostage.graph.terms import is_stage_one
from pymc_twostage.kernels.hamiltonian.joint import JointSampler, Transition
from pymc_twostage.kernels.hamiltonian.whitened import WhitenedStageOne
from pymc_twostage.steps.ais import AISStep
from pymc_twostage.steps.base import Point, check_count
from pymc_twostage.steps.bending import BendingWatch
from pymc_twostage.steps.chain import ChainStep
from pymc_twostage.steps.joint import stats as statistics
from pymc_twostage.steps.joint.choice import Choice
from pymc_twostage.steps.joint.claim import OPTIONS, claims
from pymc_twostage.steps.joint.copies import find_copies
from pymc_twostage.steps.joint.inner import InnerAISStep
from pymc_twostage.steps.threads import one_thread
from pymc_twostage.variable.value import ValueCodec

#: Exact AIS is not begun with fewer tuning iterations to come, where PyMC says how many there are.
_LEAST_EXACT_TUNING = 24
#: After this many iterations of its tuning, exact AIS may do without Hamiltonian moves.
_EXACT_TRIAL = 48


@_compat.with_nuts_progress_bar
class JointStep(ChainStep):
    """Update the exposures and the parameters together, by whichever moves suit the posterior.

    A chain begins with Hamiltonian moves on everything. If tuning finds that the outcome pins the
    exposures down, it changes to exact AIS, with Hamiltonian moves on the parameters alone unless
    the joint moves of AIS renew them all. The choice is fixed when tuning ends. Draws with ties or
    a constraint have no gradient to use, and go to exact AIS at once.
    """

    #: ``pm.sample`` passes ``target_accept`` to the step of this name.
    name = "nuts"
    default_blocked = True
    _per_chain = (
        "_sampler",
        "_watches",
        "_exact_tuned",
        "_alone",
        "_tuning_left",
        "_divergences",
    )

    def __new__(cls, vars: Sequence[TensorVariable], **options: Any) -> Any:
        """Make the step, or the simpler one that suits variables of only one kind."""
        model = pm.modelcontext(options.get("model"))
        exposures = [value for value in vars if is_stage_one(model.values_to_rvs[value])]
        if len(exposures) == len(vars):
            return AISStep(vars, **{k: v for k, v in options.items() if k not in OPTIONS})
        if not exposures and not discrepancies(model):
            return pm.NUTS(vars, **options)
        return super().__new__(cls, vars, **options)

    def __init__(
        self,
        vars: Sequence[TensorVariable],
        *,
        target_accept: float | None = None,
        max_treedepth: int = 10,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        if target_accept is not None and not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1; got {target_accept!r}.")
        check_count(max_treedepth, "max_treedepth", 1)
        model = pm.modelcontext(model)
        point = model.initial_point(0) if initial_point is None else initial_point
        self.vars, self.blocked = list(vars), True
        self.rng, self.tune = get_random_generator(rng), True
        self._tuning_left: float = math.inf
        self._tuning = (target_accept, max_treedepth)
        rvs = [model.values_to_rvs[value] for value in vars]
        exposures = [rv for rv in rvs if is_stage_one(rv)]
        partials = [rv.owner.op.stage_one for rv in exposures]
        parameters = [rv for rv in rvs if not is_stage_one(rv)]
        fields = [white for parts in discrepancies(model) for white in parts.whites]
        self._stage_two = StageTwoGradient(
            model, parameters, exposures, fields, point, compile_kwargs
        )
        self._stage_ones = [WhitenedStageOne(partial) for partial in partials]
        self._copies = find_copies(model, exposures, self._stage_two)
        self._codecs = {
            model.rvs_to_values[rv].name: ValueCodec(
                partial, model.rvs_to_transforms[rv] is not None
            )
            for rv, partial in zip(exposures, partials, strict=True)
        }
        self._watches = [BendingWatch(model, rv) for rv in exposures]
        # The density of a value variable that is not the scores has their scale in it.
        self._log_scales = sum(
            float(np.log(codec.partial.density.marginals.scale).sum())
            for codec in self._codecs.values()
            if codec.partial.density and not codec.transformed
        )
        self.stats_dtypes_shapes = statistics.declared([rv.name for rv in exposures])
        self.stats_dtypes = [{name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}]
        self._blank = statistics.blank(self.stats_dtypes[0])

        self._choice = Choice(model, exposures, self._stage_two, point)
        self._exact_arguments = (exposures, model, point, compile_kwargs)
        self._exact: list[InnerAISStep] = []
        # Compile before any worker is forked.
        if self._choice.suits_exact or not self._stage_two.smooth:
            self._prepare_exact()
        with one_thread(), np.errstate(all="ignore"):
            self._new_sampler().precompile(*self._read(point), self._stage_two.smooth)

    def _prepare_exact(self) -> None:
        exposures, model, point, compile_kwargs = self._exact_arguments
        symbolic = self._choice.symbolic
        options = {"model": model, "initial_point": point, "compile_kwargs": compile_kwargs}
        self._exact = self._exact or [
            InnerAISStep([rv], prior=one.prior, symbolic=symbolic.get(rv.name), **options)
            for rv, one in zip(exposures, self._stage_ones, strict=True)
        ]

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain of a known length."""
        super().setup_chain(rng, tune, draws)
        self._tuning_left = tune

    def _shared(self) -> list[Any]:
        return [self._stage_two, *self._stage_ones, *(one.prior for one in self._stage_ones)]

    def _chain_state(self) -> dict[str, Any]:
        in_use = self._exact if self._exact_tuned is not None else []
        return {**super()._chain_state(), "inner": [step.adaptation for step in in_use]}

    def _restore_chain(self, state: dict[str, Any]) -> None:
        if inner := state.pop("inner"):
            self._prepare_exact()
            for step, saved in zip(self._exact, inner, strict=True):
                step.adaptation = saved
        super()._restore_chain(state)

    def _new_sampler(self) -> JointSampler:
        #: The tuning iterations that exact AIS has had, or None while it is not in use.
        self._exact_tuned: int | None = None
        #: Whether exact AIS does without Hamiltonian moves.
        self._alone, self._divergences = False, 0
        for watch in self._watches:
            watch.reset()
        self._stage_two.check_data()
        return JointSampler(
            self._stage_two,
            self._stage_ones,
            self._copies,
            *self._tuning,
            precondition=not self._choice.by_site,
        )

    def _read(self, point: Point) -> tuple[np.ndarray, list[np.ndarray]]:
        scores = [codec.to_scores(point[name]) for name, codec in self._codecs.items()]
        return self._stage_two.read(point), scores

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Update all of the step's variables."""
        clock, processor = time.perf_counter(), time.process_time()
        stats = self._blank.copy()
        # Wild proposals overflow, and are rejected.
        with one_thread(), np.errstate(all="ignore"):
            if self._sampler is None:
                self._sampler = self._new_sampler()
                if not self._stage_two.smooth:
                    self._begin_exact()
            if self._exact_tuned is None:
                moved = self._sampler.step(*self._read(point), self.rng, self.tune)
                self._report(moved, stats)
                point = self._write(point, moved)
                self._tuning_left -= 1
                in_time = self.tune and self._tuning_left >= _LEAST_EXACT_TUNING
                if in_time and self._choice.prefers_exact(self._sampler.joint.review):
                    self._begin_exact()
            else:
                point, moved = self._step_exactly(point, stats)
            if not self.tune:
                for watch, scores in zip(self._watches, moved.scores, strict=True):
                    stats["warning"] = watch.observe(scores) or stats["warning"]
        stats["divergences"] = self._divergences
        stats["perf_counter_start"], stats["perf_counter_diff"] = clock, time.perf_counter() - clock
        stats["process_time_diff"] = time.process_time() - processor
        return point, [stats]

    def _begin_exact(self) -> None:
        self._prepare_exact()
        for step in self._exact:
            step.reset_tuning()
        self._exact_tuned = 0

    def _step_exactly(self, point: Point, stats: dict[str, Any]) -> tuple[Point, Transition]:
        for step in self._exact:
            step.rng, step.tune = self.rng, self.tune
            point, (own,) = step.step(point)
            stats.update(own)
        if self.tune:
            assert self._exact_tuned is not None
            self._exact_tuned += 1
            if self._exact_tuned >= _EXACT_TRIAL and self._tuning[0] is None:
                self._alone = any(step.renews(self._stage_two.names) for step in self._exact)
        if self._alone:
            # Exact AIS leaves out the density of any stage one that another step moves.
            known = None if self._stage_two.has_other_variables else self._exact[-1].stage_two
            moved = self._sampler.stay(*self._read(point), known)
        else:
            moved = self._sampler.step_parameters(*self._read(point), self.rng, self.tune)
        self._report(moved, stats)
        return {**point, **self._stage_two.write(moved.parameters)}, moved

    def _write(self, point: Point, moved: Transition) -> Point:
        pairs = zip(self._codecs.items(), moved.scores, strict=True)
        exposures = {name: codec.from_scores(scores) for (name, codec), scores in pairs}
        return {**point, **self._stage_two.write(moved.parameters), **exposures}

    def _report(self, moved: Transition, stats: dict[str, Any]) -> None:
        """Fill in the stats that NUTS reports."""
        pairs = zip(self._stage_ones, moved.scores, strict=True)
        logp = moved.stage_two + sum(one.log_density(own) for one, own in pairs) - self._log_scales
        stats.update(statistics.of_transition(moved, logp, self.rng, self.tune))
        self._divergences += stats["diverging"] and not self.tune

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Claim a model's stage ones and continuous parameters, unless told to use others."""
        return Competence.IDEAL if claims(var, has_grad) else Competence.INCOMPATIBLE
