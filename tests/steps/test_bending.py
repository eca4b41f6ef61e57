"""The warning that feedback has bent the exposures."""

import logging
import pickle

import numpy as np
import pymc as pm
import pytest
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from pymc_twostage.steps.bending import Bending, BendingWatch
from tests.checks import sample

SIZE = 250


def field(seed, count=200):
    """Places, rough errors about smooth means, a true exposure, and a smooth unrelated pattern."""
    rng = np.random.default_rng(seed)
    places = rng.random((SIZE, 2))
    gaps = cdist(places, places)
    smooth = np.linalg.cholesky(np.exp(-((gaps / 0.3) ** 2)) + 1e-6 * np.eye(SIZE))
    rough = 0.5 * np.linalg.cholesky(np.exp(-gaps / 0.15))
    means = smooth @ rng.normal(size=SIZE) * 0.5 + rng.normal(0, 0.1, SIZE)
    rows = means + rng.normal(size=(count + 1, SIZE)) @ rough.T
    return places, rows[1:], rows[0], smooth @ rng.normal(size=SIZE)


def watched(draws, **options):
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", draws, **options)
    return BendingWatch(model, zeta), zeta.owner.op.stage_one


@pytest.mark.parametrize("explained", [0.0, 0.3, 0.95])
@pytest.mark.parametrize("shared_scale", [False, True])
def test_sound_feedback_of_any_strength_is_rarely_called_bent(explained, shared_scale):
    places, draws, *_ = field(0)
    rng = np.random.default_rng(1)
    if shared_scale:
        centre = draws.mean(axis=0)
        draws = centre + (draws - centre) * np.sqrt(6 / rng.chisquare(6, (len(draws), 1)))
    partial = watched(draws, locations=places)[1]
    dependence, bending = partial.density.dependence, Bending(partial)
    assert np.isfinite(dependence.nu) == shared_scale
    normal = type(dependence)(dependence.root, dependence.loadings, dependence.order)
    left = (1 - explained) ** 0.5 * normal.sample(200, rng)
    scales = np.sqrt(6 / rng.chisquare(6, 200)) if shared_scale else np.ones(200)
    bent = [
        bending.is_bent(bending.measure(scale * (explained**0.5 * mean + left)))
        for scale, mean in zip(scales, normal.sample(200, rng), strict=True)
    ]
    assert np.mean(bent) <= 0.05


def test_a_chain_is_warned_once_and_the_watch_survives_pickling():
    watch, partial = watched(field(0)[1])
    watch, marginals = pickle.loads(pickle.dumps(watch)), partial.density.marginals
    shrunk = -(marginals.loc - marginals.loc.mean()) / marginals.scale
    scores = partial.density.dependence.sample(500, np.random.default_rng(0))
    for shift, expected in [(shrunk, [99]), (0, []), (shrunk, [99])]:
        watch.reset()
        assert [i for i, row in enumerate(scores + shift) if watch.observe(row)] == expected


@pytest.mark.parametrize(
    "shape", [(), (5,), (40, 2), (30, 30)], ids=["scalar", "few", "two exposures", "panel"]
)
def test_any_shape_of_draws_is_watched_quietly(shape):
    rng = np.random.default_rng(0)
    watch, partial = watched(rng.normal(size=(60, *shape)), dependence="independent")
    assert Bending(partial).possible == (np.prod(shape) > 5)
    assert not any(watch.observe(row) for row in partial.density.dependence.sample(100, rng))


def test_a_replaced_prior_is_meant_to_move_the_exposures():
    with pm.Model() as model:
        zeta = ts.StageOneDraws.from_summary("zeta", np.linspace(-3, 3, SIZE), 1.0)
        plain = BendingWatch(model, zeta)
        ts.replace_prior(zeta, pm.Normal.dist())
    scores = np.random.default_rng(0).normal(-np.linspace(-3, 3, SIZE) / 2, 0.7, (100, SIZE))
    replaced = BendingWatch(model, zeta)
    assert "replace_prior" in [plain.observe(row) for row in scores][-1].message
    assert not any(replaced.observe(row) for row in scores)


@pytest.mark.both
def test_plain_sampling_names_the_remedy_only_when_the_outcome_has_a_pattern(caplog):
    places, draws, truth, pattern = field(2)
    sound = 0.5 * truth + np.random.default_rng(3).normal(0, 0.5, SIZE)
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", draws, locations=places)
        mean = pm.Normal("intercept", 0, 5) + pm.Normal("slope", 0, 5) * zeta
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=pm.Data("outcome", sound))
        logger = logging.getLogger("pymc.stats.convergence")
        logger.addHandler(caplog.handler)
        try:
            for outcome, expected in [(sound, 0), (sound + pattern, 2)]:
                pm.set_data({"outcome": outcome})
                idata = sample(200, tune=200)
                records = {id(r) for r in caplog.records if "Discrepancy('rest', zeta" in r.message}
                assert len(records) == expected
                assert "warning" not in idata.sample_stats
        finally:
            logger.removeHandler(caplog.handler)


def test_a_model_that_has_a_discrepancy_is_not_told_to_add_one():
    with pm.Model() as model:
        zeta = ts.StageOneDraws.from_summary("zeta", np.linspace(-3, 3, SIZE), 1.0)
        ts.Discrepancy("rest", zeta, sigma=1.0)
    scores = np.random.default_rng(0).normal(-np.linspace(-3, 3, SIZE) / 2, 0.7, (100, SIZE))
    watch = BendingWatch(model, zeta)
    assert not any(watch.observe(row) for row in scores)
