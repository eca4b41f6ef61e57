"""Whether the sampler worked: R-hat, effective sizes, acceptance and weights."""

from collections.abc import Callable

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.diagnostics.report import Check
from pymc_twostage.kernels.importance import collapsed
from pymc_twostage.steps.methods import METHODS, method_in
from pymc_twostage.steps.record import stat_name

#: A variable with more elements is reported as a whole.
MOST_ROWS = 12
#: The largest R-hat and the smallest ESS that pass, for one element and for the worst of many.
_LIMITS = {False: (1.05, 100), True: (1.1, 40)}


def _by_arviz(statistic: Callable[[xr.Dataset], xr.Dataset], draws: np.ndarray) -> np.ndarray:
    data = xr.Dataset({"x": (("chain", "draw", "element"), draws.astype(np.float64))})
    with np.errstate(all="ignore"):
        return statistic(data)["x"].to_numpy()


def bulk_ess(draws: np.ndarray) -> np.ndarray:
    """Return the bulk ESS of draws of shape ``(chains, draws, elements)``."""
    return _by_arviz(az.ess, draws)


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each element's R-hat and bulk ESS, or for a large variable the worst of each."""
    if many := draws.shape[2] > MOST_ROWS:
        draws = draws[:, :, _suspects(draws)]
    if len(draws) == 1:  # ArviZ wants two chains.
        half = draws.shape[1] // 2
        draws = np.stack([draws[0, :half], draws[0, half : 2 * half]])
    moves = np.ptp(draws.astype(np.float64), axis=(0, 1)) > 0
    r_hat, size = (np.where(moves, _by_arviz(f, draws), np.nan) for f in (az.rhat, az.ess))
    return (np.fmax.reduce(r_hat)[None], np.fmin.reduce(size)[None]) if many else (r_hat, size)


def _suspects(draws: np.ndarray) -> np.ndarray:
    """Return the elements whose means differ most between stretches of the chains."""
    pieces = [piece for chain in draws for piece in np.array_split(chain, 4)]
    between = np.var([piece.mean(axis=0) for piece in pieces], axis=0)
    within = np.mean([piece.var(axis=0) for piece in pieces], axis=0)
    return np.argsort(between / (between + within + 1e-300))[-MOST_ROWS:]


def check_mixing(table: pd.DataFrame) -> Check:
    """Judge a table with the columns ``r_hat``, ``ess_bulk``, ``many`` and ``must_move``."""
    largest, smallest = np.array([_LIMITS[many] for many in table["many"]]).T
    stuck = table["must_move"] & table["r_hat"].isna()
    bad = table.index[(table["r_hat"] > largest) | (table["ess_bulk"] < smallest) | stuck]
    finding = (
        f"R-hat at most {table['r_hat'].max():.2f}, ESS at least {table['ess_bulk'].min():,.0f}"
    )
    if stuck.any():
        finding = f"{table.index[stuck][0]} never moved"
    warning = ""
    if len(bad):
        names = ", ".join(bad[:4]) + (f" and {len(bad) - 4} more" if len(bad) > 4 else "")
        warning = (
            f"The chains have not mixed for {names} ({finding}), so neither the fit nor the other "
            "checks can be trusted yet. Raise draws and tune, and look at az.plot_trace for chains "
            "that sit in different modes."
        )
    return Check("mixing", finding, warning)


def check_divergences(stats: xr.Dataset) -> list[Check]:
    """Count the divergences of NUTS, if it ran."""
    if "diverging" not in stats:
        return []
    count = int(stats["diverging"].sum())
    warning = (
        f"NUTS diverged {count} time{'s' * (count != 1)}, so it may have missed part of the "
        "posterior. Raise target_accept, or reparameterise the model."
    )
    return [Check("divergences", str(count), warning if count else "")]


def step_stats(stats: xr.Dataset, variable: str) -> tuple[str, dict[str, np.ndarray]]:
    """Return the method whose step updated a variable, and that step's stats."""
    if (method := method_in(stats, variable)) is None:
        return "", {}
    prefix = stat_name(variable, method, "")
    names = [str(name) for name in stats if str(name).startswith(prefix)]
    return method, {n.removeprefix(prefix): stats[n].to_numpy().ravel() for n in names}


def check_step(stats: xr.Dataset, variable: str, count: float) -> list[Check]:
    """Judge the acceptance rates and weights of the step that updated ``count`` effective draws."""
    method, own = step_stats(stats, variable)
    rates = {
        name.removesuffix("_accept"): float(np.nanmean(values))
        for name, values in own.items()
        if name.endswith("_accept") and np.isfinite(values).any()
    }
    checks = []
    if rates:
        warning = ""
        if max(rates.values()) < 0.02 and method == "ais":
            warning = (
                f"Almost no move of {variable!r} was accepted. Raise tune, and check that the "
                "likelihood is finite over the range of the draws."
            )
        finding = ", ".join(f"{name} {rate:.2f}" for name, rate in rates.items())
        checks.append(Check(f"{variable}: acceptance", finding, warning))
    if "weight_ess" in own:
        size, warning = float(np.median(own["weight_ess"])), ""
        few = size < min(METHODS[method].fewest_weights, count / 2)
        if few or (method == "importance" and collapsed(size, int(count))):
            warning = (
                f"The importance weights of {variable!r} have collapsed: typically {size:.1f} "
                "draws count, and the fit rests on those. Use AISStep with method='exact', or get "
                "more draws."
            )
        checks.append(Check(f"{variable}: weights", f"typically {size:,.1f} draws count", warning))
    if "unsettled" in own:
        warning = ""
        if stats[stat_name(variable, method, "unsettled")].isel(draw=-1).any():
            warning = (
                "The inner chains of the cut still remember the last row, so this is not yet the "
                "cut posterior. Raise tune, or reparameterise the model."
            )
        finding = f"{own['inner_steps'].min():.0f} steps for each row"
        checks.append(Check(f"{variable}: inner chains", finding, warning))
    return checks
