"""The random variable: its density, its forward draws and its place in a model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_twostage as ts
from pymc_twostage.variable.value import ValueCodec

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=(200, 8)).cumsum(axis=1) / 2
SKEWED = np.exp(NORMAL * np.sqrt(5 / RNG.chisquare(5, (200, 1))) / 2)
DEGENERATE = np.column_stack(
    [np.maximum(NORMAL[:, :4] + 1.7, 0), np.full(200, 3.0), SKEWED[:, [0, 0, 1]]]
)
NAMES = list("abcdefgh")
PYTHON = {"mode": "FAST_COMPILE"}


def variable(draws, coords=None, **options):
    with pm.Model(coords=coords) as model:
        zeta = ts.StageOneDraws("zeta", draws, **options)
    return model, zeta, zeta.owner.op.stage_one


CASES = {
    "scalar": (NORMAL[:, 0], {}),
    "sample": (NORMAL, {"marginals": "normal", "dependence": "sample"}),
    "factor": (SKEWED, {"marginals": "flexible", "dependence": "factor"}),
    "vecchia": (SKEWED.reshape(200, 4, 2), {"marginals": "kde", "dependence": "vecchia"}),
    "degenerate": (DEGENERATE, {"lower": 0, "upper": [9, 9] + [np.inf] * 6}),
}


@pytest.mark.both
@pytest.mark.parametrize("name", CASES)
def test_logp_is_the_fitted_density_and_every_stored_draw_is_reachable(name):
    draws, options = CASES[name]
    model, zeta, partial = variable(draws, **options)
    expected = partial.density.log_density(partial.site_draws)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(pm.logp(zeta, draws).eval(**PYTHON), expected, rtol=1e-6)

    (value,) = model.value_vars
    codec = ValueCodec(partial, model.rvs_to_transforms[zeta] is not None)
    outputs = [*model.replace_rvs_by_values([zeta]), model.logp(jacobian=False), model.logp()]
    evaluate = model.compile_fn(outputs, inputs=[value], **PYTHON)
    for row in range(0, 200, 3):
        stored = codec.from_rows(np.full(len(partial.first_element), row))
        exposures, _, with_jacobian = evaluate({value.name: stored})
        np.testing.assert_array_equal(exposures, draws[row])
        assert np.isfinite(with_jacobian)
        point = codec.from_scores(codec.to_scores(stored))
        exposures, plain, with_jacobian = evaluate({value.name: point})
        np.testing.assert_allclose(exposures, draws[row], atol=1e-9)
        assert plain == pytest.approx(expected[row], rel=1e-3)
        if codec.transformed:
            assert with_jacobian == pytest.approx(partial.density.dependence.log_density(point))


def test_impossible_values_have_no_density():
    _, zeta, _ = variable(DEGENERATE, lower=0)
    values = np.tile(DEGENERATE[0], (3, 1))
    values[[0, 1, 2], [0, 4, 5]] = [-1.0, 3.1, 0.123]
    assert (pm.logp(zeta, values).eval(**PYTHON) == -np.inf).all()


@pytest.mark.both
def test_forward_draws_are_whole_rows_and_each_variable_keeps_its_own():
    with pm.Model():
        first, second = ts.StageOneDraws("first", NORMAL), ts.StageOneDraws("second", SKEWED)
    for drawn, draws in zip(
        pm.draw([first, second], 300, random_seed=0), (NORMAL, SKEWED), strict=True
    ):
        matches = (drawn[:, None] == draws).all(axis=-1)
        assert matches.any(axis=1).all()
        assert matches.any(axis=0).sum() > 120


def test_chains_are_pooled_wherever_they_stand():
    posterior = xr.DataArray(NORMAL.reshape(4, 50, 8), {"unit": NAMES}, ("chain", "draw", "unit"))
    for draws in (
        posterior,
        posterior.transpose("unit", "draw", "chain"),
        posterior.stack(sample=("chain", "draw")),
    ):
        np.testing.assert_array_equal(variable(draws, dims="county")[2].draws.values, NORMAL)


def test_units_and_their_options_are_matched_by_label():
    correlation = pd.DataFrame(np.corrcoef(NORMAL.T), NAMES, NAMES)
    lower, points = pd.Series(-10.0 - np.arange(8), NAMES), pd.DataFrame(RNG.random((8, 2)), NAMES)
    chosen = [6, 0, 3]
    coords = {"county": [NAMES[i] for i in chosen]}
    labelled = {
        "dependence": correlation.iloc[::-1],
        "lower": lower[::-1],
        "locations": points[::-1],
    }
    plain = {
        "dependence": correlation.to_numpy(),
        "lower": lower.to_numpy(),
        "locations": points.to_numpy(),
    }
    for options in (labelled, plain):
        partial = variable(pd.DataFrame(NORMAL, columns=NAMES), coords, dims="county", **options)[2]
        np.testing.assert_array_equal(partial.draws.values, NORMAL[:, chosen])
        np.testing.assert_allclose(partial.options.dependence, correlation.iloc[chosen, chosen])
        np.testing.assert_array_equal(partial.options.lower, lower.iloc[chosen])
        np.testing.assert_array_equal(partial.options.locations, points.iloc[chosen])


def test_labels_are_not_ignored_when_dims_is_left_out():
    draws, coords = pd.DataFrame(NORMAL, columns=NAMES), {"county": NAMES[::-1]}
    with pytest.raises(ValueError, match="dims='county'"):
        variable(draws, coords)
    partial = variable(draws.rename_axis(columns="county"), coords)[2]
    np.testing.assert_array_equal(partial.draws.values, NORMAL[:, ::-1])


def test_the_graph_and_the_kernels_agree_close_to_a_bound():
    rng = np.random.default_rng(0)
    model, zeta, partial = variable(rng.beta(0.1, 2, (300, 8)), lower=0, upper=1)
    scores = rng.normal(size=(200, 8))
    found = model.rvs_to_transforms[zeta].backward(scores).eval(**PYTHON)
    np.testing.assert_allclose(found, partial.density.marginals.forward(scores)[0], rtol=1e-9)


def test_axes_are_matched_by_name():
    draws = xr.DataArray(
        NORMAL.reshape(200, 2, 4), {"county": [1, 2, 3, 4]}, ("draw", "gas", "county")
    )
    model, _, partial = variable(
        draws, {"county": ["04", "03", "02", "01"]}, dims=("county", "gas")
    )
    np.testing.assert_array_equal(
        partial.draws.values, draws.to_numpy().transpose(0, 2, 1)[:, ::-1]
    )
    assert model.dim_lengths["gas"].eval() == 2


@pytest.mark.parametrize(
    ("draws", "dims", "message"),
    [
        (NORMAL.T, "county", r"\(8, 200\).*draws\.T"),
        (pd.DataFrame(NORMAL, columns=NAMES).T, "county", r"draws\.T"),
        (pd.DataFrame(NORMAL, columns=[*NAMES[:-1], "z"]), "county", "'h'"),
        (NORMAL[:, :5], "county", "has 8 units"),
        (NORMAL.reshape(4, 50, 8), "county", "pool any chains"),
    ],
)
def test_draws_that_do_not_fit_the_model_are_refused(draws, dims, message):
    with pytest.raises(ValueError, match=message):
        variable(draws, {"county": NAMES}, dims=dims)


def test_a_fitted_stage_one_is_reused_reordered_or_refitted():
    options = {"marginals": "normal", "dependence": "sample"}
    stage_one = ts.StageOne(pd.DataFrame(NORMAL, columns=NAMES), **options)
    for chosen in (range(8), [3, 1, 0, 2, 7, 6, 5, 4], [5, 2]):
        own = NORMAL[:, chosen]
        _, zeta, partial = variable(
            stage_one, {"county": [NAMES[i] for i in chosen]}, dims="county"
        )
        assert (partial.density is stage_one._partial.density) == (len(chosen) == 8)
        marginal = stats.multivariate_normal(own.mean(axis=0), np.cov(own.T))
        assert pm.logp(zeta, own[0]).eval(**PYTHON) == pytest.approx(marginal.logpdf(own[0]))
    with pytest.raises(ValueError, match="already fitted"):
        variable(stage_one, lower=-99)


def summary(*args, coords=None, **options):
    with pm.Model(coords=coords):
        return ts.StageOneDraws.from_summary("zeta", *args, **options)


def test_a_summary_is_a_normal_matched_by_label():
    mean, sd = pd.Series([1.0, 5.0, 3.0], list("abc")), pd.Series([0.0, 2.0, 0.5], list("cba"))
    correlation = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    zeta = summary(mean, sd, coords={"county": list("bca")}, dims="county", correlation=correlation)
    expected = stats.multivariate_normal([1, 5], [[0.25, 0.6], [0.6, 4]]).logpdf([1.2, 4])
    assert pm.logp(zeta, np.array([4, 3, 1.2])).eval(**PYTHON) == pytest.approx(expected)
    draws = zeta.owner.op.stage_one.draws.values
    np.testing.assert_allclose(
        [draws.mean(axis=0), draws.std(axis=0)], [[5, 3, 1], [2, 0, 0.5]], atol=0.01
    )
    assert np.corrcoef(draws[:, 0], draws[:, 2])[0, 1] == pytest.approx(0.6, abs=0.08)


def test_a_bounded_summary_is_a_truncated_normal():
    grid = np.linspace(0.05, 2.9, 20)
    found = pm.logp(summary(0.5, 1.0, lower=0, upper=3), grid).eval(**PYTHON)
    np.testing.assert_allclose(found, stats.truncnorm(-0.5, 2.5, 0.5).logpdf(grid), atol=0.02)


@pytest.mark.parametrize(
    ("mean", "sd", "message"),
    [
        ([1, 2], [1, -1], "sd is -1.0 for unit 1"),
        ([1, np.nan], 1, "unit 1"),
        ([1, 2], [1, 1, 1], "sd has shape"),
    ],
)
def test_a_bad_summary_is_named(mean, sd, message):
    with pytest.raises(ValueError, match=message):
        summary(mean, sd)


def test_a_summarys_ids_from_zero_are_labels_if_they_are_named():
    mean = pd.Series([10.0, 20.0, 30.0], pd.RangeIndex(3, name="id"))
    for labels, expected in [([2, 0, 1], [30, 10, 20]), (list("abc"), [10, 20, 30])]:
        with pm.Model(coords={"unit": labels}):
            zeta = ts.StageOneDraws.from_summary("zeta", mean, mean / 1e6, dims="unit")
        np.testing.assert_allclose(pm.draw(zeta), expected, rtol=1e-4)
