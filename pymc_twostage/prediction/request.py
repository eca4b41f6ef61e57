"""The new draws, data and coords of a prediction, checked against the model and each other."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.prior_ratio import prior_ratio
from pymc_twostage.graph.terms import stage_one_variables
from pymc_twostage.graph.walk import dependents
from pymc_twostage.names import check_unambiguous, is_numbered
from pymc_twostage.prediction.axes import Axes, Extent, rank
from pymc_twostage.prediction.generative import Generative
from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.labels import is_row_count, label_key, match_labels, plain_labels
from pymc_twostage.stage_one.draws.parsing import parse_draws
from pymc_twostage.stage_one.public import StageOne
from pymc_twostage.variable.placement import place


class Request:
    """What is new in a prediction.

    Attributes
    ----------
    draws, locations, data
        What was given, by the variable of the generative graph that each stands for.
    discrepancies
        The ``Discrepancy`` terms of the variables that have new draws.
    downstream
        The variables that depend on the new draws.
    outcomes
        The observed ones among them.
    units
        The extents that run over the new units, or over rows that each belong to one.
    fresh
        Those, and any other rows of the outcomes.
    changed
        Those, and any others with new labels or a new length.
    lengths, labels
        What is known of each extent in the prediction.
    """

    def __init__(
        self,
        generative: Generative,
        stage_one: Mapping[str, Any],
        data: Mapping[str, Any],
        coords: Mapping[str, Sequence],
    ) -> None:
        self.generative, self.model = generative, generative.model
        graph = generative.graph
        self.discrepancies = {
            graph[parts.term]: parts
            for parts in discrepancies(self.model)
            if parts.exposure in stage_one
        }
        self.axes = axes = Axes(list(graph.values()), list(self.discrepancies))
        for term, parts in self.discrepancies.items():
            for axis in range(term.ndim):
                axes.tie((term, axis), (graph[self.model[parts.exposure]], axis))
        for own, variable in generative.graph.items():
            for axis, dim in enumerate(generative.dims(own)):
                if dim is not None:
                    axes.tie((variable, axis), dim)
        for outcome in generative.outcomes:
            observed = generative.observed(generative.random[outcome])
            for axis in range(rank(outcome) if isinstance(observed, SharedVariable) else 0):
                axes.tie((outcome, axis), (observed, axis))
        axes.keep_windows({e for outcome in generative.outcomes for e in axes.of(outcome)})
        self.lengths: dict[Extent, int] = {}
        self.labels: dict[Extent, pd.Index] = {}
        self.sources: dict[Extent, str] = {}
        self.changed: set[Extent] = set()
        self._unmatched: list[tuple[Extent, str, list, list]] = []

        self.coords = {dim: self._read_coord(dim, labels) for dim, labels in coords.items()}
        self.locations: dict[Variable, np.ndarray] = {}
        self.draws = dict(self._read_draws(name, draws) for name, draws in stage_one.items())
        self.data = dict(self._read_data(name, values) for name, values in data.items())

        self.downstream = dependents(list(generative.graph.values()), self.draws)
        self.outcomes = [outcome for outcome in generative.outcomes if outcome in self.downstream]
        if not self.outcomes:
            raise ValueError(
                f"No observed variable depends on {', '.join(map(repr, stage_one))}, so there is "
                "nothing to predict. A Potential cannot be drawn from: for prediction, rebuild the "
                "model with the outcome as an observed variable, and pass it with the same idata."
            )
        sized = [zeta for zeta in self.draws if zeta.type.shape[:1] not in [(), (1,)]]
        self.units = axes.behind_reshapes(axes.spread(axes.of(zeta)[0] for zeta in sized))
        self.fresh = self._find_fresh()
        self.changed = axes.spread(self.changed | self.fresh)
        self._check_unmatched()

    def dim(self, extent: Extent) -> str | None:
        """Return the model's name for an extent."""
        return next((d for d in self.model.dim_lengths if self.axes.extent(d) == extent), None)

    def fitted_labels(self, extent: Extent) -> Sequence | None:
        """Return the labels that an extent has in the model."""
        return self.model.coords.get(self.dim(extent))

    def fitted_positions(self, extent: Extent) -> np.ndarray | None:
        """Return where each new label was in the fit, or -1; None unless both have labels."""
        fitted, wanted = self.fitted_labels(extent), self.labels.get(extent)
        if fitted is None or wanted is None:
            return None
        keys = set(map(label_key, plain_labels(fitted)))
        known = np.array([label_key(label) in keys for label in plain_labels(wanted)], bool)
        positions = np.full(len(wanted), -1)
        positions[known] = match_labels(
            fitted, wanted[known], what=f"the fit's {self.dim(extent)!r}"
        )
        return positions

    def note_length(self, extent: Extent, length: int, source: str) -> None:
        """Record an extent's length, which must agree with any that it already has."""
        known = self.lengths.setdefault(extent, length)
        first = self.sources.setdefault(extent, source)
        if known != length:
            raise ValueError(
                f"The model lines up {source}, of length {length}, with {first}, of length "
                f"{known}. Give both for the same units or rows, with draws in rows and units in "
                "columns."
            )

    def _check_unmatched(self) -> None:
        """Object to strange labels on all but new units: a design matrix's columns, say."""
        for extent, what, have, wanted in self._unmatched:
            if extent in self.fresh:
                continue
            problem = f"{what} has the labels {have[:8]} where the model has {wanted[:8]}"
            remedy = "Rename them to match, or pass .to_numpy() if the order is right."
            if any(
                own != other and own in wanted for own, other in zip(have, wanted, strict=False)
            ):
                raise ValueError(f"{problem}. {remedy}")
            warnings.warn(f"{problem}, so they are taken in order. {remedy}", stacklevel=4)

    def _find_fresh(self) -> set[Extent]:
        axes = self.axes
        fresh = set(self.units)
        supplied = {extent for variable in self.data for extent in axes.of(variable)}
        for outcome in self.outcomes:
            # The rows are new even if no axis leads from them to the units, as in W @ zeta.
            extents = axes.of(outcome)
            if extents and fresh.isdisjoint(extents) and (self.units or extents[0] in supplied):
                fresh = axes.spread(fresh | {extents[0]})
        return axes.behind_reshapes(fresh)

    def _read_coord(self, dim: str, values: Sequence) -> pd.Index:
        if dim not in self.model.dim_lengths:
            raise ValueError(
                f"coords names {dim!r}, but the model's dims are {list(self.model.dim_lengths)}. "
                "Without dims, label the new draws instead."
            )
        labels = values if isinstance(values, pd.Index) else pd.Index(plain_labels(values))
        extent, fitted = self.axes.extent(dim), self.model.coords.get(dim)
        self.note_length(extent, len(labels), f"coords[{dim!r}]")
        self.labels.setdefault(extent, labels)
        if fitted is None:
            same = len(labels) == self.axes.fixed.value(self.model.dim_lengths[dim])
        else:
            same = plain_labels(labels) == plain_labels(fitted)
        if not same:
            self.changed.add(extent)
        return labels

    def _read_draws(self, name: str, source: Any) -> tuple[Variable, Draws]:
        known = {rv.name: rv for rv in stage_one_variables(self.model)}
        if name not in known:
            raise ValueError(
                f"stage_one names {name!r}, but the model's StageOneDraws variables are "
                f"{list(known)}."
            )
        if prior_ratio(self.model, known[name]) is not None:
            raise ValueError(
                f"replace_prior changed the prior of {name!r}, but new draws still hold stage "
                "one's. Put the new units in the model with missing outcomes, and fit it again."
            )
        own, fitted = known[name], known[name].owner.op.stage_one.draws
        zeta, dims = self.generative.graph[own], self.generative.dims(own)
        extents = self.axes.of(zeta)
        draws = source._partial.draws if isinstance(source, StageOne) else parse_draws(source, 1)
        if len(draws.shape) != len(fitted.shape):
            wanted = " x ".join(["draws", "units", *map(str, fitted.shape[1:])][: own.ndim + 1])
            raise ValueError(
                f"The new draws of {name!r} have shape {draws.values.shape}, but must be {wanted}. "
                "Keep the unit axis even for one unit, as in draws[:, [1]]."
            )
        target, names = pm.Model(model=None), []
        for axis, extent in enumerate(extents):
            names.append(dims[axis] or fitted.dims[axis] or f"{name}_dim_{axis}")
            labels = self.coords.get(names[-1], self.labels.get(extent))
            if labels is None and axis:
                labels = self.model.coords.get(dims[axis]) or fitted.labels[axis]
            if labels is not None:
                target.add_coord(names[-1], labels)
            elif axis or fitted.shape[0] == 1:
                target.add_coord(names[-1], length=fitted.shape[axis])
        try:
            order, positions = place(draws, names, target)
        except ValueError as error:
            raise ValueError(f"The new draws of {name!r} do not fit. {error}") from None
        for axis, (extent, chosen) in enumerate(zip(extents, positions, strict=True)):
            self.note_length(extent, len(chosen), f"the new draws of {name!r}")
            if (have := draws.labels[order[axis]]) is not None:
                self.labels.setdefault(extent, have[chosen])
        elements = np.arange(draws.flat.shape[1]).reshape(draws.shape).transpose(order)
        elements = np.asarray(elements[np.ix_(*positions)])
        if (
            isinstance(source, StageOne)
            and (points := source._partial.options.locations) is not None
        ):
            self.locations[zeta] = points[elements]
        bare = (None,) * own.ndim
        return zeta, replace(draws, values=draws.flat[:, elements], dims=bare, labels=bare)

    def _read_data(self, name: str, source: Any) -> tuple[Variable, np.ndarray]:
        known = {v.name: v for v in self.model.data_vars if isinstance(v, SharedVariable)}
        if name not in known:
            raise ValueError(f"data names {name!r}, but the model's pm.Data are {list(known)}.")
        variable, what = self.generative.graph[known[name]], f"data[{name!r}]"
        dims = self.generative.dims(known[name])
        indexes: list[pd.Index | None] = []
        if isinstance(source, xr.DataArray):
            source = source.transpose(*dims) if set(dims) == set(source.dims) else source
            indexes = [source.indexes.get(dim) for dim in source.dims]
        elif isinstance(source, pd.Series | pd.DataFrame):
            indexes = list(source.axes)
        try:
            values = np.ma.filled(np.ma.array(source, dtype=np.float64), np.nan)
        except (TypeError, ValueError):
            raise TypeError(f"{what} must hold numbers; got {type(source).__name__}.") from None
        if values.ndim != variable.ndim:
            raise ValueError(f"{what} has shape {values.shape}, but needs {variable.ndim} axes.")
        for axis, extent in enumerate(self.axes.of(variable)):
            if indexes:
                values = values.take(self._order(indexes[axis], values, axis, extent, what), axis)
            self.note_length(extent, values.shape[axis], what)
            if values.shape[axis] != self.axes.shape(variable)[axis]:
                self.changed.add(extent)
        with np.errstate(invalid="ignore"):
            cast = values.astype(variable.dtype)
        return variable, cast if cast.dtype.kind == "f" or (cast == values).all() else values

    def _order(
        self, have: pd.Index | None, values: np.ndarray, axis: int, extent: Extent, what: str
    ) -> np.ndarray:
        """Return the positions that put labelled data in the order of their extent."""
        as_given = np.arange(values.shape[axis])
        wanted = self.labels.get(extent, self.fitted_labels(extent))
        if have is None or wanted is None or is_row_count(have, wanted):
            return as_given
        if extent not in self.labels and self.lengths.get(extent, len(wanted)) != len(wanted):
            return as_given
        try:
            positions = match_labels(have, wanted, what=what)
        except ValueError:
            if is_numbered(have):
                return as_given
            if extent in self.labels:
                raise
            self._unmatched.append((extent, what, plain_labels(have), plain_labels(wanted)))
            return as_given
        check_unambiguous(have, positions, what)
        return positions
