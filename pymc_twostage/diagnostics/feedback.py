"""How far the outcome moved the exposures, against how far the model expects it to.

If the model is right, a posterior draw of the exposures is, over repeated studies, just another
draw from stage one. So statistics of posterior draws are set against those of stage-one draws.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pymc_twostage.diagnostics.density import simulate
from pymc_twostage.diagnostics.report import Check
from pymc_twostage.diagnostics.subject import Subject, affordable
from pymc_twostage.names import unit_index, unit_name
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.draws.weights import moments
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.steps.bending import Bending, bent_message

#: The chance that some statistic of a sound fit looks surprising.
_FALSE_ALARMS = 0.01
#: Patterns are not looked for among fewer sites.
_FEWEST_FOR_PATTERNS = 20
_GRID = np.linspace(-2.25, 2.25, 7)


@dataclass(frozen=True)
class Statistic:
    """A number computed from each row of standardised scores."""

    #: What it means when the posterior's is surprising.
    meaning: str
    compute: Callable[[np.ndarray], np.ndarray]
    #: A smaller difference is too slight to matter, however many units make it certain.
    slight: float
    two_sided: bool = True


def unit_table(subject: Subject, exposures: np.ndarray) -> pd.DataFrame:
    """Tabulate stage one against the posterior, for each flat element."""
    draws = subject.partial.draws.flat
    varies = subject.partial.varies
    mean, spread = subject.partial.draws.moments()
    spread = np.where(varies, spread, 0.0)
    unit = np.where(varies, spread, np.inf)
    after, left = exposures.mean(axis=0), np.where(varies, exposures.std(axis=0), 0.0)
    # A stored draw may come back from the trace with rounding error.
    low, high = draws.min(axis=0) + 1e-6 * spread, draws.max(axis=0) - 1e-6 * spread
    # A value that many draws take is no edge: every binary draw is an extreme.
    rare = [(side.sum(axis=0) <= 2) & varies for side in (draws <= low, draws >= high)]
    at_edge = ((exposures <= low) & rare[0]) | ((exposures >= high) & rare[1])
    columns = {
        "stage_one_mean": mean,
        "stage_one_sd": spread,
        "posterior_mean": after,
        "posterior_sd": left,
        "shift": (after - mean) / unit,
        "expected_shift": np.sqrt(np.maximum(spread**2 - left**2, 0.0)) / unit,
        "at_edge": at_edge.mean(axis=0),
    }
    return pd.DataFrame(columns, index=unit_index(subject.partial))


def pushed_to_edge(table: pd.DataFrame) -> np.ndarray:
    """Return the units with most of their posterior at the edge of the draws, farthest first."""
    found = np.flatnonzero(table["at_edge"].to_numpy() > 0.5)
    return found[np.argsort(-np.abs(table["shift"].to_numpy()[found]))]


def is_bent(subject: Subject, exposures: np.ndarray) -> bool:
    """Say whether the exposures were bent to fit a pattern, by the test that the step makes."""
    partial = subject.partial
    if subject.replaced or not subject.has_scores or not (bending := Bending(partial)).possible:
        return False
    assert partial.density is not None
    return bending.is_bent(
        bending.measure(partial.density.marginals.inverse(partial.contract(exposures)))
    )


def check_feedback(
    subject: Subject, exposures: np.ndarray, table: pd.DataFrame, bent: bool = False
) -> list[Check]:
    """Judge the feedback overall, and name the units that it pushed to the edge."""
    varying = table[subject.partial.varies]
    moved = math.sqrt((varying["shift"] ** 2).mean())
    # By the law of total variance, the means move by as much as the variances shrink.
    kept = ((varying["posterior_sd"] / varying["stage_one_sd"]) ** 2).mean()
    finding = f"means moved {moved:.2f} stage-one sds; {math.sqrt(max(1 - kept, 0)):.2f} expected"
    if not subject.recorded:
        finding += " (drawn again, as the trace lacks them)"

    if subject.replaced:
        finding = f"means moved {moved:.2f} stage-one sds, as a replaced prior is meant to allow"
        return [Check(f"{subject.name}: feedback", finding, made=False)]

    edge = pushed_to_edge(table)
    named = ", ".join(
        f"{unit_name(table.index, i)} ({table['shift'].iloc[i]:+.1f} sds)" for i in edge[:3]
    )
    named += f" and {len(edge) - 3:,} more" if len(edge) > 3 else ""
    warning = _advice(subject, bent, _conflicts(subject, exposures), named)
    chance = 2 * len(varying) / (subject.partial.draws.effective + 1)
    by_chance = f"about {chance:,.0f}" if chance >= 1 else "under 1"
    at_edge = f"{len(edge):,} of {len(varying):,} units ({by_chance} by chance)"
    return [
        Check(f"{subject.name}: feedback", finding, warning),
        Check(f"{subject.name}: at the edge", f"{at_edge}: {named}" if named else "no units"),
    ]


def _advice(subject: Subject, bent: bool, signs: list[str], at_edge: str) -> str:
    """Return the warning, if there is one, with the likeliest remedy first."""
    pushed = f"Pushed to the edge of their draws: {at_edge}. " if at_edge else ""
    if bent:
        first = bent_message(subject.name)
        if subject.guarded:
            first = (
                f"Feedback from the outcome has bent {subject.name!r} although it has a "
                "Discrepancy, so the effect cannot be trusted. Check that the term is added and "
                "indexed just as the exposure is, raise its sigma, and give any locations."
            )
        also = f" Also, {'; '.join(signs[:2])}. {pushed}If that remains, check the model's form."
        return first + (also if signs else "")
    if not signs:
        return ""
    guard = "" if subject.guarded else "add a Discrepancy if the outcome has a pattern, "
    return (
        f"The outcome is fighting stage one for {subject.name!r}: {'; '.join(signs[:2])}. {pushed}"
        f"A misspecified stage two drags the exposures to fit itself, so {guard}check its form, "
        "its outliers and the order of its units, and compare with the cut, which has no "
        "feedback: compare_methods(methods=['ais', 'cut'])."
    )


def _conflicts(subject: Subject, exposures: np.ndarray) -> list[str]:
    """Return the ways in which the posterior is unlike stage one, the clearest first."""
    partial, rng = subject.partial, np.random.default_rng(0)
    sites, count = partial.contract(exposures), affordable(2 * len(partial.first_element), 2000)
    dependence = None
    if subject.has_scores:
        assert partial.density is not None
        dependence = partial.density.dependence
        posterior, reference = (
            partial.density.marginals.inverse(sites),
            dependence.sample(count, rng),
        )
        unit = np.abs(reference).mean(axis=0) * math.sqrt(math.pi / 2)
    else:
        draws, (mean, unit) = partial.site_draws, _site_moments(partial)
        if subject.uses_density:
            reference = simulate(partial, count, rng)
        else:
            rows = partial.draws.pick(rng, (count, partial.block.max() + 1))
            rows = rows[:, partial.block] if subject.method == "iis" else rows[:, :1]
            reference = np.take_along_axis(draws, rows, axis=0)
        posterior, reference = sites - mean, reference - mean
    posterior, reference = posterior / unit, reference / unit

    statistics, found = _statistics(partial, dependence, unit), []
    limit = -special.ndtri(_FALSE_ALARMS / sum(1 + statistic.two_sided for statistic in statistics))
    for statistic in statistics:
        seen, expected = statistic.compute(posterior), statistic.compute(reference)
        surprise = _shift_score(seen, expected)
        surprise = abs(surprise) if statistic.two_sided else surprise
        if surprise > limit and abs(seen.mean() - expected.mean()) > statistic.slight:
            found.append((-surprise, statistic.meaning))
    return list(dict.fromkeys(meaning for _, meaning in sorted(found)))


def _site_moments(partial: PartialPosterior) -> tuple[np.ndarray, np.ndarray]:
    means, variances = moments(partial.site_draws, partial.draws.weights)
    return means, np.sqrt(variances)


def _shift_score(seen: np.ndarray, expected: np.ndarray) -> float:
    """Return how many standard errors the posterior mean of a statistic is from stage one's."""
    spread = expected.std()
    if not spread > 1e-9:
        return 0.0
    # The ramp keeps the quantiles of a discrete statistic apart.
    quantiles = np.quantile(expected, special.ndtr(_GRID)) + 0.05 * spread * _GRID
    tails = np.maximum(np.diff(quantiles[[0, 2, -3, -1]])[::2] / (_GRID[2] - _GRID[0]), spread / 2)
    scores = np.interp(seen, quantiles, _GRID)
    scores += np.minimum(seen - quantiles[0], 0) / tails[0]
    scores += np.maximum(seen - quantiles[-1], 0) / tails[1]
    # What the posterior leaves open cannot have moved its mean. The floor covers Monte Carlo error.
    return float(scores.mean() / math.sqrt(max(1 - scores.var(), 0.2)))


def _power(scores: np.ndarray) -> np.ndarray:
    return (scores**2).mean(axis=1) + 1e-12


def _statistics(
    partial: PartialPosterior, dependence: Dependence | None, unit: np.ndarray
) -> list[Statistic]:
    statistics = [
        Statistic(
            "the exposures moved farther than their draws allow",
            lambda z: np.log(_power(z)),
            slight=0.2,
            two_sided=False,
        ),
        Statistic(
            "a few units moved much farther than the rest",
            lambda z: np.log((np.abs(z).max(axis=1) + 1e-6) / np.sqrt(_power(z))),
            slight=0.25,
            two_sided=False,
        ),
    ]
    if dependence is not None:
        # Errors that the units share leave much room overall, and little between units.
        statistics.append(
            replace(statistics[0], compute=lambda z: np.log(dependence.distance(z * unit) + 1e-12))
        )
    if len(unit) < _FEWEST_FOR_PATTERNS:
        return statistics
    statistics.append(
        Statistic(
            "the shifts are lopsided, with the large ones all one way",
            lambda z: (z * z * z).mean(axis=1) / _power(z) ** 1.5,
            slight=0.25,
        )
    )
    means, spreads = _site_moments(partial)
    for own in (partial.component == k for k in np.unique(partial.component)):
        if own.sum() >= _FEWEST_FOR_PATTERNS and np.ptp(means[own]) > 0:
            statistics += _trends(means, spreads, own, dependence, unit)
    return statistics


def _trends(
    means: np.ndarray,
    spreads: np.ndarray,
    own: np.ndarray,
    dependence: Dependence | None,
    unit: np.ndarray,
) -> list[Statistic]:
    """Return the statistics that a curved effect disturbs: a bend and a fan along the means."""
    level = np.where(own, (means - means[own].mean()) / means[own].std(), 0.0)
    # The generalised least squares weights of the square, in a quadratic in the means.
    powers = own * level ** np.arange(3)[:, None] * np.median(spreads[own]) / spreads
    weighted = powers if dependence is None else dependence.solve(powers * unit) * unit
    weights = np.linalg.pinv(weighted @ powers.T)[2] @ weighted
    return [
        Statistic(
            "the shifts bend with the level of exposure, as under a curved effect",
            lambda z: z @ weights,
            slight=0.07,
        ),
        Statistic(
            "the shifts grow toward one end of the exposure's range",
            lambda z: z**2 @ level / own.sum() / _power(z[:, own]),
            slight=0.15,
        ),
    ]
