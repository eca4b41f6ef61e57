"""``ts.diagnose`` as a user meets it."""

import numpy as np
import pymc as pm
import pytest

import pymc_twostage as ts
from pymc_twostage import _compat
from pymc_twostage.diagnostics import few_draws
from tests.diagnostics.made import results, sampled, without


@pytest.fixture(scope="module")
def report():
    model, idata = sampled()
    return ts.diagnose(idata, model)


@pytest.mark.both
def test_a_sound_fit_has_no_warnings_and_prints_short(report):
    assert report.warnings == []
    assert list(report.parameters.index) == ["slope", "sigma"]
    assert report.parameters["error"].between(0.005, 0.3).all()
    assert set(report.checks["status"]) == {"ok"}
    assert report.units["zeta"].index[3] == "c3"
    lines = repr(report).splitlines()
    assert len(lines) < 20
    assert max(map(len, lines)) < 100
    assert lines[-1] == "No warnings."
    assert "zeta: feedback" in report._repr_html_()


@pytest.mark.both
def test_exposures_left_out_of_the_trace_are_drawn_again(report):
    model, idata = sampled()
    again = ts.diagnose(without(idata, "zeta"), model)
    assert again.warnings == []
    kept, redrawn = report.units["zeta"], again.units["zeta"]
    # Each mean has a Monte Carlo error of under 0.1 sds.
    assert np.abs(kept["shift"] - redrawn["shift"]).max() < 0.35
    assert np.corrcoef(kept["shift"], redrawn["shift"])[0, 1] > 0.9
    np.testing.assert_allclose(again.parameters["error"], report.parameters["error"], atol=0.06)


def test_with_too_little_in_the_trace_it_says_what_to_keep():
    model, idata = sampled()
    checks = ts.diagnose(without(idata, "zeta", "sigma"), model).checks
    assert checks.loc[["zeta: draws", "zeta: feedback"], "status"].eq("skipped").all()
    assert "keep 'zeta'" in checks.loc["zeta: feedback", "finding"]


def test_var_names_takes_deterministics(report):
    model, idata = sampled()
    with model:
        errors = ts.diagnose(idata, var_names=["double", "burden"]).parameters["error"]
    assert list(errors.index) == ["double", "burden"]
    assert errors["double"] == pytest.approx(report.parameters.loc["slope", "error"])
    assert errors["burden"] < 0.3


def test_the_wrong_arguments_are_refused():
    model, idata = sampled()
    with pytest.raises(TypeError, match="model="):
        ts.diagnose(idata)
    with pytest.raises(TypeError, match=r"pm\.sample"):
        ts.diagnose({"ais": idata}, model)
    with pytest.raises(KeyError, match="slop"):
        ts.diagnose(idata, model, "slop")
    with pytest.raises(ValueError, match="no StageOneDraws"):
        ts.diagnose(idata, pm.Model())
    with pytest.raises(ValueError, match="too few to check"):
        ts.diagnose(idata.isel(draw=slice(5)), model)
    with pytest.raises(ValueError, match="all the units"):
        ts.diagnose(idata.isel(county=slice(5)), model)
    with pytest.raises(ValueError, match="their order"):
        ts.diagnose(idata.isel(county=slice(None, None, -1)), model)


@pytest.mark.both
def test_data_changed_since_sampling_are_refused():
    model, idata = sampled()
    old = model["data"].get_value()
    try:
        model.set_data("data", old + 1)
        with pytest.raises(ValueError, match="set_data"):
            ts.diagnose(idata, model)
    finally:
        model.set_data("data", old)


def prior_only(draws, stats=None, method="cut", **changes):
    """Diagnose a model with no outcome, whose posterior is known."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        ts.StageOneDraws("zeta", draws)
        pm.Normal("b", shape=2)
        pm.Normal("effects", shape=300)
    rows = rng.integers(len(draws), size=1000)
    posterior = {"b": rng.normal(size=(1000, 2)), "effects": rng.normal(size=(1000, 300))}
    posterior["zeta"] = draws[rows]
    posterior |= {name: change(posterior) for name, change in changes.items()}
    stats = {name: np.full(1000, value) for name, value in (stats or {}).items()}
    idata = results(posterior, stats | {f"zeta_{method}_row": rows.astype(float)})
    return ts.diagnose(idata, model)


DRAWS = np.random.default_rng(0).normal(size=(100, 3))
SECOND_CHAIN = (np.arange(1000) >= 500)[:, None]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({}, None),
        ({"b": lambda p: p["b"] + SECOND_CHAIN * [0, 2]}, "not mixed for b[1] "),
        ({"b": lambda p: 0 * p["b"]}, "never moved"),
        (
            {"effects": lambda p: p["effects"] + 3 * SECOND_CHAIN * (np.arange(300) == 77)},
            "effects (300 values)",
        ),
        ({"stats": {"diverging": True}}, "target_accept"),
        ({"stats": {"zeta_cut_unsettled": 1.0, "zeta_cut_inner_steps": 8.0}}, "inner chains"),
        ({"stats": {"zeta_importance_weight_ess": 1.2}, "method": "importance"}, "collapsed"),
    ],
)
def test_sampler_faults(arguments, expected):
    warnings = prior_only(DRAWS, **arguments).warnings
    assert [expected in warning for warning in warnings] == [True] * (expected is not None)


def test_few_draws_get_a_warning_and_a_number():
    draws = np.array([-1.0, -0.9, 0.9, 1.0, 1.1])
    report = prior_only(draws, b=lambda p: np.column_stack([p["zeta"], p["b"][:, 1]]))
    # The halves are rows 0, 1 and 3; rows 3 and 4; and rows 0, 1 and 4.
    shifts = np.array([-0.9 / 3, 2.1 / 2, -0.8 / 3]) - draws.mean()
    error, needed = report.parameters.loc["b[0]", ["error", "draws_needed"]]
    assert error == pytest.approx(np.sqrt(np.mean(shifts**2)) / draws.std(), rel=0.1)
    assert needed == pytest.approx(5 * (error / few_draws.NEGLIGIBLE) ** 2, rel=0.05)
    assert report.parameters.loc["b[1]", "error"] < 0.1
    (warning,) = report.warnings
    assert "b[0]" in warning
    assert f"about {needed:.0f} draws" in warning


def test_a_published_summary_has_no_draws_to_blame():
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        ts.StageOneDraws.from_summary("zeta", np.zeros(5), 1.0)
        pm.Normal("b")
    idata = results({"zeta": rng.normal(size=(1000, 5)), "b": rng.normal(size=1000)})
    report = ts.diagnose(idata, model)
    assert report.warnings == []
    assert report.checks.loc["zeta: draws", "status"] == "skipped"
    assert report.checks.loc["zeta: feedback", "status"] == "ok"


def test_a_plug_in_fit_is_not_passed_as_sound():
    model, idata = sampled()
    groups = _compat.groups(without(idata, "zeta"))
    plug_in = {"posterior": groups["posterior"].assign_attrs(twostage_method="plug_in")}
    (warning,) = ts.diagnose(_compat.from_groups(plug_in), model).warnings
    assert "plug-in" in warning


@pytest.mark.slow
def test_two_variables_random_effects_and_counts():
    rng = np.random.default_rng(0)
    gases = rng.normal(size=(40, 2)) + rng.normal(0, 0.4, (301, 40, 2))
    smokes = rng.random((301, 40)) < rng.uniform(0.2, 0.8, 40)
    y = rng.poisson(np.exp(2 + gases[0] @ [0.4, -0.2] + 0.5 * smokes[0] + rng.normal(0, 0.2, 40)))
    with pm.Model(coords={"county": range(40), "gas": ["no2", "o3"]}):
        zeta = ts.StageOneDraws("zeta", gases[1:], dims=("county", "gas"))
        smoke = ts.StageOneDraws("smoke", smokes[1:], dims="county")
        b = pm.Normal("b", 0, 3, shape=4)
        effects = pm.Normal("effects", dims="county") * pm.HalfNormal("tau", 0.3)
        pm.Poisson("y", pm.math.exp(b[0] + zeta @ b[1:3] + b[3] * smoke + effects), observed=y)
        idata = pm.sample(600, tune=400, chains=2, cores=1, random_seed=0, target_accept=0.9)
        report = ts.diagnose(idata)
    assert report.parameters["error"].between(0, 0.35).all()
    assert report.units["zeta"].index[1] == (0, "o3")
    assert not report.checks.filter(regex="zeta|smoke", axis=0)["status"].ne("ok").any()
