"""What ``"auto"`` chooses, and how true the fitted density is to the draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats

from pymc_twostage import StageOne
from pymc_twostage.stage_one.dependence import neighbours
from pymc_twostage.stage_one.estimation.contrast import effect_weights, held_out_ratio, widen
from pymc_twostage.study.designs import kriged_field, paper_example


def density(draws, **options):
    return StageOne(draws, **options)._partial.density


def simulate(fitted, count=20_000):
    return fitted.marginals.forward(fitted.dependence.sample(count, np.random.default_rng(0)))[0]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("rho", "chosen"), [(0.0, "independent"), (0.3, "1 factor")])
def test_finds_the_structure_of_the_papers_examples(rng, rho, chosen, log):
    fitted = density(paper_example(rng, rho=rho).draws)
    assert fitted.description == f"marginals: normal; dependence: {chosen}"
    assert [
        fitted.description in message for message in log.messages if "Stage one" in message
    ] == [True]


@pytest.mark.parametrize("located", [False, True])
def test_a_field_gets_neighbours_and_keeps_its_spread(rng, located):
    field = kriged_field(rng)
    fitted = density(field.draws, locations=field.locations if located else None)
    assert fitted.structure.neighbours
    assert (fitted.structure.rule == "location") == located
    variances = fitted.dependence.variances(1000) * fitted.marginals.scale**2
    assert np.mean(variances / field.draws.var(axis=0, ddof=1)) == pytest.approx(1.01, abs=0.01)


def test_the_choice_is_the_same_on_every_run(rng):
    draws = np.exp(rng.normal(size=(60, 30)).cumsum(axis=1) / 5).round(1)
    np.testing.assert_array_equal(
        density(draws).log_density(draws), density(draws).log_density(draws)
    )


def test_finds_a_shared_scale(rng):
    draws = rng.normal(size=(500, 80)) * np.sqrt(5 / rng.chisquare(5, (500, 1)))
    assert 4 < density(draws).dependence.nu < 6.5


@pytest.mark.parametrize("copies", ["consecutive", "scattered"])
def test_repeated_rows_do_not_pass_for_dependence(rng, copies):
    rows = np.repeat(np.arange(60), 5)
    draws = rng.normal(size=(60, 50))[rows if copies == "consecutive" else rng.permutation(rows)]
    partial = StageOne(draws)._partial
    assert partial.density.description.endswith("independent")
    assert not partial.looks_dependent


def test_an_autocorrelated_chain_does_not_pass_for_dependence(rng):
    draws = rng.normal(size=(500, 60))
    for row in range(1, 500):
        draws[row] += 0.8 * draws[row - 1]
    partial = StageOne(draws)._partial
    assert partial.density.description.endswith("independent")
    assert not partial.looks_dependent


@pytest.mark.parametrize("lower", [None, 0.0])
def test_long_tails_and_rank_correlations_survive(rng, lower):
    draws = np.exp(0.8 * rng.normal(size=(2000, 10)) + 0.6 * rng.normal(size=(2000, 1)))
    simulated = simulate(density(draws, lower=lower))
    levels = [0.01, 0.5, 0.99]
    np.testing.assert_allclose(
        np.quantile(simulated, levels), stats.lognorm(1).ppf(levels), rtol=0.1
    )
    ranks = stats.spearmanr(simulated).statistic - stats.spearmanr(draws).statistic
    assert abs(ranks.mean()) < 0.02
    assert np.mean(simulated <= 0) <= (1e-3 if lower is None else 0)


@pytest.mark.parametrize("marginals", ["auto", "flexible", "kde"])
def test_two_humps_keep_their_weights_and_their_gap(rng, marginals):
    draws = rng.normal(size=(1000, 8)) + 8 * (rng.random((1000, 8)) < np.linspace(0.2, 0.8, 8))
    simulated = simulate(density(draws, marginals=marginals))
    np.testing.assert_allclose((simulated > 4).mean(axis=0), (draws > 4).mean(axis=0), atol=0.02)
    assert np.mean(np.abs(simulated - 4) < 1) < 0.02


@pytest.mark.parametrize("marginals", ["normal", "flexible", "kde"])
@pytest.mark.parametrize("bounds", [{}, {"lower": 0}, {"upper": 1}, {"lower": 0, "upper": 1}])
def test_the_density_integrates_to_one_and_inverts(rng, marginals, bounds):
    fitted = density(rng.beta(2, 5, (300, 1)), marginals=marginals, **bounds)
    grid = np.linspace(bounds.get("lower", -3), bounds.get("upper", 4), 200_001)[1:-1]
    assert integrate.trapezoid(np.exp(fitted.log_density(grid[:, None])), grid) == pytest.approx(
        1, abs=1e-3
    )
    scores = np.linspace(-5, 5, 101)[:, None]
    np.testing.assert_allclose(
        fitted.marginals.inverse(fitted.marginals.forward(scores)[0]), scores, atol=1e-6
    )


def test_the_priors_of_the_literature_are_special_cases(rng):
    draws = rng.normal(size=(60, 4)) @ rng.normal(size=(4, 4))
    mean, covariance, given = draws.mean(axis=0), np.cov(draws.T), 3 * np.eye(4) + 1
    spreads = np.outer(*[draws.std(axis=0, ddof=1)] * 2)
    for dependence, expected in [
        ("sample", covariance),
        ("independent", np.diag(np.diag(covariance))),
        (given, spreads * given / 4),
    ]:
        found = density(draws, marginals="normal", dependence=dependence).log_density(draws)
        np.testing.assert_allclose(found, stats.multivariate_normal(mean, expected).logpdf(draws))


def test_factors_neighbours_and_scale_make_a_student_t(washington):
    dependence = density(washington.iloc[:100, ::15], dependence="factor").dependence
    shape = dependence.covariance(np.arange(len(dependence.order)))
    scores = dependence.sample(5, np.random.default_rng(0))
    expected = stats.multivariate_t(shape=shape, df=dependence.nu).logpdf(scores)
    np.testing.assert_allclose(dependence.log_density(scores), expected, rtol=1e-6)


def test_multiplying_by_the_covariance_inverts_the_precision(rng):
    dependence = density(kriged_field(rng, n=60).draws).dependence
    dependence = replace(dependence, loadings=rng.normal(size=(60, 2)))
    root = np.linalg.inv(dependence.root.toarray())
    covariance = root @ root.T + dependence.loadings @ dependence.loadings.T
    vector = rng.normal(size=60)
    np.testing.assert_allclose(dependence.multiply(vector), covariance @ vector)
    np.testing.assert_allclose(dependence.solve(covariance), np.eye(60), atol=1e-9)
    np.testing.assert_allclose(dependence.covariance(np.arange(60)), covariance, atol=1e-12)


def test_blending_finds_truer_neighbours_than_raw_correlations(rng):
    field = kriged_field(rng)
    scores = field.draws - field.draws.mean(axis=0)
    order, found = neighbours.by_correlation(scores, 30)
    sites, found = order[30:], found[order[30:]]
    true = field.cov / np.sqrt(np.outer(*[field.cov.diagonal()] * 2))
    true, raw = (np.take_along_axis(c[sites], found, 1) for c in (true, np.corrcoef(scores.T)))
    # Picking by raw correlation favours neighbours whose noise flatters them.
    flattery = raw - true
    picked = np.take_along_axis(flattery, np.argsort(-raw, axis=1)[:, :5], 1)
    assert flattery[:, :5].mean() - flattery.mean() < 0.7 * (picked.mean() - flattery.mean())


def test_blending_keeps_a_lone_partner_first(rng):
    shared = rng.normal(size=(100, 40))
    scores = np.hstack([shared, -shared]) + 0.7 * rng.normal(size=(100, 80))
    order, found = neighbours.by_correlation(scores - scores.mean(axis=0), 10)
    later = [site for k, site in enumerate(order) if (site + 40) % 80 in order[:k]]
    np.testing.assert_array_equal(found[later, 0], (np.array(later) + 40) % 80)


def test_unseen_real_draws_vary_along_the_effects_contrast_as_fitted(washington, rng):
    rows = rng.permutation(washington.to_numpy()[:, ::2])
    partial = StageOne(rows[:100], marginals="normal")._partial
    marginals, dependence = partial.density.marginals, partial.density.dependence
    unseen = marginals.inverse(rows[100:, partial.first_element])
    scales = (dependence.nu + dependence.distance(unseen)) / (dependence.nu + unseen.shape[1])
    plain = replace(dependence, loadings=dependence.loadings[:, :-1])
    weights = effect_weights(marginals, plain, np.ones(unseen.shape[1], bool))
    shortfall = np.mean((unseen @ weights) ** 2 / scales)
    # The widening comes from 100 rows and the check from 400.
    error = np.sqrt(2 / 100 + 2 / 400)
    assert np.log(shortfall) > 2 * np.sqrt(2 / 400)
    assert abs(np.log(shortfall / (weights @ dependence.multiply(weights)))) < 2 * error


def test_the_widening_ignores_each_exposures_origin_and_units(rng):
    pair = np.stack([kriged_field(rng, n=150).draws for _ in range(2)], axis=-1)
    plain, moved = (
        density(draws, marginals="normal", dependence="factor")
        for draws in (pair, pair * [1, 1000] + [0, 40_000])
    )
    assert plain.dependence.loadings.shape[1] > plain.structure.factors
    sites = np.arange(300)
    np.testing.assert_allclose(
        moved.dependence.covariance(sites), plain.dependence.covariance(sites), atol=0.01
    )


@pytest.mark.parametrize(("nu", "expected"), [(np.inf, 2.0), (5.0, 4.0)])
def test_the_widening_is_measured_and_one_wild_row_does_not_set_it(rng, nu, expected):
    fitted, own = density(kriged_field(rng, n=200).draws), np.ones(200, bool)
    marginals, dependence = fitted.marginals, replace(fitted.dependence, nu=nu)
    weights = effect_weights(marginals, dependence, own)
    wider = widen(dependence, weights, 4.0)
    assert weights @ wider.multiply(weights) == pytest.approx(4.0)
    ratio = held_out_ratio([(marginals, dependence, wider.sample(2000, rng))], own, None, nu > 100)
    assert ratio == pytest.approx(expected, rel=4 * np.sqrt(2 / 2000))
    unseen = dependence.sample(200, rng)
    unseen[0] += 100 * dependence.multiply(weights)
    assert held_out_ratio([(marginals, dependence, unseen)], own, None, nu > 100) == 1


def test_too_few_rows_for_the_sample_covariance_are_refused_in_a_refit(rng):
    partial = StageOne(rng.normal(size=(100, 70)), marginals="normal", dependence="sample")._partial
    with pytest.raises(ValueError, match="S = 50 and n = 70"):
        partial.refit(np.arange(50))
