"""Notice when feedback has bent the exposures to fit a pattern in the outcome.

If the model is right, a posterior draw of the scores is, over repeated studies, another draw from
stage one. So the posterior mean of any fixed summary has a known mean, and a variance that is
stage one's less the posterior's. Two summaries show a pattern that the covariates miss:

- the scores' lean against the stage-one means, which sets the fitted effect against the one that
  the means alone support, as in Hausman's test;
- the smooth part of the outcome's pull on the scores, which is the score test for a smooth field.
"""

import math

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pytensor.tensor import TensorVariable
from scipy.spatial.distance import cdist

from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.graph.prior_ratio import prior_ratio
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: The numbers of kept draws at which a chain is judged. A step is not told how many will come.
_LOOKS = (100, 200, 300, 500, 1000, 2000)
#: The standard errors that are beyond chance: for the lean alone, and for the sum of both.
_LEAN_LIMIT, _SUM_LIMIT = 2.7, 3.3
#: A lean that shrinks the spread of the means by a smaller share is too slight to matter.
_SLIGHT_LEAN = 0.03
#: Where the outcome explains less of a summary's variance, it is taken to explain this much.
_LEAST_EXPLAINED = 0.1
_FEWEST_SITES, _SMOOTH_PATTERNS, _MOST_ROWS = 20, 24, 200


def is_guarded(model: pm.Model, rv: TensorVariable) -> bool:
    """Say whether a stage-one variable has a ``Discrepancy``."""
    return any(parts.exposure == rv.name for parts in discrepancies(model))


def bent_message(name: str) -> str:
    """Say what bent exposures mean for the fit, and what to do."""
    return (
        f"Feedback from the outcome has bent {name!r} to fit a pattern that the covariates miss, "
        "so the effect and its interval cannot be trusted. Add "
        f"pymc_twostage.Discrepancy('rest', {name.split('::')[-1]}, sigma=...) to the predictor, "
        "which takes up such a pattern."
    )


class Bending:
    """The two summaries for one stage one, and the verdict on their posterior draws."""

    def __init__(self, partial: PartialPosterior) -> None:
        self._weights: list[np.ndarray] = []
        if not partial.smooth:
            return
        assert partial.density is not None
        marginals, self._dependence = partial.density.marginals, partial.density.dependence
        medians, spreads = marginals.forward(np.zeros(len(partial.first_element)))
        spreads = np.maximum(spreads, 0.05 * np.median(spreads))
        #: For each exposure of a unit: each smooth pattern's share, and the lean that is slight.
        self._shares: list[np.ndarray] = []
        self._slight: list[float] = []
        for own in (partial.component == k for k in np.unique(partial.component)):
            if own.sum() < _FEWEST_SITES:
                continue
            patterns = np.zeros((2 + _SMOOTH_PATTERNS, len(own)))
            patterns[0, own], patterns[1, own] = 1.0, medians[own] - medians[own].mean()
            patterns[2:, own] = _smooth_patterns(_positions(partial)[own])
            weights, lengths = _standardise(patterns / spreads, self._dependence)
            self._weights.append(weights.astype(np.float32))
            self._shares.append(lengths[1:] ** 2 / (lengths[1:] ** 2).sum())
            # The means of few draws are noisy, and sound feedback leans against that noise.
            noise = 0.0 if partial.from_summary else own.sum() / partial.draws.effective
            self._slight.append(max(_SLIGHT_LEAN * lengths[0], noise / lengths[0]))
        if self._weights:
            # Where the draws vary more than the density says, they set the yardstick.
            rows = partial.draws.balanced_rows(
                np.random.default_rng(0), min(len(partial.draws.values), _MOST_ROWS)
            )
            scores = marginals.inverse(partial.contract(partial.draws.flat[rows])).clip(-8, 8)
            found = self.measure(scores)
            self._scales = np.maximum([found[..., 0].std(axis=0), found[..., 1].mean(axis=0)], 1).T

    @property
    def possible(self) -> bool:
        """Whether there is a smooth density over enough sites to look for a pattern."""
        return bool(self._weights)

    def measure(self, scores: np.ndarray) -> np.ndarray:
        """Return the summaries of rows of scores, with shape ``(rows, exposures, 2)``."""
        if math.isfinite(nu := self._dependence.nu):
            shared = (nu + self._dependence.distance(scores)) / (nu + scores.shape[1])
            scores = scores / np.sqrt(shared)[:, None]
        scores, found = scores.astype(np.float32), np.empty((len(scores), len(self._weights), 2))
        for k, (weights, shares) in enumerate(zip(self._weights, self._shares, strict=True)):
            along = scores @ weights.T
            found[:, k, 0], found[:, k, 1] = -along[:, 0], along[:, 1:] ** 2 @ shares
        return found

    def is_bent(self, summaries: np.ndarray) -> bool:
        """Judge the summaries of posterior draws."""
        leans, powers = (summaries / self._scales).transpose(2, 1, 0)
        allowance = 0.5 * math.log(len(leans))
        for lean, power, shares, slight in zip(
            leans, powers, self._shares, self._slight, strict=True
        ):
            leaning = _standard_errors(lean) if lean.mean() > slight else 0.0
            smooth = max(_standard_errors((power - 1) / math.sqrt(2 * shares @ shares)), 0.0)
            if max(leaning - _LEAN_LIMIT, leaning + smooth - _SUM_LIMIT) > allowance:
                return True
        return False


def _standard_errors(draws: np.ndarray) -> float:
    """Return how far from zero the posterior mean is, of a summary whose prior variance is one."""
    # Monte Carlo error in the mean lowers the draws' variance by as much, so it is allowed for.
    explained = max(1 - draws.var(), _LEAST_EXPLAINED)
    return float(draws.mean() / math.sqrt(explained + min(draws.var(), 1) / math.sqrt(len(draws))))


def _positions(partial: PartialPosterior) -> np.ndarray:
    """Return where each site lies: its location, and its place along any other axis."""
    places = np.unravel_index(partial.first_element, partial.draws.shape)
    axes = [place[:, None].astype(float) for place in places]
    if partial.options.locations is not None:
        axes[0] = partial.options.locations[partial.first_element]
    if partial.component.any():
        axes = axes[:1]
    return np.hstack([axis / (math.sqrt(axis.var(axis=0).sum()) or 1.0) for axis in axes])


def _smooth_patterns(positions: np.ndarray) -> np.ndarray:
    """Return a row for each pattern of a Gaussian field whose range is half the region's radius."""
    candidates = positions[:: len(positions) // 2000 + 1]
    knots, gaps = [], np.linalg.norm(candidates - candidates.mean(axis=0), axis=1)
    gaps = gaps.max() - gaps + 1e3
    for _ in range(_SMOOTH_PATTERNS):
        knots.append(candidates[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm(candidates - knots[-1], axis=1))
    among, towards = (np.exp(-2 * cdist(knots, to, "sqeuclidean")) for to in (knots, positions))
    return np.linalg.solve(np.linalg.cholesky(among + 1e-6 * np.eye(len(among))), towards)


def _standardise(patterns: np.ndarray, dependence: Dependence) -> tuple[np.ndarray, np.ndarray]:
    """Return weights that measure patterns in stage-one sds, and the patterns' lengths.

    The first pattern is taken out of the others, since any intercept absorbs it. All after the
    second are rotated to be independent.
    """
    weights = dependence.solve(patterns)
    gram = weights @ patterns.T
    along = gram[1:, 0] / gram[0, 0]
    weights, gram = (
        weights[1:] - np.outer(along, weights[0]),
        gram[1:, 1:] - np.outer(along, gram[0, 1:]),
    )
    squares, rotation = np.linalg.eigh(gram[1:, 1:])
    weights[1:] = rotation.T @ weights[1:]
    squares = np.append(gram[0, 0], squares)
    lengths = np.sqrt(np.maximum(squares, 1e-12 * max(squares.max(), 1.0)))
    return weights / lengths[:, None], lengths


class BendingWatch:
    """Follows the kept draws of one variable, and warns at most once in a chain.

    A step makes one when it is built, calls :meth:`reset` when a chain begins, and puts what
    :meth:`observe` returns for each kept draw in its ``"warning"`` stat.
    """

    def __init__(self, model: pm.Model, rv: TensorVariable) -> None:
        self._name, partial = rv.name, rv.owner.op.stage_one
        self._from_summary = partial.from_summary
        # Under a new prior, the posterior is not meant to look like stage one.
        exempt = prior_ratio(model, rv) is not None or is_guarded(model, rv)
        bending = None if exempt else Bending(partial)
        self._bending = bending if bending and bending.possible else None
        self.reset()

    def reset(self) -> None:
        """Forget the last chain."""
        self._seen: list[np.ndarray] = []
        self._done = False

    def observe(self, scores: np.ndarray) -> SamplerWarning | None:
        """Take the scores of one draw after tuning, in the sites' own order."""
        if self._bending is None or self._done:
            return None
        self._seen.append(self._bending.measure(scores[None])[0])
        if len(self._seen) not in _LOOKS:
            return None
        bent = self._bending.is_bent(np.array(self._seen))
        self._done = bent or len(self._seen) == _LOOKS[-1]
        if not bent:
            return None
        message = bent_message(self._name)
        if self._from_summary:
            message += " If these are measured values, first give them a prior with replace_prior."
        return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")
