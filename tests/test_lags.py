import numpy as np
import pandas as pd
import pytest

import pymc_twostage as ts

DAYS = pd.date_range("2020-03-20", periods=30)


@pytest.mark.parametrize(
    "form",
    [
        lambda day: day,
        lambda day: DAYS[day],
        lambda day: pd.Series(DAYS[day].date),
        lambda day: DAYS[day].strftime("%Y-%m-%d").tolist(),
        lambda day: DAYS[day].tz_localize("Europe/London"),
        lambda day: pd.period_range("2019-11", periods=30, freq="M")[day],
    ],
)
def test_lags_match_a_search_in_shuffled_series_with_gaps(form):
    cells = np.random.default_rng(0).permutation(90)[:75]
    place, day = np.array(list("xyz"))[cells // 30], cells % 30
    where = {cell: row for row, cell in enumerate(zip(place, day, strict=True))}
    wanted = [[where.get((own, today - lag)) for lag in range(3)] for own, today in where]
    expected = [row for row in wanted if None not in row]
    assert 20 < len(expected) < 70
    assert ts.lag_index(form(day), 2, place=place).tolist() == expected


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ([1, 2, 1], {}, "place="),
        ([1, 2, 3], {"place": ["a", "b"]}, "a label"),
        ([1, 2, 3], {"place": ["a", None, "a"]}, "a label"),
        ([1, None, 3], {}, "row 1 is missing"),
        ([0.5, 1.5], {}, "fractions"),
        (["03/01/2020", "04/01/2020"], {}, "pd.to_datetime"),
        (DAYS[::7], {}, "weeks or months"),
        (pd.date_range("2020-01-01", periods=60, freq="h"), {}, "times of day"),
        (np.zeros((2, 2)), {}, "one value for each row"),
    ],
)
def test_unclear_times_are_refused(time, options, message):
    with pytest.raises(ValueError, match=message):
        ts.lag_index(time, 1, **options)
