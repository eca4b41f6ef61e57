"""The feedback check, on exact posteriors of the exposures given the parameters."""

import numpy as np
import pandas as pd
import pytest

from pymc_twostage.diagnostics.feedback import check_feedback, pushed_to_edge, unit_table
from tests.diagnostics.made import normal_moments, subject_of

SIZE, NOISE = 150, 0.3


@pytest.fixture(scope="module", params=[0.0, 0.4], ids=["independent", "dependent"])
def stage_one(request):
    rng = np.random.default_rng(0)
    mean, cov = rng.normal(size=SIZE), 0.5 * (request.param + (1 - request.param) * np.eye(SIZE))
    rows = rng.multivariate_normal(mean, cov, 430)
    labelled = pd.DataFrame(rows[:400], columns=[f"u{i}" for i in range(SIZE)])
    return subject_of(labelled, np.empty(0)), rows[400:]


def judge(subject, signal):
    """Check the fit of ``y = zeta + N(0, NOISE)`` to an outcome with some other mean."""
    rng = np.random.default_rng(1)
    mean, cov = normal_moments(subject.partial)
    gain = cov @ np.linalg.inv(cov + NOISE * np.eye(SIZE))
    y = signal + np.sqrt(NOISE) * np.random.default_rng(int(1e6 * abs(signal[0]))).normal(size=SIZE)
    exposures = rng.multivariate_normal(
        mean + gain @ (y - mean), NOISE * gain, 300, method="cholesky"
    )
    table = unit_table(subject, exposures)
    return *check_feedback(subject, exposures, table), table


def test_sound_fits_seldom_warn_and_move_as_expected(stage_one):
    subject, truths = stage_one
    found = [judge(subject, truth) for truth in truths]
    assert sum(bool(check.warning) for check, _, _ in found) <= 2
    tables = pd.concat([table for _, _, table in found])
    assert (tables["shift"] ** 2).mean() == pytest.approx(
        (tables["expected_shift"] ** 2).mean(), 0.25
    )


def test_an_outlier_is_named(stage_one):
    subject, truths = stage_one
    overall, edge, table = judge(subject, truths[0] + 12 * (np.arange(SIZE) == 17))
    assert pushed_to_edge(table)[0] == 17
    assert "u17 (+" in edge.finding
    assert "a few units" in overall.warning
    assert "u17" in overall.warning
    assert "'cut'" in overall.warning


def test_a_curved_effect_is_caught(stage_one):
    subject, truths = stage_one
    level = subject.partial.draws.flat.mean(axis=0)
    assert "bend" in judge(subject, truths[0] + 0.35 * (level**2 - 1))[0].warning


def test_units_in_the_wrong_order_are_caught(stage_one):
    subject, truths = stage_one
    assert "farther than their draws allow" in judge(subject, truths[0][::-1])[0].warning


def test_binary_draws_have_no_edge_but_can_be_fought():
    rng = np.random.default_rng(0)
    subject = subject_of(rng.random((200, 80)) < 0.15, np.empty(0), "iis")
    for share, warned in ((0.15, False), (0.6, True)):
        exposures = np.tile(rng.random(80) < share, (100, 1)).astype(float)
        table = unit_table(subject, exposures)
        assert not len(pushed_to_edge(table))
        assert bool(check_feedback(subject, exposures, table)[0].warning) == warned


def test_a_constant_unit_has_no_shift():
    draws = np.random.default_rng(0).normal(size=(100, 4))
    draws[:, 2] = 0.1
    table = unit_table(subject_of(draws), draws[:50])
    assert table.loc[2, ["stage_one_sd", "shift", "expected_shift", "at_edge"]].eq(0).all()
