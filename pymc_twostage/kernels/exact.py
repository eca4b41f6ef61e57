"""Exact AIS: valid MCMC on the fitted stage-one density times the likelihood."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_twostage.kernels.likelihood import LikelihoodTerms, ScoreLikelihood, Values
from pymc_twostage.kernels.local import LocalApproximation
from pymc_twostage.kernels.local_gaussian import LocalGaussian
from pymc_twostage.kernels.moments import Moments
from pymc_twostage.kernels.prior import LatentPrior
from pymc_twostage.kernels.proposals import JointProposals, is_window_end
from pymc_twostage.kernels.reflection import (
    Reflection,
    Schedule,
    curvature_by_differences,
    differ,
    find_slopes,
)
from pymc_twostage.kernels.slice import elliptical_slice
from pymc_twostage.kernels.sorted_leapfrog import SortedLeapfrog
from pymc_twostage.kernels.spectral import SpectralApproximation, SpectralGaussian
from pymc_twostage.kernels.sweep import sweep_for
from pymc_twostage.stage_one.partial_posterior import PartialPosterior

#: A slice that accepts this often renews the scores by itself, and the sweep, which is then only
#: a way across to other modes, runs once in so many iterations.
_GOOD_SLICE, _SPARSE_SWEEPS = 0.6, 4
#: A shared scale beyond this, on the log scale, has no probability that a float could hold.
_WILDEST_SCALE = 200.0
_REFLECTION_FITS = (12, 48, 192)


@dataclass(slots=True)
class State:
    """Everything known about one position of the chain."""

    values: Values
    log_scale: float
    gaussian: LocalGaussian | SpectralGaussian
    latent: np.ndarray
    scores: np.ndarray
    #: The log likelihood of each group of sites.
    loglik: np.ndarray
    #: The log density of everything, in the latent vector, log scale and unconstrained values.
    log_density: float
    #: The part of that which is not stage one's.
    stage_two: float


class ExactSampler:
    """One chain's sampler: a site sweep, an elliptical slice, joint moves and reflections.

    Parameters
    ----------
    partial : PartialPosterior
        The stage one, which must have a density.
    terms : LikelihoodTerms
        The stage-two likelihood.
    values : list of ndarray
        Any values of its variables, for their shapes.
    joint_moves : int or None
        Joint proposals in an iteration, or None to choose.
    joint_vars : sequence of str or None
        The value variables that they move, or None to choose.
    prior : LatentPrior or None
        That of the stage one, if it has been built already.
    """

    stats = ("site_accept", "slice_accept", "joint_accept")

    def __init__(
        self,
        partial: PartialPosterior,
        terms: LikelihoodTerms,
        values: Values,
        joint_moves: int | None = None,
        joint_vars: Sequence[str] | None = None,
        *,
        prior: LatentPrior | None = None,
    ) -> None:
        assert partial.density is not None
        self._order = partial.density.dependence.order
        self._place = np.argsort(self._order)
        self.prior = prior = prior or LatentPrior(partial.density.dependence)
        self.likelihood = likelihood = ScoreLikelihood(partial, terms)
        kind = LocalApproximation if likelihood.by_site else SpectralApproximation
        self.approximation = kind(prior, likelihood)
        self.sweep = sweep_for(prior, likelihood)
        self._leapfrog = (
            SortedLeapfrog(prior, likelihood) if likelihood.has_sorted_gradient else None
        )
        # With no sparse factor to compute, a second proposal costs far less than it gains.
        # Beside a trajectory, so do several.
        each = (4 if self._leapfrog else 1 if prior.linked else 2, 16)
        self.proposals = JointProposals(
            terms, values, joint_moves, joint_vars, int(prior.scaled), each
        )
        self._centred = False
        self._tuned = self._iteration = 0
        self._slice_rate, self._site_accept = 0.0, math.nan
        self._moments: Moments | None = None
        self._last: State | None = None
        self._reflections = Schedule()
        #: The log density of all but stage one where the last iteration ended, for reporting.
        self.stage_two = math.nan

    def step(
        self, scores: np.ndarray, values: Values, rng: np.random.Generator, tune: bool
    ) -> tuple[np.ndarray, Values, tuple[float, ...]]:
        """Return new scores, in the sites' own order, new values, and the stats."""
        if not tune and self._last is not None:
            self._retune(self._last)
            self._last = None
        adapt = 2 / math.sqrt(self._tuned + 10) if tune else 0.0
        state = self.begin(scores[self._order], values, rng)
        self._iteration += 1
        if self._slice_rate < _GOOD_SLICE or not self._iteration % _SPARSE_SWEEPS:
            self._site_accept = self.sweep_sites(state, rng, adapt)
        # With no sweep or trajectory, the slice is the only move that renews the scores.
        for _ in range(1 if self.sweep or self._leapfrog else 3):
            state, slice_accept = self.slice(state, rng)
        if self._leapfrog and self._slice_rate < _GOOD_SLICE:
            state = self.follow_gradient(state, rng, adapt)
        state, joint_accept = self.move_jointly(state, rng, adapt)
        if self.proposals.reflection and self._reflections.is_due():
            state = self.reflect(state, rng, tune)
        if tune:
            self._slice_rate += 0.02 * (slice_accept - self._slice_rate)
            self._observe(state)
            if self._leapfrog and is_window_end(self._tuned):
                state = self.unfold(state)
        self.stage_two = state.stage_two
        stats = (self._site_accept, slice_accept, joint_accept)
        return state.scores[self._place], state.values, stats

    def begin(self, scores: np.ndarray, values: Values, rng: np.random.Generator) -> State:
        """Redraw the factors and the shared scale, and evaluate everything afresh."""
        latent, log_scale = self.prior.complete(scores, rng)
        if not self._centred:
            spread = np.full(len(scores), 0.5)
            self.approximation.recentre(np.zeros_like(latent), spread, values, log_scale)
            self._centred = True
        return self._evaluate(latent, values, log_scale, self.approximation(values, log_scale))

    def _evaluate(
        self,
        latent: np.ndarray,
        values: Values,
        log_scale: float,
        gaussian: LocalGaussian | SpectralGaussian,
    ) -> State:
        scores, log_prior = self.prior.evaluate(latent, log_scale)
        loglik, stage_two = self.likelihood(scores, values)
        log_density = log_prior + stage_two
        return State(values, log_scale, gaussian, latent, scores, loglik, log_density, stage_two)

    def sweep_sites(self, state: State, rng: np.random.Generator, adapt: float) -> float:
        """Update the state in place by a site sweep; return the share accepted."""
        if self.sweep is None:
            return math.nan
        before = self.prior.evaluate(state.latent, state.log_scale)[1] + state.loglik.sum()
        accepted = self.sweep(
            state.latent, state.scores, state.loglik, state.log_scale, state.values, rng, adapt
        )
        log_prior = self.prior.evaluate(state.latent, state.log_scale)[1]
        if abs(state.log_density) < 1e9:
            state.log_density += log_prior + state.loglik.sum() - before
        else:
            state.log_density = log_prior + self.likelihood(state.scores, state.values)[1]
        state.stage_two = state.log_density - log_prior
        return accepted

    def slice(self, state: State, rng: np.random.Generator) -> tuple[State, float]:
        """Take an elliptical slice about the Gaussian; return one over the points tried."""
        gaussian = state.gaussian

        def visit(white: np.ndarray) -> State:
            return self._evaluate(gaussian.colour(white), state.values, state.log_scale, gaussian)

        return elliptical_slice(state, gaussian.whiten(state.latent), visit, rng)

    def follow_gradient(self, state: State, rng: np.random.Generator, adapt: float) -> State:
        """Follow a Hamiltonian trajectory of ordered exposures, with the parameters held."""
        assert self._leapfrog is not None
        gaussian, values, log_scale = state.gaussian, state.values, state.log_scale
        assert isinstance(gaussian, LocalGaussian)
        latent, rise = self._leapfrog.propose(gaussian, state.latent, values, log_scale, rng)
        new = self._evaluate(latent, values, log_scale, gaussian)
        take = state.log_density - rng.standard_exponential() < new.log_density + rise < math.inf
        self._leapfrog.record(take, adapt)
        return new if take else state

    def unfold(self, state: State) -> State:
        """Put the values behind sorted exposures in order, if that is likelier. For tuning only.

        A stretch that runs backwards can give the same exposures, and is then a minor mode.
        """
        latent = state.latent.copy()
        latent[self.prior.factors :] += self.likelihood.in_order(state.scores) - state.scores
        new = self._evaluate(latent, state.values, state.log_scale, state.gaussian)
        return new if new.log_density > state.log_density else state

    def _carry(self, state: State, white: np.ndarray, position: np.ndarray) -> tuple[State, float]:
        """Move the parameters with ``white`` held; return the log density in those coordinates."""
        log_scale = float(position[0]) if self.prior.scaled else 0.0
        if abs(log_scale) > _WILDEST_SCALE:
            return state, -math.inf
        values = self.proposals.unpack(position, state.values)
        gaussian = self.approximation(values, log_scale)
        new = self._evaluate(gaussian.colour(white), values, log_scale, gaussian)
        return new, new.log_density - gaussian.log_det

    def move_jointly(
        self, state: State, rng: np.random.Generator, adapt: float
    ) -> tuple[State, float]:
        """Propose parameters and carry the latent vector along; return the share accepted."""
        if not self.proposals.blocks:
            return state, math.nan
        white = state.gaussian.whiten(state.latent)
        return self.proposals.run(
            state,
            self.proposals.pack(state.values, state.log_scale),
            state.log_density - state.gaussian.log_det,
            lambda position: self._carry(state, white, position),
            rng,
            adapt,
        )

    def reflect(self, state: State, rng: np.random.Generator, tune: bool) -> State:
        """Propose the slopes' other sign, with the latent vector at its mirror image."""
        assert self.proposals.reflection is not None
        position = self.proposals.reflection(self.proposals.pack(state.values, state.log_scale))
        new, log_density = self._carry(state, -state.gaussian.whiten(state.latent), position)
        log_ratio = log_density - state.log_density + state.gaussian.log_det
        return new if self._reflections.accepts(log_ratio, rng, tune) else state

    def _find_reflection(self, state: State) -> Reflection | None:
        proposals, likelihood = self.proposals, self.likelihood
        position = proposals.pack(state.values, state.log_scale)
        centre = likelihood.exposures(np.zeros(len(state.scores)))
        other = likelihood.exposures(state.scores)

        def log_density(position: np.ndarray, exposures: np.ndarray = centre) -> float:
            return likelihood.at(exposures, proposals.unpack(position, state.values))[1]

        slopes = find_slopes(lambda at: differ(log_density(at), log_density(at, other)), position)
        if not len(slopes):
            return None
        steps = 0.03 * np.std(proposals.recent(50), axis=0) + 1e-7 * (1e-3 + np.abs(position))
        return Reflection.of(slopes, curvature_by_differences(log_density, position, steps))

    def _observe(self, state: State) -> None:
        self._tuned += 1
        self._last = state
        position = self.proposals.pack(state.values, state.log_scale)
        self._moments = self._moments or Moments(state.latent, state.scores, position)
        self._moments.add(state.latent, state.scores, position)
        self.proposals.observe(position)
        if is_window_end(self._tuned):
            self._retune(state)

    def _retune(self, state: State) -> None:
        """Recentre the Gaussian and refit the proposals."""
        if self._moments is not None and self._moments.count >= max(self._tuned // 5, 5):
            # Curvature measured at the centre is truest under the parameters' own mean.
            typical = np.mean(self.proposals.recent(50), axis=0)
            values = self.proposals.unpack(typical, state.values)
            self.approximation.recentre(*self._moments.result(), values, state.log_scale)
            self.approximation.guess = self._moments.trend(self.proposals.pack)
        self._moments = None
        self._choose_rounds(state)
        if self.proposals.names and self._tuned in _REFLECTION_FITS:
            self.proposals.reflection = self._find_reflection(state)
        white = self.approximation(state.values, state.log_scale).whiten(state.latent)
        self.proposals.learn(lambda position: self._carry(state, white, position)[1])

    def _choose_rounds(self, state: State) -> None:
        """Pay for another round only if it clearly raises the Gaussian's variational bound."""
        positions = self.proposals.recent(12)
        whites = np.random.default_rng(0).standard_normal((len(positions), len(state.latent)))
        best, chosen = 0.0, 0
        for rounds in range(self.approximation.most_rounds + 1):
            self.approximation.rounds = rounds
            pairs = zip(whites, positions, strict=True)
            bound = sum(max(self._carry(state, *pair)[1], -1e30) for pair in pairs) / len(whites)
            if not rounds or bound > best + (0.1 if rounds == 1 else 0.3):
                best, chosen = bound, rounds
            elif rounds > 1 or abs(bound - best) < 1e-3:
                break
        self.approximation.rounds = chosen
