"""Fits made for the tests: nearly all by exact sampling, with no chain to compile."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

import pymc_twostage as ts
from pymc_twostage import _compat
from pymc_twostage.diagnostics.subject import Subject


def results(posterior, stats=None, model=None, chains=2):
    """Return ArviZ data from arrays whose first axis holds the chains end to end."""

    def dataset(arrays):
        variables, coords = {}, {}
        for name, values in arrays.items():
            dims = (model.named_vars_to_dims.get(name) if model else None) or [
                f"{name}_dim_{i}" for i in range(values.ndim - 1)
            ]
            coords |= {d: list(model.coords[d]) for d in dims if model and d in model.coords}
            variables[name] = (
                ("chain", "draw", *dims),
                values.reshape(chains, -1, *values.shape[1:]),
            )
        return xr.Dataset(variables, coords)

    groups = {"posterior": posterior} | ({"sample_stats": stats} if stats else {})
    return _compat.from_groups({name: dataset(arrays) for name, arrays in groups.items()})


def subject_of(draws, exposures=None, method="ais", **options):
    partial = ts.StageOne(draws, **options)._partial
    if exposures is None:
        return Subject("zeta", partial, method, 0, None, None)
    return Subject("zeta", partial, method, len(exposures), exposures.__getitem__, None)


def normal_moments(partial):
    marginals, dependence = partial.density.marginals, partial.density.dependence
    assert marginals.linear
    correlation = dependence.covariance(np.arange(len(marginals.loc)))
    return marginals.loc, correlation * np.outer(marginals.scale, marginals.scale)


def shift_posterior(mean, cov, design, y, noise):
    """Return the exact moments of ``(b, zeta)`` in ``y = b + design @ zeta + N(0, noise)``."""
    full = np.column_stack([np.ones(len(y)), design])
    precision = np.zeros((len(mean) + 1,) * 2)
    precision[0, 0], precision[1:, 1:] = 1e-2, np.linalg.inv(cov)
    posterior = np.linalg.inv(precision + full.T @ full / noise)
    return posterior @ (precision @ np.append(0, mean) + full.T @ y / noise), posterior


@cache
def sampled():
    """Return a labelled model with bounded exposures, and what plain ``pm.sample`` makes of it."""
    rng = np.random.default_rng(0)
    rows = np.exp(rng.normal(0, 0.5, 30) + rng.normal(0, 0.25, (301, 30)))
    draws = pd.DataFrame(rows[1:], columns=[f"c{i}" for i in range(30)])
    with pm.Model(coords={"county": draws.columns}) as model:
        zeta = ts.StageOneDraws("zeta", draws, dims="county", lower=0)
        slope, sigma = pm.Normal("slope", 0, 10), pm.HalfNormal("sigma", 2)
        pm.Deterministic("double", 2 * slope)
        pm.Deterministic("burden", (slope * zeta).sum())
        y = pm.Data("data", 2 * rows[0] + rng.normal(size=30), dims="county")
        pm.Normal("y", slope * zeta, sigma, observed=y, dims="county")
        options = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
        return model, pm.sample(400, tune=300, compute_convergence_checks=False, **options)


def without(idata, *names):
    groups = _compat.groups(idata)
    return _compat.from_groups(groups | {"posterior": groups["posterior"].drop_vars(names)})
