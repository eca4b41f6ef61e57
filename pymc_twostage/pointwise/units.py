"""The likelihood of each unit's observed outcomes, as a function of its exposures."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_twostage.graph.checks import localise_checks
from pymc_twostage.graph.compiled import Compiled
from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.prior_ratio import prior_ratio
from pymc_twostage.graph.split import prove
from pymc_twostage.graph.terms import log_densities
from pymc_twostage.graph.walk import dependents, rebuild
from pymc_twostage.posterior import Posterior


@dataclass(frozen=True)
class _OnNaturalScale:
    """A view of a model in which no variable is transformed, as none is in a posterior group."""

    model: pm.Model
    rvs_to_values: dict[Variable, Variable]
    rvs_to_transforms: dict[Variable, None]

    def __getattr__(self, name: str) -> object:
        return getattr(self.model, name)


def _parents(model: pm.Model, variable: Variable) -> set[Variable]:
    """Return the random variables whose values a variable's distribution reads directly."""
    inputs = variable.owner.inputs if variable in model.basic_RVs else [variable]
    stand_ins = {rv: rv.type() for rv in model.basic_RVs}
    graphs = rebuild(inputs, stand_ins)
    found = set(ancestors(graphs))
    return {
        rv
        for rv, stand_in in stand_ins.items()
        if stand_in in found and not dependents(graphs, [stand_in]).isdisjoint(graphs)
    }


def outcomes_of(model: pm.Model, zeta: Variable) -> list[Variable]:
    """Return the observed children of the exposures, which must be all that inform them."""
    parents = {v: _parents(model, v) for v in (*model.basic_RVs, *model.potentials)}
    informed = {*model.observed_RVs, *model.potentials}
    while more := set().union(*(parents[variable] for variable in informed)) - informed:
        informed |= more
    # A child that no data depend on, such as a missing outcome, integrates to one.
    informed.discard(prior_ratio(model, zeta))
    children = [v for v in parents if zeta in parents[v] and v in informed]
    for child in children:
        if child in model.potentials:
            raise ValueError(
                f"The Potential {child.name!r} depends on {zeta.name!r}, and may be a prior, a "
                "weight or a likelihood, so a unit's predictive density is not defined. If it is "
                "a likelihood, write it as a pm.CustomDist with observed data."
            )
        if child in model.free_RVs:
            raise ValueError(
                f"{zeta.name!r} reaches the data through the unobserved {child.name!r}, which "
                "would have to be integrated out with it. Write that variable as its mean plus "
                "independent noise, or use pm.compute_log_likelihood."
            )
    return children


class UnitLikelihood:
    """The log likelihood of each unit, summed over its rows and outcomes.

    The ratio of a replaced prior may be given as one of the ``outcomes``.

    Attributes
    ----------
    observed
        Whether each unit has any rows.
    """

    def __init__(
        self, model: pm.Model, zeta: Variable, outcomes: list[Variable], posterior: Posterior
    ) -> None:
        shape = zeta.type.shape
        natural = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        view = _OnNaturalScale(model, model.rvs_to_values | natural, dict.fromkeys(model.basic_RVs))
        exposures, names = natural[zeta], {outcome.name for outcome in outcomes}
        terms = [term for term in log_densities(view, {zeta: exposures}) if term[0] in names]

        logps = [logp for _, logp in terms]
        needed = set(ancestors(logps))
        draws = {
            value: _draws(rv, posterior, not dependents(logps, [value]).isdisjoint(logps))
            for rv, value in natural.items()
            if value in needed and rv is not zeta
        }
        fixed = Fixed({value: values.shape[1:] for value, values in draws.items()})
        self._count = shape[0]
        self.observed = np.zeros(self._count, bool)
        parts, units, potentials = [], [], {potential.name for potential in model.potentials}
        for term in terms:
            rows, *guards = localise_checks(
                [term], exposures, fixed, check_bounds=model.check_bounds
            )
            parts += [rows, *guards]
            if term[0] in potentials:
                units.append(_prior_units(rows, exposures, fixed))
            else:
                units.append(_row_units(rows, exposures, fixed))
                self.observed[units[-1]] = True
            units += [_units(guard, exposures, fixed) for guard in guards]
        # The first bin takes the checks on parameters that belong to no unit.
        self._bins = np.concatenate(units) + 1

        flat = pt.tensor(dtype="float64", shape=(int(np.prod(shape)),))
        joined = pt.concatenate([logp.ravel().astype("float64") for _, logp in parts])
        graph = rebuild([joined], {exposures: flat.reshape(shape).astype(zeta.dtype)})
        self._function = Compiled([flat, *draws], graph, None)
        self._names = [value.name for value in draws]
        self._parameters = [
            [values[draw, ...] for values in draws.values()] for draw in range(posterior.size)
        ]

    def __call__(
        self, draws: np.ndarray, exposures: np.ndarray, moved: dict[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """Return a row for each row of flat exposures, under the posterior draw numbered for it.

        ``moved`` holds rows that stand in for the posterior draws of other variables.
        """
        others = [(k, moved[name]) for k, name in enumerate(self._names) if moved and name in moved]
        sums = np.empty((len(draws), self._count))
        with np.errstate(all="ignore"):
            for row, (draw, flat) in enumerate(zip(draws, exposures, strict=True)):
                parameters = list(self._parameters[draw])
                for k, rows in others:
                    parameters[k] = rows[row]
                try:
                    (terms,) = self._function(flat, *parameters)
                except (np.linalg.LinAlgError, ParameterValueError) as error:
                    raise ValueError(
                        "The likelihood fails as a whole for some plausible exposure of one "
                        f"unit, so it cannot be integrated unit by unit: {error}"
                    ) from error
                sums[row] = np.bincount(self._bins, terms, self._count + 1)[1:]
        return np.where(np.isnan(sums), -np.inf, sums)


def _draws(rv: Variable, posterior: Posterior, read: bool) -> np.ndarray:
    """Return a variable's draws, or zeros if the likelihood takes only its shape."""
    if read:
        return posterior.values(rv)
    return np.zeros((posterior.size, *Fixed({}).shape(rv)), rv.dtype)


def _units(term: tuple[str, Variable], exposures: Variable, fixed: Fixed) -> np.ndarray:
    """Return the unit of each element of a log density, or -1 for none."""
    split, shape = prove([term], exposures, fixed), exposures.type.shape
    if split.level == "coupled":
        raise ValueError(
            f"The likelihood does not split by unit, as {split.reason}. So no unit can be left out "
            "alone. Rewrite that operation so that each term uses one unit: centre by a fixed "
            "number, for instance."
        )
    return split.owner // int(np.prod(shape[1:]))


def _prior_units(term: tuple[str, Variable], exposures: Variable, fixed: Fixed) -> np.ndarray:
    """Return the unit of each element of the ratio that ``replace_prior`` added."""
    try:
        return _units(term, exposures, fixed)
    except ValueError:
        raise ValueError(
            f"The priors given to replace_prior join the units of {exposures.name!r}, so no unit "
            "can be left out alone. Compare the models by refitting them without some outcomes."
        ) from None


def _row_units(term: tuple[str, Variable], exposures: Variable, fixed: Fixed) -> np.ndarray:
    """Return the unit of each row of an outcome."""
    unit, shape = _units(term, exposures, fixed), exposures.type.shape
    if (unit >= 0).all():
        return unit
    # A zero multiplier hides a row's unit, unless the rows are plainly the units in order.
    if fixed.shape(term[1])[:1] == shape[:1]:
        rows = np.repeat(np.arange(shape[0]), len(unit) // shape[0])
        if ((unit == rows) | (unit < 0)).all():
            return rows
    raise ValueError(
        f"{(unit < 0).sum()} rows of {term[0]!r} do not depend on {exposures.name!r}, as when it "
        "is multiplied by zero, so their unit is unknown. Make them an observed variable of their "
        "own, which the score then leaves out."
    )
