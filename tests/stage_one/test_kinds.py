"""With no data, every kind of draws must keep its support, its margins and its dependence."""

import warnings

import numpy as np
import pytest
from scipy import stats

from pymc_twostage import StageOne
from pymc_twostage.stage_one.draws.kinds import Kind, guess_kinds
from tests.checks import Z
from tests.stage_one.random_draws import dependent_scores, mixture, simulate

S = 600


def assert_faithful(draws, found):
    """Compare distribution functions and rank correlations, to within the draws' own noise."""
    varies = np.ptp(draws, axis=0) > 0
    np.testing.assert_allclose(found[:, ~varies] - draws[0, ~varies], 0, atol=1e-12)
    draws, found = draws[:, varies], found[:, varies]
    for points in np.quantile(draws, [0.05, 0.3, 0.5, 0.7, 0.95], axis=0):
        gaps = (found <= points).mean(axis=0) - (draws <= points).mean(axis=0)
        assert np.abs(gaps).max() < Z * 0.5 / np.sqrt(len(draws))
    gaps = stats.spearmanr(found).statistic - stats.spearmanr(draws).statistic
    assert np.abs(gaps).max() < Z / np.sqrt(len(draws))


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 60))]
)
def test_a_random_mixture_is_reproduced(seed):
    rng = np.random.default_rng(seed)
    draws, names = mixture(rng, S, rng.integers(4, 8))
    partial = StageOne(draws)._partial
    found = simulate(partial, 10_000)
    assert_faithful(draws, found)
    if partial.rounded:
        # Widely spread counts may take whole values that their draws missed, unless declared.
        wide = np.array([len(set(column)) > 20 for column in draws.T]) & (names == "count")
        assert set(found[:, wide].ravel()) <= set(np.arange(draws.min(), draws.max() + 1))
        declared = simulate(StageOne(draws, kind="ordinal")._partial, 10_000)
        assert_faithful(draws, declared)
        found = np.where(wide, declared, found)
    for name, own, theirs in zip(names, found.T, draws.T, strict=True):
        if name in ("binary", "count", "codes", "doses"):
            assert set(own) <= set(theirs)
        if name in ("rain", "clipped"):
            assert own.min() == 0
            assert np.mean(own == 0) == pytest.approx(np.mean(theirs == 0), abs=Z * 0.005)
        if name == "clipped":
            assert own.max() == 1


def test_the_property_fails_when_dependence_is_dropped():
    draws = dependent_scores(np.random.default_rng(0), S, 6) > 0
    with pytest.raises(AssertionError):
        assert_faithful(
            1.0 * draws, simulate(StageOne(draws, dependence="independent")._partial, 5000)
        )


def test_weights_reach_discrete_margins_and_dependence():
    rng = np.random.default_rng(0)
    draws = 1.0 * (rng.random((3000, 3)) < 0.5)
    weights = np.exp(draws[:, 0] + 1.5 * (draws[:, 1] == draws[:, 2]))
    found = simulate(StageOne(draws, weights=weights)._partial, 10_000)
    assert_faithful(draws[rng.choice(3000, 1500, p=weights / weights.sum())], found)


CONSTRAINED = {
    "shares": lambda rng: rng.dirichlet([3, 6, 12, 0.8], S),
    "percentages, rounded": lambda rng: (100 * rng.dirichlet([3, 6, 12], S)).round(1),
    "shares to two decimals": lambda rng: rng.dirichlet([3, 6, 12], S).round(2),
    "shares with zeros": lambda rng: (
        (x := rng.gamma(2, size=(S, 4)) * (rng.random((S, 4)) < [0.5, 0.7, 1, 1]))
        / x.sum(axis=1, keepdims=True)
    ),
    "shares of each unit": lambda rng: rng.dirichlet([3, 6, 12], (S, 3)),
    "shares down the first axis": lambda rng: rng.dirichlet([3, 6, 12], (S, 2)).transpose(0, 2, 1),
    "a fixed share": lambda rng: np.insert(0.8 * rng.dirichlet([3, 6, 12], S), 1, 0.2, axis=1),
    "counts with a total": lambda rng: rng.multinomial(20, [0.2, 0.5, 0.3], S),
    "one-hot classes": lambda rng: rng.multinomial(1, [0.2, 0.5, 0.3], (S, 2)),
    "effects that sum to zero": lambda rng: (
        (x := rng.normal(size=(S, 5))) - x.mean(axis=1, keepdims=True)
    ),
}


@pytest.mark.parametrize("name", CONSTRAINED)
def test_a_constant_sum_is_kept(name):
    draws = CONSTRAINED[name](np.random.default_rng(0))
    partial = StageOne(draws)._partial
    found, axis = simulate(partial, 10_000), 1 if "first" in name else -1
    totals = found.reshape(-1, *draws.shape[1:]).sum(axis=axis)
    np.testing.assert_allclose(totals, draws.sum(axis=axis).mean().round(), atol=1e-12)
    assert (found.min() >= 0) == (draws.min() >= 0)
    assert partial.whole == (draws.dtype.kind == "i") == (found % 1 == 0).all()
    np.testing.assert_allclose(partial.plug_in()[None].sum(axis=axis), totals[:1], atol=0.01)
    assert_faithful(draws.reshape(S, -1), found)


ORDERED = {
    "ages": lambda rng: rng.gamma(2, size=(S, 6)).cumsum(axis=1),
    "ages in whole years, falling": lambda rng: 2000 - rng.poisson(2, (S, 6)).cumsum(axis=1),
    "order statistics": lambda rng: np.sort(rng.normal(size=(S, 5))),
    "survival": lambda rng: np.insert(rng.beta(8, 2, (S, 5)).cumprod(axis=1), 0, 1.0, axis=1),
    "shuffled": lambda rng: rng.gamma(2, size=(S, 5)).cumsum(axis=1)[:, [3, 0, 4, 1, 2]],
}


@pytest.mark.parametrize("name", ORDERED)
def test_an_order_is_kept(name, log):
    draws = ORDERED[name](np.random.default_rng(0))
    found = simulate(StageOne(draws)._partial, 10_000)
    assert "constraint: ordered values" in log.text
    assert (np.diff(found[:, draws.mean(axis=0).argsort()]) >= 0).all()
    assert_faithful(draws, found)
    assert StageOne(draws, constraint="none", dependence="independent")._partial.constraint is None


def test_sorted_draws_get_no_shared_scale():
    rng = np.random.default_rng(0)
    draws = np.sort(rng.normal(size=(200, 20)) / np.sqrt(rng.gamma(2, 0.5, (200, 1)))).round(2)
    assert StageOne(draws, constraint="none")._partial.density.dependence.nu < 20
    assert StageOne(draws)._partial.density.dependence.nu == np.inf


@pytest.mark.parametrize("shared", [0.0, 1.0])
def test_units_that_are_merely_far_apart_are_not_constrained(shared):
    rng = np.random.default_rng(0)
    draws = rng.normal([1, 2, 3], 0.18, (200, 3)) + shared * rng.normal(size=(200, 1))
    assert (np.diff(draws) > 0).all()
    assert StageOne(draws)._partial.smooth
    assert StageOne(draws, constraint="ordered")._partial.constraint is not None


@pytest.mark.parametrize("part", ["shares", "dummies"])
def test_a_constraint_on_some_columns_is_not_lost_in_silence(part):
    rng = np.random.default_rng(0)
    tied = (
        rng.dirichlet([2, 3], 100) if part == "shares" else np.eye(3)[rng.integers(3, size=100), 1:]
    )
    draws = np.column_stack([rng.normal(size=100), tied])
    with pytest.warns(UserWarning, match=r"Columns \[1, 2\]"):
        StageOne(draws, dependence="independent")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        StageOne(rng.permuted(draws, axis=0), dependence="independent")


def test_the_kind_can_be_declared():
    rng = np.random.default_rng(0)
    rounded = (50 + 4 * rng.normal(size=(200, 3))).round()
    assert StageOne(rounded)._partial.whole
    assert StageOne(rounded, kind="continuous")._partial.smooth
    assert StageOne(rounded / 8)._partial.smooth
    assert np.isin(simulate(StageOne(rounded / 8, kind="ordinal")._partial, 100), rounded / 8).all()


def test_a_unit_that_was_never_dry_cannot_go_negative():
    scores = np.random.default_rng(0).normal(size=(100, 4))
    draws = np.column_stack(
        [np.maximum(scores[:, :3], 0), scores[:, 3] - scores[:, 3].min() + 0.01]
    )
    assert simulate(StageOne(draws)._partial, 20_000).min() == 0


def test_the_plug_in_takes_a_classs_mode_and_a_counts_mean():
    draws = np.random.default_rng(0).choice([0, 1, 7], (400, 3), p=[0.5, 0.1, 0.4])
    assert list(StageOne(draws)._partial.plug_in()) == [0, 0, 0]
    assert list(StageOne(draws, kind="count")._partial.plug_in()) == [3, 3, 3]
    assert list(StageOne(draws, weights=1 + 9 * (draws[:, 0] == 7))._partial.plug_in()) == [7, 0, 0]


@pytest.mark.parametrize("kind", ["auto", "categorical"])
def test_dependence_between_unordered_classes_is_not_lost_in_silence(kind):
    rng = np.random.default_rng(0)
    # Which class wins is shared, but only for the middle codes, which no one threshold can say.
    classes = np.where(rng.random((300, 1)) < 0.5, 1, 2 * rng.integers(2, size=(300, 6)))
    with pytest.warns(UserWarning, match="take the same value together"):
        StageOne(classes, kind=kind)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        StageOne(rng.permuted(classes, axis=0), kind=kind)


@pytest.mark.parametrize(
    ("runs", "is_mass"),
    [
        ([6, 6, 13, 45, 15, 8, 7], False),
        ([5, 5, 5, 70, 5, 5, 5], True),
        ([45, 15, 13, 8, 7, 6, 6], True),
    ],
    ids=["a sharp peak", "a tower", "a mass at the end"],
)
def test_a_peak_among_rounded_units_is_no_point_mass(runs, is_mass):
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(100, 6)).round(1)
    draws[:, 0] = rng.permutation(np.repeat(np.arange(7) / 10, runs))
    kinds = guess_kinds(draws, np.full(6, Kind.AUTO), np.full(6, -np.inf), np.full(6, np.inf))
    assert list(kinds == Kind.ZERO_INFLATED) == [is_mass] + 5 * [False]
