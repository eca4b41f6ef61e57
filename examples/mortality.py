"""PM2.5 and county mortality: section 5 of Larin and Kowal, arXiv:2512.18143.

    python examples/mortality.py                                # simulated stand-ins
    python examples/mortality.py counties.csv pm25_draws.csv    # your own data

counties.csv has a row for each county, with the columns fips, state, lon, lat, mortality_rate,
median_household_income, metro, share_black and share_no_high_school.

The draws are any file that ts.read_draws reads. Its units are either the counties, labelled by
fips, or grid cells with the columns lon and lat. Cells with a fips column are averaged within
their county; without one, a cell belongs to the county whose centre is nearest.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from pymc_twostage.stage_one.labels import match_labels
from pymc_twostage.study.cli import add_executor_options, open_executor, positive
from pymc_twostage.study.figures import draw_hybrid, draw_hybrid_mean
from pymc_twostage.study.hybrid import LONG, HybridStudy
from pymc_twostage.study.report import hybrid_report

COVARIATES = ["median_household_income", "metro", "share_black", "share_no_high_school"]
COLUMNS = ["fips", "state", "lon", "lat", "mortality_rate", *COVARIATES]
FARTHEST_CELL = 50.0  # km from a county's centre
SPATIAL_RANGE, SPATIAL_PATTERNS = 200.0, 100  # km, and eigenvectors kept


def kilometres(lon, lat):
    """Project degrees to a plane, well enough to find a county's nearest cells."""
    lon, lat = np.asarray(lon, dtype=float), np.asarray(lat, dtype=float)
    return 111.2 * np.column_stack([lon * np.cos(np.radians(32.0)), lat])


def simulate(rng, n):
    """Return stand-ins for the county table and the grid draws. The true effect is 0.02."""
    lon, lat = rng.uniform(-100, -94, n), rng.uniform(30, 35, n)
    counties = pd.DataFrame(
        {
            "state": np.array(["TX", "LA", "OK", "AR"])[(lon > -97) + 2 * (lat > 32.5)],
            "lon": lon,
            "lat": lat,
            "median_household_income": rng.lognormal(10.6, 0.2, n),
            "metro": rng.binomial(1, 0.3, n),
            "share_black": rng.beta(1, 8, n),
            "share_no_high_school": rng.beta(8, 28, n),
        },
        index=pd.Index([f"{i:05d}" for i in range(1, n + 1)], name="fips"),
    )
    lon, lat = (axis.ravel() for axis in np.mgrid[-100:-93.9:0.25, 30:35.1:0.25])
    places = kilometres(lon, lat)
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 200))
    smooth = rng.standard_normal((102, len(places))) @ root.T
    fields = xr.DataArray(
        10 + 1.5 * smooth[0] + 0.7 * smooth[1:],
        dims=("draw", "cell"),
        coords={"lon": ("cell", lon), "lat": ("cell", lat)},
    )
    truth = to_counties(fields[:1], counties).values[0]
    income = counties["median_household_income"] / 10_000
    log_rate = 6.8 + 0.02 * truth - 0.05 * income + 0.2 * counties["share_black"]
    return counties.assign(mortality_rate=np.exp(rng.normal(log_rate, 0.08))), fields[1:]


def read_counties(path):
    table = pd.read_csv(path, dtype={"fips": str})
    if missing := [name for name in COLUMNS if name not in table]:
        raise SystemExit(f"{path} lacks the columns {missing}.")
    usable = table[COLUMNS].notna().all(axis=1) & (table["mortality_rate"] > 0)
    print(f"{usable.sum()} counties. Left out for a missing value: {list(table['fips'][~usable])}")
    return table[usable].set_index("fips")


def to_counties(draws, counties):
    """Average each draw over the cells of each county, which keeps the draws' dependence."""
    if "fips" in draws.coords and "fips" not in draws.dims:
        return ts.aggregate(draws, "fips")
    if "fips" in draws.dims or not {"lon", "lat"} <= set(draws.coords):
        return draws
    if {"lon", "lat"} <= set(draws.dims):
        draws = draws.stack(cell=("lon", "lat")).reset_index("cell").dropna("cell", how="all")
    cells = kilometres(draws["lon"], draws["lat"])
    centres = kilometres(counties["lon"], counties["lat"])
    gap, nearest_cell = KDTree(cells).query(centres)
    if gap.max() > FARTHEST_CELL:
        county = counties.index[gap.argmax()]
        raise SystemExit(f"The grid misses county {county}, by {gap.max():.0f} km.")
    distance, owner = KDTree(centres).query(cells)
    inside = np.flatnonzero(distance <= FARTHEST_CELL)
    members = sparse.lil_array((len(centres), len(cells)))
    members[owner[inside], inside] = 1
    members[np.arange(len(centres)), nearest_cell] = 1  # A county may be smaller than a cell.
    return ts.aggregate(draws, counties.index.to_numpy(), matrix=members.tocsr())


def design(counties):
    """Return the centred covariates: income in $10,000, and indicators of all states but one."""
    known = counties[COVARIATES].astype(float)
    known["median_household_income"] /= 10_000
    known = known.join(pd.get_dummies(counties["state"], drop_first=True, dtype=float))
    return known - known.mean()


def spatial_effect(centres):
    """Add a smooth map of whatever else drives mortality. The paper's model has no such term."""
    values, vectors = np.linalg.eigh(np.exp(-cdist(centres, centres) / SPATIAL_RANGE))
    basis = (vectors * np.sqrt(np.maximum(values, 0)))[:, -SPATIAL_PATTERNS:]
    weights = pm.Normal("spatial_weights", shape=basis.shape[1])
    return pm.HalfNormal("spatial_sd", 0.2) * pm.math.dot(basis - basis.mean(axis=0), weights)


def build_model(counties, draws, spatial=False):
    covariates = design(counties)
    centres = pd.DataFrame(kilometres(counties["lon"], counties["lat"]), counties.index)
    if draws.shape[1] != len(counties):  # The draws cover counties that the table leaves out.
        unit = draws.dims[1]
        draws = draws[:, match_labels(draws.indexes[unit], counties.index, what="the draws")]
    with pm.Model(coords={"county": counties.index, "covariate": covariates.columns}) as model:
        pm25 = ts.StageOneDraws("pm25", draws, dims="county", locations=centres)
        ridge_sd = pm.Uniform("ridge_sd", 0, 1000, initval=2.0)
        intercept = pm.Normal("intercept", 0, ridge_sd, initval=7.0)
        slope = pm.Normal("slope", 0, ridge_sd)
        beta = pm.Normal("beta", 0, ridge_sd, dims="covariate")
        variance = pm.InverseGamma("variance", 0.01, 0.01)
        # Centring changes only the meaning of the intercept, and makes NUTS many times faster.
        mean = intercept + slope * (pm25 - float(draws.mean()))
        mean += pm.math.dot(covariates.to_numpy(), beta)
        if spatial:
            mean += spatial_effect(centres)
        log_rate = np.log(counties["mortality_rate"].to_numpy())
        pm.Normal("log_rate", mean, pm.math.sqrt(variance), observed=log_rate, dims="county")
    return model


def draw_maps(counties, exposures, path):
    figure = Figure(figsize=(14, 3.4), layout="constrained")
    panels = {
        "PM2.5: stage-one mean": exposures.mean(axis=0),
        "PM2.5: stage-one sd": exposures.std(axis=0),
        "Deaths per 100,000, age-adjusted": counties["mortality_rate"],
    }
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        figure.colorbar(axes.scatter(counties["lon"], counties["lat"], c=values, s=22))
        axes.set(title=title, aspect=1 / np.cos(np.radians(counties["lat"].mean())))
        axes.locator_params(axis="x", nbins=5)
    figure.savefig(path, dpi=80)


def draw_intervals(summary, path):
    """Draw a panel for each variable, with each method's mean and 95% interval."""
    variables = summary.groupby("variable", sort=False)
    rows = -(-len(variables) // 3)
    figure = Figure(figsize=(12, 2 * rows), layout="constrained")
    for number, (name, table) in enumerate(variables, start=1):
        axes, methods = figure.add_subplot(rows, 3, number), table.index.get_level_values("method")
        axes.hlines(methods, table["2.5%"], table["97.5%"])
        axes.plot(table["mean"], methods, "o")
        if name != "variance":
            axes.axvline(0, color="black", linestyle="--", linewidth=0.8)
        axes.set(title=name, ylim=(len(methods) - 0.5, -0.5))
        axes.locator_params(axis="x", nbins=5)
    figure.savefig(path, dpi=80)


def hybrid_study(model, counties, fit, datasets, rng):
    """Plant effects in the real outcome, with one random draw of the AIS fit for each data set."""
    slopes = fit.posterior["slope"].values.ravel()
    exposures = fit.posterior["pm25"].values.reshape(len(slopes), -1)
    picks = rng.permutation(len(slopes))[:datasets]
    y, covariates = np.log(counties["mortality_rate"].to_numpy()), design(counties).to_numpy()
    stage_one = model["pm25"].owner.op.stage_one
    return HybridStudy(y, covariates, stage_one, slopes[picks], exposures[picks])


def run_hybrid(study, output, executor):
    """Fit every planted outcome, and then their mean, as the supplement does."""
    journal = output / "hybrid.jsonl"
    fits = study.run(journal, executor=executor)
    (output / "hybrid.md").write_text(hybrid_report(fits), encoding="utf-8")
    draw_hybrid(fits, output / "hybrid.png")
    print(hybrid_report(fits))
    fits = study.averaged().run(journal, lengths=LONG, executor=executor)
    fits.drop(columns=["replicate", "source"]).to_csv(output / "hybrid_mean.csv", index=False)
    draw_hybrid_mean(fits, output / "hybrid_mean.png")


def parse(argv):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("counties", nargs="?")
    parser.add_argument("draws", nargs="?")
    parser.add_argument("--output", type=Path, default=Path("mortality"), help="a directory")
    parser.add_argument("--samples", type=positive, default=1000, help="in each of 4 chains")
    parser.add_argument("--datasets", type=int, default=100, help="in the hybrid study; 0 skips it")
    parser.add_argument("--methods", nargs="+", help="default: the paper's five")
    parser.add_argument("--spatial", action="store_true", help="add spatially correlated errors")
    parser.add_argument("--seed", type=int, default=2010)
    add_executor_options(parser)
    args = parser.parse_args(argv)
    if (args.counties is None) != (args.draws is None):
        parser.error("give both the county table and the draws, or neither")
    return args


def main(argv=None):
    args = parse(argv)
    rng = np.random.default_rng(args.seed)
    if args.counties is None:
        print("No files were given, so the data are simulated, with a true effect of 0.02.")
        counties, draws = simulate(rng, n=150)
    else:
        counties, draws = read_counties(args.counties), ts.read_draws(args.draws)
    model = build_model(counties, to_counties(draws, counties), args.spatial)
    args.output.mkdir(parents=True, exist_ok=True)
    draw_maps(counties, model["pm25"].owner.op.stage_one.draws.values, args.output / "maps.png")

    with open_executor(args.workers, args.scheduler) as executor:
        fits = ts.compare_methods(
            model,
            args.methods,
            executor=executor,
            random_seed=args.seed,
            sample_kwargs={"draws": args.samples, "tune": args.samples},
            checkpoint=args.output / "fits",
        )
        summary = fits.summary(["slope", "variance", "beta"])
        summary.to_csv(args.output / "estimates.csv")
        draw_intervals(summary, args.output / "estimates.png")
        print(summary.loc[["slope", "variance"]].round(5).to_string())
        if "ais" in fits:
            print(ts.diagnose(fits["ais"], model, var_names=["slope", "variance"]))
        if args.datasets > 0 and "ais" in fits and not args.spatial:
            study = hybrid_study(model, counties, fits["ais"], args.datasets, rng)
            run_hybrid(study, args.output, executor)
    print(f"The tables and figures are in {args.output}.")


if __name__ == "__main__":
    main()
