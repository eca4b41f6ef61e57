"""Warn when discrete sites agree with each other more often than their fitted density says."""

import math
import warnings

import numpy as np

from pymc_twostage.stage_one.copula import CopulaDensity
from pymc_twostage.stage_one.draws.kinds import Kind
from pymc_twostage.stage_one.draws.weights import effective_count

_SITES, _LEVELS, _SIMULATED = 200, 40, 2000
#: A smaller shortfall, in the chance that two sites agree, is too slight to matter.
_SLIGHT = 0.05
_ONE_CLASS = "If the model needs only one class against the rest, pass those 0/1 draws."


def warn_of_lost_dependence(
    draws: np.ndarray, weights: np.ndarray | None, kinds: np.ndarray, density: CopulaDensity
) -> None:
    """Compare the draws and the density on the pairs of sites that most often take one value."""
    discrete = np.flatnonzero(kinds >= Kind.COUNT)
    discrete = discrete[max(len(discrete) - _SITES, 0) // 2 :][:_SITES]
    values, levels = draws[:, discrete], np.unique(draws[:, discrete])
    if len(discrete) < 2 or len(levels) > _LEVELS or len(draws) < 40:
        return
    weights = np.ones(len(draws)) if weights is None else weights
    # One half of the rows picks the pairs, and the other judges them.
    half = len(draws) // 2
    picked = _excess_agreement(values[:half], weights[:half], levels)
    np.fill_diagonal(picked, -np.inf)
    pairs = (np.arange(len(discrete)), picked.argmax(axis=1))
    found = _excess_agreement(values[half:], weights[half:], levels)[pairs].mean()

    count = int(np.clip(2e7 // len(kinds), 100, _SIMULATED))
    scores = density.dependence.sample(count, np.random.default_rng(0))[:, discrete]
    simulated = density.marginals.take(discrete).forward(scores)[0]
    # Continuous values that are to be rounded take the nearest level.
    simulated = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, simulated)]
    fitted = _excess_agreement(simulated, np.ones(count), levels)[pairs].mean()
    agree = (values == values[:, pairs[1]]).mean(axis=1)
    noise = agree.std() * math.sqrt(1 / effective_count(weights[half:], half) + 1 / count)
    if found - fitted > _SLIGHT + 3 * noise:
        if (kinds[discrete] == Kind.CATEGORICAL).any():
            cause = f"Classes with no order are sampled as independent. {_ONE_CLASS}"
        elif len(levels) > 2:
            cause = f"The fit takes the values to be ordered levels. {_ONE_CLASS}"
        else:
            cause = "More draws, or the units' locations, would help."
        warnings.warn(
            f"Units of these draws take the same value together {found:.0%} more often than by "
            f"chance, and in the fit only {max(fitted, 0):.0%}, so an effect's interval may be too "
            f"narrow. {cause} The cut keeps rows whole: compare_methods(methods=['cut']).",
            stacklevel=6,
        )


def _excess_agreement(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the chance that each pair of columns is equal, less what independence would give."""
    shares, total = weights / weights.sum(), np.zeros((values.shape[1],) * 2)
    for level in levels:
        centred = (values == level) - shares @ (values == level)
        total += (centred.T * shares) @ centred
    return total
