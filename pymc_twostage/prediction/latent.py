"""Which of a model's random variables a prediction may take from the fit, and which redraw."""

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from pymc_twostage import _compat
from pymc_twostage.graph.terms import is_stage_one
from pymc_twostage.posterior import Posterior
from pymc_twostage.prediction.request import Request
from pymc_twostage.prediction.rules import REFIT

# From this many units on, a parameter with as many entries is unlikely to be a coincidence.
_TELLING_LENGTH = 10


class Latent:
    """The rules for the random variables that are neither new draws nor predicted outcomes.

    Attributes
    ----------
    redrawn
        The variables that have been cleared to be drawn afresh.
    stand_ins
        Deterministics in the posterior whose parents are not, each with the model's own.
    """

    def __init__(self, request: Request, posterior: Posterior) -> None:
        self._request, self._posterior, self._axes = request, posterior, request.axes
        self._generative = generative = request.generative
        self._model = model = request.model
        self.redrawn: list[Variable] = []
        self._constrained = set(ancestors(model.potentials, blockers=model.basic_RVs))
        absent = {rv for rv in model.free_RVs if rv.name not in posterior}
        self.stand_ins = {}
        for own in model.deterministics:
            parents = set(ancestors([own], blockers=model.basic_RVs))
            steady = generative.graph[own] not in request.downstream and not any(
                generative.graph[parent] in request.data
                or request.changed & set(self._extents(parent))
                for parent in parents & generative.graph.keys()
            )
            if own.name in posterior and steady and parents & absent:
                self.stand_ins[generative.graph[own]] = own

    def by_label(self, variable: Variable) -> tuple[np.ndarray, np.ndarray]:
        """Return the fitted values under the new labels, and which of those the fit has."""
        request, own = self._request, self._generative.random[variable]
        if own in self._model.observed_RVs:
            raise ValueError(f"{own.name!r} is observed, so its labels cannot change.")
        values = self._posterior.values(own)
        known = np.ones((), bool)
        for axis, extent in enumerate(self._axes.of(variable), start=1):
            if extent not in request.changed:
                known = known[..., None]
                continue
            if (positions := request.fitted_positions(extent)) is None:
                raise ValueError(
                    f"Axis {axis - 1} of {own.name!r} had length {values.shape[axis]} in the fit, "
                    "and the new data or coords change it. Keep it as it was, or give that axis a "
                    "dim with labels in the model and its new labels in `coords`."
                )
            values, known = values.take(positions, axis), known[..., None] & (positions >= 0)
        return values, known

    def allow_redraw(self, variable: Variable) -> None:
        """Refuse unless a fresh draw, given the parameters, is right for new units."""
        own = self._generative.random[variable]
        if is_stage_one(own):
            raise ValueError(
                f"{own.name!r} is a StageOneDraws variable over the same units or rows as the new "
                "draws. Give its new draws in stage_one too."
            )
        op = own.owner.op
        extents = self._axes.of(variable)
        joint = extents[len(extents) - (getattr(op, "ndim_supp", 0) or 0) :]
        if not self._request.changed.isdisjoint(joint):
            reason = f"its distribution ({_compat.family_name(op)}) ties the units to each other"
        elif own in self._constrained:
            reason = "a Potential shapes its distribution"
        elif "Flat" in type(op).__name__:
            reason = "its prior is improper"
        else:
            self.redrawn.append(variable)
            return
        raise ValueError(
            f"{own.name!r} has a value for each fitted unit or group, and cannot be redrawn for "
            f"new ones because {reason}. {REFIT}"
        )

    def allow_reuse(self, variable: Variable) -> None:
        """Refuse a variable that may be a unit's own effect, though the graph does not show it."""
        request, axes = self._request, self._axes
        for source in (*request.draws, *request.outcomes):
            for extent, length in zip(axes.of(source), axes.shape(source), strict=True):
                if extent not in request.fresh or (length or 0) < _TELLING_LENGTH:
                    continue
                for other, same in zip(axes.of(variable), axes.shape(variable), strict=True):
                    if same == length and None in (request.dim(extent), request.dim(other)):
                        raise ValueError(
                            f"{self._generative.random[variable].name!r} has {length} entries, as "
                            "many as there were units or rows, so it may belong to them. Say "
                            f"whether it does, by giving it and "
                            f"{self._generative.random[source].name!r} the same or different dims."
                        )

    def _extents(self, own: Variable) -> list:
        return self._axes.of(self._generative.graph[own])
