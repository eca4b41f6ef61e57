"""What ``replace_prior`` repairs and refuses, read from the model's density with no sampling."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pytensor.graph.replace import graph_replace

import pymc_twostage as ts
from pymc_twostage.graph.prior_ratio import prior_ratio

SIZE = 40
LABELS = [f"u{i}" for i in range(SIZE)]


def normal_draws(sd=0.6, count=400, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(0, sd, (count, SIZE)), columns=LABELS)


def divided(draws, old=None, **options):
    """Return the variable, its density over ``old`` on the log scale, and any warnings."""
    with pm.Model() as model, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        zeta = ts.StageOneDraws("zeta", draws, **options)
        term = ts.replace_prior(zeta, pm.Flat.dist(), old=pm.Normal.dist() if old is None else old)
    assert prior_ratio(model, zeta) is term
    value = zeta.type()
    graph = graph_replace(term.sum() + pm.logp(zeta, value), {zeta: value})
    function = pytensor.function([value], graph, mode="FAST_COMPILE")
    return zeta, function, " ".join(str(w.message) for w in caught if w.category is UserWarning)


def assert_bounded(log_ratio, direction):
    for side in (-1, 1):
        heights = [log_ratio(side * length * direction) for length in (30, 100, 1000)]
        assert heights == sorted(heights, reverse=True)
        assert heights[1] < log_ratio(0 * direction)


def assert_plain_ratio(zeta, log_ratio, old, rows):
    density = zeta.owner.op.stage_one.density
    for row in np.asarray(rows):
        expected = density.log_density(row[None])[0] - pm.logp(old, row).sum().eval(
            mode="FAST_COMPILE"
        )
        assert log_ratio(row) == pytest.approx(expected)


def test_an_informative_stage_one_needs_no_repair():
    zeta, log_ratio, warned = divided(normal_draws())
    assert not warned
    assert_plain_ratio(zeta, log_ratio, pm.Normal.dist(), 10 * normal_draws()[:2])


def test_a_unit_that_is_wider_by_chance_is_repaired_and_named():
    draws = normal_draws()
    draws["u7"] *= 1.07 / draws["u7"].std()
    zeta, log_ratio, warned = divided(draws, marginals="normal")
    assert "for unit 'u7'," in warned
    assert_bounded(log_ratio, np.eye(SIZE)[7])
    assert_plain_ratio(zeta, log_ratio, pm.Normal.dist(), draws.nlargest(2, "u7"))


def test_a_unit_that_is_wider_beyond_chance_is_refused_and_named():
    draws = normal_draws()
    draws["u7"] *= 3
    with pytest.raises(ValueError, match=r"improper.*for unit 'u7', with"):
        divided(draws)


def test_repeated_rows_do_not_hide_an_improper_ratio():
    with pytest.raises(ValueError, match="improper"):
        divided(np.repeat(normal_draws(2.0).to_numpy(), 2, axis=0))


def test_units_that_are_all_a_little_wider_are_refused():
    with pytest.raises(ValueError, match=r"improper.* and \d+ more"):
        divided(normal_draws(1.08))


def test_a_posterior_with_two_humps_may_be_wider_than_its_prior():
    draws = normal_draws(0.2) + np.random.default_rng(1).choice([-1.5, 1.5], (400, SIZE))
    assert not divided(draws)[2]


@pytest.mark.parametrize("marginals", ["kde", "flexible"])
@pytest.mark.parametrize("shared", [0.0, 0.08])
def test_heavy_fitted_tails_leave_a_bounded_ratio(marginals, shared):
    rng = np.random.default_rng(0)
    draws = 0.35 * rng.standard_t(4, (400, SIZE)) + shared * rng.normal(size=(400, 1))
    dependence = "factor" if shared else "independent"
    _, log_ratio, warned = divided(draws, marginals=marginals, dependence=dependence)
    # Beyond the draws, a kernel density of independent units falls as fast as its narrow kernel.
    assert ("reaches farther" in warned) == (marginals == "flexible" or shared > 0)
    for direction in (*np.eye(SIZE), np.ones(SIZE)):
        assert_bounded(log_ratio, direction)


def test_a_shared_scale_is_dropped_from_this_model_alone():
    scales = np.sqrt(12 / np.random.default_rng(1).chisquare(12, (400, 1)))
    stage_one = ts.StageOne(normal_draws() * scales)
    zeta, log_ratio, warned = divided(stage_one)
    assert "shared scale" in warned
    assert np.isinf(zeta.owner.op.stage_one.density.dependence.nu)
    assert "shared scale" in repr(stage_one)
    assert_bounded(log_ratio, np.ones(SIZE))
    assert_plain_ratio(zeta, log_ratio, pm.Normal.dist(), normal_draws()[:2])


def test_units_that_move_together_are_refused_an_independent_prior():
    draws = normal_draws()
    draws[["u3", "u4", "u5", "u6"]] += np.random.default_rng(1).normal(0, 0.6, (400, 1))
    with pytest.raises(ValueError, match=r"(unit 'u[3-6]',? ){4}move together.*MvNormal"):
        divided(draws)


def test_a_prior_that_vanishes_near_the_draws():
    draws = np.exp(normal_draws(0.25))
    old = pm.LogNormal.dist(0, 1)
    assert not divided(draws, old, lower=0)[2]
    _, log_ratio, warned = divided(draws, old, marginals="normal")
    assert "reaches farther" in warned
    assert log_ratio(np.full(SIZE, 1e-30)) < log_ratio(np.ones(SIZE))
    with pytest.raises(ValueError, match="no finite density at a draw of unit 'u0'"):
        divided(normal_draws(), old)


def test_classes_need_no_repair_and_point_masses_are_refused():
    rng = np.random.default_rng(0)
    classes, shares = rng.choice(3, (200, SIZE)), np.array([0.2, 0.3, 0.5])
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", classes, kind="categorical")
        new, old = (pm.Categorical.dist(p) for p in (shares[::-1], shares))
        found = ts.replace_prior(zeta, new, old=old).eval({zeta: classes[0]}, mode="FAST_COMPILE")
    np.testing.assert_allclose(found, np.log(shares[::-1] / shares)[classes[0]])
    with pytest.raises(ValueError, match="has a point mass"):
        divided(normal_draws().clip(lower=0))


def smoothed(seen, count):
    cov = 0.7 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
    posterior = np.linalg.inv(np.linalg.inv(cov) + np.diag(seen / 0.1))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(SIZE), posterior, count)
    return draws, pm.MvNormal.dist(np.zeros(SIZE), cov), cov


def test_a_joint_prior_is_repaired_along_patterns():
    draws, old, cov = smoothed(np.arange(SIZE) % 4 > 0, 3000)
    zeta, log_ratio, warned = divided(draws, old, marginals="normal", dependence="sample")
    assert "reaches farther" in warned
    excess, patterns = np.linalg.eigh(np.linalg.inv(cov) - np.linalg.inv(np.cov(draws.T)))
    assert excess[-1] > 0
    assert_bounded(log_ratio, patterns[:, -1])
    assert_plain_ratio(zeta, log_ratio, old, draws[:2])


def test_a_joint_ratio_that_is_mostly_noise_is_refused():
    draws, old, _ = smoothed(np.arange(SIZE) % 20 == 0, 200)
    with pytest.raises(ValueError, match=r"patterns.*chiefly in unit.*more draws"):
        divided(draws, old, marginals="normal", dependence="sample")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda z: (z[:3], pm.Normal.dist(), None), TypeError, "variable itself"),
        (lambda z: (z, pm.Normal("named"), None), TypeError, r"\.dist\(\)"),
        (lambda z: (z, 1.0, None), TypeError, r"\.dist\(\)"),
        (lambda z: (z, pm.Normal.dist(pm.Normal.dist()), None), ValueError, "itself a"),
        (lambda z: (z, pm.Normal.dist(z.mean()), None), ValueError, "cannot depend"),
        (lambda z: (z, pm.Normal.dist(np.zeros(3)), None), ValueError, r"shape \(3,\)"),
        (lambda z: (z, pm.Normal.dist(np.zeros((SIZE, 1))), None), ValueError, "has shape"),
        (lambda z: (z, pm.Poisson.dist(1), None), ValueError, "discrete"),
        (lambda z: (z, pm.Normal.dist(), pm.Normal.dist(pm.Normal("m"))), ValueError, "on 'm'"),
        (lambda z: (z, pm.Normal.dist(), pm.Normal.dist(pm.Data("d", 0))), ValueError, "on 'd'"),
        (
            lambda z: (z, pm.Flat.dist(), pm.MvStudentT.dist(3, scale=np.eye(SIZE))),
            ValueError,
            "not normal",
        ),
    ],
)
def test_bad_arguments_leave_the_model_without_a_ratio(arguments, error, message):
    with pm.Model() as model:
        zeta, new, old = arguments(ts.StageOneDraws("zeta", normal_draws(count=40)))
        with pytest.raises(error, match=message):
            ts.replace_prior(zeta, new, old=old)
    assert not model.potentials


def test_a_prior_is_replaced_once_for_each_quantity():
    draws = normal_draws(count=40)
    with pm.Model("nested"):
        zeta = ts.StageOneDraws("zeta", draws)
        ts.replace_prior(zeta, pm.Normal.dist())
        with pytest.raises(ValueError, match="already"):
            ts.replace_prior(zeta, pm.Normal.dist())
        with pytest.raises(ValueError, match="same draws as unit 'u2'"):
            ts.replace_prior(
                ts.StageOneDraws("twice", draws.assign(u9=draws["u2"])), pm.Normal.dist()
            )


@pytest.mark.both
def test_observing_the_draws_points_to_replace_prior():
    with pm.Model(), pytest.raises(TypeError, match=r"replace_prior\(zeta, "):
        pm.Normal("y", observed=ts.StageOneDraws("zeta", normal_draws(count=40)))
