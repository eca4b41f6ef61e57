"""Read a fit back in the terms of its model."""

from contextlib import suppress

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from pymc_twostage import _compat
from pymc_twostage.graph.terms import is_stage_one
from pymc_twostage.stage_one.draws.labels import match_labels

SAMPLE_DIMS = ("chain", "draw")


def find_model(model: pm.Model | None) -> pm.Model:
    """Return the model given, or the one in context."""
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise TypeError(
            "The model is needed, since it holds the stage-one draws. Pass model=..., or make "
            "the call inside its `with` block."
        )
    return model


def posterior_of(results: _compat.Results) -> xr.Dataset:
    """Return the posterior group, with chain and draw as its first dims."""
    grouped = isinstance(results, xr.DataTree) or hasattr(results, "groups")
    if not grouped or "posterior" not in _compat.groups(results):
        raise TypeError(
            f"Expected the whole result of pm.sample, with a posterior group; got "
            f"{type(results).__name__}. From compare_methods, take one fit: fits['ais']."
        )
    posterior = _compat.groups(results)["posterior"]
    if not set(SAMPLE_DIMS) <= set(posterior.dims):
        raise ValueError(
            "The posterior has lost its chain or draw dim. Select with a list: sel(chain=[0])."
        )
    return posterior.transpose(*SAMPLE_DIMS, ...)


def check_data(results: _compat.Results, model: pm.Model) -> None:
    """Refuse a model whose data are not those that the results record."""
    groups = _compat.groups(results)
    arrays = {**groups.get("observed_data", {}), **groups.get("constant_data", {})}
    for name, recorded in arrays.items():
        variable = model.named_vars.get(name)
        data = model.rvs_to_values.get(variable, variable)
        if not (isinstance(data, SharedVariable) or hasattr(data, "data")):
            continue
        now = np.asarray(data.get_value() if isinstance(data, SharedVariable) else data.data)
        with suppress(ValueError):  # Other labels need not mean other data.
            recorded = _in_model_order(recorded, model)
        if now.size != recorded.size or not np.allclose(
            now.ravel(), recorded.to_numpy().ravel(), rtol=1e-5, atol=0, equal_nan=True
        ):
            raise ValueError(
                f"The model's {name!r} is not the data that was sampled. Pass the model that was "
                "sampled, and undo any pm.set_data since."
            )


def _in_model_order(array: xr.DataArray, model: pm.Model) -> xr.DataArray:
    for dim in model.named_vars_to_dims.get(array.name, ()):
        wanted = model.coords.get(dim)
        if wanted is not None and dim in array.indexes:
            what = f"the fit's {array.name!r}"
            order = match_labels(array.indexes[dim], wanted, what=what)
            if not np.array_equal(order, np.arange(array.sizes[dim])):
                array = array.isel({dim: order})
    return array


class Posterior:
    """The draws of a fit with its chains pooled, and their labels in the model's order."""

    def __init__(self, idata: _compat.Results, model: pm.Model) -> None:
        self._model, self._draws = model, posterior_of(idata)
        #: The values that each ``pm.Data`` had in the fit.
        self.data = _compat.groups(idata).get("constant_data", xr.Dataset())
        #: The method that ``compare_methods`` recorded, if it made the fit.
        self.method: str | None = self._draws.attrs.get("twostage_method")
        self.coords = {dim: self._draws[dim].to_numpy() for dim in SAMPLE_DIMS}
        self.shape = tuple(map(len, self.coords.values()))
        self.size = self.shape[0] * self.shape[1]

    def __contains__(self, name: str) -> bool:
        return name in self._draws.data_vars

    def values(self, variable: Variable) -> np.ndarray:
        """Return a copy of a model variable's draws, one to a row."""
        draws = self.view(variable)
        return np.array(draws, dtype=variable.dtype, order="C").reshape(self.size, *draws.shape[2:])

    def is_plugged(self, variable: Variable) -> bool:
        """Say whether a variable was fixed at one value, as a plug-in fit fixes the exposures."""
        return is_stage_one(variable) and variable.name not in self and variable.name in self.data

    def view(self, variable: Variable) -> np.ndarray:
        """Return a model variable's draws by chain and draw. The caller must not change them."""
        name = variable.name
        if self.is_plugged(variable):
            plugged = _in_model_order(self.data[name], self._model).to_numpy()
            shape = variable.type.shape
            return np.broadcast_to(plugged.reshape(shape), (*self.shape, *shape))
        if name not in self:
            raise ValueError(
                f"The posterior has no {name!r}, which is needed here. Use the model that was "
                f"fitted, and do not leave {name!r} out of var_names in pm.sample."
            )
        draws = _in_model_order(self._draws[name], self._model)
        shape, static = draws.shape[2:], variable.type.shape
        if len(shape) != len(static) or any(
            length not in (None, found) for length, found in zip(static, shape, strict=True)
        ):
            raise ValueError(
                f"{name!r} has shape {shape} in the posterior but {static} in the model. Use the "
                "model that was fitted."
            )
        return draws.to_numpy()


def imputed(model: pm.Model) -> dict[Variable, tuple[Variable, Variable]]:
    """Return each variable with missing values, and the parts into which PyMC has split it."""
    observed = {rv.name: rv for rv in model.observed_RVs}
    free = {rv.name: rv for rv in model.free_RVs}
    return {
        whole: (observed[f"{whole.name}_observed"], free[f"{whole.name}_unobserved"])
        for whole in model.deterministics
        if f"{whole.name}_observed" in observed and f"{whole.name}_unobserved" in free
    }
