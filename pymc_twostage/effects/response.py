"""The outcome's expected value as a function of the exposures, one posterior draw at a time."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort

from pymc_twostage import _compat
from pymc_twostage.effects.children import moved_child
from pymc_twostage.effects.outcomes import choose_outcome, expected_value
from pymc_twostage.effects.summaries import find_summaries
from pymc_twostage.graph.fixed import Fixed
from pymc_twostage.graph.terms import is_stage_one, stage_one_variables
from pymc_twostage.graph.walk import PUT, TAKE, dependents, kind, rebuild, value_inputs
from pymc_twostage.posterior import Posterior, check_data
from pymc_twostage.prediction.generative import Generative, is_random
from pymc_twostage.prediction.spelling import spell

_log = logging.getLogger("pymc.twostage")

_FACTORISATIONS = ("Cholesky", "Eig", "Eigh", "QR", "SVD")


class Response:
    """An outcome's expected value when some exposures change and all else is as fitted.

    Attributes
    ----------
    exposures, outcome
        The model's own variables.
    shape
        The outcome's shape.
    """

    def __init__(
        self, idata: _compat.Results, model: pm.Model, names: Sequence[str], outcome: Any
    ) -> None:
        self.posterior = Posterior(idata, model)
        check_data(idata, model)
        self.generative = generative = Generative(model)
        self.exposures = [_exposure(generative, name) for name in names]
        self.outcome = choose_outcome(generative, self.exposures, outcome)
        self._changing = [generative.graph[own] for own in self.exposures]
        mean = expected_value(generative, self.outcome)
        self._downstream = dependents([mean], self._changing)

        self._draws: dict[Variable, np.ndarray] = {}
        self._fitted = self._as_fitted([mean, *self._changing])
        probes = [
            pt.tensor(dtype=self._dtype(v, mean), shape=self._shape(v)) for v in self._changing
        ]
        self._new = probes
        changed = self._changed(mean, {})  # Nothing is held yet: this shows what to hold.
        self._check_reached(changed[mean])
        held = self._summaries(mean, changed)
        expected = self._changed(mean, held)[mean]
        self._check_operations(expected)
        inputs = list(self._draws)
        self._expected = pytensor.function([*inputs, *probes], expected, on_unused_input="ignore")
        fitted = [self._fitted[variable] for variable in self._changing]
        self._places = [inputs.index(v) for v in fitted if v in self._draws]
        self._derive = None
        if len(self._places) < len(fitted):
            self._derive = pytensor.function(inputs, fitted, on_unused_input="ignore")
        first = next(self.draws())
        self.shape = self.expected(first, self.fitted_exposures(first)).shape

    def draws(self, most: int | None = None) -> Iterator[list[np.ndarray]]:
        """Give the values of each posterior draw, or of ``most`` that are evenly spaced."""
        count = self.posterior.size
        for number in np.linspace(0, count - 1, min(most or count, count)).round().astype(int):
            place = divmod(number, self.posterior.shape[1])
            yield [np.array(all_[place], v.dtype, order="C") for v, all_ in self._draws.items()]

    def fitted_exposures(self, draw: list[np.ndarray]) -> list[np.ndarray]:
        """Return a copy of the exposures in one draw."""
        found = self._derive(*draw) if self._derive else [draw[place] for place in self._places]
        return [np.array(values) for values in found]

    def expected(self, draw: list[np.ndarray], exposures: Sequence[np.ndarray]) -> np.ndarray:
        """Return the expected value of each row in one draw, at any exposures."""
        cast = []
        for own, probe, values in zip(self.exposures, self._new, exposures, strict=True):
            cast.append(np.array(values, probe.dtype, order="C"))
            if cast[-1].dtype.kind != "f":
                _check_codes(own, cast[-1], values)
        found = np.asarray(self._expected(*draw, *cast), np.float64)
        if not np.isfinite(found).all():
            raise ValueError(
                f"The expected value of {self.outcome.name!r} is not finite with exposures from "
                f"{min(map(np.min, cast)):.4g} to {max(map(np.max, cast)):.4g}. Keep them where "
                "the model is defined, or name a Deterministic with outcome=."
            )
        return found

    def _as_fitted(self, outputs: list[Variable]) -> dict[Variable, Variable]:
        """Return each variable on the way to ``outputs`` in terms of the posterior's values."""
        generative, posterior = self.generative, self.posterior
        stored = {
            generative.graph[own]: own
            for own in generative.model.deterministics
            if own.name in posterior and generative.graph[own] not in self._downstream
        }
        sources = stored | generative.random
        found: dict[Variable, Variable] = {}
        queue = list(outputs)
        while queue:
            for variable in ancestors([queue.pop()], blockers=sources):
                if variable not in sources or variable in found:
                    continue
                own = sources[variable]
                if (data := generative.observed(own)) is not None:
                    found[variable] = pt.cast(data, variable.dtype)
                    continue
                draws = posterior.view(own)
                found[variable] = pt.tensor(own.name, dtype=own.dtype, shape=draws.shape[2:])
                self._draws[found[variable]] = draws
                if self._is_child(variable):
                    queue.extend(variable.owner.inputs)
        self._sources = set(found)
        needed = list(ancestors(outputs, blockers=[v for v in found if not self._is_child(v)]))
        return dict(zip(needed, rebuild(needed, found), strict=True))

    def _is_child(self, variable: Variable) -> bool:
        """Say whether a variable is unobserved, and has the exposures among its parameters."""
        generative = self.generative
        return (
            variable in generative.random
            and variable in self._downstream
            and variable not in (*self._changing, *generative.outcomes)
        )

    def _shape(self, variable: Variable) -> tuple[int, ...]:
        return Fixed({}).shape(self._fitted[variable])

    def _dtype(self, exposure: Variable, mean: Variable) -> str:
        """Let whole-number exposures change by fractions, unless they are used as an index."""
        indexes = [
            parent
            for node in toposort([mean])
            if kind(node.op) in TAKE | PUT
            for parent in node.inputs[2 if kind(node.op) in PUT else 1 :]
        ]
        whole = not exposure.dtype.startswith("float")
        if whole and dependents(indexes, [exposure]).isdisjoint(indexes):
            return str(pytensor.config.floatX)
        return str(exposure.dtype)

    def _changed(self, mean: Variable, held: dict[Variable, Variable]) -> dict[Variable, Variable]:
        """Return each variable on the way to ``mean`` at the new exposures."""
        new = self._fitted | held | dict(zip(self._changing, self._new, strict=True))
        ends = {*held, *self._changing, *(v for v in self._sources if not self._is_child(v))}
        for node in toposort([mean], blockers=ends):
            old = [self._fitted[parent] for parent in node.inputs]
            inputs = [new[parent] for parent in node.inputs]
            if all(a is b for a, b in zip(old, inputs, strict=True)):
                continue
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
            for variable, result in zip(node.outputs, outputs, strict=True):
                if self._is_child(variable):
                    result = self._moved(variable, new)
                if variable not in ends:
                    new[variable] = result
        return new

    def _moved(self, child: Variable, new: dict[Variable, Variable]) -> Variable:
        node = child.owner
        parameters = node.op.dist_params(node) if is_random(node) else node.inputs
        old = [self._fitted[parameter] for parameter in parameters]
        moved = [new[v] if v in self._downstream else self._fitted[v] for v in parameters]
        name = self.generative.random[child].name
        return moved_child(child, name, self._fitted[child], old, moved)

    def _check_reached(self, expected: Variable) -> None:
        for own, probe in zip(self.exposures, self._new, strict=True):
            if expected not in dependents([expected], [probe]):
                raise ValueError(
                    f"The expected value of {self.outcome.name!r} does not depend on {own.name!r} "
                    "once the other variables are held at their fitted values. Name the quantity "
                    "that it does change, an observed variable or a Deterministic, with outcome=."
                )

    def _check_operations(self, expected: Variable) -> None:
        changing = dependents([expected], self._new)
        for node in _value_nodes(expected):
            if is_random(node):
                raise ValueError(
                    f"{self.outcome.name!r} depends on a random variable that is not in the model, "
                    "so it has no posterior value. Name another Deterministic with outcome=."
                )
            matrix = node.inputs[0] if kind(node.op) in _FACTORISATIONS else None
            if matrix is not None and matrix in changing and matrix.ndim == 2:
                raise ValueError(
                    f"The model takes the {kind(node.op)} of a matrix that is made from all the "
                    "exposures, so its coefficients would mean another curve at other exposures. "
                    "Use a fixed basis, such as a spline with given knots or pm.gp.HSGP."
                )

    def _summaries(
        self, mean: Variable, changed: dict[Variable, Variable]
    ) -> dict[Variable, Variable]:
        """Return the fitted value of each summary of the exposures."""
        original = {new: variable for variable, new in changed.items()}
        links = {changed[variable] for variable in self.generative.links if variable in changed}
        parameters = [v for v in self._draws if not is_stage_one(self.generative.model[v.name])]
        held = {}
        for probe in self._new:
            for summary in find_summaries(changed[mean], probe, links):
                variable = original[summary.pooled]
                held[variable] = self._fitted[variable]
                text = spell(variable, self.generative)
                _log.info("The summary %s keeps its fitted value", text)
                if summary.by_group and set(ancestors([summary.term])).intersection(parameters):
                    warnings.warn(
                        f"{text} pools the exposures by group and has a coefficient of its own. It "
                        "keeps its fitted value, so this is the effect within groups. To change it "
                        "too, make it a pm.Deterministic and give ts.effect a function for it.",
                        stacklevel=4,
                    )
        return held


def _exposure(generative: Generative, name: str) -> Variable:
    """Return the stage-one variable of a name, or a Deterministic that is computed from one."""
    model, graph = generative.model, generative.graph
    variables = stage_one_variables(model)
    derived = dependents(list(graph.values()), [graph[own] for own in variables])
    known = [*variables, *(own for own in model.deterministics if graph[own] in derived)]
    for own in known:
        if own.name == name:
            return own
    raise ValueError(
        f"{name!r} is not an exposure. The model's StageOneDraws variables are "
        f"{[own.name for own in variables]}; a Deterministic that depends on one will do too."
    )


def _value_nodes(output: Variable) -> list[Apply]:
    """Return the nodes whose values, and not only whose shapes, an output needs."""
    needed, nodes = {output}, []
    for node in reversed(list(toposort([output]))):
        if not needed.isdisjoint(node.outputs):
            nodes.append(node)
            needed.update(value_inputs(node))
    return nodes


def _check_codes(own: Variable, codes: np.ndarray, given: np.ndarray) -> None:
    """Refuse a value that cannot be an index, as compiled code may not look."""
    low, high = 0, np.inf
    if is_stage_one(own):
        draws = own.owner.op.stage_one.draws.values
        low, high = draws.min(), draws.max()
    if (codes != given).any() or codes.min() < low or codes.max() > high:
        raise ValueError(
            f"The model uses {own.name!r} as an index, so its changed values must be whole numbers "
            f"from {low:g} to {high:g}; got {np.min(given):g} to {np.max(given):g}."
        )
