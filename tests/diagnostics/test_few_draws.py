"""The error from few draws, against the exact posterior under each half's own stage one."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import special, stats

import pymc_twostage as ts
from pymc_twostage.diagnostics import evidence, few_draws
from pymc_twostage.diagnostics.halves import fit_halves, split_rows, with_centres_of
from pymc_twostage.diagnostics.subject import Subject
from pymc_twostage.study.designs import kriged_field
from tests.diagnostics.made import normal_moments, shift_posterior

COUNT = 4000


class Shifted:
    """The likelihood of ``y = b + design @ zeta + N(0, noise)``, with ``b ~ N(0, 10)``."""

    names = movable = tied = ("b",)

    def __init__(self, design, y, noise, has_gradient=True):
        self.design, self.y, self.noise, self.has_gradient = design, y, noise, has_gradient

    def __call__(self, zeta, values):
        return self.batch(zeta, values), float(-(values[0] ** 2) / 200)

    def batch(self, zetas, values):
        return -((self.y - values[0] - zetas @ self.design.T) ** 2) / (2 * self.noise)

    def prepare_gradient(self):
        return self.has_gradient

    def gradient(self, zeta, values):
        residual = self.y - values[0] - self.design @ zeta
        return self.batch(zeta, values).sum(), residual @ self.design / self.noise

    def split(self):
        alone = np.count_nonzero(self.design) == len(self.y)
        return SimpleNamespace(
            level="element" if alone else "coupled", owner=np.arange(len(self.y))
        )


def estimate(partial, method, terms, b, exposures=None, rows=None):
    subject = Subject(
        "zeta",
        partial,
        method,
        len(b),
        None if exposures is None else exposures.__getitem__,
        None if terms is None else lambda picks: (terms, [[np.array(x)] for x in b[picks]]),
    )
    masks = split_rows(partial)
    halves = fit_halves(partial, masks) if subject.uses_density else []
    quantities = few_draws.Quantities(b[:, None], np.array([True]), np.array([True]))
    return np.sqrt(few_draws.squared_errors(subject, quantities, masks, halves, rows)[0])


@pytest.fixture(scope="module")
def field():
    data = kriged_field(np.random.default_rng(0), n=60, n_draws=60)
    options = {"marginals": "normal", "dependence": "vecchia", "locations": data.locations}
    partial = ts.StageOne(data.draws, **options)._partial
    return data, partial, fit_halves(partial, split_rows(partial))


@pytest.mark.parametrize("route", ["by site", "coupled", "no gradient", "no exposures", "no b"])
def test_error_matches_the_exact_shifts_of_the_halves(field, route, monkeypatch):
    data, partial, halves = field
    design = 4 * np.eye(60)
    if route in ("coupled", "no gradient"):
        design += np.roll(design, 1, axis=1)
    y = design @ data.zeta + np.random.default_rng(1).normal(size=60)
    mean, cov = shift_posterior(*normal_moments(partial), design, y, 1.0)
    shifts = [
        shift_posterior(*normal_moments(h), design, y, 1.0)[0][0] - mean[0] for _, h in halves
    ]
    exact = np.sqrt(np.mean(np.square(shifts)) / cov[0, 0])
    draws = np.random.default_rng(2).multivariate_normal(mean, cov, COUNT)

    monkeypatch.setattr(few_draws, "_PRECISE", 0.0)
    terms = None if route == "no b" else Shifted(design, y, 1.0, route != "no gradient")
    exposures = None if route == "no exposures" else draws[:, 1:]
    # Without the integral the estimate is noisier. Either is first order in the shift.
    tolerance = 0.4 if route in ("no gradient", "no b") else 0.2
    assert estimate(partial, "ais", terms, draws[:, 0], exposures) == pytest.approx(
        exact, tolerance
    )


def test_error_of_iis_matches_quadrature():
    rng = np.random.default_rng(0)
    draws = (rng.random((200, 40)) < rng.uniform(0.2, 0.8, 40)).astype(float)
    partial, y = ts.StageOne(draws)._partial, 2 * draws[0] + rng.normal(size=40)
    grid = np.linspace(-1.5, 1.5, 301)

    def posterior(rows):
        heights = np.exp(-((y - grid[:, None, None] - 2 * rows) ** 2) / 2).mean(axis=1)
        return special.softmax(np.log(heights).sum(axis=1) - grid**2 / 200)

    b = rng.choice(grid, COUNT, p=posterior(draws))
    shifts = [grid @ (posterior(draws[mask]) - posterior(draws)) for mask in split_rows(partial)]
    exact = np.sqrt(np.mean(np.square(shifts))) / b.std()
    assert estimate(partial, "iis", Shifted(2 * np.eye(40), y, 1.0), b) == pytest.approx(exact, 0.1)


def test_error_of_the_cut_is_that_of_a_mean_over_the_rows():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(24, 3))
    partial, rows = ts.StageOne(draws)._partial, rng.integers(24, size=20_000)
    shifts = [draws[mask, 0].mean() - draws[:, 0].mean() for mask in split_rows(partial)]
    exact = np.sqrt(np.mean(np.square(shifts))) / draws[:, 0].std()
    assert estimate(partial, "cut", None, draws[rows, 0], rows=rows) == pytest.approx(exact, 0.1)


def test_monte_carlo_noise_is_not_mistaken_for_error():
    rng = np.random.default_rng(0)
    squares, noise = few_draws._from_draws(
        10 * rng.normal(size=(7, 1000)), rng.normal(size=(1000, 200))
    )
    assert noise.mean() == pytest.approx(100 / 1000, rel=0.15)
    assert abs(squares.mean()) < 0.15 * noise.mean()


def test_the_shared_scale_is_integrated_out():
    rng = np.random.default_rng(0)
    rows = (rng.normal(size=(301, 1)) + rng.normal(size=(301, 40))) / np.sqrt(
        rng.chisquare(4, (301, 1)) / 4
    )
    partial = ts.StageOne(rows[1:])._partial
    nu, y = partial.density.dependence.nu, rows[0] + 0.5 * rng.normal(size=40)
    assert np.isfinite(nu)
    (mean, cov), scales = normal_moments(partial), np.exp(np.linspace(-4, 4, 60))
    prior = stats.invgamma(nu / 2, scale=nu / 2).logpdf(scales) + np.log(scales)
    laws = [stats.multivariate_normal(mean, w * cov + 0.25 * np.eye(40)) for w in scales]
    b = np.linspace(-2, 2, 9)[[4, 0, 2, 6, 8]]
    heights = np.array([law.logpdf(y - b[:, None]) for law in laws]) + prior[:, None]
    exact = special.logsumexp(heights, axis=0) - b**2 / 200
    exposures = y + 0.4 * rng.normal(size=(100, 40))
    terms = Shifted(np.eye(40), y, 0.25)
    found = evidence.over_density(partial, terms, [[np.array(x)] for x in b], exposures)
    np.testing.assert_allclose(found - found[0], exact - exact[0], atol=0.03 * np.ptp(exact))


def test_halves_are_orthogonal_runs_that_keep_copies_together():
    rows = np.random.default_rng(0).normal(size=(40, 3))
    masks = split_rows(ts.StageOne(np.vstack([rows, rows]))._partial)
    signs = 2.0 * masks - 1
    np.testing.assert_array_equal(signs @ signs.T, 80 * np.eye(7))
    np.testing.assert_array_equal(masks[:, :40], masks[:, 40:])
    assert (masks[:, :40].reshape(7, 8, 5).std(axis=2) == 0).all()


def test_a_fit_takes_the_centres_of_a_half_and_keeps_its_own_spread(field):
    _, partial, [(_, half), *_] = field
    mean, cov = normal_moments(with_centres_of(half, partial))
    np.testing.assert_allclose(mean, normal_moments(half)[0])
    np.testing.assert_array_equal(cov, normal_moments(partial)[1])


class Line:
    """The likelihood of ``y = b * zeta + N(0, 1)``, with a flat prior."""

    names = movable = tied = ("b",)

    def __init__(self, y):
        self.y = y

    def __call__(self, zeta, values):
        return -((self.y - values[0] * zeta) ** 2) / 2, 0.0

    def split(self):
        return SimpleNamespace(level="element", owner=np.arange(len(self.y)))


def test_attenuation_is_measured_when_units_far_outnumber_draws():
    rng = np.random.default_rng(0)
    rows = rng.normal(0, 0.6, 8000) + rng.normal(size=(51, 8000))
    partial = ts.StageOne(rows[1:], marginals="normal", dependence="independent")._partial
    y, grid = 0.5 * rows[0] + rng.normal(size=8000), np.linspace(0.35, 0.65, 151)

    def posterior(own):
        marginals = own.density.marginals
        total = 1 + np.outer(grid, marginals.scale) ** 2
        squares = (y - np.outer(grid, marginals.loc)) ** 2 / total
        return special.softmax(-(squares + np.log(total)).sum(axis=1) / 2)

    whole = posterior(partial)
    b = rng.choice(grid, COUNT, p=whole)
    shifts = [
        grid @ (posterior(half) - whole) for _, half in fit_halves(partial, split_rows(partial))
    ]
    exact = np.sqrt(np.mean(np.square(shifts))) / b.std()
    assert exact > few_draws.HARMFUL
    assert estimate(partial, "ais", Line(y), b) == pytest.approx(exact, rel=0.2)
