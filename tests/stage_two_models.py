"""Stage-two models that epidemiologists write, each with its exposure effect called ``slope``."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import pymc_twostage as ts

SIDE = 9
N = SIDE**2
GRID = np.indices((SIDE, SIDE)).reshape(2, -1).T
GAPS = np.linalg.norm(GRID[:, None] - GRID, axis=-1)
ADJACENT = (GAPS == 1).astype(int)
MODELS = {}


def model(function):
    MODELS[function.__name__] = function
    return function


def field(rng, count=300):
    """Spatially correlated draws about scattered means; the first row is the truth."""
    noise = rng.normal(size=(count + 1, N)) @ np.linalg.cholesky(np.exp(-GAPS / 2)).T
    return rng.normal(0, 0.8, N) + 0.5 * noise


def build(name, auto_step=True):
    rng = np.random.default_rng(list(name.encode()))

    def exposure(rows=None, name="zeta", **options):
        rows = field(rng) if rows is None else rows
        return ts.StageOneDraws(name, rows[1:], auto_step=auto_step, **options), rows[0]

    with pm.Model() as built:
        MODELS[name](rng, exposure, pm.Normal("intercept", 0, 3), pm.Normal("slope", 0, 3))
    return built


def gaussian(rng, mean, truth, noise=0.7):
    observed = truth + rng.normal(0, noise, np.shape(truth))
    pm.Normal("y", mean, pm.InverseGamma("variance", 3, 1) ** 0.5, observed=observed)


@model
def poisson_skewed(rng, exposure, a, b):
    zeta, truth = exposure(np.exp(0.7 * field(rng)))
    people = rng.uniform(2, 20, N)
    pm.Poisson(
        "y", people * pt.exp(a + b * zeta), observed=rng.poisson(people * np.exp(0.4 * truth))
    )


@model
def negative_binomial(rng, exposure, a, b):
    zeta, truth = exposure()
    people = rng.uniform(10, 50, N)
    y = rng.poisson(people * np.exp(0.6 * truth) * rng.gamma(10, 0.1, N))
    pm.NegativeBinomial("y", people * pt.exp(a + b * zeta), pm.Gamma("alpha", 3, 0.3), observed=y)


@model
def logistic_rows(rng, exposure, a, b):
    zeta, truth = exposure()
    county = rng.integers(N - 10, size=800)  # in no order, and ten units have no row
    y = rng.random(800) < special.expit(truth[county])
    pm.Bernoulli("y", logit_p=a + b * zeta[pm.Data("county", county)], observed=y)


@model
def binomial(rng, exposure, a, b):
    zeta, truth = exposure()
    pm.Binomial("y", 30, logit_p=a + b * zeta, observed=rng.binomial(30, special.expit(truth)))


@model
def student_t(rng, exposure, a, b):
    zeta, truth = exposure()
    y = 2 * truth + 0.6 * rng.standard_t(4, N)
    pm.StudentT("y", 4, mu=a + b * zeta, sigma=pm.Gamma("sigma", 4, 6), observed=y)


@model
def censored_survival(rng, exposure, a, b):
    zeta, truth = exposure()
    county = np.repeat(np.arange(N), 4)
    times = np.minimum(np.exp(-0.7 * truth[county]) * rng.weibull(1.5, 4 * N), 1.5)
    law = pm.Weibull.dist(pm.Gamma("shape", 4, 2), pt.exp(a - b * zeta[county]))
    pm.Censored("y", law, lower=None, upper=1.5, observed=times)


def laplace_logp(value, centre):
    return -abs(value - centre) / 0.6


@model
def custom(rng, exposure, a, b):
    zeta, truth = exposure()
    pm.CustomDist("y", a + b * zeta, logp=laplace_logp, observed=rng.laplace(2 * truth, 0.6))


@model
def spline(rng, exposure, a, b):
    zeta, truth = exposure()
    basis = pt.maximum(zeta[:, None] - np.array([-1.0, 0.0, 1.0]), 0) ** 2
    mean = a + b * zeta + basis @ pm.Normal("bends", 0, 0.3, shape=3)
    gaussian(rng, mean, truth + 0.3 * np.maximum(truth, 0) ** 2)


@model
def threshold(rng, exposure, a, b):
    zeta, truth = exposure()
    mean = a + b * pt.maximum(zeta - pm.Normal("knot", 0, 0.5), 0)
    gaussian(rng, mean, 2 * np.maximum(truth, 0))


@model
def exponential_curve(rng, exposure, a, b):
    zeta, truth = exposure()
    gaussian(rng, a * pt.exp(b * zeta), 2 * np.exp(0.6 * truth))


@model
def interaction_and_scale(rng, exposure, a, b):
    zeta, truth = exposure()
    x = rng.normal(size=N)
    y = rng.normal((1.5 + 0.5 * x) * truth, np.exp(0.3 * truth))
    mean = a + (b + pm.Normal("modifier") * x) * zeta
    pm.Normal("y", mean, pt.exp(pm.Normal("spread", 0, 0.5) * zeta), observed=y)


@model
def missing_outcomes(rng, exposure, a, b):
    zeta, truth = exposure()
    gaussian(rng, a + b * zeta, np.where(np.arange(N) % 10, 2 * truth, np.nan))


@model
def two_outcomes_and_weights(rng, exposure, a, b):
    zeta, truth = exposure()
    gaussian(rng, a + b * zeta, 2 * truth)
    counts = pm.logp(pm.Poisson.dist(pt.exp(pm.Normal("risk") * zeta)), rng.poisson(np.exp(truth)))
    pm.Potential("weighted", (rng.uniform(0.5, 2, N) * counts).sum())


@model
def unobserved_child(rng, exposure, a, b):
    zeta, truth = exposure()
    dose = pm.Normal("dose", zeta, 0.5)
    gaussian(rng, a + b * dose, rng.normal(truth, 0.5))


@model
def county_intercepts(rng, exposure, a, b):
    zeta, truth = exposure()
    county = np.repeat(np.arange(N), 3)
    effects = pm.Gamma("tau", 4, 6) * pm.Normal("effects", shape=N)
    gaussian(rng, (a + b * zeta + effects)[county], rng.normal(truth, 0.7)[county])


@model
def bym(rng, exposure, a, b):
    zeta, truth = exposure()
    people = rng.uniform(10, 60, N)
    spatial = pm.HalfNormal("spatial_sd", 0.3) * pm.ICAR("spatial", W=ADJACENT, zero_sum_stdev=0.02)
    local = pm.HalfNormal("local_sd", 0.3) * pm.Normal("local", shape=N)
    y = rng.poisson(people * np.exp(0.3 * truth + rng.normal(0, 0.15, N)))
    pm.Poisson("y", people * pt.exp(a + b * zeta + spatial + local), observed=y)


@model
def many_covariates(rng, exposure, a, b):
    zeta, truth = exposure()
    x = rng.normal(size=(N, 20))
    gaussian(rng, a + b * zeta + x @ pm.Normal("beta", shape=20), 3 * truth + x[:, 0])


@model
def pollutants(rng, exposure, a, b):
    first = field(rng)
    zeta, truth = exposure(np.stack([first, 0.6 * first + 0.8 * field(rng)], axis=-1))
    gaussian(rng, a + zeta @ pt.stack([b, pm.Normal("other", 0, 3)]), truth @ [2.0, 1.0])


@model
def two_stage_ones(rng, exposure, a, b):
    zeta, truth = exposure()
    regional, level = exposure(field(rng)[:, :SIDE], name="regional")
    mean = a + b * zeta + pm.Normal("other", 0, 3) * regional[GRID[:, 0]]
    gaussian(rng, mean, 2 * truth + 0.3 * level[GRID[:, 0]])


@model
def scalar(rng, exposure, a, b):
    zeta, truth = exposure(rng.gamma(20, 0.05, 301))
    x = rng.normal(size=N)
    gaussian(rng, a + b * zeta * x, 2 * truth * x)


@model
def centred(rng, exposure, a, b):
    zeta, truth = exposure()
    gaussian(rng, a + b * (zeta - zeta.mean()), 3 * (truth - truth.mean()))


@model
def spillover(rng, exposure, a, b):
    zeta, truth = exposure()
    weights = (np.eye(N) + ADJACENT / 4) / 2
    y = rng.poisson(20 * np.exp(weights @ truth))
    pm.Poisson("y", 20 * pt.exp(a + b * (weights @ zeta)), observed=y)


@model
def distributed_lag(rng, exposure, a, b):
    zeta, truth = exposure()
    mean = a + b * zeta[2:] + pm.Normal("lag") * (zeta[1:-1] + 0.5 * zeta[:-2])
    gaussian(rng, mean, 2 * truth[2:] + truth[1:-1] + 0.5 * truth[:-2])


@model
def correlated_errors(rng, exposure, a, b):
    zeta, truth = exposure()
    root = np.linalg.cholesky(np.exp(-GAPS))
    y = 2 * truth + 0.7 * root @ rng.normal(size=N)
    pm.MvNormal("y", a + b * zeta, chol=pm.Gamma("sigma", 4, 6) * root, observed=y)
