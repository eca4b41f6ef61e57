"""``diagnose`` on every kind of draws, with a posterior that is stage one itself or is not."""

import numpy as np
import pymc as pm
import pytest

import pymc_twostage as ts
from tests.diagnostics.made import results

RNG = np.random.default_rng(0)
SCORES = RNG.normal(size=(700, 30)) + 0.4 * RNG.normal(size=(700, 1))
KINDS = {
    "binary": (SCORES > 0.8).astype(int),
    "zero-inflated": SCORES.clip(0),
    "shares": RNG.dirichlet([2, 3, 8], (700, 30)),
    "ordered": np.exp(0.5 * SCORES).cumsum(axis=1),
}


@pytest.mark.parametrize("kind", KINDS)
def test_feedback_is_judged_and_the_density_checks_are_skipped(kind):
    draws, posterior = KINDS[kind][:300], KINDS[kind][300:]
    with pm.Model() as model:
        assert not ts.StageOneDraws("zeta", draws).owner.op.stage_one.smooth
        pm.Normal("b")

    def diagnosed(exposures):
        kept = {"zeta": exposures, "b": np.random.default_rng(0).normal(size=400)}
        return ts.diagnose(results(kept, {"zeta_ais_site_accept": np.ones(400)}), model)

    report = diagnosed(posterior)
    assert report.warnings == []
    assert report.checks.loc["zeta: draws", "status"] == "skipped"
    np.testing.assert_allclose(report.units["zeta"]["stage_one_mean"], draws.mean(axis=0).ravel())
    extreme = np.ones_like(posterior) if kind == "binary" else posterior**3
    if kind == "shares":
        extreme /= extreme.sum(axis=-1, keepdims=True)
    assert diagnosed(extreme).checks.loc["zeta: feedback", "status"] == "WARNING"
