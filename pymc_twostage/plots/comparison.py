"""``plot_comparison``: each parameter under each method."""

from collections.abc import Mapping, Sequence
from typing import Any

import arviz as az
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from pymc_twostage import _compat
from pymc_twostage.diagnostics.chains import MOST_ROWS
from pymc_twostage.diagnostics.subject import spaced
from pymc_twostage.names import choose_names, element_names
from pymc_twostage.plots import arguments
from pymc_twostage.posterior import posterior_of
from pymc_twostage.steps.methods import method_of

_SHOWN_ELEMENTS = 100
_MARKERS = "ox+s^vD<>"


def plot_comparison(
    fits: Mapping[str, _compat.Results],
    var_names: str | Sequence[str] | None = None,
    *,
    coords: Mapping[str, Any] | None = None,
    ref_val: Mapping[str, float] | None = None,
    ci_prob: float | None = None,
    figsize: tuple[float, float] | None = None,
    ax: Any = None,
) -> Axes | np.ndarray:
    """Plot the fits of several methods side by side, with a panel for each parameter.

    A method's row shows its posterior mean, its middle half and its interval. A variable with over
    12 elements gets one panel, of each method's posterior means.

    Parameters
    ----------
    fits : mapping
        The result of :func:`compare_methods`, or any dict from names to ArviZ data.
    var_names : str or list of str, optional
        The variables to show; a leading ``~`` leaves one out. By default, those with up to 12
        elements, but for the stage-one ones.
    coords : dict, optional
        The labels to show, by dim.
    ref_val : dict, optional
        Values to mark, by panel title: ``{"slope": 0}``.
    ci_prob : float, optional
        The mass of the equal-tailed intervals; by default ArviZ's ``stats.ci_prob``.
    figsize : tuple, optional
        The size of a new figure.
    ax : Axes or array of Axes, optional
        Where to draw, with one for each panel.

    Returns
    -------
    Axes, or an array of them

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(0)
    >>> draws = rng.normal(size=50) + rng.normal(0, 0.5, size=(200, 50))
    >>> y = 2 * draws[0] + rng.normal(size=50)
    >>> with pm.Model():
    ...     zeta = ts.StageOneDraws("zeta", draws[1:])
    ...     _ = pm.Normal("y", pm.Normal("slope", 0, 10) * zeta, 1.0, observed=y)
    ...     quick = {"draws": 200, "tune": 200, "chains": 1, "progressbar": False}
    ...     fits = ts.compare_methods(methods=["ais", "partial"], sample_kwargs=quick)
    >>> ax = ts.plot_comparison(fits, ref_val={"slope": 2})
    """
    levels, interval = arguments.interval_levels(ci_prob)
    panels = _panels(fits, var_names, coords or {})
    if not isinstance(marks := {} if ref_val is None else ref_val, Mapping):
        raise TypeError(f"ref_val must be a dict such as {{'slope': 0}}; got {ref_val!r}.")
    if unknown := [title for title in marks if title not in panels]:
        raise KeyError(f"ref_val names {unknown}, but the panels are {list(panels)}.")

    many = {title: any(d.shape[1] > 1 for d in draws.values()) for title, draws in panels.items()}
    height = max(1.3 + 0.32 * len(fits), 3.2 * any(many.values()))
    axes = arguments.get_axes(len(panels), ax, figsize, (3.8, height))
    for panel, (title, draws) in zip(axes, panels.items(), strict=True):
        if many[title]:
            _draw_means(panel, draws, list(fits))
        else:
            _draw_intervals(panel, draws, list(fits), levels)
            panel.set_xlabel(f"mean, middle half and {interval}", fontsize="small")
        if title in marks:
            line = panel.axhline if many[title] else panel.axvline
            line(marks[title], color="0.3", linewidth=1, linestyle="--", zorder=0)
        panel.set_title(title)
    return arguments.returned(axes)


def _panels(
    fits: Mapping[str, _compat.Results],
    var_names: str | Sequence[str] | None,
    coords: Mapping[str, Any],
) -> dict[str, dict[str, np.ndarray]]:
    """Return, by panel title, each method's draws: one column, or one for each of many elements."""
    single = isinstance(fits, xr.DataTree) or hasattr(fits, "posterior")
    if single or not isinstance(fits, Mapping) or not len(fits):
        raise TypeError(
            "fits must be the result of compare_methods, or a dict from each method's name to its "
            f"fit, such as {{'ais': idata}}; got {type(fits).__name__}."
        )
    posteriors = {method: posterior_of(fit) for method, fit in fits.items()}
    if unknown := [d for d in coords if all(d not in p.dims for p in posteriors.values())]:
        raise KeyError(f"coords names {unknown}, which no fit has among its dims.")
    # A list keeps the dim, and so the label for the title.
    lists = {dim: [at] if np.isscalar(at) else at for dim, at in coords.items()}
    variables: dict[str, dict[str, xr.DataArray]] = {}
    for method, posterior in posteriors.items():
        chosen = posterior.sel({dim: at for dim, at in lists.items() if dim in posterior.dims})
        for name, draws in chosen.items():
            variables.setdefault(str(name), {})[method] = draws
    default = [
        name
        for name, own in variables.items()
        if next(iter(own.values()))[0, 0].size <= MOST_ROWS
        and not any(method_of(fit, name) for fit in fits.values())
    ]
    panels: dict[str, dict[str, np.ndarray]] = {}
    for name in choose_names(var_names, list(variables), default):
        panels |= _split(name, variables[name])
    most = az.rcParams["plot.max_subplots"] or len(panels)
    if not 0 < len(panels) <= most:
        raise ValueError(
            f"That makes {len(panels)} panels. Choose from 1 to {most}, with var_names and coords."
        )
    return panels


def _split(name: str, fits: dict[str, xr.DataArray]) -> dict[str, dict[str, np.ndarray]]:
    """Return a variable's panels, with every fit's elements matched by label to the first's."""
    first = next(iter(fits.values()))
    labels = {dim: first[dim] for dim in first.dims[2:]}
    size = first[0, 0].size
    shown = spaced(size, _SHOWN_ELEMENTS)
    flat = {}
    for method, draws in fits.items():
        if draws.dims != first.dims or draws.shape[2:] != first.shape[2:]:
            raise ValueError(f"{name!r} has other dims or another shape in the fit {method!r}.")
        same = all(draws[dim].equals(at) for dim, at in labels.items())
        flat[method] = (draws if same else draws.sel(labels)).to_numpy().reshape(-1, size)[:, shown]
    if size > MOST_ROWS:
        return {name: flat}
    titles = enumerate(element_names(first))
    return {title: {method: own[:, [i]] for method, own in flat.items()} for i, title in titles}


def _draw_intervals(
    ax: Axes, fits: dict[str, np.ndarray], methods: list[str], levels: list[float]
) -> None:
    for method, draws in fits.items():
        row = methods.index(method)
        low, high, *quartiles = np.quantile(draws.astype(float), [*levels, 0.25, 0.75])
        ax.plot([low, high], [row, row], color=f"C{row}", linewidth=1.5)
        ax.plot(quartiles, [row, row], color=f"C{row}", linewidth=4, solid_capstyle="butt")
        ax.plot(draws.mean(), row, "o", color=f"C{row}", markerfacecolor="white", markersize=5)
    ax.set_yticks(range(len(methods)), methods)
    ax.set_ylim(len(methods) - 0.4, -0.6)
    ax.locator_params(axis="x", nbins=5)


def _draw_means(ax: Axes, fits: dict[str, np.ndarray], methods: list[str]) -> None:
    means = {method: draws.mean(axis=0) for method, draws in fits.items()}
    first = next(iter(means))
    order = means[first].argsort()
    size = 6 if len(order) <= 40 else 3
    for method, own in means.items():
        row = methods.index(method)
        marker = _MARKERS[row % len(_MARKERS)]
        ax.plot(own[order], marker, color=f"C{row}", ms=size, fillstyle="none", label=method)
    ax.set(xticks=[], ylabel="posterior mean")
    ax.set_xlabel(f"{len(order)} elements, in their order under {first}", fontsize="small")
    ax.legend(frameon=False, fontsize="small")
