"""Halves of the stage-one draws, and the densities fitted to them."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.linalg import hadamard

from pymc_twostage.stage_one.draws.sites import first_copies
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: Rows are dealt out in this many runs, so that an autocorrelated chain is not split finely.
BLOCKS = 8
#: With fewer rows in a half, the choice of density is much of the error, so it is made again.
_FEWEST_FOR_RECIPE = 25
#: Draws with more numbers than this get three halves in place of seven.
_LARGE = 2_000_000


def split_rows(partial: PartialPosterior) -> np.ndarray:
    """Return masks of the rows in each half. Any two halves share half their rows."""
    draws = partial.draws.flat
    # Copies of a row stay together, unless the draws are discrete and so repeat by chance.
    first = np.arange(len(draws)) if partial.stepped else first_copies(draws)
    distinct, rank = np.unique(first, return_inverse=True)
    blocks = BLOCKS if len(distinct) >= BLOCKS and draws.size <= _LARGE else BLOCKS // 2
    if len(distinct) < blocks:
        return np.empty((0, len(draws)), bool)
    signs = hadamard(blocks)[1:] * (-1) ** np.arange(blocks - 1)[:, None]
    if partial.draws.weights is None:
        return signs[:, rank * blocks // len(distinct)] > 0
    # The runs hold equal weight, as far as heavy rows allow.
    shares = np.bincount(rank, partial.draws.weights)
    masks = signs[:, (blocks * (np.cumsum(shares) - shares / 2)).astype(int)[rank]] > 0
    return masks[masks.any(axis=1) & ~masks.all(axis=1)]


def fit_halves(
    partial: PartialPosterior, masks: np.ndarray
) -> list[tuple[np.ndarray, PartialPosterior]]:
    """Return each half that supports a density over the same sites, with that density."""
    halves = []
    for mask in masks:
        try:
            half = _fit_rows(partial, np.flatnonzero(mask))
        except ValueError:  # The user's choice of density needs more draws than a half has.
            continue
        if half.density is not None and np.array_equal(half.site < 0, partial.site < 0):
            halves.append((mask, half))
    return halves


def with_centres_of(half: PartialPosterior, partial: PartialPosterior) -> PartialPosterior:
    """Return the whole density, moved so that each site has the median that it has in a half."""
    assert half.density is not None and partial.density is not None
    marginals, zeros = partial.density.marginals, np.zeros(len(partial.first_element))
    medians = partial.contract(
        half.expand(half.density.marginals.forward(np.zeros(len(half.block)))[0])
    )
    shift = marginals.bounds.release(medians) - marginals.bounds.release(
        marginals.forward(zeros)[0]
    )
    moved = replace(marginals, loc=marginals.loc + shift)
    return replace(partial, density=replace(partial.density, marginals=moved))


def _fit_rows(partial: PartialPosterior, rows: np.ndarray) -> PartialPosterior:
    draws = partial.draws.take(rows)
    if (count := int(draws.effective)) >= _FEWEST_FOR_RECIPE:
        density = partial.density
        if density and density.structure and (factors := density.structure.factors) > count / 4:
            # It was the number of rows that limited the factors, so half as many get fewer.
            fewer = replace(density.structure, factors=max(factors // 2, count // 4))
            partial = replace(partial, density=replace(density, structure=fewer))
        return partial.refit(rows)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return PartialPosterior.estimate(draws, partial.options)
