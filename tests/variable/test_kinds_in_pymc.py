"""Every kind of draws through PyMC, against answers found another way."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.distributions import transforms
from pymc.model.transform.conditioning import change_value_transforms
from scipy import special, stats

import pymc_twostage as ts
from pymc_twostage.steps.base import StageOneStep
from pymc_twostage.variable.value import ValueCodec
from tests.checks import Z, assert_mean, mcse, sample
from tests.stage_one.random_draws import dependent_scores

PYTHON = {"mode": "FAST_COMPILE"}
SCORES = dependent_scores(np.random.default_rng(0), 200, 4)
SHARES = np.random.default_rng(0).dirichlet([3, 6, 12], 2000)
KINDS = {
    "classes": np.digitize(SCORES, [-1, 0, 0.5]),
    "mixed": np.stack([np.exp(SCORES), np.maximum(SCORES[:, ::-1] + SCORES, 0)], axis=-1),
    "shares": SHARES[:200].reshape(100, 2, 3),
    "one-hot": np.eye(3)[np.digitize(SCORES, [-1, 0])],
    "balanced": SCORES - SCORES.mean(axis=1, keepdims=True),
    "gaps": np.random.default_rng(0).gamma(2, size=(200, 4)).cumsum(axis=1),
    "sorted": np.sort(SCORES).round(1),
    "rounded": (20 + 5 * SCORES).round(),
}


def variable(draws, **options):
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", draws, **options)
    return model, zeta, zeta.owner.op.stage_one


@pytest.mark.both
@pytest.mark.parametrize("name", KINDS)
def test_the_graph_agrees_with_the_kernels_and_returns_stored_draws(name):
    model, zeta, partial = variable(KINDS[name], dependence="factor")
    (value,), density, codec = model.value_vars, partial.density, ValueCodec(partial, True)
    outputs = [*model.replace_rvs_by_values([zeta]), model.logp()]
    evaluate = model.compile_fn(outputs, inputs=[value], **PYTHON)
    for scores in density.dependence.sample(10, np.random.default_rng(0)):
        exposures, logp = evaluate({value.name: codec.from_scores(scores)})
        expected = partial.expand(density.marginals.forward(scores)[0])
        np.testing.assert_allclose(exposures.ravel(), expected, atol=1e-12)
        assert logp == pytest.approx(density.dependence.log_density(scores), rel=1e-5)
    stored = codec.from_rows(np.full(len(partial.first_element), 7))
    np.testing.assert_array_equal(evaluate({value.name: stored})[0], KINDS[name][7])


def test_independent_classes_have_their_frequencies_as_logp_and_dependent_ones_refuse():
    draws = KINDS["classes"]
    zeta = variable(draws, dependence="independent")[1]
    found = pm.logp(zeta, np.array([draws[0], [0, 1, 2, 4]])).eval(**PYTHON)
    np.testing.assert_allclose(found, [np.log((draws == draws[0]).mean(axis=0)).sum(), -np.inf])
    with pytest.raises(NotImplementedError, match="no closed form"):
        pm.logp(variable(draws, dependence="factor")[1], draws[0]).eval(**PYTHON)


def test_the_logp_of_shares_is_their_dirichlet_density():
    found = pm.logp(variable(SHARES)[1], SHARES[:300]).eval(**PYTHON)
    assert np.abs(found - stats.dirichlet([3, 6, 12]).logpdf(SHARES[:300].T)).mean() < 0.1


@pytest.mark.slow
def test_shares_match_the_conjugate_answer():
    with pm.Model():
        pm.Multinomial("y", 20, ts.StageOneDraws("p", SHARES), observed=[10, 5, 5])
        found = sample(1500).posterior["p"].to_numpy()
    np.testing.assert_allclose(found.sum(axis=-1), 1)
    exact = stats.dirichlet([13, 11, 17])
    # About 200 of the draws lie where the posterior does.
    for k, (mean, variance) in enumerate(zip(exact.mean(), exact.var(), strict=True)):
        assert_mean(found[..., k], mean, np.sqrt(variance / 200))
        assert_mean((found[..., k] - mean) ** 2, variance, variance * np.sqrt(2 / 200))


@pytest.mark.slow
def test_ordered_values_match_the_conjugate_answer():
    counts = np.array([0, 5, 1, 3])
    draws = np.random.default_rng(0).gamma(2, size=(2000, 4)).cumsum(axis=1)
    with pm.Model():
        ages = ts.StageOneDraws("ages", draws)
        pm.Poisson("y", ages - pm.math.concatenate([[0], ages[:-1]]), observed=counts)
        gaps = np.diff(sample(1500).posterior["ages"].to_numpy(), prepend=0)
    assert gaps.min() > 0
    for k, count in enumerate(counts):
        assert_mean(gaps[..., k], (2 + count) / 2, np.sqrt((2 + count) / 4 / 500))


@pytest.mark.both
def test_a_dependent_map_indexes_a_tensor_and_matches_enumeration():
    rng = np.random.default_rng(0)
    draws = (rng.normal(size=(3000, 1)) + 0.7 * rng.normal(size=(3000, 6)) > 0.3).astype(int)
    y, grid = np.array([2.6, 1.9, 2.2, 0.9, 0.8, 1.0]), np.linspace(-8, 8, 801)
    with pm.Model():
        smoke = ts.StageOneDraws("smoke", draws)
        effect = pm.math.stack([0.0, pm.Normal("effect", 0, 2)])
        pm.Normal("y", effect[smoke], 1.0, observed=y)
        posterior = sample(2000).posterior
    maps = np.array(list(itertools.product([0, 1], repeat=6)))
    heights = stats.norm.logpdf(y, grid[:, None, None] * maps).sum(-1) - grid[:, None] ** 2 / 8
    joint = (draws[:, None] == maps).all(axis=-1).mean(axis=0)
    apart = np.where(maps, draws.mean(axis=0), 1 - draws.mean(axis=0)).prod(axis=1)
    exact, wrong = (
        np.exp(heights) * prior / (np.exp(heights) @ prior).sum() for prior in (joint, apart)
    )
    total = posterior["smoke"].to_numpy().sum(axis=-1)
    error = total.std() / np.sqrt(1000)
    assert_mean(posterior["effect"], grid @ exact.sum(axis=1), 0.01)
    assert_mean(total, exact.sum(axis=0) @ maps.sum(axis=1), error)
    assert abs(total.mean() - wrong.sum(axis=0) @ maps.sum(axis=1)) > Z * np.hypot(
        mcse(total), error
    )


@pytest.mark.both
@pytest.mark.parametrize("use", ["index", pytest.param("number", marks=pytest.mark.slow)])
def test_rounded_draws_match_enumeration(use):
    prior = stats.multivariate_normal([20, 24], [[16, 12], [12, 16]])
    draws, y = prior.rvs(4000, random_state=0).round(), np.array([2.5, 2.4])
    levels = np.arange(45)
    with pm.Model():
        counts = ts.StageOneDraws("counts", draws)
        mean = pm.math.constant(levels / 10)[counts] if use == "index" else counts / 10
        pm.Normal("y", mean + pm.Normal("shift", 0, 0.2), 0.2, observed=y)
        found = sample(1000).posterior["counts"].to_numpy()
    assert counts.owner.op.stage_one.rounded
    assert found.dtype == np.int64
    pairs = np.array(list(itertools.product(levels, repeat=2)))
    exact = prior.pdf(pairs) * stats.multivariate_normal(y, 0.04 * (1 + np.eye(2))).pdf(pairs / 10)
    for contrast in ([1, 0], [1, -1]):
        values, own = pairs @ contrast, found @ contrast
        centre = np.average(values, weights=exact)
        variance = np.average((values - centre) ** 2, weights=exact)
        assert_mean(own, centre, np.sqrt(variance / 1000))
        assert_mean((own - centre) ** 2, variance, variance * np.sqrt(2 / 1000))


@pytest.mark.parametrize("draws", [KINDS["rounded"], np.maximum(SCORES, -1.3)])
@pytest.mark.usefixtures("interpreted")
def test_slight_ties_are_smoothed_where_a_gradient_or_a_density_is_needed(draws):
    with pytest.warns(UserWarning, match="taken as continuous"):
        model, zeta, _ = variable(draws, auto_step=False)
    declared = variable(draws, kind="continuous")[1]
    assert pm.logp(zeta, draws[0]).eval() == pm.logp(declared, draws[0]).eval()
    assert np.isfinite(model.compile_dlogp()(model.initial_point())).all()

    model, zeta, _ = variable(draws)
    with model:
        pm.Normal("y", zeta, 3.0, observed=draws[0])
        picked = sample(20, tune=0, chains=1, step=ts.AISStep(zeta, method="resample"))
        assert np.isin(picked.posterior["zeta"], draws).all()
        with pytest.warns(UserWarning, match="as if it were continuous"):
            found = ts.log_likelihood(picked).log_likelihood["y"].to_numpy()
    assert (found < stats.norm(0, 3).logpdf(0)).all()
    assert np.isfinite(found).all()


def test_classes_are_never_smoothed_for_a_gradient():
    model = variable(KINDS["classes"], auto_step=False)[0]
    with model, pytest.raises(ValueError, match="no gradient"):
        sample(5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["mixed", "smoke", "rain"])
def test_dependent_draws_match_a_joint_fit_of_both_stages(kind):
    """Stage one has one shared error, so the joint fit is a sum over grids of the unknowns."""
    rng, size = np.random.default_rng(1), 30
    centre, binary = rng.normal(size=size), np.arange(size) % 2 == 0
    link = {
        "smoke": lambda u: 1.0 * (u > 0),
        "rain": lambda u: np.maximum(u, 0),
        "mixed": lambda u: np.where(binary, u > 0, u),
    }[kind]
    shared = np.r_[1.0, rng.normal(size=1000)][:, None]
    rows = link(centre + 0.8 * shared + 0.6 * rng.normal(size=(1001, size)))
    y = rng.normal(2 * rows[0])
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", rows[1:])
        pm.Normal("y", pm.Normal("slope", 0, 3) * zeta, 1.0, observed=y)
        posterior = sample(2000).posterior

    slopes, errors = np.linspace(-1, 6, 71), np.linspace(-4, 4, 33)
    own = special.ndtri((np.arange(200) + 0.5) / 200)
    values = link(centre + 0.8 * errors[:, None, None] + 0.6 * own[:, None])
    kernels = np.exp(-((y - slopes[:, None, None, None] * values) ** 2) / 2)
    heights = np.log(kernels.mean(axis=2)).sum(axis=-1) - errors**2 / 2 - slopes[:, None] ** 2 / 18
    weights = special.softmax(heights)
    means = ((kernels * values).sum(axis=2) / kernels.sum(axis=2)).mean(axis=-1)
    slope, average = posterior["slope"].to_numpy(), posterior["zeta"].to_numpy().mean(axis=-1)
    # The density's own error, from 1,000 draws, is taken as 5% of a posterior sd.
    assert_mean(slope, exact := slopes @ weights.sum(axis=1), 0.05 * slope.std())
    assert_mean(average, (weights * means).sum(), 0.05 * average.std())
    assert_mean(
        (slope - exact) ** 2, (slopes - exact) ** 2 @ weights.sum(axis=1), 0.05 * slope.var()
    )


@pytest.mark.both
@pytest.mark.parametrize(("lagged", "step"), [(False, "IISStep"), (True, "AISStep")])
def test_independent_classes_go_to_iis_unless_the_likelihood_joins_them(lagged, step, monkeypatch):
    def stop(self, *args, **kwargs):
        raise InterruptedError(type(self).__name__)

    monkeypatch.setattr(StageOneStep, "__init__", stop)
    model, zeta, _ = variable(SCORES > 0, dependence="independent")
    with model:
        pm.Normal("y", zeta[1:] + zeta[:-1] if lagged else zeta[1:], observed=np.ones(3))
    with pytest.raises(InterruptedError, match=step):
        sample(model=model, compile_kwargs=PYTHON)


@pytest.mark.both
def test_a_changed_transform_changes_only_the_jacobian():
    model, zeta, _ = variable(np.exp(SCORES[:, 0]), lower=0, auto_step=False)
    changed = change_value_transforms(model, {"zeta": transforms.log})
    found = changed.compile_logp(jacobian=False, **PYTHON)({"zeta_log__": np.array(0.7)})
    assert found == pytest.approx(pm.logp(zeta, np.exp(0.7)).eval(**PYTHON))


@pytest.mark.both
@pytest.mark.parametrize("draws", [SCORES > 0, SCORES[:50]])
def test_smc_is_refused_where_its_particles_would_collapse(draws):
    with (
        variable(draws, dependence="independent")[0],
        pytest.raises(Exception, match=r"Use pm\.sample"),
    ):
        pm.sample_smc(50, chains=1, cores=1, progressbar=False)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["default", "nuts", "iis", "smc"])
def test_single_precision_and_smc_match_the_closed_form(route):
    draws, y = np.random.default_rng(0).normal(size=(4000, 2)), np.array([1.0, -2.0])
    precision = "float64" if route == "smc" else "float32"
    with pytensor.config.change_flags(floatX=precision), pm.Model():
        zeta = ts.StageOneDraws("zeta", draws, auto_step=route != "nuts")
        pm.Normal("y", pm.Normal("shift") + zeta, 1.0, observed=y)
        if route == "smc":
            fit = pm.sample_smc(2000, chains=2, cores=1, progressbar=False, random_seed=0)
        else:
            fit = sample(
                1500, step=ts.IISStep(zeta) if route == "iis" else None, nuts_sampler="pymc"
            )
    assert fit.posterior["zeta"].dtype == precision
    for k, mean in enumerate(np.linalg.solve(2 * np.eye(2) + 1, y)):
        assert_mean(fit.posterior["zeta"][..., k], mean, 0.02)
