"""PM2.5 and county mortality, from a file of draws to a rate ratio, a curve and a count of deaths.

    python examples/mortality.py                                # simulated stand-ins
    python examples/mortality.py counties.csv pm25_draws.csv    # your own data

The model is that of section 5 of Larin and Kowal, arXiv:2512.18143, guarded by a Discrepancy term.
With --unguarded it is theirs as it stands, fitted by their five methods.

counties.csv has a row for each county, with the columns fips, state, lon, lat, mortality_rate,
deaths, median_household_income, metro, share_black and share_no_high_school.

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

COVARIATES = ["median_household_income", "metro", "share_black", "share_no_high_school"]
COLUMNS = ["fips", "state", "lon", "lat", "mortality_rate", "deaths", *COVARIATES]
FARTHEST_CELL = 50.0  # km from a county's centre
STANDARD = 9.0  # µg/m³, as an annual mean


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
    rate = np.exp(rng.normal(log_rate, 0.08))
    deaths = np.round(rate * rng.lognormal(0, 1, n))
    return counties.assign(mortality_rate=rate, deaths=deaths), fields[1:]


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


def build_model(counties, draws, guarded=True):
    covariates = design(counties)
    centres = pd.DataFrame(kilometres(counties["lon"], counties["lat"]), counties.index)
    if draws.shape[1] != len(counties):  # The draws cover counties that the table leaves out.
        codes = pd.to_numeric(draws.indexes[draws.dims[1]])
        draws = draws[:, codes.isin(pd.to_numeric(counties.index))]
    log_rate = np.log(counties["mortality_rate"].to_numpy())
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
        if guarded:  # Log rates vary by about 0.1 beyond what the covariates explain.
            mean += ts.Discrepancy("rest", pm25, sigma=0.1)
        pm.Normal("log_rate", mean, pm.math.sqrt(variance), observed=log_rate, dims="county")
        pm.Deterministic("mortality", pm.math.exp(mean + variance / 2), dims="county")
    return model


def effects(fit, model, counties):
    """Return the median and 95% interval of each quantity that the study reports."""
    # A county's deaths for each unit of its age-adjusted rate turn a change in rate into deaths.
    weights = counties["deaths"] / counties["mortality_rate"]
    options = {"outcome": "mortality", "weights": weights, "model": model}
    raised = ts.effect(fit, {"pm25": lambda z: z + 10}, **options)
    capped = ts.effect(fit, {"pm25": lambda z: np.minimum(z, STANDARD)}, **options)
    quantities = {
        "rate ratio for 10 µg/m³": raised["ratio"],
        f"deaths attributable to PM2.5 over {STANDARD:g} µg/m³": -capped["difference"],
        "the same, as % of all deaths": 100 * (1 - capped["ratio"]),
    }
    draws = pd.DataFrame({name: own.to_numpy().ravel() for name, own in quantities.items()})
    return draws.describe(percentiles=[0.025, 0.5, 0.975]).T[["50%", "2.5%", "97.5%"]]


def draw_response(fit, model, path):
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    axes = figure.subplots()
    ts.plot_response(fit, model, outcome="mortality", reference=STANDARD, ci_prob=0.95, ax=axes)
    axes.set(xlabel="annual mean PM2.5, µg/m³", ylabel="mortality rate ratio")
    figure.savefig(path, dpi=90)


def draw_maps(counties, model, path):
    exposures = pm.draw(model["pm25"], 500, random_seed=0)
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


def draw_estimates(fits, path):
    figure = Figure(figsize=(9, 1.4 + 0.35 * len(fits)), layout="constrained")
    axes = figure.subplots(1, 2)
    ts.plot_comparison(fits, ["slope", "variance"], ref_val={"slope": 0}, ci_prob=0.95, ax=axes)
    figure.savefig(path, dpi=90)


def load(counties, draws, seed):
    """Return the county table and the draws of each county's exposure."""
    if counties is None:
        print("No files were given, so the data are simulated, with a true slope of 0.02.")
        table, fields = simulate(np.random.default_rng(seed), n=150)
    else:
        table, fields = read_counties(counties), ts.read_draws(draws)
    return table, to_counties(fields, table)


def parse(argv):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("counties", nargs="?")
    parser.add_argument("draws", nargs="?")
    parser.add_argument("--output", type=Path, default=Path("mortality"), help="a directory")
    parser.add_argument("--samples", type=int, default=1000, help="in each of 4 chains")
    parser.add_argument("--unguarded", action="store_true", help="leave out the Discrepancy")
    parser.add_argument(
        "--methods", nargs="+", help="default: ais and plug_in, or the paper's five"
    )
    parser.add_argument("--cores", type=int, help="chains to run at once")
    parser.add_argument("--seed", type=int, default=2010)
    args = parser.parse_args(argv)
    if (args.counties is None) != (args.draws is None):
        parser.error("give both the county table and the draws, or neither")
    return args


def main(argv=None):
    args = parse(argv)
    counties, draws = load(args.counties, args.draws, args.seed)
    model = build_model(counties, draws, guarded=not args.unguarded)
    args.output.mkdir(parents=True, exist_ok=True)
    draw_maps(counties, model, args.output / "maps.png")

    fits = ts.compare_methods(
        model,
        args.methods or (None if args.unguarded else ["ais", "plug_in"]),
        random_seed=args.seed,
        sample_kwargs={"draws": args.samples, "tune": args.samples, "cores": args.cores},
        checkpoint=args.output / "fits",
    )
    summary = fits.summary([rv.name for rv in model.free_RVs if rv.ndim == 0] + ["beta"])
    summary.to_csv(args.output / "estimates.csv")
    draw_estimates(fits, args.output / "estimates.png")
    print(summary.round(4).to_string())

    tables = {method: effects(fit, model, counties) for method, fit in fits.items()}
    table = pd.concat(tables, names=["method", "quantity"])
    table.to_csv(args.output / "effects.csv")
    if "ais" in fits:
        print(ts.diagnose(fits["ais"], model, var_names=["slope", "variance"]))
        draw_response(fits["ais"], model, args.output / "response.png")
    print(table.round(2).to_string())
    print(f"The tables and figures are in {args.output}.")


if __name__ == "__main__":
    main()
