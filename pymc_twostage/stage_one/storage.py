"""The netCDF file of a fitted stage one. The format is described in docs/reference.md."""

import json
import os
import uuid
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_twostage.stage_one.constraints.forms import CONSTRAINTS
from pymc_twostage.stage_one.copula import CopulaDensity
from pymc_twostage.stage_one.dependence.estimators import Structure
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.kinds import Kind
from pymc_twostage.stage_one.draws.weights import WEIGHT
from pymc_twostage.stage_one.marginals.estimators import Shape
from pymc_twostage.stage_one.marginals.maps import Bounds, Marginals
from pymc_twostage.stage_one.marginals.steps import StepMaps
from pymc_twostage.stage_one.options import Options
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

FORMAT_VERSION = 2
_VERSION_KEY = "pymc_twostage_format"
_GROUPED = ("groups", "lower", "upper", "share")
_PIECES = ("owner", "start", "base", "slope")


def save(partial: PartialPosterior, path: str | os.PathLike[str]) -> None:
    """Write a fit."""
    if not Path(path).parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create its directory first.")
    data = _to_dataset(partial)
    # With checksums, a changed byte is noticed on loading.
    numeric = [name for name, array in data.items() if array.size and array.dtype.kind in "iuf"]
    encoding = {name: {"fletcher32": True} for name in numeric}
    write_whole(
        Path(path),
        lambda unfinished: data.to_netcdf(unfinished, engine="h5netcdf", encoding=encoding),
    )


def write_whole(target: Path, write: Callable[[Path], object]) -> None:
    """Write beside the target and rename, so that a failure leaves any old file whole."""
    unfinished = target.with_name(f".{target.name}.{uuid.uuid4().hex}")
    try:
        write(unfinished)
        with unfinished.open("rb+") as written:
            os.fsync(written.fileno())
        unfinished.replace(target)
    finally:
        unfinished.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> PartialPosterior:
    """Read a saved fit."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    remedy = "StageOne.load opens only what StageOne.save wrote; for draws, use read_draws."
    try:
        data = xr.load_dataset(path, engine="h5netcdf")
    except (OSError, ValueError, RuntimeError, KeyError) as error:
        raise ValueError(f"{path} is damaged or is not a netCDF-4 file. {remedy}") from error
    if _VERSION_KEY not in data.attrs:
        raise ValueError(f"{path} holds no fitted stage one. {remedy}")
    if (found := data.attrs[_VERSION_KEY]) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {found}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade pymc-twostage."
        )
    try:
        return _from_format_1(data) if found == 1 else _from_dataset(data)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged: part of the fitted stage one is missing or does not match the "
            "rest. Restore the file from a copy, or fit and save the stage one again."
        ) from error


def saved_draws(data: xr.Dataset) -> xr.DataArray | None:
    """Return the labelled draws of an opened file, or None if it is no saved stage one."""
    if _VERSION_KEY not in data.attrs or "draws" not in data:
        return None
    draws = _read_draws(data)
    dims = [
        name or f"unit_{axis}" if axis else name or "unit" for axis, name in enumerate(draws.dims)
    ]
    array = xr.DataArray(np.array(draws.values), dims=["draw", *dims])
    for dim, labels in zip(dims, draws.labels, strict=True):
        if isinstance(labels, pd.MultiIndex):
            array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, dim))
        elif labels is not None:
            array = array.assign_coords({dim: labels})
    return (
        array if draws.weights is None else array.assign_coords({WEIGHT: ("draw", draws.weights)})
    )


def _to_dataset(partial: PartialPosterior) -> xr.Dataset:
    draws, options = partial.draws, partial.options
    axes = [f"axis_{i}" for i in range(len(draws.shape))]
    data = xr.Dataset(
        {
            "draws": (("draw", *axes), draws.values),
            "site": ("element", partial.site),
            "lower": ("element", options.lower),
            "upper": ("element", options.upper),
            "declared_kinds": ("element", options.kind),
        },
        attrs={
            _VERSION_KEY: FORMAT_VERSION,
            "marginals": options.marginals,
            "constraint": options.constraint,
        },
    )
    for axis, name, labels in zip(axes, draws.dims, draws.labels, strict=True):
        if name is not None:
            data.attrs[f"{axis}_name"] = name
        if labels is not None:
            for level in range(labels.nlevels):
                data[f"{axis}_labels_{level}"] = (axis, _storable(labels.get_level_values(level)))
    if draws.weights is not None:
        data[WEIGHT] = ("draw", draws.weights)
    if options.locations is not None:
        data["locations"] = (("element", "coordinate"), options.locations)
    if isinstance(options.dependence, str):
        data.attrs["dependence"] = options.dependence
    else:
        data["correlation"] = (("element", "other_element"), options.dependence)
    if partial.kinds is not None:
        data["kinds"] = ("element", partial.kinds)
    if (constraint := partial.constraint) is not None:
        data.attrs.update(constraint_form=constraint.name, whole=int(constraint.whole))
        if constraint.lattice:
            data.attrs["lattice"] = list(constraint.lattice)
        data["constraint_total"] = ("group", constraint.total)
        for name in _GROUPED:
            data[f"constraint_{name}"] = (("group", "member"), getattr(constraint, name))
    if partial.density is None:
        return data
    if (steps := partial.density.marginals.steps) is not None:
        data["step_sites"] = ("stepped", steps.sites)
        for name in _PIECES:
            data[f"step_{name}"] = ("piece", getattr(steps, name))
    marginals, dependence = partial.density.marginals, partial.density.dependence
    data.attrs.update(
        description=partial.density.description, reach=marginals.reach, nu=dependence.nu
    )
    for name, recipe in (
        ("shape", partial.density.shape),
        ("structure", partial.density.structure),
    ):
        if recipe is not None:
            data.attrs[name] = json.dumps(asdict(recipe))
    return data.assign(
        loc=("sites", marginals.loc),
        scale=("sites", marginals.scale),
        controls=(("shapes", "knot"), marginals.controls),
        site_lower=("sites", marginals.bounds.lower),
        site_upper=("sites", marginals.bounds.upper),
        softness=("sites", marginals.bounds.softness),
        order=("sites", dependence.order),
        loadings=(("sites", "factor"), dependence.loadings),
        root_values=("entry", dependence.root.data),
        root_columns=("entry", dependence.root.indices),
        root_starts=("row_edge", dependence.root.indptr),
    )


def _storable(labels: pd.Index) -> np.ndarray:
    values = pd.Index(labels.tolist()).to_numpy()
    if values.dtype.kind in "biufM":
        return values
    return np.array([v.decode() if isinstance(v, bytes) else str(v) for v in values], dtype=object)


def _read_draws(data: xr.Dataset) -> Draws:
    own = (str(name) for name in data.variables)
    arrays = {n: data[n].to_numpy() for n in own if n in ("draws", WEIGHT) or "_labels_" in n}
    axes = data["draws"].dims[1:]
    labels = []
    for axis in axes:
        levels = [arrays[name] for name in sorted(arrays) if name.startswith(f"{axis}_labels_")]
        index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else None
        labels.append(pd.Index(levels[0]) if len(levels) == 1 else index)
    arrays["draws"].flags.writeable = False
    names = tuple(data.attrs.get(f"{axis}_name") for axis in axes)
    return Draws(arrays["draws"], names, tuple(labels), arrays.get(WEIGHT))


def _from_format_1(data: xr.Dataset) -> PartialPosterior:
    """Read a file of format 1, which knew no constraints and kept no density for discrete draws."""
    discrete = "discrete" in data.attrs
    declared = np.full(data.sizes["element"], Kind.AUTO if discrete else Kind.CONTINUOUS, np.int8)
    data = data.assign(declared_kinds=("element", declared)).assign_attrs(constraint="none")
    if "structure" in data.attrs:
        structure = json.loads(data.attrs["structure"])
        structure["rule"] = "location" if structure.pop("by_location") else "correlation"
        data = data.assign_attrs(structure=json.dumps(structure))
    if not discrete:
        return _from_dataset(data)
    bare = _from_dataset(data.assign(site=xr.full_like(data["site"], -1)))
    draws, options = bare.draws, bare.options
    # Draws that looked independent were sampled as such, from their own values, and still are.
    if not replace(bare, site=data["site"].to_numpy()).looks_dependent:
        options = replace(options, dependence="independent", marginals="auto")
    partial = PartialPosterior.estimate(draws, options)
    if partial.smooth:
        partial = PartialPosterior.estimate(
            draws, replace(options, kind=np.full_like(declared, Kind.ORDINAL))
        )
    return partial


def _from_dataset(data: xr.Dataset) -> PartialPosterior:
    arrays = {str(name): variable.to_numpy() for name, variable in data.variables.items()}
    draws = _read_draws(data)
    options = Options(
        data.attrs["marginals"],
        arrays["correlation"] if "correlation" in arrays else data.attrs["dependence"],
        arrays.get("locations"),
        arrays["lower"],
        arrays["upper"],
        arrays["declared_kinds"],
        data.attrs["constraint"],
    )
    if "description" not in data.attrs and not (arrays["site"] >= 0).any():
        return PartialPosterior(draws, options, arrays["site"], None)
    constraint = steps = None
    if "constraint_form" in data.attrs:
        origin, step = map(int, data.attrs.get("lattice", (0, 0)))
        constraint = CONSTRAINTS[data.attrs["constraint_form"]](
            whole=bool(data.attrs["whole"]),
            lattice=(origin, step) if step else None,
            **{name: arrays[f"constraint_{name}"] for name in ("total", *_GROUPED)},
        )
    if "step_sites" in arrays:
        steps = StepMaps(*(arrays[f"step_{name}"] for name in ("sites", *_PIECES)))
    bounds = Bounds(arrays["site_lower"], arrays["site_upper"], arrays["softness"])
    reach, nu = float(data.attrs["reach"]), float(data.attrs["nu"])
    marginals = Marginals(arrays["loc"], arrays["scale"], arrays["controls"], reach, bounds, steps)
    entries = (arrays["root_values"], arrays["root_columns"], arrays["root_starts"])
    root = sparse.csr_array(entries, shape=(len(arrays["order"]),) * 2)
    dependence = Dependence(root, arrays["loadings"], arrays["order"], nu)
    attrs = data.attrs
    shape = Shape(**json.loads(attrs["shape"])) if "shape" in attrs else None
    structure = Structure(**json.loads(attrs["structure"])) if "structure" in attrs else None
    density = CopulaDensity(marginals, dependence, data.attrs["description"], shape, structure)
    return PartialPosterior(
        draws, options, arrays["site"], density, constraint, arrays.get("kinds")
    )
