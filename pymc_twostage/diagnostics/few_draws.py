"""The error in each posterior mean that comes from having only S stage-one draws.

A fit to half the draws differs from the fit to all of them as that one differs from a fit to
unlimited draws: by the same variance, and by the same bias if bias falls as 1 / S. No half is
sampled. It tilts the log posterior, and a tilt moves a mean by their posterior covariance.
"""

from dataclasses import dataclass

import numpy as np

from pymc_twostage.diagnostics import evidence
from pymc_twostage.diagnostics.subject import Subject, spaced
from pymc_twostage.stage_one.partial_posterior import PartialPosterior
from pymc_twostage.steps.methods import WHOLE_ROWS

#: An error of this many posterior sds takes a 95% interval's coverage to 94.5%, and this to 92%.
NEGLIGIBLE, HARMFUL = 0.2, 0.5

#: Monte Carlo noise, in posterior sds, that needs no better estimator, and that spoils one.
_PRECISE, _SPOILT = 0.05, 0.4
_BATCHES = 20
_MOST_REGRESSORS = 60


@dataclass(frozen=True)
class Quantities:
    """Posterior draws of the scalars whose error is wanted, a column each."""

    draws: np.ndarray
    #: Which columns are functions of the ordinary parameters alone.
    parametric: np.ndarray
    #: Which columns belong to small free variables: a tilt is nearly linear in those.
    leading: np.ndarray

    def standard(self, picks: np.ndarray | slice) -> np.ndarray:
        """Return some draws in posterior sds from their mean; zero for a constant."""
        draws, spread = self.draws[picks], self.draws.std(axis=0)
        return (draws - draws.mean(axis=0)) / np.where(spread > 0, spread, np.inf)


def squared_errors(
    subject: Subject,
    quantities: Quantities,
    masks: np.ndarray,
    halves: list[tuple[np.ndarray, PartialPosterior]],
    rows: np.ndarray | None,
) -> np.ndarray:
    """Return each quantity's squared error in posterior variances, or NaN where it is unknown.

    Monte Carlo noise has been taken off, so a value may be below zero. ``rows`` holds the row
    that each posterior draw used, for the methods that take whole rows.
    """
    squares = np.full(len(quantities.parametric), np.nan)
    noise = np.full_like(squares, np.inf)
    if subject.method in WHOLE_ROWS and rows is not None:
        used = masks[:, rows]
        tilts = used / np.maximum(used.mean(axis=1, keepdims=True), 0.1)
        squares, noise = _from_draws(tilts, quantities.standard(slice(None)))
    elif halves and subject.recorded and subject.exposures:
        picks, exposures = subject.exposures
        whole = _log_density(subject.partial, exposures)
        tilts = np.array([_log_density(half, exposures) - whole for _, half in halves])
        squares, noise = _from_draws(tilts, quantities.standard(picks))

    rough = quantities.parametric & ~(noise <= _PRECISE**2)
    if rough.any() and (found := _integrated(subject, quantities, masks, halves)):
        squares, noise = np.where(rough, found[0], squares), np.where(rough, found[1], noise)
    return np.where(noise <= np.maximum(_SPOILT**2, squares), squares, np.nan)


def _log_density(partial: PartialPosterior, exposures: np.ndarray) -> np.ndarray:
    assert partial.density is not None
    return partial.density.log_density(partial.contract(exposures))


def _from_draws(tilts: np.ndarray, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean squared shift less its noise, and the noise, by batch means."""
    tilts = tilts - tilts.mean(axis=1, keepdims=True)
    batches = np.array_split(np.arange(len(standard)), min(_BATCHES, len(standard)))
    shifts = np.array([tilts[:, batch] @ standard[batch] / len(batch) for batch in batches])
    noise = shifts.var(axis=0, ddof=1).mean(axis=0) / len(batches)
    return (shifts.mean(axis=0) ** 2).mean(axis=0) - noise, noise


def _integrated(
    subject: Subject,
    quantities: Quantities,
    masks: np.ndarray,
    halves: list[tuple[np.ndarray, PartialPosterior]],
) -> tuple[np.ndarray, np.ndarray] | None:
    """Do as `_from_draws` with the exposures integrated out, which removes most of the noise."""
    if subject.likelihood is None or not (halves or subject.method == "iis"):
        return None
    leading = np.flatnonzero(quantities.leading)[:_MOST_REGRESSORS]
    standard = quantities.standard(slice(None))
    found = None
    for count in (30 + 4 * len(leading), 400):
        picks = spaced(subject.count, count)
        # The likelihood is expanded at the first of them, so put a central one there.
        picks = picks[np.argsort((standard[picks][:, leading] ** 2).sum(axis=1))]
        tilts = _tilts(subject, picks, masks, halves)
        if tilts is None or (finite := np.isfinite(tilts).all(axis=0)).sum() < len(leading) + 10:
            break
        squares, noise = found = _from_regression(
            tilts[:, finite], picks[finite], standard, leading
        )
        if np.median((noise / np.maximum(squares, NEGLIGIBLE**2))[quantities.parametric]) < 0.25:
            break
    return found


def _tilts(
    subject: Subject,
    picks: np.ndarray,
    masks: np.ndarray,
    halves: list[tuple[np.ndarray, PartialPosterior]],
) -> np.ndarray | None:
    assert subject.likelihood is not None
    terms, parameters = subject.likelihood(picks)
    if subject.method == "iis":
        return evidence.over_rows(subject.partial, terms, parameters, masks)
    assert subject.exposures is not None
    exposures = subject.exposures[1][spaced(len(subject.exposures[1]), 200)]
    log_likelihoods = []
    for partial in [subject.partial, *(half for _, half in halves)]:
        if (own := evidence.over_density(partial, terms, parameters, exposures)) is None:
            return None
        log_likelihoods.append(own)
    return np.array(log_likelihoods[1:]) - log_likelihoods[0]


def _from_regression(
    tilts: np.ndarray, picks: np.ndarray, standard: np.ndarray, leading: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Carry the tilts' linear part from a few draws to all, and add what the few say is left."""
    design = np.column_stack([np.ones(len(picks)), standard[picks][:, leading]])
    weights, _, rank, _ = np.linalg.lstsq(design, tilts.T, rcond=1e-6)
    left, free = tilts - (design @ weights).T, len(picks) - rank
    squares, noise = _from_draws((standard[:, leading] @ weights[1:]).T, standard)
    linear = weights[1:].T @ (standard[:, leading].T @ standard) / len(standard)
    extra = left @ standard[picks] / free
    doubt = (left**2).sum(axis=1).mean() / free**2
    return squares + (extra * (extra + 2 * linear)).mean(axis=0) - doubt, noise + doubt
