import numpy as np
import pytest

from pymc_twostage.study.designs import paper_example
from pymc_twostage.study.figures import draw_hybrid, draw_hybrid_mean
from pymc_twostage.study.fitting import fit_density
from pymc_twostage.study.hybrid import LENGTHS, HybridStudy
from pymc_twostage.study.report import hybrid_report


@pytest.mark.slow
def test_the_hybrid_study_recovers_a_planted_effect_and_resumes_only_its_own_fits(tmp_path):
    rng = np.random.default_rng(0)
    n = 12
    data = paper_example(rng, n=n, n_draws=30, slope=1.0, variance=0.01, noise_variance=1e-4)
    covariates = rng.normal(size=(n, 3))
    partial = fit_density(data.draws, "normal", "independent")
    study = HybridStudy(data.y + covariates[:, 0], covariates, partial, np.ones(1), data.zeta[None])
    np.testing.assert_allclose(study.outcome(0, 3.0) - study.y, 2 * data.zeta)

    journal, short = tmp_path / "hybrid.jsonl", {"effects": [3.0]}
    short["lengths"] = dict.fromkeys(LENGTHS, (100, 100))
    fits = study.run(journal, **short)
    assert fits["method"].tolist() == ["ais", "iis", "plug_in", "ukde", "partial"]
    assert (abs(fits["slope_mean"] - 3) < fits["slope_width"]).all()
    assert fits["slope_width"].max() < 0.5
    assert f"{fits['slope_mean'][0] - 3:+.4f}" in hybrid_report(fits)
    np.testing.assert_allclose(fits["slope_high"] - fits["slope_low"], fits["slope_width"])
    assert fits["variance_mean"].between(fits["variance_low"], fits["variance_high"]).all()
    for draw in (draw_hybrid, draw_hybrid_mean):
        draw(fits, path := tmp_path / f"{draw.__name__}.png")
        assert path.stat().st_size > 0

    assert study.run(journal, **short).equals(fits)
    study.y = study.y + data.zeta
    assert study.run(journal, **short)["slope_mean"].to_numpy() == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("effect", [0.0, 0.2])
def test_the_averaged_study_has_the_mean_of_the_outcomes(effect):
    rng = np.random.default_rng(0)
    y, slopes, exposures = rng.normal(size=5), rng.normal(size=3), rng.normal(size=(3, 5))
    study = HybridStudy(y, np.empty((5, 0)), None, slopes, exposures)
    outcomes = [study.outcome(replicate, effect) for replicate in range(3)]
    np.testing.assert_allclose(study.averaged().outcome(0, effect), np.mean(outcomes, axis=0))
