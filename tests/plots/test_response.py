import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_twostage as ts
from tests.posteriors import posterior

RNG = np.random.default_rng(0)
DRAWS = 10 + 2 * RNG.normal(size=(40, 20, 2))
SLOPE = np.linspace(0.02, 0.08, 20)


@pytest.fixture(autouse=True)
def _interpreted():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
    plt.close("all")


def fit(outcome, draws=DRAWS[..., 0], **options):
    with pm.Model(coords={"county": range(20), "pollutant": ["pm25", "no2"]}) as model:
        outcome(pm.Normal("slope"), ts.StageOneDraws("zeta", draws, **options))
    return posterior(model, 20, slope=SLOPE, zeta=draws[:20]), model


def test_the_curve_and_its_band_are_the_rate_ratio():
    made = fit(lambda b, z: pm.Poisson("y", pt.exp(b * (z - z.mean())), observed=np.ones(20)))
    ax = ts.plot_response(*made, reference=8, ci_prob=0.9)
    x, y = ax.lines[0].get_data()
    curves = np.exp(SLOPE[:, None] * (x - 8))
    np.testing.assert_allclose(y, curves.mean(axis=0))
    band = ax.collections[0].get_paths()[0].vertices
    top = band[band[:, 0] == x[-1], 1]
    np.testing.assert_allclose([top.min(), top.max()], np.quantile(curves[:, -1], [0.05, 0.95]))
    assert 8 in x
    assert ax.get_ylabel() == "ratio of expected y"
    heights, edges, _ = ax.patches[0].get_data()
    centres = (edges[1:] + edges[:-1]) / 2
    assert np.average(centres, weights=heights) == pytest.approx(DRAWS[:20, :, 0].mean(), abs=0.1)


def test_a_gaussian_outcome_gets_a_difference_for_one_pollutant_in_some_units():
    def outcome(b, z):
        pm.Normal("y", 50 + b * z[:, 0] + z[:, 1] ** 2, observed=np.ones(20))

    made = fit(outcome, DRAWS, dims=("county", "pollutant"))
    own = plt.subplots()[1]
    coords = {"pollutant": "no2", "county": [1, 2]}
    assert ts.plot_response(*made, reference=9, values=[7, 11], coords=coords, ax=own) is own
    np.testing.assert_allclose(own.lines[0].get_xydata(), [[7, -32], [9, 0], [11, 40]], atol=1e-9)


def test_classes_get_an_interval_each():
    classes = 1.0 * RNG.integers(3, size=(40, 20))
    made = fit(lambda b, z: pm.Poisson("y", pt.exp(b * z), observed=np.ones(20)), classes)
    x, y = ts.plot_response(*made, reference=0).lines[0].get_data()
    assert x.tolist() == [0, 1, 2]
    np.testing.assert_allclose(y, np.exp(SLOPE[:, None] * x).mean(axis=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "odds"}, "kind must be"),
        ({"kind": "ratio", "reference": -1}, "difference"),
        ({"reference": "median"}, "one exposure"),
        ({"values": [1.0]}, "two or more"),
    ],
)
def test_bad_arguments_open_no_figure(options, message):
    with pytest.raises(ValueError, match=message):
        ts.plot_response(*fit(lambda b, z: pm.Normal("y", b * z, observed=np.ones(20))), **options)
    assert not plt.get_fignums()
