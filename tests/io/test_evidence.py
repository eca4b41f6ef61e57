"""Names that mislead, lists that are not chains, weights, and what the log says was left out."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from pymc_twostage.io import aggregate, read_draws
from pymc_twostage.stage_one.draws.parsing import parse_draws

RNG = np.random.default_rng(0)
VALUES = RNG.normal([5, 9, 7, 12], 0.3, size=(30, 4))
LOGS = RNG.normal(size=30)
SHARES = np.exp(LOGS) / np.exp(LOGS).sum()
DRAW = np.arange(30) + 1
FIPS = ["05001", "05003", "53001", "53003"]
THETA = [f"theta[{i}]" for i in range(1, 5)]


def wide(columns, values=VALUES, **more):
    return pd.DataFrame(values, columns=columns).assign(**more)


def by_unit(pattern="draw_{}", values=VALUES, **more):
    return wide([pattern.format(s) for s in DRAW], values.T, **more)


def long(draw="draw", unit="fips", ids=FIPS, values=VALUES, **more):
    columns = {draw: np.repeat(DRAW, 4), unit: np.tile(ids, 30), "pm": values.ravel()}
    return pd.DataFrame(columns).assign(**more)


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "pymc.twostage")
    return caplog


@pytest.mark.parametrize(
    ("source", "var_name"),
    [
        (wide([f"y_rep[{i}]" for i in range(1, 5)], mu=LOGS), "y_rep"),
        (wide([f"y_sim.{i}" for i in range(1, 5)]), None),
        (wide([f"sample_{i}" for i in range(4)], draw=DRAW), None),
        (wide(THETA, **{".draw": DRAW, "y_rep[1]": LOGS, "y_rep[2]": -LOGS}), "theta"),
        (wide(["WA", "ID", "SD", "OR"], draw=DRAW), None),
        (wide(list("abcd"), draw=DRAW, mean=VALUES.mean(axis=1)), None),
        (wide(["King", "Long", "Day", "Clark"], draw=DRAW, sd=LOGS, year=2010), None),
        (wide(["depth_0.1", "depth_0.15", "depth_1", "depth_1.5"]), None),
        (wide(THETA).set_axis(DRAW * 10 + 500), None),
        (by_unit("run_{}").set_axis([53001, 53003, 53005, 53007]), None),
        (by_unit("V{}", tract=[101.01, 101.02, 102, 103]), None),
        (by_unit("V{}", gauge=list("abcd"), year=2010), None),
        (by_unit("V{}").set_axis(["05001", "53001", "53003", "53033"]), None),
        (by_unit("pm_sim_{}", gauge=list("abcd")), None),
        (long("run"), "pm"),
        (long().pivot(index="fips", columns="draw", values="pm").rename_axis(None), None),
        ([pd.DataFrame({"id": FIPS, "pm": row, "age": [30, 41, 30, 52]}) for row in VALUES], None),
        (dict(wide(THETA)), "theta"),
        (wide([f"theta_{i}" for i in range(1, 5)], sigma=LOGS), "theta"),
        (wide([f"theta{i}" for i in range(1, 5)], Iteration=DRAW, LogPost=LOGS), None),
        (by_unit("sample.{}", pid=[7, 900, 31, 5000]), None),
        (pd.DataFrame({"fips": FIPS, "pm": [*VALUES.T]}), None),
        ([by_unit(fips=FIPS)[:1], by_unit(fips=FIPS)[1:]], None),
    ],
)
def test_the_values_settle_it(source, var_name):
    np.testing.assert_array_equal(read_draws(source, var_name), VALUES)


@pytest.mark.parametrize(
    ("source", "var_name", "right"),
    [
        (by_unit("pm_{}").set_axis([53001, 53003, 53005, 53007]), None, {"draw": 1}),
        (by_unit("V{}"), None, {"draw": 1}),
        (VALUES.T, None, {"draw": 1}),
        (by_unit("pm.{}", gauge=list("abcd")), None, {"draw": "pm.*"}),
        (by_unit("MATH{:02}", pupil=[7, 900, 31, 5000]), "MATH", {"draw": "MATH*"}),
        (wide([f"sample_{i}" for i in range(4)]), None, {"draw": 0}),
        (long("t"), "pm", {"draw": "t"}),
        (long("s", "k", [1, 2, 3, 4]), "pm", {"draw": "s"}),
        (long(unit="sample"), None, {"draw": "draw"}),
        (xr.DataArray(VALUES, dims=("iteration", "sample")), None, {"draw": "iteration"}),
        ([pd.DataFrame({"pm": row}) for row in VALUES], "pm", {"draw": "imputation"}),
        (wide(["age", "bmi", "height", "weight"], draw=DRAW), None, {"weights": False}),
        (wide(list("abcd"), draw=DRAW, SD=LOGS), None, {"unit": list("abcd")}),
        (long("Var1", "Var2").rename(columns={"pm": "value"}), None, {"draw": "Var1"}),
    ],
)
def test_the_error_offers_the_argument_that_settles_it(source, var_name, right):
    ((name, value),) = right.items()
    with pytest.raises(ValueError) as caught:
        read_draws(source, var_name)
    assert f"{name}={value!r}" in str(caught.value)
    np.testing.assert_array_equal(read_draws(source, var_name, **right), VALUES)


SHARED = RNG.normal(size=(30, 1)) + RNG.normal(0, 0.1, size=(30, 50))
CROSSED = {"draw": np.repeat(DRAW[:10], 3), "member": np.tile([1, 2, 3], 10)}


@pytest.mark.parametrize(
    ("source", "var_name", "expected", "settles"),
    [
        (wide(THETA, weight=np.exp(LOGS)), "theta", VALUES, "weights='weight'"),
        ({"pm": VALUES, "weight": np.exp(LOGS)}, "pm", VALUES, "weights='weight'"),
        (wide(list("abcd"), draw=DRAW, sd=LOGS), None, VALUES, "'sd' is left out"),
        (wide(FIPS, **CROSSED), None, VALUES, "draw=['draw']"),
        (wide(FIPS, **CROSSED).melt([*CROSSED], var_name="fips"), None, VALUES, "draw=['draw']"),
        (
            xr.DataArray(VALUES.reshape(10, 3, 4), dims=("imputation", "sample", "site")),
            None,
            VALUES,
            "draw=['imputation']",
        ),
        ([wide(FIPS, job=7)[:15], wide(FIPS, job=8)[15:]], None, VALUES, "unit='file'"),
        (SHARED, None, SHARED, "draw=1"),
        (wide([f"V{j + 1}" for j in range(50)], SHARED), None, SHARED, "draw=1"),
        (SHARED.T, None, SHARED.T, None),
        (np.tile(VALUES[:, :3].T, (20, 3))[:, :40].repeat(2, 0), None, None, "draw=1"),
    ],
)
def test_the_usual_reading_stands_with_a_warning(source, var_name, expected, settles, log):
    draws = read_draws(source, var_name)
    np.testing.assert_array_equal(draws, source if expected is None else expected)
    assert "weight" not in draws.coords
    warnings = [record.message for record in log.records if record.levelname == "WARNING"]
    assert [settles in warning for warning in warnings] == [True] * bool(settles)


def test_people_by_imputations_are_not_draws_by_units():
    people = np.where(DRAW[:, None] % 3, VALUES[:, :1], VALUES)
    broad = wide([f"bmi.{m}" for m in range(1, 5)], people, **{"age.1": DRAW % 7})
    for source, var_name, right in (people, None, 1), (broad, "bmi", "bmi.*"):
        with pytest.raises(ValueError, match=re.escape(f"draw={right!r}")):
            read_draws(source, var_name)
        np.testing.assert_array_equal(read_draws(source, var_name, draw=right), people.T)


def test_a_long_table_with_no_draw_numbers_is_not_one_unit():
    with pytest.raises(ValueError, match="'gauge' may be ids"):
        read_draws(pd.DataFrame({"gauge": np.arange(120) % 6, "pm": VALUES.ravel()}), "pm")


def test_one_estimate_for_each_id_is_not_one_unit():
    with pytest.raises(ValueError, match="'geo' may be ids"):
        read_draws(pd.DataFrame({"geo": [5001, 5003, 53001, 53003], "pm": VALUES[0]}), "pm")


def test_the_log_says_how_a_bare_matrix_was_taken(log):
    read_draws(VALUES)
    assert "the 30 rows are taken for draws and the 4 columns for units" in log.text


def test_a_sample_that_differs_as_units_do_is_not_pooled():
    table = long(unit="sample", ids=[1, 2, 3, 4], lead=-VALUES.ravel())
    years = pd.concat([table.assign(year=2010), table.assign(year=2011)], ignore_index=True)
    for source in (table, years):
        with pytest.raises(ValueError, match=r"draw='draw'[^(]* for units in 'sample'"):
            read_draws(source, None if source is table else "pm")
    array = xr.DataArray(np.dstack([VALUES, VALUES]), dims=("iteration", "sample", "year"))
    with pytest.raises(ValueError, match="draw='iteration' for"):
        read_draws(array)


def test_a_fault_in_the_likely_reading_is_shown():
    with pytest.raises(ValueError, match="draw='s' fails: fips 53003 has 29 of the 30 draws"):
        read_draws(long("s").iloc[:-1], "pm")


@pytest.mark.parametrize(
    ("source", "var_name", "lost"),
    [
        (wide(FIPS, draw=DRAW, sd=LOGS), None, "'sd'"),
        (wide(THETA, lp__=LOGS, mu=LOGS), "theta", "'lp__', 'mu'"),
        (long(state="WA"), None, "'state'"),
        (long(**{".chain": np.nan}), None, "'.chain'"),
        (wide(FIPS).set_axis(DRAW * 10), None, "'rowname'"),
        (pd.concat([long(variable="a"), long(variable="b")], ignore_index=True), "a", "'b'"),
        (by_unit(fips=FIPS[:2] * 2, year=[1, 1, 2, 2], lon=1.5), None, "'lon'"),
        ({"pm": VALUES, "no2": -VALUES}, "pm", "'no2'"),
        (xr.Dataset(dict.fromkeys(("a", "b"), (("draw", "site"), VALUES))), "a", "'b'"),
    ],
)
def test_whatever_is_left_out_is_logged(source, var_name, lost, log):
    read_draws(source, var_name)
    assert f"left out {lost}" in log.text


@pytest.mark.parametrize(
    ("counter", "ids"), [(".imp", ".id"), ("_mi_m", "_mi_id"), ("Imputation_", "id")]
)
def test_the_data_before_imputation_are_no_draw(counter, ids, log):
    completed = long(counter, ids, [1, 2, 3, 4])
    original = completed[:4].assign(**{counter: 0, "pm": [1.5, np.nan, 2.5, np.nan]})
    draws = read_draws(pd.concat([original, completed], ignore_index=True), "pm")
    np.testing.assert_array_equal(draws, VALUES)
    assert "before imputation" in log.text


def test_a_complete_imputation_numbered_0_is_a_draw():
    table = long("imputation").assign(imputation=np.repeat(DRAW - 1, 4))
    np.testing.assert_array_equal(read_draws(table), VALUES)


@pytest.mark.parametrize(
    "columns",
    [
        ["Estimate", "Est.Error", "Q2.5", "Q97.5"],
        ["2.5%", "25%", "75%", "97.5%"],
        ["fit", "se.fit", "lwr", "upr"],
    ],
)
def test_summaries_are_not_draws(columns):
    with pytest.raises(ValueError, match="summaries"):
        read_draws(wide(columns))


def test_a_column_for_each_year_is_not_a_column_for_each_draw():
    table = wide([f"pm_{1990 + s}" for s in DRAW], VALUES.T, fips=FIPS)
    with pytest.raises(ValueError, match="no column numbers the draws"):
        read_draws(table, unit="fips")


def test_ids_beside_counts_are_not_a_unit():
    counts, ids = RNG.poisson(9, size=(50, 30)), RNG.permutation(50) + 100
    with pytest.raises(ValueError, match="'V1' may be ids"):
        read_draws(wide([f"V{j + 1}" for j in range(31)], np.c_[ids, counts]))
    few = by_unit("V{}", counts[:4].T, pupil=ids[:4])
    np.testing.assert_array_equal(read_draws(few, draw=1).sel(pupil=ids[:4]), counts[:4].T)


def test_values_that_may_be_no_draws(tmp_path, log):
    (tmp_path / "a.csv").write_text(wide(FIPS).to_csv(index=False) * 2)
    with pytest.raises(ValueError, match=r"position 30 .* a second header"):
        read_draws(tmp_path / "a.csv")
    read_draws(wide(FIPS, np.vstack([VALUES, VALUES.sum(axis=0)])))
    assert "position 30" in log.text
    read_draws(wide(FIPS, np.where(VALUES > 12.3, -9999, VALUES)))
    assert "-9999 is taken for a value" in log.text


def test_another_variable_is_not_offered_for_the_one_asked_for():
    with pytest.raises(ValueError) as caught:
        read_draws(by_unit("pm_2.5_{}", fips=FIPS), "pm")
    assert "var_name='fips'" not in str(caught.value)


def test_labels_follow_the_numbers_in_names():
    frame = wide([f"theta_{i}" for i in range(1, 13)], np.arange(12) + VALUES[:, :1])
    draws = read_draws(frame[sorted(frame)], labels=list("abcdefghijkl"))
    np.testing.assert_array_equal(draws, frame)
    with pytest.raises(ValueError, match="sorted as text"):
        read_draws(wide(["s10", "s2", "s30", "s4"]), labels=list("abcd"))


def test_files_of_different_years_are_not_chains(tmp_path):
    for year in (2010, 2011):
        for chain, sign in enumerate((1, -1)):
            table = long(values=sign * VALUES + year, year=year, chain=chain)
            table.to_csv(tmp_path / f"long_{year}_{chain}.csv", index=False)
        wide(FIPS, VALUES + year).to_csv(tmp_path / f"pm_{year}.csv", index=False)
        wide(FIPS)[year % 2 :: 2].to_csv(tmp_path / f"fit_{year}.csv", index=False)
    assert read_draws(tmp_path / "fit_*.csv").shape == (30, 4)  # seeds, since the draws agree
    draws = read_draws(tmp_path / "long_*.csv")
    assert draws.dims == ("draw", "fips", "year")
    np.testing.assert_array_equal(draws.sel(year=2011), np.vstack([VALUES, -VALUES]) + 2011)

    with pytest.raises(ValueError, match=r"year in their names.*draw='file'.*unit='file'"):
        read_draws(tmp_path / "pm_*.csv")
    assert read_draws(tmp_path / "pm_*.csv", draw="file").shape == (60, 4)
    draws = read_draws(tmp_path / "pm_*.csv", unit="file")
    np.testing.assert_array_equal(draws.sel(file="pm_2011"), VALUES + 2011)


@pytest.mark.parametrize(
    "keys", [("female", "male"), ("201001", "201002"), ("2010-01-01", "2010-01-02"), FIPS[:2]]
)
def test_files_named_for_different_things_are_not_chains(tmp_path, keys):
    for k, key in enumerate(keys):
        wide(FIPS, VALUES + 0.2 * k).to_csv(tmp_path / f"pm_{key}.csv", index=False)
    with pytest.raises(ValueError, match=r"in their names.*unit='file'"):
        read_draws(tmp_path / "pm_*.csv")
    assert read_draws(tmp_path / "pm_*.csv", unit="file").shape == (30, 4, 2)


def test_an_estimate_for_each_year_is_not_an_imputation(tmp_path):
    tables = [pd.DataFrame({"fips": FIPS, "pm": row}) for row in VALUES]
    with pytest.raises(ValueError, match="differ in 'year'"):
        read_draws([table.assign(year=2000 + k) for k, table in enumerate(tables)])
    for k, table in enumerate(tables):
        table.to_csv(tmp_path / f"pm_{2000 + k}.csv", index=False)
    with pytest.raises(ValueError, match="year in their names"):
        read_draws(tmp_path / "*.csv")
    np.testing.assert_allclose(read_draws(tmp_path / "*.csv", draw="imputation"), VALUES)


def test_files_of_different_units_keep_their_labels_and_coordinates():
    table = by_unit(fips=FIPS, state=["AR", "AR", "WA", "WA"])
    draws = read_draws([table[2:], table[:2]]).sel(fips=FIPS[:2])
    np.testing.assert_array_equal(draws, VALUES[:, :2])
    assert draws["state"].values.tolist() == ["AR", "AR"]
    with pytest.raises(ValueError, match="same number of draws"):
        read_draws([table[2:], table[:2].drop(columns="draw_1")])
    with pytest.raises(ValueError, match="missing from chain 2"):
        read_draws([wide(["chain1"], VALUES[:15, 0]), wide(["chain2"], VALUES[15:, 0])])


def test_folders_of_different_years_are_not_chains(tmp_path):
    for year in ("2010", "2011"):
        (tmp_path / year).mkdir()
        np.save(tmp_path / year / "pm.npy", VALUES + int(year))
    with pytest.raises(ValueError, match="year in their names"):
        read_draws(tmp_path / "*" / "pm.npy")


def test_lists_that_may_not_be_chains(log):
    array = xr.DataArray(VALUES, dims=("member", "site"))
    years = read_draws([array.assign_coords(year=1), (array + 1).assign_coords(year=2)])
    np.testing.assert_array_equal(years.sel(year=2), VALUES + 1)
    with pytest.raises(ValueError, match="differ in 'scenario'"):
        read_draws([long(scenario="a"), long(values=-VALUES, scenario="b")])
    read_draws([VALUES[:15], VALUES[15:]])
    assert "disagree" not in log.text
    read_draws([VALUES[:15], VALUES[15:] + 1])
    assert "disagree" in log.text


LABELLED = xr.DataArray(VALUES, dims=("draw", "variable"), coords={"variable": THETA})
WEIGHTED = {
    "column": wide(THETA, **{".draw": DRAW, ".log_weight": LOGS}).iloc[::-1],
    "normalised": wide(THETA, weight=SHARES),
    "beside ids": wide(FIPS, weight=7 * SHARES),
    "long": long(weight=np.repeat(3 * SHARES, 4)),
    "long rows": pd.concat(
        [
            long(unit=".variable", ids=THETA),
            pd.DataFrame({"draw": DRAW, ".variable": ".log_weight", "pm": LOGS})[::-1],
        ],
        ignore_index=True,
    ),
    "row": by_unit(values=np.c_[VALUES, LOGS], variable=[*THETA, ".log_weight"]),
    "element": xr.DataArray(
        np.c_[VALUES, LOGS], dims=LABELLED.dims, coords={"variable": [*THETA, ".log_weight"]}
    ),
    "coordinate": LABELLED.assign_coords(weight=("draw", SHARES)),
    "variable": xr.Dataset({"theta": LABELLED, "log_weight": ("draw", LOGS)}),
    "vector": {"samples": VALUES, "weights": 5 * SHARES},
    "chains": [wide(THETA, log_weight=LOGS)[rows] for rows in (slice(12), slice(12, None))],
}


@pytest.mark.parametrize("name", WEIGHTED)
def test_weights_travel_with_the_draws(name, log):
    draws = read_draws(WEIGHTED[name])
    np.testing.assert_array_equal(draws, VALUES)
    assert "weighted by" in log.text
    for found in (draws, read_draws(draws), aggregate(draws, list("aabb"), weights=[1, 2, 3, 4])):
        np.testing.assert_allclose(parse_draws(found, 4).weights, SHARES)


def test_other_weights_are_not_those_of_draws():
    population = [10.5, 20.5, 30.5, 40.5]
    assert read_draws(by_unit(fips=FIPS, weight=population))["weight"].dims == ("fips",)
    assert "weight" not in read_draws(long(weight=np.tile(population, 30))).coords
    assert "weight" not in read_draws(wide(THETA, weight=70 + LOGS, lp__=LOGS), "theta").coords
    assert "weight" not in read_draws(WEIGHTED["column"], weights=False).coords
    named = read_draws(wide(THETA, w=SHARES), weights="w")
    np.testing.assert_allclose(named["weight"], SHARES)
    with pytest.raises(ValueError, match="weights='w' names nothing"):
        read_draws(wide(THETA), weights="w")
    with pytest.raises(ValueError, match="only some of the chains"):
        read_draws([wide(THETA, log_weight=LOGS), wide(THETA, -VALUES)])


def test_aggregate_keeps_the_weights_of_frames_and_chains():
    areas = aggregate(wide(FIPS, **{".log_weight": LOGS}), list("aabb"))
    np.testing.assert_allclose(areas["weight"], SHARES)
    chains = xr.DataArray(VALUES.reshape(2, 15, 4), dims=("chain", "draw", "cell"))
    chains.coords["log_weight"] = (("chain", "draw"), LOGS.reshape(2, 15))
    areas = aggregate(chains.transpose("cell", "draw", "chain"), list("abcd"))
    np.testing.assert_allclose(areas["weight"] @ areas, SHARES @ VALUES)
