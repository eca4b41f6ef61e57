"""Posterior groups made by hand, so that a test of what follows a fit needs no sampler."""

import numpy as np
import xarray as xr

from pymc_twostage import _compat


def posterior(model, count=400, *, stats=(), attrs=None, **values):
    """Return two chains. A value with the variable's own shape is the same in every draw."""
    zeros = (("chain", "draw"), np.zeros((2, count // 2)))
    arrays = {"spare": zeros}  # ArviZ 0 drops an empty group.
    for name, value in values.items():
        ndim = model[name].ndim
        value = np.asarray(value)
        shape = value.shape[value.ndim - ndim :]
        dims = model.named_vars_to_dims.get(name) or [f"{name}_dim_{i}" for i in range(ndim)]
        arrays[name] = xr.DataArray(
            np.broadcast_to(value, (count, *shape)).reshape(2, count // 2, *shape).copy(),
            dims=("chain", "draw", *dims),
            coords={dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)},
        )
    coords = {"chain": [0, 1], "draw": np.arange(count // 2)}
    groups = {"posterior": xr.Dataset(arrays, coords, attrs)}
    if stats:
        groups["sample_stats"] = xr.Dataset(dict.fromkeys(stats, zeros), coords)
    return _compat.from_groups(groups)
