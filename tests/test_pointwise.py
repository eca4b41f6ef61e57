from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import sparse, special, stats

import pymc_twostage as ts
from pymc_twostage import _compat
from pymc_twostage.pointwise import cubature, quadrature
from pymc_twostage.stage_one.dependence.gaussian import Dependence
from pymc_twostage.study.designs import paper_example
from pymc_twostage.variable.operator import register
from tests.posteriors import posterior

N = 6
RNG = np.random.default_rng(0)
DRAWS = RNG.normal(size=N) + 0.5 * RNG.normal(size=(80, N)) + 0.5 * RNG.normal(size=(80, 1))
Y = 3 * DRAWS[0] + 0.3 * RNG.normal(size=N)
PLAIN = {"marginals": "normal", "dependence": "independent"}
GRID = np.linspace(-40, 40, 800_001)


def scored(model, idata):
    assert ts.log_likelihood(idata, model) is idata
    return _compat.groups(idata)["log_likelihood"]


def pooled(array):
    return array.to_numpy().reshape(-1, array.shape[-1])


def by_grid(log_integrand):
    with np.errstate(all="ignore"):
        return special.logsumexp(log_integrand(GRID)) + np.log(GRID[1] - GRID[0])


def moments(zeta):
    """Return the mean and covariance of a Gaussian stage one, over its sites."""
    density = zeta.owner.op.stage_one.density
    scale = density.marginals.scale
    cov = density.dependence.covariance(np.arange(len(scale)))
    return density.marginals.loc, cov * np.outer(scale, scale)


def conditional(mean, cov, own, values):
    others = np.setdiff1d(np.arange(len(mean)), own)
    weights = np.linalg.solve(cov[np.ix_(others, others)], cov[np.ix_(others, own)])
    centre = mean[own] + (values[..., others] - mean[others]) @ weights
    return centre, cov[np.ix_(own, own)] - cov[np.ix_(own, others)] @ weights


@pytest.mark.parametrize(
    ("likelihood", "start"),
    [
        (lambda x: -(((x - 0.37) / 0.002) ** 2) / 2, 0.371),
        (lambda x: -(((x - 12) / 0.1) ** 2) / 2, 11.9),
        (lambda x: -(((x**2 + x - 2) / 0.02) ** 2) / 2, 1.0),
        (lambda x: -(((x**3 - 3 * x - 0.5) / 0.05) ** 2) / 2, -0.17),
        (lambda x: np.where(x > 0.7, 0.0, -500.0), 1.0),
        (lambda x: np.where(abs(x - 0.3) < 0.2, 0.0, -np.inf), 0.25),
        (lambda x: 300 * (2 * x + 4) - np.exp(2 * x + 4), 0.85),
        (lambda x: -np.logaddexp(0, 30 * x), -1.0),
        (lambda x: -2 * np.log1p(((x - 1) / 0.01) ** 2), 1.0),
        (lambda x: -abs(x - 0.5) / 0.05, 0.52),
    ],
)
@pytest.mark.parametrize("prior", [stats.norm(), stats.t(3)])
def test_quadrature_on_hard_integrands(likelihood, start, prior):
    def integrand(x):
        return likelihood(x) + prior.logpdf(x)

    heavy = prior.dist.name == "t"
    with np.errstate(over="ignore"):
        found, settled = quadrature.integrate(lambda _, x: integrand(x), np.array([[start]]), heavy)
    assert settled.all()
    assert found.item() == pytest.approx(by_grid(integrand), abs=quadrature.TOLERANCE)


def test_cubature_on_a_curved_ridge():
    def integrand(x):
        ridge = stats.norm.logpdf(2.0, np.exp(x[..., 0] / 2) + x[..., 1], 0.1)
        return ridge + stats.norm.logpdf(x).sum(axis=-1)

    start = np.tile([0.0, 1.0], (20, 1, 1))
    found, _ = cubature.integrate(lambda _, x: integrand(x), start, np.random.default_rng(0))
    exact = by_grid(lambda x: stats.norm.logpdf([x, (2 - np.exp(x / 2)) / 1.01**0.5]).sum(axis=0))
    errors = found - exact + np.log(1.01) / 2
    assert np.sqrt(np.mean(errors**2)) < 1.5 * cubature.TOLERANCE


@pytest.mark.both
def test_loo_matches_exact_leave_one_unit_out():
    """With a known slope and noise, the intercept and the exposures are jointly Gaussian."""
    rng = np.random.default_rng(1)
    data = paper_example(rng, rho=0.3, n=30, variance=0.25)
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", data.draws, marginals="normal", dependence=data.cov)
        pm.Normal("y", pm.Normal("intercept") + 4 * zeta, 0.5, observed=data.y)
    mean, cov = moments(zeta)
    joint = np.block([[np.ones((1, 1)), np.zeros((1, 30))], [np.zeros((30, 1)), cov]])
    design = np.column_stack([np.ones(30), 4 * np.eye(30)])
    marginal = design @ joint @ design.T + 0.25 * np.eye(30)
    gain = np.linalg.solve(marginal, design @ joint).T
    centre = np.append(0, mean) + gain @ (data.y - 4 * mean)
    draws = rng.multivariate_normal(centre, joint - gain @ design @ joint, 2000)
    idata = posterior(model, 2000, intercept=draws[:, 0], zeta=draws[:, 1:])

    plain = pm.compute_log_likelihood(idata, model=model, progressbar=False)
    with pytest.warns(UserWarning, match="Pareto"):
        assert (az.loo(plain, pointwise=True).pareto_k > 0.7).mean() > 0.5
    terms = pooled(scored(model, idata)["y"])
    loo = az.loo(idata, pointwise=True)
    assert loo.pareto_k.max() < 0.5
    precision = np.linalg.inv(marginal)
    sd = np.diag(precision) ** -0.5
    exact = stats.norm.logpdf(precision @ (data.y - 4 * mean) * sd**2, 0, sd)
    error = stats.sem(np.exp(exact - terms))
    assert (abs((loo.elpd_i if _compat.ARVIZ1 else loo.loo_i) - exact) < 4 * error).all()


@pytest.mark.both
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_rows_outcomes_gaps_constants_and_twins():
    draws = np.column_stack([DRAWS[:, :4], np.full(80, 0.4), DRAWS[:, 0]])
    county = np.array([5, 1, 1, 0, 4, 2, 1, 3])
    y = np.array([1.0, 2, 2.5, 1, 0, -1, np.nan, np.nan])
    with pm.Model(coords={"county": list("abcdef")}) as model:
        zeta = ts.StageOneDraws(
            "zeta", draws, dims="county", dependence="sample", marginals="normal"
        )
        sigma = pm.HalfNormal("sigma", initval=1.0)
        pm.Normal("y", 2 * zeta[pm.Data("rows", county)], sigma, observed=y)
        pm.Poisson("deaths", pt.exp(zeta[1:3]), observed=[3, 0])
        pm.Normal("unrelated", sigma, observed=1.0)
    found = scored(model, posterior(model, 2, zeta=draws[:2], sigma=[0.05, 0.8]))
    assert list(found) == ["y_deaths"]
    assert list(found["county"].values) == list("abcef")

    def expected(unit, values, sigma):
        def likelihood(z):
            rows = y[(county == unit) & ~np.isnan(y)]
            counts = stats.poisson.logpmf([3, 0][unit - 1], np.exp(z)) if unit in (1, 2) else 0
            return sum(stats.norm.logpdf(row, 2 * z, sigma) for row in rows) + counts

        if unit not in (1, 2):
            return likelihood(values[unit])
        centre, variance = conditional(*moments(zeta), [unit], values[:4])
        return by_grid(lambda z: likelihood(z) + stats.norm.logpdf(z, centre, variance[0] ** 0.5))

    exact = [[expected(u, draws[d], s) for u in (0, 1, 2, 4, 5)] for d, s in enumerate([0.05, 0.8])]
    np.testing.assert_allclose(pooled(found["y_deaths"]), exact, atol=quadrature.TOLERANCE)


def test_a_shared_scale_factors_neighbours_and_skewed_marginals():
    draws = np.exp(DRAWS / 2)
    partial = ts.StageOne(draws, marginals="flexible", dependence="independent", lower=0)._partial
    root = sparse.csr_array(1.5 * np.eye(N) - 0.6 * np.eye(N, k=-1))
    dependence = Dependence(root, np.linspace(0.2, 0.8, N)[:, None], np.arange(N), nu=4.0)
    density = replace(partial.density, dependence=dependence)
    with pm.Model() as model:
        zeta = register(model, "zeta", replace(partial, density=density), None, True)
        pm.Normal("y", (zeta - 1) ** 2, 0.1, observed=(draws[0] - 1) ** 2)
    found = pooled(scored(model, posterior(model, 2, zeta=draws[0]))["y"])[0]

    scores = np.tile(density.marginals.inverse(draws[0]), (N, 40_001, 1))
    for unit in range(N):
        scores[unit, :, unit] = np.linspace(-20, 20, 40_001)
        weights = special.softmax(dependence.log_density(scores[unit]))
        values = density.marginals.forward(scores[unit])[0][:, unit]
        exact = np.log(weights @ stats.norm.pdf((draws[0, unit] - 1) ** 2, (values - 1) ** 2, 0.1))
        assert found[unit] == pytest.approx(exact, abs=quadrature.TOLERANCE)


def test_several_pollutants_are_integrated_together():
    draws = DRAWS.reshape(80, 3, 2).copy()
    draws[:, 2, 1] = 0.5
    beta, y = np.array([3.0, -2.0]), draws[0] @ [3.0, -2.0]
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", draws, marginals="normal", dependence="sample")
        pm.Normal("y", zeta @ beta, 0.05, observed=y)
    found = pooled(scored(model, posterior(model, 20, zeta=draws[0]))["y"])
    for unit, own in enumerate([[0, 1], [2, 3], [4]]):
        centre, cov = conditional(*moments(zeta), own, draws[0].ravel()[:5])
        slopes, known = beta[: len(own)], beta[1] * 0.5 * (unit == 2)
        sd = np.sqrt(slopes @ cov @ slopes + 0.05**2)
        errors = found[:, unit] - stats.norm.logpdf(y[unit], centre @ slopes + known, sd)
        assert np.sqrt(np.mean(errors**2)) < cubature.TOLERANCE


@pytest.mark.parametrize("discrete", [False, True])
def test_iis_and_discrete_draws_average_over_the_units_own_draws(discrete):
    draws = np.column_stack([DRAWS[:, :5], DRAWS[:, 0]])
    draws = 1.0 * (draws > np.median(draws, axis=0) + 0.2) if discrete else draws
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", draws, **PLAIN)
        pm.Normal("y", pm.Normal("slope") * zeta, 0.7, observed=Y)
    record = [] if discrete else ["zeta_iis_weight_ess"]
    idata = posterior(model, 2, zeta=draws[:2], slope=[2.0, 3.0], stats=record)
    each = stats.norm.pdf(Y, np.array([2, 3])[:, None, None] * draws, 0.7)
    exact = each.mean(axis=1)
    # Twins move together, so each is known from the other.
    exact[:, [0, 5]] = each[[0, 1], [0, 1]][:, [0, 5]]
    np.testing.assert_allclose(pooled(scored(model, idata)["y"]), np.log(exact))


def test_a_second_variable_and_a_zero_multiplier():
    exposed = np.array([1.0, 0, 1, 1, 0, 1])
    with pm.Model() as model:
        heat = ts.StageOneDraws("heat", DRAWS[:, :2], **PLAIN)
        zeta = ts.StageOneDraws("zeta", DRAWS, **PLAIN)
        pm.Normal("y", exposed * zeta + heat[np.arange(N) % 2], 0.5, observed=Y)
    found = scored(model, posterior(model, 2, zeta=DRAWS[0], heat=[1.0, 2.0]))
    mean, cov = moments(zeta)
    sd = np.sqrt(exposed * np.diag(cov) + 0.25)
    exact = stats.norm.logpdf(Y, exposed * mean + [1, 2] * 3, sd)
    np.testing.assert_allclose(pooled(found["y"])[0], exact, atol=quadrature.TOLERANCE)


def test_a_density_prior_is_scored_under_its_own_density():
    with pm.Model() as model:
        pm.Normal("y", 3 * ts.StageOneDraws("zeta", DRAWS, **PLAIN), 0.5, observed=Y)
    idata = posterior(model, 2, zeta=DRAWS[0], attrs={"twostage_method": "mvn"})
    with pm.Model():
        mvn = ts.StageOneDraws("zeta", DRAWS, marginals="normal", dependence="sample")
    centre, variance = conditional(*moments(mvn), [2], DRAWS[0])
    exact = stats.norm.logpdf(Y[2], 3 * centre, np.sqrt(9 * variance + 0.25)).item()
    assert pooled(scored(model, idata)["y"])[0, 2] == pytest.approx(exact, abs=quadrature.TOLERANCE)


def test_compare_picks_the_true_curve():
    rng = np.random.default_rng(2)
    data = paper_example(rng, n=80, n_draws=200, noise_variance=0.1)
    y = 2 * data.zeta**2 + rng.normal(0, 0.5, 80)
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", data.draws, **PLAIN)
        curve = pt.switch(pm.Data("squared", 1.0), zeta**2, zeta)
        mu = pm.Normal("intercept", 0, 5) + pm.Normal("slope", 0, 5) * curve
        pm.Normal("y", mu, pm.HalfNormal("sigma", 3), observed=y)
        step, fits = ts.AISStep(zeta), {}
        for name, squared in [("line", 0.0), ("parabola", 1.0)]:
            pm.set_data({"squared": squared})
            fit = pm.sample(200, tune=200, step=step, chains=2, cores=1, random_seed=1)
            fits[name] = ts.log_likelihood(fit)
    table = az.compare(fits)
    assert table.index[0] == "parabola"
    assert abs(table["elpd_diff"].iloc[1]) > 3 * table["dse"].iloc[1]


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (lambda z: pm.Normal("y", z - z.mean(), observed=Y), "'y'.*sum or mean over units"),
        (lambda z: pm.MvNormal("y", z, np.eye(N) + 1, observed=Y), "does not split"),
        (lambda z: pm.Potential("w", pm.logp(pm.Normal.dist(z), Y)), "Potential 'w'"),
        (lambda z: pm.Normal("y", pm.Normal("dose", z), observed=Y), "unobserved 'dose'"),
        (lambda z: pm.Normal("y", z[[0, 1, 1]] * [1, 0, 1], observed=Y[:3]), "1 rows of 'y'"),
        (lambda z: pm.Normal("y", observed=Y), "nothing to integrate"),
        (lambda z: pm.Normal("y", z * pm.Normal("slope"), observed=Y), "no 'slope'"),
        (lambda z: pm.Uniform("y", z - 1, z + 1, observed=Y + 50), "impossible"),
    ],
)
def test_models_that_are_refused(outcome, message):
    with pm.Model() as model:
        outcome(ts.StageOneDraws("zeta", DRAWS, **PLAIN))
        with pytest.raises(ValueError, match=message):
            ts.log_likelihood(posterior(model, 2, zeta=DRAWS[0]))


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        ({"attrs": {"twostage_method": "plug_in"}}, "'plug_in' fit"),
        ({"attrs": {"twostage_method": "partial"}, "zeta": DRAWS[0]}, "'partial' fit"),
        ({"stats": ["zeta_cut_inner_steps"], "zeta": DRAWS[0]}, "'cut' fit"),
        ({}, "no 'zeta'.*var_names"),
        ({"zeta": DRAWS[0, :3]}, "shape"),
    ],
)
def test_fits_that_are_refused(fit, message):
    with pm.Model() as model:
        pm.Normal("y", ts.StageOneDraws("zeta", DRAWS, **PLAIN), observed=Y)
    idata = posterior(model, 2, **fit)
    with pytest.raises(ValueError, match=message):
        ts.log_likelihood(idata, model)
    assert "log_likelihood" not in _compat.groups(idata)


def test_data_that_changed_since_the_fit_are_refused():
    with pm.Model(coords={"unit": range(N)}) as model:
        x = pm.Data("x", np.arange(float(N)), dims="unit")
        pm.Normal("y", ts.StageOneDraws("zeta", DRAWS, **PLAIN) + x, observed=Y)
    idata = posterior(model, 2, zeta=DRAWS[0])
    recorded = xr.Dataset({"x": ("unit", x.get_value())}, {"unit": range(N)})
    _compat.set_group(idata, "constant_data", recorded.isel(unit=slice(None, None, -1)))
    assert "y" in ts.log_likelihood(idata, model).log_likelihood
    pm.set_data({"x": np.zeros(N)}, model=model)
    with pytest.raises(ValueError, match="'x' is not the data that was sampled"):
        ts.log_likelihood(idata, model)


def test_weighted_draws_are_averaged_with_their_weights():
    weights = np.random.default_rng(1).exponential(size=len(DRAWS))
    with pm.Model() as model:
        pm.Normal("y", 3 * ts.StageOneDraws("zeta", DRAWS, weights=weights), 1.0, observed=Y)
    idata = posterior(model, 2, stats=["zeta_iis_weight_ess"], zeta=DRAWS[0])
    expected = np.log(weights @ stats.norm.pdf(Y, 3 * DRAWS) / weights.sum())
    np.testing.assert_allclose(pooled(scored(model, idata)["y"])[0], expected)


@pytest.mark.parametrize("order", [np.arange(N), np.arange(N)[::-1]], ids=["own", "another's"])
def test_a_units_own_copy_of_the_error_is_integrated_out_too(order):
    rng, correlation = np.random.default_rng(1), 0.5 + 0.5 * np.eye(N)
    with pm.Model() as model:
        zeta = ts.StageOneDraws.from_summary(
            "zeta", DRAWS[1], 0.2, correlation=correlation, locations=rng.random((N, 2))
        )
        rest = ts.Discrepancy("rest", zeta, sigma=1.0)
        pm.Normal("y", 3 * zeta + rest[order], 0.5, observed=3 * DRAWS[1])
    others = [rv for rv in model.free_RVs if rv is not zeta]
    values = {rv.name: rng.uniform(0.5, 1, rv.type.shape) for rv in others}

    def term(**changes):
        given = {rv: (values | changes)[rv.name] for rv in others}
        return rest.eval(given, mode="FAST_COMPILE")

    field, scale = term(rest_copy_scale=0.0), values["rest_copy_scale"]
    exposures, copy = DRAWS[1] + 0.1, term() - field
    found = pooled(scored(model, posterior(model, 10, zeta=exposures, **values))["y"]).mean(axis=0)
    for unit in range(N):
        mean, variance = conditional(*moments(zeta), [unit], exposures)
        own = conditional(np.zeros(N), scale**2 * correlation, [unit], copy)
        if order[0]:  # Each row holds another unit's copy, so it keeps its fitted value.
            own = copy[order[unit]], 0.0
        sd = np.sqrt(9 * variance + own[1] + 0.25)
        expected = stats.norm.logpdf(3 * DRAWS[1, unit], 3 * mean + own[0] + field[order[unit]], sd)
        assert found[unit] == pytest.approx(expected.item(), abs=cubature.TOLERANCE / 2)


def test_shares_move_together_under_iis_and_are_refused_otherwise():
    shares = np.random.default_rng(1).dirichlet([2, 3, 4], (80, N))
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", shares)
        pm.Normal("y", (zeta * np.array([1.0, 2, 5])).sum(axis=1), 1.0, observed=Y)
    idata = posterior(model, 2, stats=["zeta_iis_weight_ess"], zeta=shares[0])
    expected = np.log(stats.norm.pdf(Y, shares @ [1, 2, 5]).mean(axis=0))
    np.testing.assert_allclose(pooled(scored(model, idata)["y"])[0], expected)
    with pytest.raises(ValueError, match="joint density"):
        scored(model, posterior(model, 2, zeta=shares[0]))
