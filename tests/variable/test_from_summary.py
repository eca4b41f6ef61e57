"""The dependence of a summary, against the matrix that it stands for."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, sparse
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from pymc_twostage.study.exact import exact_posterior
from pymc_twostage.study.metrics import wasserstein
from tests.diagnostics.made import normal_moments

SIDE = 20
SIZE = SIDE**2
RNG = np.random.default_rng(0)
PLACES, MEAN, SD = RNG.random((SIZE, 2)), RNG.normal(0, 0.4, SIZE), RNG.uniform(0.5, 1, SIZE)
GAPS = cdist(PLACES, PLACES)
LINE = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
PRECISION = sparse.kronsum(LINE, LINE) + 0.05 * sparse.eye_array(SIZE)
COVARIANCE = np.linalg.inv(PRECISION.toarray())


def fitted(mean=MEAN, sd=SD, coords=None, **options):
    with pm.Model(coords=coords):
        return ts.StageOneDraws.from_summary("zeta", mean, sd, **options).owner.op.stage_one


def scaled(matrix, sd):
    ratios = sd / np.sqrt(matrix.diagonal())
    return matrix * np.outer(ratios, ratios)


def assert_close(found, cov):
    ratios = linalg.eigvalsh(cov, found)
    assert (ratios - 1 - np.log(ratios)).mean() / 2 < 0.003
    assert ratios.max() < 1.65


MATRICES = {
    "exponential": np.exp(-GAPS / 0.2),
    "with a nugget": 0.7 * np.exp(-GAPS / 0.2) + 0.3 * np.eye(SIZE),
    "weakly shared by all": 0.01 + 0.99 * np.eye(SIZE),
}


@pytest.mark.parametrize(
    ("options", "matrix"),
    [
        *(({"correlation": matrix}, matrix) for matrix in MATRICES.values()),
        ({"locations": PLACES, "correlation_range": 0.2}, MATRICES["exponential"]),
        ({"precision": PRECISION}, COVARIANCE),
    ],
    ids=[*MATRICES, "range", "precision"],
)
def test_a_sparse_form_gives_the_posterior_of_the_full_matrix(options, matrix):
    partial, cov = fitted(**options), scaled(matrix, SD)
    assert partial.density.dependence.root.nnz <= 17 * SIZE
    found = normal_moments(partial)[1]
    assert_close(found, cov)
    rng = np.random.default_rng(1)
    y = rng.normal(4 * rng.multivariate_normal(MEAN, cov, method="cholesky"), 2**0.5)
    ours, exact = (exact_posterior(y, MEAN, one).slope for one in (found, cov))
    assert wasserstein(ours, exact) < 0.15 * exact.sd


def test_a_matrix_with_no_sparse_form_is_kept_whole():
    cov = scaled(np.cov(np.random.default_rng(1).normal(size=(SIZE, 2 * SIZE))), SD)
    partial = fitted(correlation=cov)
    assert "in full" in partial.describe()
    np.testing.assert_allclose(normal_moments(partial)[1], cov, atol=1e-8)


@pytest.mark.parametrize("kept", [30, 300])
def test_a_precision_follows_the_labels_and_supplies_the_sd(kept):
    picks = np.random.default_rng(1).permutation(SIZE)[:kept]
    mean = pd.Series(MEAN, [f"u{i}" for i in range(SIZE)])
    partial = fitted(mean, None, {"unit": mean.index[picks]}, dims="unit", precision=PRECISION)
    centre, found = normal_moments(partial)
    np.testing.assert_allclose(centre, MEAN[picks])
    assert_close(found, COVARIANCE[np.ix_(picks, picks)])


def test_units_may_share_a_location():
    partial = fitted(MEAN[:6], 1.0, locations=PLACES[[0, 0, 0, 1, 2, 3]], correlation_range=0.2)
    np.testing.assert_allclose(normal_moments(partial)[1][:3, :3], 1, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation_range": 1.0}, "needs the units' locations"),
        ({"correlation_range": -1, "locations": PLACES}, "positive number"),
        ({"correlation": COVARIANCE, "precision": PRECISION}, "only one of"),
        ({"correlation": PRECISION}, "use precision="),
        ({"precision": LINE}, r"must be \(400, 400\)"),
        ({"precision": sparse.triu(PRECISION)}, "one triangle"),
        ({"precision": PRECISION - sparse.eye_array(SIZE)}, "not positive definite"),
        ({"precision": PRECISION - sparse.diags_array(PRECISION.sum(axis=0))}, "ICAR"),
        (
            {
                "mean": MEAN.reshape(-1, 2),
                "sd": 1.0,
                "locations": PLACES[::2],
                "correlation_range": 1.0,
            },
            "one value for each",
        ),
    ],
)
def test_bad_dependence_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fitted(**options)
