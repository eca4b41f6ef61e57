"""A saved result tells which method made it, whatever held the trace."""

import numpy as np
import pymc as pm
import pytest
from pymc.backends.zarr import ZarrTrace

import pymc_twostage as ts
from pymc_twostage import _compat
from pymc_twostage.steps.methods import method_of


@pytest.mark.both
def test_a_zarr_trace_is_read_as_any_other():
    try:
        trace = ZarrTrace()
    except RuntimeError:
        pytest.skip("this PyMC cannot use the zarr that is installed")
    rng = np.random.default_rng(0)
    draws = rng.normal(size=8) + rng.normal(size=(100, 8))
    quick = {
        "chains": 1,
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    with pm.Model():
        zeta, slope = ts.StageOneDraws("zeta", draws), pm.Normal("slope", 0, 10)
        pm.Normal("y", slope * zeta, 1.0, observed=2 * draws[0])
        steps = [ts.IISStep(zeta), ts.ConjugateStep(slope)]
        fit = pm.sample(20, tune=10, step=steps, trace=trace, **quick)
        plain = pm.sample(20, tune=10, step=steps, **quick)
        assert method_of(fit, "zeta") == "iis"
        assert set(_compat.groups(plain)["sample_stats"]) <= set(
            _compat.groups(fit)["sample_stats"]
        )
        scores = [ts.log_likelihood(one).log_likelihood["y"] for one in (fit, plain)]
        ratios = [ts.effect(one, {"zeta": np.exp})["changed"] for one in (fit, plain)]
    np.testing.assert_allclose(*scores)
    np.testing.assert_allclose(*ratios)
