"""The whole way from a file to a model's variable."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_twostage as ts

MEANS = np.array([10.0, 20.0, 30.0])
VALUES = MEANS + np.random.default_rng(0).normal(0, 0.1, size=(100, 3))


def stage_one_means(draws, coords):
    with pm.Model(coords={"county": coords}) as model:
        zeta = ts.StageOneDraws("zeta", draws, dims="county")
    assert model.named_vars_to_dims["zeta"] == ("county",)
    return zeta.owner.op.stage_one.draws.flat.mean(axis=0).round()


def test_units_follow_their_labels(tmp_path):
    table = pd.DataFrame(VALUES.T, pd.Index(["05001", "05003", "05005"], name="fips"))
    table.add_prefix("draw_").to_csv(tmp_path / "pm.csv")
    draws = ts.read_draws(tmp_path / "pm.csv")
    assert stage_one_means(draws, [5005, 5001]).tolist() == [30, 10]
    areas = ts.aggregate(draws, {5001: "west", 5003: "west", 5005: "east"})
    assert stage_one_means(areas, ["west", "east"]).tolist() == [15, 30]


def test_numbered_elements_need_their_ids():
    table = pd.DataFrame(VALUES, columns=["zeta[1]", "zeta[2]", "zeta[3]"])
    with pytest.raises(ValueError, match="labels=ids"):
        stage_one_means(ts.read_draws(table), [1, 2])
    assert stage_one_means(ts.read_draws(table, labels=range(3)), [1, 2]).tolist() == [20, 30]
