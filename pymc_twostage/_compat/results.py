"""The results of a fit, as ArviZ 0 and ArviZ 1 hold them."""

import re
from collections.abc import Mapping
from typing import Any, TypeAlias

import xarray as xr

from pymc_twostage._compat.versions import ARVIZ1

#: ``InferenceData`` with ArviZ 0, ``xarray.DataTree`` with ArviZ 1.
Results: TypeAlias = Any


def groups(results: Results) -> dict[str, xr.Dataset]:
    """Return the groups of either kind of ArviZ data as plain datasets."""
    if isinstance(results, xr.DataTree):
        found = {name: node.to_dataset() for name, node in results.children.items()}
    else:
        found = {name: results[name] for name in results.groups()}
    if "sample_stats" in found:
        found["sample_stats"] = _plain_stats(found["sample_stats"])
    return found


def _plain_stats(stats: xr.Dataset) -> xr.Dataset:
    """Drop the ``sampler_0__`` that ZarrTrace and McBackend put before the name of each stat."""
    for name in list(stats):
        plain = re.sub(r"^sampler_\d+__", "", str(name))
        if plain not in stats:
            stats = stats.rename_vars({name: plain})
        elif plain == "diverging" != name:
            stats = stats.assign(diverging=stats[plain] | stats[name])
    return stats


def from_groups(datasets: Mapping[str, xr.Dataset]) -> Results:
    """Build the kind of ArviZ data that the installed ArviZ uses."""
    if ARVIZ1:
        return xr.DataTree.from_dict(dict(datasets))
    import arviz as az

    return az.InferenceData(**datasets)


def set_group(results: Results, name: str, dataset: xr.Dataset) -> None:
    """Add or replace one group in place."""
    if isinstance(results, xr.DataTree):
        results[name] = xr.DataTree(dataset)
    elif name in results.groups():
        setattr(results, name, dataset)
    else:
        results.add_groups({name: dataset})
