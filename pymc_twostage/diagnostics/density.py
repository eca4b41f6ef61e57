"""Whether the fitted density describes draws that it has not seen."""

import math

import numpy as np
from scipy import special

from pymc_twostage.diagnostics.chains import bulk_ess
from pymc_twostage.diagnostics.report import Check
from pymc_twostage.diagnostics.subject import Subject, affordable, spaced
from pymc_twostage.stage_one.draws.sites import first_copies
from pymc_twostage.stage_one.draws.weights import effective_count
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

_LEVELS = special.ndtr(np.linspace(-2, 2, 9))
_SITES = 300
#: A smaller gap between distribution functions is too slight to matter.
_MARGINAL_GAP = 0.03
#: Real over fitted spreads that pass. A density that is too wide does less harm.
_SPREAD_RATIOS = (0.4, 1.5)
#: Autocorrelation matters when it leaves fewer effective draws than this, and than a third of S.
_FEW_EFFECTIVE = 100


def simulate(partial: PartialPosterior, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw rows of site values from the fitted density."""
    assert partial.density is not None
    return partial.density.marginals.forward(partial.density.dependence.sample(count, rng))[0]


def effective_rows(partial: PartialPosterior) -> float:
    """Return how many independent draws the rows are worth, for a typical unit or their mean."""
    count = len(partial.draws.values)
    if count < 20:
        return float(partial.draws.effective)
    draws = partial.site_draws[:, spaced(len(partial.first_element), _SITES)]
    average = (draws / draws.std(axis=0)).mean(axis=1)
    series = np.column_stack([average, draws[:, spaced(draws.shape[1], 25)]])
    sizes = bulk_ess(series[None])
    # One series is a noisy witness, so the mean's own figure gets the benefit of the doubt.
    size = np.fmin(np.nanmedian(sizes[1:]), 2 * sizes[0])
    # Discrete rows repeat by chance.
    copies = np.arange(count) if partial.stepped else first_copies(partial.draws.flat)
    distinct = effective_count(np.bincount(copies, partial.draws.probabilities), count)
    if partial.draws.weights is None:
        distinct = len(np.unique(copies))
    return float(np.fmin(size * partial.draws.effective / count, distinct))


def check_rows(subject: Subject, effective: float) -> Check:
    """Report the autocorrelation among the rows."""
    count = len(subject.partial.draws.values)
    warning = ""
    if effective < min(_FEW_EFFECTIVE, count / 3):
        cause, remedy = "autocorrelated or repeated", "Run stage one for longer and thin it."
        if subject.partial.draws.effective < count / 2:
            cause, remedy = "unevenly weighted", "Get more draws, or ones with more even weights."
        warning = (
            f"The {count} draws of {subject.name!r} are {cause}, and worth only about "
            f"{effective:.0f} independent ones. {remedy}"
        )
    finding = f"{count:,} draws, worth about {effective:,.0f} independent ones"
    return Check(f"{subject.name}: autocorrelation", finding, warning)


def check_independence(subject: Subject) -> Check:
    """Say whether the draws are as independent as IIS takes them to be."""
    name = f"{subject.name}: dependence"
    if not subject.partial.looks_dependent:
        return Check(name, "the units look independent, as IIS assumes")
    return Check(
        name,
        "the units are dependent, and IIS ignores that",
        f"IIS was used for {subject.name!r}, whose draws are clearly dependent between units. That "
        "biases the effect and narrows its interval. Use plain pm.sample(), with no step.",
    )


def check_held_out(
    subject: Subject, halves: list[tuple[np.ndarray, PartialPosterior]], effective: float
) -> list[Check]:
    """Set each half's density against the other half of the draws."""
    if len(halves) < 3 or subject.partial.draws.effective < 20:
        return [Check(f"{subject.name}: density", "too few draws to hold any out", made=False)]
    rng, gaps, ratios = np.random.default_rng(0), [], []
    for mask, half in halves:
        seen, unseen = (
            half.contract(subject.partial.draws.take(np.flatnonzero(rows)).resampled().flat)
            for rows in (mask, ~mask)
        )
        simulated = simulate(half, affordable(10 * seen.shape[1], 1000), rng)
        gaps.append(_squared_gap(seen, unseen, simulated))
        if seen.shape[1] > 1:
            ratios.append(_spread_ratios(half, seen, unseen, simulated))
    checks = [_judge_marginals(subject, np.array(gaps))]
    return [*checks, _judge_dependence(subject, ratios, effective)] if ratios else checks


def _squared_gap(seen: np.ndarray, unseen: np.ndarray, simulated: np.ndarray) -> float:
    """Estimate the mean squared gap between the fitted and the true distribution functions.

    Only a wrong shape shows in both the seen and the unseen rows, so their product is free of the
    noise in either, and of the error in the fitted location and scale.
    """
    sites = spaced(seen.shape[1], _SITES)
    first, second = np.array_split(simulated[:, sites], 2)
    gaps = [
        (rows[:, None, sites] <= np.quantile(own, _LEVELS, axis=0)).mean(axis=0) - _LEVELS[:, None]
        for rows, own in ((seen, first), (unseen, second))
    ]
    return float(np.mean(gaps[0] * gaps[1]))


def _spread_ratios(
    half: PartialPosterior, seen: np.ndarray, unseen: np.ndarray, simulated: np.ndarray
) -> dict[str, float]:
    """Return the log of the unseen rows' spread over the density's, in a few telling summaries."""
    assert half.density is not None
    means = seen.mean(axis=0)
    sites = spaced(len(means), 2 * _SITES)
    seen, unseen, simulated = map(half.density.marginals.inverse, (seen, unseen, simulated))
    correlation = np.nan_to_num(np.corrcoef(seen[:, sites].T))
    np.fill_diagonal(correlation, 0.0)
    partner = np.abs(correlation).argmax(axis=1)
    sign = np.sign(correlation[np.arange(len(sites)), partner])

    def spreads(scores: np.ndarray) -> dict[str, float]:
        summaries = {
            "the mean over units": scores.mean(axis=1),
            "high against low units": scores @ (means - means.mean()),
            "gaps between similar units": scores[:, sites] - sign * scores[:, sites[partner]],
        }
        # In units of the sites' own spread, so that only the dependence is judged.
        unit = _spread(scores)
        return {name: _spread(values) / unit for name, values in summaries.items()}

    real, fitted = spreads(unseen), spreads(simulated)
    return {name: math.log(real[name] / fitted[name]) for name in real}


def _spread(values: np.ndarray) -> float:
    """Return a mean absolute deviation, which heavy tails leave steady."""
    deviation = np.abs(values - values.mean(axis=0)).mean()
    return max(float(deviation) * math.sqrt(len(values) / (len(values) - 1)), 1e-12)


def _judge_marginals(subject: Subject, gaps: np.ndarray) -> Check:
    gap, warning = math.sqrt(max(gaps.mean(), 0.0)), ""
    # A density from few draws is wider than they are, on purpose.
    slight = _MARGINAL_GAP + 1 / subject.partial.draws.effective
    if gaps.mean() - 2 * gaps.std(ddof=1) > slight**2:
        remedy = {
            "normal": "Use marginals='auto'.",
            "kde": "Use marginals='auto'.",
            "flexible": "Give any lower and upper bounds, or transform the draws.",
        }.get(subject.partial.options.marginals, "Try marginals='flexible', with any bounds.")
        warning = (
            f"The marginals fitted to {subject.name!r} have the wrong shape: their probabilities "
            f"are off by about {gap:.2f} on held-out draws. {remedy} plot_stage_one shows the gap."
        )
    return Check(f"{subject.name}: marginals", f"held-out probabilities off by {gap:.3f}", warning)


def _judge_dependence(subject: Subject, ratios: list[dict[str, float]], effective: float) -> Check:
    means = {name: float(np.mean([own[name] for own in ratios])) for name in ratios[0]}
    excess = {name: max(mean / np.log(_SPREAD_RATIOS)) for name, mean in means.items()}
    worst = max(excess, key=excess.__getitem__)
    ratio, warning = math.exp(means[worst]), ""
    if excess[worst] > 1 and abs(means[worst]) > 3.5 / math.sqrt(effective):
        given = subject.partial.options.dependence
        remedy = (
            "Get more draws, or pass stage one's own correlation matrix, or any locations."
            if isinstance(given, str) and given == "auto"
            else "Use dependence='auto'."
        )
        warning = (
            f"The dependence fitted to {subject.name!r} misses that of its draws: on held-out "
            f"draws, the spread in {worst} is {ratio:.2g} times what it allows. {remedy}"
        )
    finding = f"held-out over fitted spread: {ratio:.2f} in {worst}"
    return Check(f"{subject.name}: dependence", finding, warning)
