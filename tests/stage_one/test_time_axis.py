"""Series and panels, whose neighbours come from the order of an axis."""

import numpy as np
import pytest
from scipy import linalg, stats

from pymc_twostage import StageOne
from pymc_twostage.stage_one.estimation import continuous


def panel(count, places, days, seed=0):
    """Errors that are AR(1) in time, with half their variance shared between places."""
    in_time, in_space = linalg.toeplitz(0.6 ** np.arange(days)), (np.eye(places) + 1) / 2
    white = np.random.default_rng(seed).normal(size=(count, places, days))
    draws = np.linalg.cholesky(in_space) @ white @ np.linalg.cholesky(in_time).T
    return draws, stats.multivariate_normal(cov=np.kron(in_space, in_time))


@pytest.mark.parametrize("layout", ["place by day", "day by place", "chosen on a window"])
def test_a_panels_density_is_close_to_the_truth(layout, monkeypatch):
    draws, truth = panel(150, 5, 100)
    expected = truth.logpdf(draws[100:].reshape(50, -1))
    if layout == "day by place":
        draws = draws.transpose(0, 2, 1)
    if layout == "chosen on a window":
        monkeypatch.setattr(continuous, "_WINDOW_SITES", 200)
        monkeypatch.setattr(continuous, "_WINDOW_STEPS", 40)
    density = StageOne(draws[:100])._partial.density
    assert density.structure.rule == "order"
    # Independence would lose 0.43 a site.
    assert np.mean(expected - density.log_density(draws[100:].reshape(50, -1))) / 500 < 0.03


def test_constant_and_doubled_days_leave_a_triangular_root():
    draws = panel(100, 4, 60)[0]
    draws[:, 1, 10:20], draws[:, 3, 30], draws[:, 0, 5] = 2.0, draws[:, 0, 50], draws[:, 2, 0]
    density = StageOne(draws)._partial.density
    assert density.structure.rule == "order"
    order = density.dependence.order
    assert sorted(order) == list(range(228))
    assert not np.triu(density.dependence.root.toarray()[np.ix_(order, order)], 1).any()


def test_shuffled_days_are_no_time_axis():
    draws = np.random.default_rng(0).permutation(panel(100, 1, 200)[0][:, 0], axis=1)
    assert StageOne(draws)._partial.density.structure.rule == "correlation"
