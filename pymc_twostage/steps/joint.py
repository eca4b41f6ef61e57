"""The step that plain ``pm.sample`` gives to the exposures and the continuous parameters."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import Competence
from pymc.util import get_random_generator
from pytensor.tensor import TensorVariable

from pymc_twostage import _compat
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.likelihood import proved_split
from pymc_twostage.graph.parameters import is_ordinary
from pymc_twostage.graph.stage_two import StageTwoGradient
from pymc_twostage.graph.terms import is_stage_one, stage_one_variables
from pymc_twostage.kernels.exact import ExactSampler
from pymc_twostage.kernels.hamiltonian.joint import JointSampler, Transition
from pymc_twostage.kernels.hamiltonian.rotation import Copy, FieldPatterns
from pymc_twostage.kernels.hamiltonian.sampler import Review
from pymc_twostage.kernels.hamiltonian.whitened import WhitenedStageOne
from pymc_twostage.steps.ais import AISStep
from pymc_twostage.steps.base import Point, check_count
from pymc_twostage.steps.bending import BendingWatch
from pymc_twostage.steps.chain import ChainStep
from pymc_twostage.steps.record import stat_name
from pymc_twostage.steps.threads import one_thread
from pymc_twostage.variable.value import ValueCodec

#: The options of NUTS that this step honours. With any other, NUTS itself takes the parameters.
_OPTIONS = {"target_accept", "max_treedepth"}
#: Where terms join units, exact AIS approximates the likelihood well only up to so many sites.
_MOST_COUPLED_SITES = 1100
#: Feedback beyond these, in the median coordinate or in any direction, is strong. A likelihood that
#: splits has the lower limit, because its site sweep also crosses between a site's modes.
_STRONG_TYPICAL, _STRONG_IF_SPLIT, _STRONG_IF_COUPLED = 1.0, 3.0, 100.0
#: Trajectories that average this many steps, or diverge this often, are not worth going on with.
_LONG, _DIVERGENT = 50, 0.15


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
    _per_chain = ("_sampler", "_watches", "_exact_states", "_exact_tuned", "_alone", "_divergences")

    def __new__(cls, vars: Sequence[TensorVariable], **options: Any) -> Any:
        """Make the step, or the simpler one that suits variables of only one kind."""
        model = pm.modelcontext(options.get("model"))
        exposures = [value for value in vars if is_stage_one(model.values_to_rvs[value])]
        if len(exposures) == len(vars):
            return AISStep(vars, **{k: v for k, v in options.items() if k not in _OPTIONS})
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
        self._tuning = (target_accept, max_treedepth)
        rvs = [model.values_to_rvs[value] for value in vars]
        exposures = [rv for rv in rvs if is_stage_one(rv)]
        fits = [rv.owner.op.stage_one for rv in exposures]
        parameters = [rv for rv in rvs if not is_stage_one(rv)]
        fields = [white for parts in discrepancies(model) for white in parts.whites]
        self._stage_two = StageTwoGradient(
            model, parameters, exposures, fields, point, compile_kwargs
        )
        self._stage_ones = [WhitenedStageOne(fit) for fit in fits]
        self._copies = _copies(model, exposures, self._stage_two)
        self._codecs = {
            model.rvs_to_values[rv].name: ValueCodec(fit, model.rvs_to_transforms[rv] is not None)
            for rv, fit in zip(exposures, fits, strict=True)
        }
        self._watches = [BendingWatch(model, rv) for rv in exposures]
        # The density of a value variable that is not the scores has their scale in it.
        self._log_scales = sum(
            float(np.log(codec.fit.density.marginals.scale).sum())
            for codec in self._codecs.values()
            if codec.fit.density and not codec.transformed
        )
        self._no_exact_stats = {
            stat_name(rv.name, "ais", stat): math.nan
            for rv in exposures
            for stat in ExactSampler.stats
        }
        shapes: dict[str, Any] = {name: (np.float64, []) for name in self._no_exact_stats}
        self.stats_dtypes_shapes = {**pm.NUTS.stats_dtypes_shapes, **shapes}
        self.stats_dtypes = [{name: kind for name, (kind, _) in self.stats_dtypes_shapes.items()}]
        self._blank = {
            name: math.nan if kind is np.float64 else None if kind is SamplerWarning else kind(0)
            for name, kind in self.stats_dtypes[0].items()
        }

        # Exact AIS moves one field at a time, which stalls when the outcome sees a sum of several.
        self._exact_allowed = bool(exposures) and not discrepancies(model)
        self._exact_arguments = (exposures, model, point, compile_kwargs)
        self._exact: list[AISStep] = []
        self._strong = math.inf
        if self._exact_allowed and self._stage_two.size == self._stage_two.dense:
            if all(proved_split(model, rv, point).level == "element" for rv in exposures):
                self._strong = _STRONG_IF_SPLIT
            elif all(one.size <= _MOST_COUPLED_SITES for one in self._stage_ones):
                self._strong = _STRONG_IF_COUPLED
        # Compile before any worker is forked.
        if math.isfinite(self._strong) or not self._stage_two.smooth:
            self._prepare_exact()
        with one_thread(), np.errstate(all="ignore"):
            self._new_sampler().rehearse(*self._read(point), self._stage_two.smooth)

    def _prepare_exact(self) -> None:
        exposures, model, point, compile_kwargs = self._exact_arguments
        shared = {"model": model, "initial_point": point, "compile_kwargs": compile_kwargs}
        self._exact = self._exact or [AISStep([rv], **shared) for rv in exposures]

    def _shared(self) -> list[Any]:
        return [self._stage_two, *self._stage_ones]

    @property
    def adaptation(self) -> bytes:
        """The chain's attributes and those of any AIS steps in use, pickled."""
        in_use = self._sampler is not None and self._exact_tuned is not None
        self._exact_states = [step.adaptation for step in self._exact] if in_use else []
        return super().adaptation

    @adaptation.setter
    def adaptation(self, saved: bytes) -> None:
        vars(ChainStep)["adaptation"].fset(self, saved)
        if saved and self._exact_states:
            self._prepare_exact()
            for step, state in zip(self._exact, self._exact_states, strict=True):
                step.adaptation = state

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
            precondition=self._strong != _STRONG_IF_SPLIT,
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
                if self.tune and self._wants_exact(self._sampler.joint.review):
                    self._begin_exact()
                for watch, scores in zip(self._watches, moved.scores, strict=True):
                    stats["warning"] = (not self.tune and watch.observe(scores)) or stats["warning"]
            else:
                point = self._step_exactly(point, stats)
        stats["divergences"] = self._divergences
        stats["perf_counter_start"], stats["perf_counter_diff"] = clock, time.perf_counter() - clock
        stats["process_time_diff"] = time.process_time() - processor
        return point, [stats]

    def _wants_exact(self, review: Review | None) -> bool:
        if review is None or review.iteration < 24 or not self._exact_allowed:
            return False
        feedback = review.feedback
        if math.isfinite(self._strong):
            strong = feedback.typical > _STRONG_TYPICAL or feedback.largest > self._strong
            poor = review.iteration >= 48 and review.steps > _LONG
            if strong or poor:
                return True
        return review.iteration >= 96 and (
            review.steps > 4 * _LONG or review.divergent > _DIVERGENT
        )

    def _begin_exact(self) -> None:
        self._prepare_exact()
        for step in self._exact:
            step.reset_tuning()
        self._exact_tuned = 0

    def _step_exactly(self, point: Point, stats: dict[str, Any]) -> Point:
        warning = None
        for step in self._exact:
            step.rng, step.tune = self.rng, self.tune
            point, (own,) = step.step(point)
            warning = own.pop("warning") or warning
            stats.update(own)
        if self.tune:
            assert self._exact_tuned is not None
            self._exact_tuned += 1
            if self._exact_tuned >= 48 and self._tuning[0] is None:
                self._alone = any(step.renews(self._stage_two.size) for step in self._exact)
        if self._alone:
            moved = self._sampler.stay(*self._read(point))
        else:
            moved = self._sampler.step_parameters(*self._read(point), self.rng, self.tune)
        self._report(moved, stats)
        point = {**point, **self._stage_two.write(moved.parameters)}
        stats["warning"] = warning or stats["warning"]
        return point

    def _write(self, point: Point, moved: Transition) -> Point:
        pairs = zip(self._codecs.items(), moved.scores, strict=True)
        exposures = {name: codec.from_scores(scores) for (name, codec), scores in pairs}
        return {**point, **self._stage_two.write(moved.parameters), **exposures}

    def _report(self, moved: Transition, stats: dict[str, Any]) -> None:
        """Fill in the stats that NUTS reports."""
        pairs, trajectory = zip(self._stage_ones, moved.scores, strict=True), moved.trajectory
        logp = moved.stage_two + sum(one.log_density(own) for one, own in pairs) - self._log_scales
        stats.update(model_logp=logp, step_size=moved.step_size, step_size_bar=moved.step_size)
        if trajectory is None:
            # A trajectory of no steps: the momentum is drawn, and the start is accepted.
            energy = self.rng.chisquare(len(moved.parameters)) / 2 - logp
            stats.update(energy=energy, tree_size=0.0, mean_tree_accept=1.0)
            stats.update(energy_error=0.0, max_energy_error=0.0)
            return
        if trajectory.diverged and not self.tune:
            self._divergences += 1
            message = f"Energy change in leapfrog step is too large: {trajectory.largest_error}."
            stats["warning"] = SamplerWarning(WarningType.DIVERGENCE, message, "debug")
        stats.update(
            depth=trajectory.depth,
            step_size=trajectory.step_size,
            mean_tree_accept=trajectory.acceptance,
            tree_size=trajectory.steps,
            diverging=trajectory.diverged,
            energy=trajectory.end.energy,
            energy_error=trajectory.end.energy - trajectory.energy,
            max_energy_error=trajectory.largest_error,
            index_in_trajectory=trajectory.end.index,
            reached_max_treedepth=trajectory.exhausted and not self.tune,
        )

    @staticmethod
    def competence(var: TensorVariable, has_grad: bool) -> Competence:
        """Claim the smooth variables of a model with a stage one, unless told to use others."""
        if (request := _compat.step_request()) is None:
            return Competence.INCOMPATIBLE
        model, assigned, options = request
        exposures = stage_one_variables(model)
        if not exposures or not all(rv.owner.op.auto_step for rv in exposures):
            return Competence.INCOMPATIBLE
        chosen = "ais" in options or not _OPTIONS.issuperset(options.get("nuts", ()))
        # A step that the user chose for some parameters is left to work with AIS.
        mixed = any(is_ordinary(model, model.values_to_rvs[value]) for value in assigned)
        if chosen or mixed or pytensor.config.floatX != "float64":
            return Competence.INCOMPATIBLE
        guarded = bool(discrepancies(model))
        free = [
            rv
            for rv in exposures
            if ((fit := rv.owner.op.stage_one).smooth or not (guarded or fit.suits_iis))
            and model.rvs_to_transforms[rv] is rv.owner.op.value_transform
            and model.rvs_to_values[rv] not in assigned
        ]
        suits = var in free or (is_ordinary(model, var) and var.dtype == "float64")
        able = has_grad or (var in free and not var.owner.op.stage_one.smooth)
        return Competence.IDEAL if suits and able and (free or guarded) else Competence.INCOMPATIBLE


def _copies(
    model: pm.Model, exposures: Sequence[TensorVariable], stage_two: StageTwoGradient
) -> list[Copy]:
    """Return the first copy of each stage one's error whose variables the step moves."""
    names, found = [rv.name for rv in exposures], dict[int, Copy]()

    def start(rv: TensorVariable) -> int | None:
        return stage_two.start_of(model.rvs_to_values[rv]) if rv in model.free_RVs else None

    for parts in discrepancies(model):
        white, scale = start(parts.whites[0]), start(parts.copy_scale)
        softness = getattr(model.rvs_to_transforms.get(parts.copy_scale), "softness", None)
        if parts.exposure not in names or white is None or scale is None or not softness:
            continue
        index, field = names.index(parts.exposure), None
        if parts.field is not None and parts.field.patterns is not None:
            first, field_scale = start(parts.whites[-1]), start(parts.field_scale)
            if first is not None and field_scale is not None:
                rows = parts.field.patterns[exposures[index].owner.op.stage_one.first_element].T
                field = FieldPatterns(first, field_scale, rows / parts.copy.multipliers)
        found.setdefault(index, Copy(index, white, scale, softness, field))
    return list(found.values())
