"""``diagnose``: run every check that applies to a fit, and gather the report."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_twostage import _compat
from pymc_twostage.diagnostics import chains, density, feedback
from pymc_twostage.diagnostics.covariates import check_covariates
from pymc_twostage.diagnostics.few_draws import HARMFUL, NEGLIGIBLE, Quantities, squared_errors
from pymc_twostage.diagnostics.halves import fit_halves, split_rows, with_centres_of
from pymc_twostage.diagnostics.report import Check, Report
from pymc_twostage.diagnostics.subject import Subject, spaced
from pymc_twostage.diagnostics.trace import Trace
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.names import choose_names, element_names
from pymc_twostage.steps.methods import NO_FEEDBACK

_FEWEST_POSTERIOR_DRAWS = 20
#: Elements of a large variable at which its error is measured.
_SAMPLED_ELEMENTS = 200
#: With fewer effective draws, a poor density may be what makes the exposures look bent.
_ENOUGH_TO_CLEAR = 50


def diagnose(
    idata: _compat.Results,
    model: pm.Model | None = None,
    var_names: str | Sequence[str] | None = None,
) -> Report:
    """Say whether a two-stage fit can be trusted, and what to do if not.

    It asks whether there are enough stage-one draws, whether the fitted density describes them,
    whether the outcome has bent the exposures, whether stage one needed to see a covariate, and
    whether the sampler worked. It samples nothing again, and gives the same answer on every call.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``, or one fit from :func:`compare_methods`. The exposures may
        have been left out of it.
    model : Model, optional
        The model that was sampled; by default the one in context.
    var_names : str or list of str, optional
        The parameters to report on, which may include a ``Deterministic``; a leading ``~`` leaves
        one out. By default, every free variable but the stage-one ones and the standard
        normals behind a :func:`Discrepancy`.

    Returns
    -------
    Report
        Prints as a short table. Its ``warnings`` are sentences, each with a remedy, and there are
        none for a sound fit. ``parameters``, ``checks`` and ``units`` hold the numbers.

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
    ...     idata = pm.sample(400, tune=200, chains=2, random_seed=0, progressbar=False)
    ...     report = ts.diagnose(idata)
    >>> report.warnings
    []
    """
    trace = Trace(idata, model)
    posterior = trace.posterior
    if posterior.sizes["draw"] < _FEWEST_POSTERIOR_DRAWS:
        raise ValueError(
            f"The chains have {posterior.sizes['draw']} draws each, too few to check. Sample at "
            f"least {_FEWEST_POSTERIOR_DRAWS}, and preferably 500."
        )
    known = [str(name) for name in posterior]
    free = [rv.name for rv in trace.model.free_RVs if rv.name in known]
    whites = {white.name for parts in discrepancies(trace.model) for white in parts.whites}
    ordinary = [name for name in free if name not in trace.variables and name not in whites]
    shown = choose_names(var_names, known, ordinary)
    wanted = list(dict.fromkeys([*shown, *ordinary]))
    return _examine(
        [Subject.read(trace, name) for name in trace.variables],
        posterior[list(dict.fromkeys([*wanted, *free]))],
        trace.stats,
        shown,
        {name: not trace.depends_on_exposures(name) for name in wanted},
        [name for name in ordinary if trace.model[name].dtype.startswith("float")],
    )


def _examine(
    subjects: Sequence[Subject],
    posterior: xr.Dataset,
    stats: xr.Dataset,
    shown: Sequence[str],
    parametric: Mapping[str, bool],
    continuous: Sequence[str],
) -> Report:
    """Check some stage-one variables, and the mixing of everything in ``posterior``.

    Errors are worked out for the keys of ``parametric``, whose values say whether a variable is a
    function of the ordinary parameters alone, and reported for ``shown``. ``continuous`` names
    the continuous free parameters.
    """
    table = pd.concat(
        [_mixing_rows(draws, name in continuous) for name, draws in posterior.items()]
    )
    quantities, row = _quantities(posterior, parametric, continuous, table)
    reported = table.index[table["variable"].isin(shown)]
    errors = {}
    units: dict[str, pd.DataFrame] = {}
    first: list[Check] = []
    checks: list[Check] = []
    for subject in subjects:
        moved, bent = _check_feedback(subject, units)
        squares, own = _check_draws(subject, quantities, stats)
        if squares is not None and len(reported):
            by_row = pd.Series(squares).groupby(row).mean().reindex(reported)
            errors[subject] = by_row.clip(lower=0)
            own.insert(0, _check_errors(subject, np.sqrt(errors[subject]), bent))
        # Bent exposures explain most other warnings, so they come first.
        first, checks = (first + moved, checks + own) if bent else (first, checks + own + moved)
        if not subject.replaced:
            checks += check_covariates(subject.name, subject.partial, subject.covariates())
        checks += chains.check_step(stats, subject.name, subject.partial.draws.effective)
    checks += [chains.check_mixing(table), *chains.check_divergences(stats)]

    parameters = table.loc[reported, ["r_hat", "ess_bulk"]]
    total = sum(errors.values()) if errors else pd.Series(np.nan, reported)
    most = max((len(subject.partial.draws.values) for subject in errors), default=0)
    parameters.insert(0, "error", np.sqrt(total))
    parameters.insert(1, "draws_needed", [_draws_needed(most, e) for e in parameters["error"]])
    return Report(parameters, first + checks, units)


def _check_feedback(subject: Subject, units: dict[str, pd.DataFrame]) -> tuple[list[Check], bool]:
    """Return the checks of the feedback and whether it bent the exposures; add to ``units``."""
    name = f"{subject.name}: feedback"
    if subject.method in NO_FEEDBACK or not len(subject.partial.first_element):
        return [Check(name, "there is none in this fit", made=False)], False
    if subject.exposures is None:
        return [Check(name, f"keep {subject.name!r} in the trace to check", made=False)], False
    exposures = subject.exposures[1]
    units[subject.name], bent = (
        feedback.unit_table(subject, exposures),
        feedback.is_bent(subject, exposures),
    )
    return feedback.check_feedback(subject, exposures, units[subject.name], bent), bent


def _flat(draws: xr.DataArray) -> np.ndarray:
    return draws.to_numpy().reshape(*draws.shape[:2], -1)


def _mixing_rows(draws: xr.DataArray, continuous: bool) -> pd.DataFrame:
    flat = _flat(draws)
    many = flat.shape[2] > chains.MOST_ROWS
    r_hat, size = chains.mixing(flat)
    # One element may be fixed by construction, as in a triangular matrix.
    must_move = continuous and bool(np.isnan(r_hat).all())
    return pd.DataFrame(
        {"variable": draws.name, "r_hat": r_hat, "ess_bulk": size, "many": many},
        index=[f"{draws.name} ({flat.shape[2]:,} values)"] if many else element_names(draws),
    ).assign(must_move=must_move)


def _quantities(
    posterior: xr.Dataset,
    parametric: Mapping[str, bool],
    continuous: Sequence[str],
    table: pd.DataFrame,
) -> tuple[Quantities, np.ndarray]:
    """Return the scalars whose error is wanted, and the row of the table that each belongs to."""
    columns = [np.empty((posterior.sizes["chain"] * posterior.sizes["draw"], 0))]
    rows: list[str] = []
    for name in parametric:
        flat = _flat(posterior[name])
        flat = flat[:, :, spaced(flat.shape[2], _SAMPLED_ELEMENTS)]
        columns.append(flat.reshape(-1, flat.shape[2]))
        rows.extend(np.resize(table.index[table["variable"] == name], flat.shape[2]))
    own = table.loc[rows]
    leading = own["variable"].isin(continuous) & ~own["many"]
    flags = own["variable"].map(parametric).to_numpy(bool)
    return Quantities(np.hstack(columns), flags, leading.to_numpy(bool)), np.array(rows)


def _check_draws(
    subject: Subject, quantities: Quantities, stats: xr.Dataset
) -> tuple[np.ndarray | None, list[Check]]:
    """Return the squared errors, if the draws cause any, and the checks of draws and density."""
    partial, name = subject.partial, f"{subject.name}: draws"
    if subject.method == "plug_in":
        warning = (
            f"This plug-in fit treats {subject.name!r} as known, so its intervals leave out stage "
            "one's uncertainty. Use it only as a comparison, and report the 'ais' fit."
        )
        return None, [Check(name, "not used by a plug-in fit", warning)]
    if not len(partial.first_element):
        return None, [Check(name, "they are constant", made=False)]
    if partial.from_summary:
        checks = [density.check_independence(subject)] if subject.method == "iis" else []
        return None, [Check(name, "stage one was given as a mean and sd", made=False), *checks]
    masks, effective = split_rows(partial), density.effective_rows(partial)
    if subject.uses_density and not subject.has_scores:
        finding = "their error is measured only for continuous draws with no constraint"
        return None, [Check(name, finding, made=False), density.check_rows(subject, effective)]
    halves = fit_halves(partial, masks) if subject.uses_density else []
    checks = [density.check_rows(subject, effective)]
    if subject.uses_density:
        checks += density.check_held_out(subject, halves, effective)
    elif subject.method == "iis":
        checks.append(density.check_independence(subject))
    if not len(masks) or (subject.uses_density and not halves):
        warning = (
            f"The {len(partial.draws.values)} draws of {subject.name!r} are barely enough for the "
            "density asked for, so its error is likely large, and cannot be measured. Get more "
            "draws, or use marginals='auto' and dependence='auto'."
        )
        return None, [Check(name, "half of them support no density", warning), *checks]
    if subject.guarded:
        # The copy shares the exposures' fitted spread, so an error in that hardly moves the effect.
        halves = [(mask, with_centres_of(half, partial)) for mask, half in halves]
    rows = chains.step_stats(stats, subject.name)[1].get("row")
    rows = rows.astype(int) if rows is not None and len(rows) == subject.count else None
    return squared_errors(subject, quantities, masks, halves, rows), checks


def _draws_needed(count: int, error: float) -> float:
    """Return the draws that bring an error down to a negligible one, to two figures."""
    if not error > NEGLIGIBLE:
        return math.nan if math.isnan(error) else float(count)
    return max(float(f"{count * (error / NEGLIGIBLE) ** 2:.2g}"), count)


def _check_errors(subject: Subject, errors: pd.Series, bent: bool) -> Check:
    name, count = f"{subject.name}: draws", len(subject.partial.draws.values)
    described = f"{count:,} draws"
    if subject.partial.draws.weights is not None:
        described += f" (weighted, and worth {subject.partial.draws.effective:,.0f})"
    if errors.isna().all():
        advice = "keep every free variable in the trace, or sample for longer"
        return Check(name, f"to measure their error, {advice}", made=False)
    worst, error, warning = errors.idxmax(), errors.max(), ""
    if error > HARMFUL and bent and subject.partial.draws.effective >= _ENOUGH_TO_CLEAR:
        # Bent exposures lie where the density is least sure, which more draws would not mend.
        return Check(name, "their error cannot be judged while the exposures are bent", made=False)
    if error > HARMFUL:
        smooth = subject.partial.smooth and not subject.uses_density
        other = ", or use AISStep, which needs fewer" if smooth else ""
        warning = (
            f"{described} of {subject.name!r} are too few: they leave the estimate of {worst} "
            f"off by about {error:.1f} posterior sds, which its interval does not allow for. Get "
            f"about {_draws_needed(count, error):,.0f} draws from stage one{other}."
        )
    return Check(name, f"{described} leave an error of up to {error:.2f} sds ({worst})", warning)
