"""Stage one of the mortality analysis: a Gaussian process for PM2.5, fitted to monitors.

    python examples/mortality_stage_one.py monitors.csv counties.csv pm25_draws.csv

monitors.csv has the columns lon, lat and pm25_observed, and counties.csv has lon and lat. The
output holds joint draws of the annual mean on a grid over the counties: a row per cell, with the
columns cell, lon, lat, draw_0, draw_1, ... It is all that examples/mortality.py sees of this model.
"""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

EARTH_RADIUS = 6371.0  # km, like every distance here
GRID_REACH = 70.0  # The grid covers everything this close to a county's centre.
MONITOR_REACH = 300.0  # Monitors this close to a county's centre inform the fit.
LOWEST_CREDIBLE_READING = 1.0  # µg/m³. An annual mean below this is an instrument fault.
LEVEL_MEAN, LEVEL_SD = np.log(10.0), 1.0  # The prior on the regional level of log PM2.5.


def positions(table):
    """Return Cartesian coordinates, whose distances are chords of the globe."""
    lon, lat = np.radians(table[["lon", "lat"]].to_numpy(dtype=float)).T
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS * np.column_stack(unit)


def near(table, counties, reach):
    distance, _ = KDTree(positions(counties)).query(positions(table))
    return table[distance <= reach].reset_index(drop=True)


def make_grid(counties, spacing):
    axes = {
        name: np.arange(np.floor(values.min()) - 1, np.ceil(values.max()) + 1, spacing)
        for name, values in counties[["lon", "lat"]].items()
    }
    cells = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    return near(cells, counties, GRID_REACH)


def covariance(distance, amplitude, length):
    """Return an exponential covariance, with the unknown regional level integrated out."""
    return LEVEL_SD**2 + amplitude**2 * np.exp(-distance / length)


def fit(monitors, rng, **sample_kwargs):
    distance = cdist(positions(monitors), positions(monitors))
    with pm.Model():
        amplitude = pm.HalfNormal("amplitude", 0.5)
        length = pm.LogNormal("length", np.log(400.0), 1.0)
        noise = pm.HalfNormal("noise", 0.2)
        cov = covariance(distance, amplitude, length) + noise**2 * np.eye(len(monitors))
        readings = np.log(monitors["pm25_observed"].to_numpy())
        pm.MvNormal("log_pm25", np.full(len(monitors), LEVEL_MEAN), cov=cov, observed=readings)
        return pm.sample(random_seed=rng, **sample_kwargs)


def draw_fields(idata, monitors, grid, n_draws, rng):
    """Draw the whole field once for each of n_draws posterior draws of the hyperparameters."""
    points = np.vstack([positions(monitors), positions(grid)])
    distance, m = cdist(points, points), len(monitors)
    readings = np.log(monitors["pm25_observed"].to_numpy()) - LEVEL_MEAN
    posterior = np.column_stack(
        [idata.posterior[name].values.ravel() for name in ("amplitude", "length", "noise")]
    )
    fields = []
    for amplitude, length, noise in rng.choice(posterior, n_draws, replace=False):
        cov = covariance(distance, amplitude, length)
        cov[:m, :m] += noise**2 * np.eye(m)
        # With the monitors first, the Cholesky factor conditions the grid on their readings.
        root = np.linalg.cholesky(cov)
        seen = solve_triangular(root[:m, :m], readings, lower=True)
        fields.append(LEVEL_MEAN + root[m:] @ np.r_[seen, rng.standard_normal(len(grid))])
    return np.exp(fields)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("monitors")
    parser.add_argument("counties")
    parser.add_argument("output")
    parser.add_argument("--draws", type=int, default=100, help="fields to save")
    parser.add_argument("--spacing", type=float, default=0.25, help="of the grid, in degrees")
    parser.add_argument("--samples", type=int, default=500, help="MCMC draws in each of 4 chains")
    parser.add_argument("--seed", type=int, default=2010)
    args = parser.parse_args(argv)

    counties = pd.read_csv(args.counties)
    monitors = near(pd.read_csv(args.monitors), counties, MONITOR_REACH)
    credible = monitors["pm25_observed"] >= LOWEST_CREDIBLE_READING
    print(f"{credible.sum()} monitors, after dropping {(~credible).sum()} with no credible reading")
    monitors = monitors[credible]

    rng = np.random.default_rng(args.seed)
    idata = fit(monitors, rng, draws=args.samples, tune=args.samples, chains=4)
    print(az.summary(idata))

    grid = make_grid(counties, args.spacing)
    fields = draw_fields(idata, monitors, grid, args.draws, rng)
    columns = pd.DataFrame(fields.T.round(5)).add_prefix("draw_")
    pd.concat([grid, columns], axis=1).to_csv(args.output, index_label="cell")
    print(f"Saved {args.draws} draws for {len(grid)} cells to {args.output}")


if __name__ == "__main__":
    main()
