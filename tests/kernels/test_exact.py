"""Each exact move, alone, leaves a known target invariant.

Parameters and scores drawn from the prior, with outcomes simulated from them, are an exact draw
from that data set's posterior. So a valid move cannot change the mean of any statistic.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from pymc_twostage import StageOne
from pymc_twostage.kernels import exact, local, local_gaussian, proposals, sweep
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from tests.checks import Z
from tests.kernels.numpy_terms import CountTerms

SIZE = 6
TERMS = {
    "sites": lambda: CountTerms(np.eye(SIZE)[[0, 1, 2, 3, 3, 4]]),
    "units": lambda: CountTerms(np.kron(np.eye(3), [1.0, -0.6]), "unit"),
    "coupled": lambda: CountTerms(np.eye(SIZE) - 1 / SIZE, "coupled"),
}


def known_stage_one(linked):
    """Skewed marginals, two factors, neighbours whose factor has fill, and a heavy shared scale."""
    rng = np.random.default_rng(1)
    skewed = np.exp(0.7 * rng.normal(size=(300, 3, 2))) - 1
    partial = StageOne(skewed, marginals="flexible", dependence="independent")._partial
    root = np.diag(rng.uniform(1, 2, SIZE))
    if linked:
        root[[2, 2, 3, 4, 5, 5], [0, 1, 1, 2, 0, 3]] = [-0.9, 0.6, -1.0, -0.8, 0.7, -0.9]
    order = rng.permutation(SIZE)
    place = np.argsort(order)
    root = sparse.csr_array(root[np.ix_(place, place)])
    dependence = Dependence(root, rng.normal(0, 0.4, (SIZE, 2)), order, nu=4.0)
    return replace(partial, density=replace(partial.density, dependence=dependence))


def drift(move, level, linked=True, rounds=0, repeats=1200):
    """Return the largest change in a statistic, in standard errors, and how often it moved."""
    rng = np.random.default_rng(2)
    partial, terms = known_stage_one(linked), TERMS[level]()
    dependence, marginals = partial.density.dependence, partial.density.marginals
    values = [np.array(0.0), np.array(1.0)]
    sampler = exact.ExactSampler(partial, terms, values, joint_moves=2)
    # Freeze the points and the proposals at values that owe nothing to any one data set.
    sampler.begin(np.zeros(SIZE), values, rng)
    for position in rng.normal(0.2, 0.7, (200, 3)):
        sampler.proposals.observe(position)
    sampler.proposals.learn(log_density=None)
    sampler.approximation.rounds = rounds
    sampler.approximation.guess = lambda values, log_scale: np.full(SIZE + 2, values[1] / 5)

    def statistics(scores, values):
        zeta = marginals.forward(scores)[0]
        fitness = np.arcsinh(
            terms(zeta, values)[0].sum() - (terms.y * np.log(terms.y + 0.5) - terms.y).sum()
        )
        spread = np.log(dependence.distance(scores))
        return [
            *np.tanh(scores),
            *np.tanh(scores) ** 2,
            spread,
            fitness,
            *values,
            *np.square(values),
        ]

    changes = []
    for scores in dependence.sample(repeats, rng):
        values = [np.array(rng.normal()), np.array(rng.normal())]
        terms.y = rng.poisson(np.exp(terms.log_rate(marginals.forward(scores)[0], values)))
        before = statistics(scores, values)
        for _ in range(2):
            state = sampler.begin(scores[dependence.order], values, rng)
            if move == "sweep":
                sampler.sweep_sites(state, rng, 0.0)
            elif move == "slice":
                state = sampler.slice(state, rng)[0]
            else:
                state = sampler.move_jointly(state, rng, 0.0)[0]
            scores, values = state.scores[np.argsort(dependence.order)], state.values
        changes.append(np.subtract(statistics(scores, values), before))
    changes = np.array(changes)
    errors = changes.std(axis=0) / np.sqrt(repeats) + 1e-12
    return np.max(np.abs(changes.mean(axis=0)) / errors), np.mean(
        np.abs(changes).max(axis=1) > 1e-9
    )


@pytest.mark.parametrize(
    ("move", "level", "options"),
    [
        ("sweep", "sites", {}),
        ("sweep", "sites", {"linked": False}),
        ("sweep", "units", {}),
        ("slice", "sites", {}),
        ("slice", "coupled", {}),
        ("joint", "sites", {}),
        ("joint", "sites", {"linked": False, "rounds": 2}),
        ("joint", "units", {}),
        ("joint", "coupled", {"rounds": 2}),
    ],
)
def test_move_leaves_the_target_invariant(move, level, options):
    errors, moved = drift(move, level, **options)
    assert errors < Z
    assert moved > 0.4


def test_a_joint_move_without_its_jacobian_is_caught(monkeypatch):
    whole = local.LocalApproximation.__call__
    monkeypatch.setattr(
        local.LocalApproximation, "__call__", lambda *args: replace(whole(*args), log_det=0.0)
    )
    assert drift("joint", "sites")[0] > Z


def test_a_joint_move_without_its_proposal_ratio_is_caught(monkeypatch):
    whole = proposals.Block.propose
    monkeypatch.setattr(proposals.Block, "propose", lambda *args: (whole(*args)[0], 0.0))
    assert drift("joint", "sites")[0] > Z


def test_a_sweep_that_ignores_the_shared_scale_is_caught(monkeypatch):
    whole = sweep._accept
    monkeypatch.setattr(sweep, "_accept", lambda *args: whole(*args[:-1], 0.3))
    assert drift("sweep", "sites")[0] > Z


def test_a_slice_that_whitens_wrongly_is_caught(monkeypatch):
    whole = local_gaussian.LocalGaussian.whiten
    monkeypatch.setattr(local_gaussian.LocalGaussian, "whiten", lambda *args: 0.7 * whole(*args))
    assert drift("slice", "sites")[0] > Z


def test_the_tracked_density_matches_a_fresh_one():
    rng = np.random.default_rng(0)
    values = [np.array(0.3), np.array(1.0)]
    sampler = exact.ExactSampler(known_stage_one(True), TERMS["sites"](), values)
    state = sampler.begin(rng.normal(size=SIZE), values, rng)
    assert sampler.sweep_sites(state, rng, 0.0) > 0
    scores, log_prior = sampler.prior.evaluate(state.latent, state.log_scale)
    np.testing.assert_allclose(state.scores, scores)
    assert state.log_density == pytest.approx(log_prior + sampler.likelihood(scores, values)[1])
    assert state.stage_two == pytest.approx(state.log_density - log_prior)
