"""Read a fit back in the terms of its model."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_twostage import _compat
from pymc_twostage.stage_one.labels import match_labels

SAMPLE_DIMS = ("chain", "draw")


class Posterior:
    """The draws of a fit with its chains pooled, and their labels in the model's order."""

    def __init__(self, idata: _compat.Results, model: pm.Model) -> None:
        readable = isinstance(idata, xr.DataTree) or hasattr(idata, "groups")
        groups = _compat.groups(idata) if readable else {}
        if "posterior" not in groups or not set(SAMPLE_DIMS) <= set(groups["posterior"].dims):
            raise TypeError(
                "idata must be the whole result of pm.sample, with a posterior group that has "
                f"chain and draw dims; got {type(idata).__name__} with groups {list(groups)}."
            )
        self._model, self._draws = model, groups["posterior"]
        #: The values that each ``pm.Data`` had in the fit.
        self.data = groups.get("constant_data", xr.Dataset())
        #: The method that ``compare_methods`` recorded, if it made the fit.
        self.method: str | None = self._draws.attrs.get("twostage_method")
        self.coords = {dim: self._draws[dim].to_numpy() for dim in SAMPLE_DIMS}
        self.shape = tuple(map(len, self.coords.values()))
        self.size = self.shape[0] * self.shape[1]

    def __contains__(self, name: str) -> bool:
        return name in self._draws.data_vars

    def values(self, variable: Variable) -> np.ndarray:
        """Return a copy of a model variable's draws, one to a row."""
        name = variable.name
        if name not in self:
            raise ValueError(
                f"The posterior has no {name!r}, which is needed here. Use the model that was "
                f"fitted, and do not leave {name!r} out of var_names in pm.sample."
            )
        draws = self._draws[name].transpose(*SAMPLE_DIMS, ...)
        for dim in self._model.named_vars_to_dims.get(name, ()):
            wanted = self._model.coords.get(dim)
            if wanted is not None and dim in draws.indexes:
                what = f"the fit's {name!r}"
                draws = draws.isel({dim: match_labels(draws.indexes[dim], wanted, what=what)})
        shape, static = draws.shape[2:], variable.type.shape
        if len(shape) != len(static) or any(
            length not in (None, found) for length, found in zip(static, shape, strict=True)
        ):
            raise ValueError(
                f"{name!r} has shape {shape} in the posterior but {static} in the model. Use the "
                "model that was fitted."
            )
        return np.array(draws, dtype=variable.dtype, order="C").reshape(self.size, *shape)


def imputed(model: pm.Model) -> dict[Variable, tuple[Variable, Variable]]:
    """Return each variable with missing values, and the parts into which PyMC has split it."""
    observed = {rv.name: rv for rv in model.observed_RVs}
    free = {rv.name: rv for rv in model.free_RVs}
    return {
        whole: (observed[f"{whole.name}_observed"], free[f"{whole.name}_unobserved"])
        for whole in model.deterministics
        if f"{whole.name}_observed" in observed and f"{whole.name}_unobserved" in free
    }
