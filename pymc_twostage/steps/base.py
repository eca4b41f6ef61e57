"""What every step on a stage-one variable shares: arguments, chains, tuning and stats."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
from pymc.util import get_random_generator
from pytensor.tensor import TensorVariable

from pymc_twostage.graph.likelihood import Likelihood
from pymc_twostage.graph.symbolic_likelihood import SymbolicLikelihood
from pymc_twostage.kernels.likelihood import Values
from pymc_twostage.steps.chain import ChainStep
from pymc_twostage.steps.record import stat_name
from pymc_twostage.steps.threads import one_thread
from pymc_twostage.variable import StageOneRV
from pymc_twostage.variable.value import ValueCodec

Point = dict[str, np.ndarray]
Variables: TypeAlias = TensorVariable | str | Sequence[TensorVariable | str]


def free_variable(model: pm.Model, variable: TensorVariable | str, argument: str) -> TensorVariable:
    """Return the free variable meant by itself, its name or its value variable."""
    if isinstance(variable, str):
        variable = model.named_vars.get(variable, variable)
    found = model.values_to_rvs.get(variable, variable)
    if not any(found is free for free in model.free_RVs):
        raise ValueError(
            f"{argument} holds {variable!r}, which is not a free variable of the model. Pass "
            "the random variable itself, not an expression or a Deterministic."
        )
    return found


def as_list(variables: Variables) -> list[TensorVariable | str]:
    """Return one variable, or several, as a list."""
    return list(variables) if isinstance(variables, list | tuple) else [variables]


def check_count(value: Any, name: str, least: int) -> None:
    """Refuse anything but a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}; got {value!r}.")


class StageOneStep(ChainStep):
    """Base of the steps. Given several variables, it makes a compound of one step for each."""

    default_blocked = False
    #: The likelihood's graph, if an enclosing step has built it already.
    _symbolic: SymbolicLikelihood | None = None

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        """Make the step, or a compound step."""
        if not args and "vars" not in kwargs:
            raise TypeError(f"{cls.__name__} needs the StageOneDraws variables to update.")
        return super().__new__(cls, *args, **kwargs)

    def __init__(
        self,
        vars: Variables,
        joint_moves: int | None,
        joint_vars: Variables | None,
        model: pm.Model | None,
        rng: Any,
        initial_point: Point | None,
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        model = pm.modelcontext(model)
        if len(listed := as_list(vars)) > 1:
            raise ValueError(f"{type(self).__name__} cannot block variables: drop blocked=True.")
        rv = free_variable(model, listed[0], "vars")
        op = rv.owner.op
        if not isinstance(op, StageOneRV):
            raise TypeError(
                f"{type(self).__name__} updates only StageOneDraws variables, and {rv.name!r} is "
                "not one. Leave it out, and pm.sample will give it a step of its own."
            )
        self.partial, self.variable = op.stage_one, rv.name
        transform = model.rvs_to_transforms.get(rv)
        if transform is not op.value_transform:
            raise ValueError(
                f"The transform of {rv.name!r} was changed, and {type(self).__name__} needs the "
                "one that StageOneDraws gave it."
            )
        if joint_moves is not None:
            check_count(joint_moves, "joint_moves", 0)
        self._check_draws()

        self.vars = [model.rvs_to_values[rv]]
        self.rng, self.tune, self.blocked = get_random_generator(rng), True, True
        self._codec = ValueCodec(self.partial, transform is not None)
        point = model.initial_point(0) if initial_point is None else initial_point
        self._likelihood = Likelihood(
            model,
            rv,
            compile_kwargs=compile_kwargs,
            initial_point=point,
            probes=self.partial.draws.flat,
            symbolic=self._symbolic,
        )
        self._joint_moves = joint_moves
        self._joint_vars = None if joint_vars is None else self._movable(model, joint_vars)
        self.reset_tuning()
        # Refuse now what a chain would refuse, and compile before any worker is forked.
        with one_thread(), np.errstate(all="ignore"):
            self._precompile(point)

    def _movable(self, model: pm.Model, joint_vars: Variables) -> list[str]:
        names = []
        for variable in as_list(joint_vars):
            rv = free_variable(model, variable, "joint_vars")
            name = model.rvs_to_values[rv].name
            if name not in self._likelihood.movable:
                raise ValueError(
                    f"joint_vars holds {rv.name!r}, but joint moves change only ordinary "
                    "continuous parameters: not discrete, stage-one or BART variables. Leave it "
                    "out."
                )
            names.append(name)
        return list(dict.fromkeys(names))

    def _declare_stats(self, method: str, stats: Sequence[str]) -> None:
        self._stat_names = [stat_name(self.variable, method, stat) for stat in stats]
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (np.float64, []) for name in self._stat_names
        }
        self.stats_dtypes: list[dict[str, Any]] = [dict.fromkeys(self._stat_names, np.float64)]

    def _require_split(self, what: str) -> None:
        split = self._likelihood.split()
        if split.level == "coupled":
            raise ValueError(
                f"{what} needs a likelihood that splits by unit of {self.variable!r}, but "
                f"{split.reason}. Use AISStep with method='exact', which takes any likelihood, or "
                "rewrite that operation so that each term uses one unit."
            )

    def _precompile(self, point: Point) -> None:
        """Take one iteration with a sampler that is then thrown away."""
        values = self._likelihood.values(point)
        self._new_sampler(values).step(values, np.random.default_rng(0), False)

    def _check_draws(self) -> None:
        """Refuse, or warn about, draws that do not suit the method."""

    def _new_sampler(self, values: Values) -> Any:
        """Return the kernel for one chain."""
        raise NotImplementedError

    def _advance(
        self, value: np.ndarray, values: Values
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        """Return the new value, the other variables' values and the stats."""
        rows, values, stats = self._sampler.step(values, self.rng, self.tune)
        return self._codec.from_rows(rows), values, stats

    def _shared(self) -> list[Any]:
        return [self.partial, self._likelihood]

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Update the variable, and any parameters that move with it."""
        likelihood, name = self._likelihood, self.vars[0].name
        old = likelihood.values(point)
        # Wild proposals overflow, and are rejected.
        with one_thread(), np.errstate(all="ignore"):
            if self._sampler is None:
                self._sampler = self._new_sampler(old)
            value, values, stats = self._advance(point[name], old)
        moved = {**point, name: value}
        for other, before, after in zip(likelihood.names, old, values, strict=True):
            if after is not before:
                moved[other] = after
        return moved, [dict(zip(self._stat_names, stats, strict=True))]
