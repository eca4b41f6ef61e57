"""Exact AIS, with default settings, against NUTS on the same density."""

import arviz as az
import pytest

from tests.checks import assert_same_posterior, sample
from tests.stage_two_models import MODELS, build

QUICK = ("poisson_skewed",)


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
@pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in MODELS],
)
def test_agrees_with_nuts_and_mixes(name):
    ours = sample(1000, tune=1000, chains=4, model=build(name)).posterior
    reference = sample(
        3000,
        tune=1000,
        model=build(name, auto_step=False),
        nuts_sampler="nutpie",
        target_accept=0.9,
    ).posterior
    slope = ours["slope"].to_numpy()
    print(f"{name}: ESS {float(az.ess(slope)):.0f}, R-hat {float(az.rhat(slope)):.3f}")
    assert az.rhat(slope) <= 1.01
    assert az.ess(slope) >= 400
    for variable in ("intercept", "slope"):
        assert_same_posterior(ours[variable], reference[variable])
    first = [
        fit["zeta"].to_numpy().reshape(*fit["slope"].shape, -1)[..., 0] for fit in (ours, reference)
    ]
    assert_same_posterior(*first)
