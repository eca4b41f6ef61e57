"""The term's prior, against the covariances that it is said to have."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from pymc_twostage.discrepancy import discrepancies
from pymc_twostage.discrepancy.field import Axis
from pymc_twostage.discrepancy.solve import colour
from pymc_twostage.graph.walk import rebuild


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def centred(covariance):
    """The covariance of a vector less its mean, scaled to a mean variance of one."""
    less_mean = np.eye(len(covariance)) - 1 / len(covariance)
    covariance = less_mean @ covariance @ less_mean
    return covariance / covariance.diagonal().mean()


def covariances(model):
    """The exact covariances of the copy and the field: each is linear in its standard normals."""
    (parts,) = discrepancies(model)
    scales = [parts.copy_scale, parts.field_scale][: len(parts.whites)]
    inputs = [white.type() for white in parts.whites]
    swaps = dict(zip(parts.whites, inputs, strict=True)) | {s: pt.ones(()) for s in scales}
    term = pytensor.function(inputs, rebuild([parts.term], swaps)[0].ravel(), mode="FAST_COMPILE")
    zeros, found = [np.zeros(white.type.shape) for white in inputs], []
    for k, zero in enumerate(zeros):
        rows = np.array([term(*zeros[:k], row, *zeros[k + 1 :]) for row in np.eye(len(zero))])
        found.append(rows.T @ rows)
    return found


@pytest.mark.both
def test_the_copy_has_stage_ones_covariance_and_the_field_an_exponential_one():
    rng = np.random.default_rng(0)
    places, sd = rng.random((30, 2)), rng.uniform(0.5, 3, 30)
    correlation = np.exp(-cdist(places, places) / 0.1)
    draws = 5 + sd * rng.multivariate_normal(np.zeros(30), correlation, 200)
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", draws, dependence=correlation, locations=places)
        ts.Discrepancy("rest", zeta, sigma=1.0, correlation_range=0.4)
    copy, field = covariances(model.copy())
    spread = draws.std(axis=0) / np.sqrt(draws.var(axis=0).mean())
    np.testing.assert_allclose(copy / np.sqrt(np.outer(*[copy.diagonal()] * 2)), correlation, 1e-5)
    np.testing.assert_allclose(np.sqrt(copy.diagonal()), spread, rtol=0.05)
    values, vectors = np.linalg.eigh(np.exp(-cdist(places, places) / 0.4))
    leading = vectors[:, -24:] * values[-24:] @ vectors[:, -24:].T
    np.testing.assert_allclose(field, centred(leading), atol=1e-8)


def test_the_copy_shares_factors_constants_and_doubled_columns():
    draws = noise(400, 12) + 2 * noise(400, 13)[:, 12:]
    draws[:, 0], draws[:, 1] = 7.0, draws[:, 2]
    with pm.Model() as model:
        ts.Discrepancy("rest", ts.StageOneDraws("zeta", draws, dependence="factor"), sigma=1.0)
    (copy,) = covariances(model)
    assert not copy[0].any()
    np.testing.assert_allclose(copy[1], copy[2])
    # A correlation of 0.8 from 400 draws has a standard error of 0.02.
    np.testing.assert_allclose(copy, np.cov(draws.T) / draws[:, 1:].var(axis=0).mean(), atol=0.1)


def test_a_panels_field_is_smooth_in_space_and_over_uneven_dates():
    places, days = noise(3, 2), np.array([0, 1, 5, 2, 30])
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    with pm.Model(coords={"city": list("abc"), "when": dates}) as model:
        zeta = ts.StageOneDraws("zeta", noise(50, 3, 5), dims=("city", "when"), locations=places)
        ts.Discrepancy("rest", zeta, sigma=1.0, correlation_range=2.0)
    assert model.named_vars_to_dims["rest"] == model.named_vars_to_dims["zeta"]
    in_time = np.exp(-abs(days[:, None] - days) / (3 * days.std()))
    expected = np.kron(np.exp(-cdist(places, places) / 2), in_time)
    np.testing.assert_allclose(covariances(model)[1], centred(expected), atol=1e-4)


@pytest.mark.parametrize(
    ("dim", "labels", "time", "smooth"),
    [
        ("county", range(4), None, False),
        ("county", range(4), 0, True),
        ("Days", range(4), None, True),
        ("day", range(4), False, False),
        ("t", ["2020-01-01", "2020-01-02", "2020-01-03", "2020-02-01"], None, True),
        ("t", pd.period_range("2020-01", periods=4, freq="M"), None, True),
        ("t", list("abcd"), "t", True),
    ],
)
def test_a_time_axis_is_found_or_named(dim, labels, time, smooth):
    with pm.Model(coords={dim: labels}) as model:
        ts.Discrepancy("rest", ts.StageOneDraws("z", noise(50, 4), dims=dim), sigma=1.0, time=time)
    assert ("rest_field_scale" in model.named_vars) == smooth


@pytest.mark.both
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_the_solve_has_the_right_gradient(mode):
    root, order = Axis(noise(20, 2), 1.0).root()
    white, weights = pt.dvector(), noise(20)
    slope = pytensor.grad(colour(white, root, order) @ weights, white)
    found = pytensor.function([white], slope, mode=mode, on_unused_input="ignore")(np.ones(20))
    np.testing.assert_allclose(found, np.linalg.solve(root.toarray().T, weights))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda z: ts.Discrepancy("rest", z[:2], sigma=1), "Index the term instead"),
        (lambda z: ts.Discrepancy("rest", noise(4), sigma=1), "variable itself"),
        (lambda z: ts.Discrepancy("rest", z, sigma=0), "sigma must be one positive"),
        (lambda z: ts.Discrepancy("rest", z, sigma=1, time="day"), "not an axis"),
        (lambda z: ts.Discrepancy("rest", z, sigma=1, correlation_range=2), "neither locations"),
    ],
)
def test_bad_input_is_refused_and_leaves_the_model_alone(call, message):
    with pm.Model() as model:
        zeta = ts.StageOneDraws("zeta", noise(50, 4))
        with pytest.raises((TypeError, ValueError), match=message):
            call(zeta)
    assert list(model.named_vars) == ["zeta"]
