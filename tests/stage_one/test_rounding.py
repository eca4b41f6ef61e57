"""Whole numbers that span many values are fitted as continuous, and rounded."""

import numpy as np
import pytest
from scipy import special, stats

from pymc_twostage import StageOne
from tests.stage_one.random_draws import dependent_scores, simulate
from tests.stage_one.test_kinds import S, assert_faithful

SCORES = dependent_scores(np.random.default_rng(0), S, 8)
COUNTS = stats.poisson.ppf(special.ndtr(SCORES), 60)
ROUNDED = {
    "a measurement": (50 + 6 * SCORES).round(),
    "to the middle of a decade": 5 + 10 * (6 * SCORES).round(),
    "counts": COUNTS,
    "counts, one of them rare": np.column_stack([COUNTS[:, 1:], SCORES[:, 0] > 1]),
    "counts and a class": np.column_stack([COUNTS[:, 1:], 12 * special.ndtr(SCORES[:, 0]) // 1]),
    "ages in whole years": (40 * np.random.default_rng(0).gamma(2, size=(S, 6)).cumsum(1)).round(),
}


@pytest.mark.parametrize("name", ROUNDED)
def test_rounded_draws_keep_their_support_margins_and_dependence(name, tmp_path):
    draws = ROUNDED[name]
    StageOne(draws).save(tmp_path / "saved.nc")
    partial = StageOne.load(tmp_path / "saved.nc")._partial
    assert partial.rounded
    assert partial.whole
    found = simulate(partial, 10_000)
    assert_faithful(draws, found)
    step = 10 if "decade" in name else 1
    assert np.isin(found, np.arange(draws.min(), draws.max() + 1, step)).all()
    if "ages" in name:
        assert (np.diff(found) >= 0).all()
    if name.startswith("counts") and name != "counts":
        assert set(found[:, -1]) == set(draws[:, -1])


CODES = np.array([11, 21, 22, 23, 24, 31, 41, 42, 43, 52, 71, 81, 82, 90, 95])
OWN_VALUES = {
    "class codes": (CODES[(15 * special.ndtr(SCORES)).astype(int)], {}),
    "a heap at zero": (np.where(SCORES < -0.8, 0, COUNTS - 50).clip(0), {}),
    "few levels": (SCORES.round(), {}),
    "independent": (np.random.default_rng(0).permuted(COUNTS, axis=0), {}),
    "declared": (COUNTS, {"kind": "ordinal"}),
}


@pytest.mark.parametrize("name", OWN_VALUES)
def test_other_whole_numbers_keep_to_each_units_own_values(name):
    draws, options = OWN_VALUES[name]
    draws = draws[:150]
    found = simulate(StageOne(draws, **options)._partial, 2000)
    assert all(set(own) <= set(theirs) for own, theirs in zip(found.T, draws.T, strict=True))


def test_rounding_does_not_hide_a_tight_dependence():
    rng = np.random.default_rng(0)
    draws = (100 * rng.normal(size=(100, 1)) + rng.normal(size=(100, 30))).round()
    gaps = np.diff(simulate(StageOne(draws, constraint="none")._partial, 2000))
    assert gaps.std() == pytest.approx(np.diff(draws).std(), rel=0.25)


def test_many_classes_that_agree_but_have_no_order_get_a_warning():
    rng = np.random.default_rng(0)
    shared, own = rng.integers(20, size=(300, 1)), rng.integers(20, size=(300, 10))
    with pytest.warns(UserWarning, match="take the same value together"):
        assert StageOne(np.where(rng.random(own.shape) < 0.7, shared, own))._partial.rounded
