"""What ``diagnose`` says of a pattern in the outcome and of a covariate, on exact posteriors."""

import numpy as np
import pymc as pm
import pytest

import pymc_twostage as ts
from pymc_twostage.diagnostics import run
from pymc_twostage.diagnostics.covariates import check_covariates, find_covariates
from pymc_twostage.study.designs import kriged_field
from tests.diagnostics.made import normal_moments, results
from tests.steps.test_bending import SIZE, field


def diagnosed(pattern_size, guard=False, replace=False):
    """Diagnose ``y = zeta + N(0, 0.1)``, whose posterior is normal, when y has a pattern too."""
    places, draws, truth, pattern = field(2)
    rng = np.random.default_rng(0)
    y = truth + pattern_size * pattern + rng.normal(0, 0.1**0.5, SIZE)
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", draws, locations=places, marginals="normal")
        if guard:
            ts.Discrepancy("rest", zeta, sigma=1e-6)
        if replace:
            ts.replace_prior(zeta, pm.Normal.dist(0, 1e3))
        pm.Normal("spare")
    mean, cov = normal_moments(zeta.owner.op.stage_one)
    gain = cov @ np.linalg.inv(cov + 0.1 * np.eye(SIZE))
    kept = {rv.name: rng.normal(size=(600, *rv.type.shape)) for rv in model.free_RVs}
    kept["zeta"] = rng.multivariate_normal(mean + gain @ (y - mean), 0.1 * gain, 600)
    return ts.diagnose(results(kept), model)


@pytest.fixture
def large_errors(monkeypatch):
    monkeypatch.setattr(run, "squared_errors", lambda _, found, *rest: np.ones(len(found.leading)))


@pytest.mark.usefixtures("large_errors")
def test_bent_exposures_come_first_and_the_draws_are_not_blamed():
    (warning,) = diagnosed(1.5).warnings
    assert "Discrepancy('rest', zeta" in warning
    (warning,) = diagnosed(0.0).warnings
    assert "too few" in warning


@pytest.mark.usefixtures("large_errors")
def test_a_model_with_a_discrepancy_gets_other_advice():
    report = diagnosed(1.5, guard=True)
    assert "although it has a Discrepancy" in report.warnings[0]
    assert list(report.parameters.index) == ["rest_copy_scale", "rest_field_scale", "spare"]


@pytest.mark.usefixtures("large_errors")
def test_feedback_is_not_judged_under_a_replaced_prior():
    assert diagnosed(1.5, replace=True).checks.loc["zeta: feedback", "status"] == "skipped"


def measured(link, seen=False, size=2000):
    """Return a covariate, and stage one's means and sd when it did or did not see that."""
    rng = np.random.default_rng(0)
    x, left = rng.normal(size=size), 1 - link**2
    truth = rng.normal(link * x, left**0.5)
    centre, variance = (link * x, left) if seen else (0, 1)
    gain = variance / (variance + 1)
    return x, truth, centre + gain * (rng.normal(truth) - centre), gain**0.5


def covariate_warning(x, mean, sd):
    with pm.Model():
        partial = ts.StageOneDraws.from_summary("zeta", mean, sd).owner.op.stage_one
    noise = np.random.default_rng(1).normal(size=(len(x), 3))
    (check,) = check_covariates("zeta", partial, {"noise": noise, "'x'": x[:, None]})
    return check.warning


def test_the_loss_to_an_unseen_confounder_is_that_of_least_squares():
    x, truth, mean, sd = measured(0.7)
    warning = covariate_warning(x, mean, sd)
    assert "chiefly 'x'" in warning
    assert "replace_prior" in warning
    slope = np.linalg.lstsq(np.column_stack([mean, x]), truth)[0][0]
    said = float(warning.split("roughly ")[1].split("%")[0]) / 100
    assert said == pytest.approx(1 - slope, abs=0.07)


@pytest.mark.parametrize(("link", "seen"), [(0.0, False), (0.25, False), (0.9, True)])
def test_a_covariate_that_is_weak_or_was_plainly_seen_passes(link, seen):
    x, _, mean, sd = measured(link, seen)
    assert not covariate_warning(x, mean, sd)


def test_regions_are_not_taken_to_predict_a_kriged_field():
    warned = 0
    for seed in range(6):
        data = kriged_field(np.random.default_rng(seed), n=300, n_draws=4)
        with pm.Model():
            zeta = ts.StageOneDraws.from_summary(
                "zeta", data.mean, np.sqrt(data.cov.diagonal()), correlation=data.cov
            )
        regions = np.eye(4)[(data.locations > 0.5) @ [1, 2]]
        (check,) = check_covariates("zeta", zeta.owner.op.stage_one, {"regions": regions})
        warned += bool(check.warning)
    assert warned <= 1


@pytest.mark.both
def test_covariates_are_found_by_unit_and_offsets_are_not():
    rng = np.random.default_rng(0)
    unit, age, design = np.repeat([2, 0, 1], 2), rng.normal(size=6), rng.normal(size=(6, 2))
    with pm.Model() as model:
        zeta = ts.StageOneDraws.from_summary("zeta", np.arange(4.0), 1.0)
        mean = pm.Normal("slope") * zeta[unit] + ts.Discrepancy("rest", zeta, sigma=1.0)[unit]
        mean += pm.Normal("gamma") * pm.Data("age", age) + design @ pm.Normal("b", shape=2)
        pm.Poisson("y", np.arange(1.0, 7) * pm.math.exp(mean), observed=np.ones(6, int))
    found = find_covariates(model, zeta)
    assert set(found) == {"'age'", "what 'b' multiplies"}
    expected = design.reshape(3, 2, 2).mean(axis=1)[[1, 2, 0]]
    np.testing.assert_allclose(found["what 'b' multiplies"], [*expected, [np.nan] * 2])
