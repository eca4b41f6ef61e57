"""Draws that must work, and draws that must be refused."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_twostage import StageOne
from pymc_twostage.stage_one.draws import parsing

RNG = np.random.default_rng(0)
BASE = RNG.normal(size=(120, 12)) + RNG.normal(size=(120, 1))


def changed(column, values):
    draws = BASE.copy()
    draws[:, column] = values
    return draws


AWKWARD = {
    "fewer draws than units": (RNG.normal(size=(15, 200)) + RNG.normal(size=(15, 1)), {}),
    "one unit": (BASE[:, :1], {}),
    "two units": (BASE[:, :2], {}),
    "constant": (changed(3, 7.0), {}),
    "constant on its bound": (np.exp(changed(3, -np.inf)), {"lower": 0}),
    "one narrow unit among rounded ones": (changed(3, 8 + 0.1 * (BASE[:, 0] > 2)).round(1), {}),
    "identical": (changed(3, BASE[:, 0]), {}),
    "proportional": (changed(3, 2 * BASE[:, 0] + 1), {}),
    "low rank": (BASE[:, :2] @ RNG.normal(size=(2, 30)), {}),
    "sums to zero": (BASE - BASE.mean(axis=1, keepdims=True), {}),
    "repeated rows": (np.repeat(BASE[:40], 3, axis=0), {}),
    "rounded": ((BASE / 3).round(1), {}),
    "rounded to integers": ((50 + 4 * BASE).round(), {"kind": "continuous"}),
    "on the bound": (np.maximum(BASE + 2.5, 0), {"lower": 0}),
    "on both bounds": (np.clip(0.5 + BASE / 6, 0, 1), {"lower": 0, "upper": 1}),
    "float32 on the bound": (np.maximum(BASE + 3, 0.7).astype("float32"), {"lower": 0.7}),
    "very different scales": (BASE * np.logspace(-8, 8, 12), {}),
    "far from zero": (BASE + 1e9, {}),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize(
    ("marginals", "dependence"), [("auto", "auto"), ("flexible", "vecchia"), ("kde", "factor")]
)
def test_awkward_draws_get_a_faithful_density(name, marginals, dependence):
    draws, bounds = AWKWARD[name]
    partial = StageOne(draws, marginals=marginals, dependence=dependence, **bounds)._partial
    density, own = partial.density, partial.site_draws
    assert np.isfinite(density.log_density(own)).all()
    simulated = density.marginals.forward(
        density.dependence.sample(4000, np.random.default_rng(1))
    )[0]
    assert (partial.expand(simulated) >= partial.options.lower).all()
    assert (partial.expand(simulated) <= partial.options.upper).all()
    np.testing.assert_allclose(
        partial.expand(own), draws, rtol=0, atol=1e-14 * bool(partial.constraint)
    )
    levels = [16, 50, 84]
    errors = np.percentile(simulated, levels, axis=0) - np.percentile(own, levels, axis=0)
    assert np.median(np.abs(errors) / own.std(axis=0), axis=1).max() < 0.3


def test_a_unit_unlike_the_rest_keeps_its_mean_and_spread():
    draws = RNG.normal(size=(100, 300))
    draws[:, 0] = 2 + 10 * draws[:, 0]
    density = StageOne(draws)._partial.density
    spread = density.marginals.scale * np.sqrt(density.dependence.variances(300))
    assert spread[0] == pytest.approx(draws[:, 0].std(), rel=0.2)
    assert density.marginals.loc[0] == pytest.approx(draws[:, 0].mean(), abs=1.1)


@pytest.mark.parametrize(
    "draws",
    [
        BASE > 0,
        RNG.poisson(3, (200, 10)),
        RNG.choice([0.5, 1.5, 2.5], (200, 10)),
        np.maximum(BASE, 0),
        np.maximum(BASE[:, 0], 0),
        changed(5, BASE[:, 0] > 0),
        np.ones((20, 3)),
        changed(3, 4.3 * (np.arange(120) > 117)),
        np.clip(0.5 + BASE, 0, 1),
    ],
)
def test_ties_are_noticed(draws):
    assert not StageOne(draws, dependence="independent")._partial.smooth


def test_rounding_error_does_not_make_a_constant_vary():
    assert "1 constant" in repr(StageOne(changed(3, (10.1 + BASE[:, 0]) - BASE[:, 0])))


def test_copies_of_a_row_on_a_bound_stay_copies():
    rng = np.random.default_rng(0)
    draws = np.maximum(rng.normal(1.7, 1, (30, 40)), 0)[rng.integers(30, size=120)]
    assert StageOne(draws, lower=0)._partial.density.structure.describe() == "independent"


def test_units_may_be_called_samples():
    draws = xr.DataArray(BASE.reshape(2, 60, 12), dims=("chain", "draw", "sample"))
    assert "120 draws of 12 units" in repr(StageOne(draws))


def test_dependence_is_noticed():
    independent = np.random.default_rng(1).normal(size=(100, 200))
    assert not StageOne(independent, dependence="independent")._partial.looks_dependent
    assert not StageOne(independent > 1)._partial.looks_dependent
    assert StageOne(
        independent[:, 1:] + independent[:, :-1], dependence="independent"
    )._partial.looks_dependent
    assert StageOne(BASE > 0, dependence="independent")._partial.looks_dependent
    within_units = np.stack([independent, independent + RNG.normal(size=(100, 200))], axis=-1)
    assert not StageOne(within_units, dependence="independent")._partial.looks_dependent


LETTERS = list("abcdefghijkl")


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (changed(3, np.nan), {}, "unit 3 is nan in draw 0"),
        (pd.DataFrame(changed(3, np.inf), columns=LETTERS), {}, "unit 'd' is inf"),
        (np.ma.masked_greater(BASE, 3), {}, "is nan"),
        (BASE[:2], {}, r"Too few draws.*\(2, 12\)"),
        (BASE[:6], {"dependence": "vecchia"}, "Too few draws"),
        (BASE[:12], {"dependence": "sample"}, "S = 12 and n = 12.*'auto'"),
        (np.tile(BASE[:10], (3, 1)), {"dependence": "sample"}, "S = 10"),
        (pd.DataFrame(BASE, columns=["a", *LETTERS[:-1]]), {}, "'a'"),
        (pd.DataFrame(BASE).assign(id="x"), {}, "Column 'id'"),
        (xr.DataArray(BASE, dims=("s", "county")), {}, "none is called 'draw'"),
        (BASE, {"marginals": "gaussian"}, "marginals must be one of"),
        (BASE, {"kind": "integer"}, "kind must be one of"),
        (BASE, {"kind": ["count", "ordinal"]}, r"kind has shape \(2,\)"),
        (BASE, {"kind": "count"}, "needs whole numbers, but unit 0"),
        (BASE, {"constraint": "simplex"}, "constraint must be one of"),
        (BASE, {"constraint": "sum"}, "do not all sum to a constant"),
        (BASE, {"constraint": "ordered"}, "do not all keep their values in one order"),
        (RNG.dirichlet([50] * 3, 50), {"upper": 0.9}, "cannot be kept together with the bounds"),
        (BASE, {"dependence": "sparse"}, "dependence must be"),
        (BASE, {"dependence": np.eye(3)}, r"must be \(12, 12\)"),
        (BASE, {"dependence": np.tri(12)}, "not symmetric"),
        (BASE, {"dependence": 1.5 * np.eye(12) - 0.5}, "not positive semidefinite"),
        (BASE, {"lower": 0}, "unit 0 is .* beyond lower=0"),
        (BASE, {"upper": np.ones(3)}, r"upper has shape \(3,\)"),
        (BASE, {"upper": pd.Series(9.0, LETTERS)}, "has labels but the draws have none"),
        (BASE, {"locations": np.ones((2, 12))}, r"shape \(12, 2\)"),
        (BASE, {"locations": np.full((12, 2), np.nan)}, "location of unit 0"),
        (RNG.normal(size=(5, 7000)), {"dependence": "sample"}, r"about \d+ GB"),
    ],
)
def test_bad_input_is_named(draws, options, message):
    with pytest.raises(ValueError, match=message):
        StageOne(draws, **options)


def test_too_many_numbers_are_refused_with_the_memory_needed():
    with pytest.raises(ValueError, match="about 80 GB"):
        StageOne(np.broadcast_to(0.0, (1000, 4 * parsing.MOST_NUMBERS // 1000)))


def test_a_path_is_pointed_to_the_reader():
    with pytest.raises(TypeError, match="read_draws"):
        StageOne("draws.csv")


def test_a_handful_of_draws_says_what_it_cannot_estimate():
    with pytest.warns(UserWarning, match="taken as independent"):
        StageOne(BASE[:5])


def test_square_draws_that_look_transposed_get_a_warning():
    draws = RNG.normal(size=(40, 40)) + 3 * RNG.normal(size=40)
    with pytest.warns(UserWarning, match=r"draws\.T"):
        StageOne(draws.T, dependence="independent")


def test_the_users_array_is_copied_and_left_alone():
    draws = np.maximum(BASE + 2.5, 0).round(1)
    kept = draws.copy()
    partial = StageOne(draws, lower=0)._partial
    np.testing.assert_array_equal(draws, kept)
    draws[:] = 0
    np.testing.assert_array_equal(partial.draws.values, kept)
