import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_twostage.stage_one.draws.labels import match_labels

COUNTY = [5001, 5001.0, "5001.0", "05001", " 05001", b"05001", np.int32(5001), np.str_("5001")]
DAY = [
    "2010-03-01",
    "2010-03-01T00:00:00",
    datetime.date(2010, 3, 1),
    np.datetime64("2010-03-01", "ns"),
    pd.Timestamp(2010, 3, 1),
    pd.Period("2010-03-01"),
]
PAIR = [("05001", 2010), (5001, "2010"), (np.float64(5001), np.int64(2010))]


@pytest.mark.parametrize("spellings", [COUNTY, DAY, PAIR, [100000, "1e+05"], ["King", "KING "]])
def test_every_spelling_meets_every_other(spellings):
    for have in spellings:
        for want in spellings:
            assert match_labels(["other", have, 7], [want, "7"]).tolist() == [1, 2]


def test_containers():
    days = pd.date_range("2010-01-01", periods=3)
    assert match_labels(xr.DataArray(days, dims="day"), days.values[::-1]).tolist() == [2, 1, 0]
    pairs = pd.MultiIndex.from_product([["01", "02"], [2010, 2011]])
    assert match_labels(pairs, [(2, 2010)]).tolist() == [2]
    assert match_labels(np.float32([0.1, 0.2]), [0.2]).tolist() == [1]


def test_an_exact_match_wins():
    assert match_labels(["01", "1", "001"], ["1", "001"]).tolist() == [1, 2]


def test_long_ids_keep_their_digits():
    ids = ["012345678901234567", "012345678901234568"]
    assert match_labels(ids, [12345678901234568, 12345678901234567]).tolist() == [1, 0]
    with pytest.raises(ValueError, match="read them as text"):
        match_labels([12345678901234567, 12345678901234568], [float(12345678901234567)])


@pytest.mark.parametrize(
    ("have", "want", "message"),
    [
        ([1, 2], range(20), "18 of 20 units are missing from the grid: 0, 3, .* and 10 more"),
        (["12E3"], [12000], "missing"),
        ([np.nan, 1], [np.nan], "missing"),
        ([1, 2, 1.0], [2], "more than once in the grid: 1"),
        ([1, 2], [2, 2], "more than once among the units"),
        (["01", "1"], [1], "1 could be '01' or '1'"),
        ([1], ["01", "1"], "'01' and '1' both match 1"),
        (["1"], [1, "1"], "both match"),
    ],
)
def test_refusals(have, want, message):
    with pytest.raises(ValueError, match=message):
        match_labels(have, want, what="the grid")
