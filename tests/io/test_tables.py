"""Every table below spells the same 3 draws of counties 05001 and 05003."""

import bz2
import gzip
import logging
import zipfile

import numpy as np
import pandas as pd
import pytest

from pymc_twostage.io import read_draws
from pymc_twostage.stage_one.draws.labels import match_labels

TRUTH = np.array([[1.25, 1234.5], [-3.125, 4.75], [5.5, 0.5]])
BY_DRAW = "05001,05003\n1.25,1234.5\n-3.125,4.75\n5.5,0.5\n"
BY_UNIT = (
    "fips,name,pop,lon,draw_10,draw_2,draw_9\n"
    "05003,Doña Ana,200,-91.5,0.5,1234.5,4.75\n"
    "05001,King,100,-92.5,5.5,1.25,-3.125\n"
)
LONG = (
    "draw,county,sex_id,lon,value\n"
    "draw_10,05003,1,-91.5,0.5\ndraw_10,05001,1,-92.5,5.5\n"
    "draw_2,05001,1,-92.5,1.25\ndraw_2,05003,1,-91.5,1234.5\n"
    "draw_9,05003,1,-91.5,4.75\ndraw_9,05001,1,-92.5,-3.125\n"
)
R_MATRIX = '"","05001","05003"\n"1",1.25,1234.5\n"2",-3.125,4.75\n"3",5.5,0.5\n'
UNIT_ROWS = "05001,1.25,-3.125,5.5\n05003,1234.5,4.75,0.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, *args, name="draws.csv", **kwargs):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_draws(path, *args, **kwargs)

    return read


def check(draws):
    assert draws.dims[0] == "draw"
    assert draws.shape == TRUTH.shape
    order = match_labels(draws[draws.dims[1]], [5001, 5003])
    np.testing.assert_array_equal(draws.values[:, order], TRUTH)


def european(text):
    return text.replace(",", ";").replace(".", ",")


def each_line(change):
    return lambda text: "".join(change(line) + "\n" for line in text.splitlines())


SAVED = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gbk": lambda text: text.replace("Doña Ana", "北京市").encode("gbk"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r").strip(),
    "decimal comma": european,
    "decimal comma and tabs": lambda text: european(text).replace(";", "\t"),
    "thousands points": lambda text: european(text).replace("1234", "1.234"),
    "thousands commas": lambda text: text.replace("1234.5", '"1,234.5"'),
    "title": lambda text: "Stage one, final\nExported by the lab\n\n" + text,
    "comments": lambda text: "# seed = 1\n" + text + "# done\n",
    "empty rows": lambda text: text.replace("\n", "\n \n") + ",,\n",
    "spaces": lambda text: text.replace('"', "").replace(",", " , "),
    "whitespace": lambda text: text.replace(" ", "").replace(",", "  "),
    "upper case": str.upper,
    "minus sign": lambda text: text.replace("-", "−"),
    "trailing separator": each_line(lambda line: line + ","),
    "leading separator": each_line(lambda line: "," + line),
}


@pytest.mark.parametrize("saved", SAVED)
def test_a_saved_file_gives_the_same_numbers(read, saved):
    for text in (BY_DRAW, BY_UNIT, LONG, R_MATRIX):
        check(read(SAVED[saved](text)))


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        ("X05001 X05003\n1 1.25 1234.5\n2 -3.125 4.75\n3 5.5 0.5\n", {}),
        ("# " + BY_DRAW, {}),
        ("**draw**,5001,5003\n1,1.25,1234.5\n2,-3.125,4.75\n3,5.5,0.5\n", {}),
        ("chain,iter,5001,5003\n2,1,5.5,0.5\n1,10,-3.125,4.75\n1,9,1.25,1234.5\n", {}),
        ("year,5001,5003\n2010,1.25,1234.5\n2010,-3.125,4.75\n2010,5.5,0.5\n", {}),
        ("t,5001,5003\n3,5.5,0.5\n1,1.25,1234.5\n2,-3.125,4.75\n", {"draw": "t"}),
        ("t,5001,5003\n1,1.25,1234.5\n2,-3.125,4.75\n3,5.5,0.5\n", {"draw": 0}),
        ("fips,V1,V2,V3\n" + UNIT_ROWS, {}),
        (",V1,V2,V3\n" + UNIT_ROWS, {}),
        ("id,PV1MATH,PV2MATH,PV3MATH\n" + UNIT_ROWS, {"var_name": "math"}),
        ("sample,draw.1,draw.2,draw.3\n" + UNIT_ROWS, {"unit": "sample"}),
        ("fips,pm_1,pm_2,pm_3\n" + UNIT_ROWS, {"draw": "pm_*"}),
        ("fips,pm_1,pm_2,pm_3\n" + UNIT_ROWS, {"draw": "pm"}),
        ("fips,pm_1,pm_2,pm_3\n" + UNIT_ROWS, {"unit": "FIPS"}),
        ("fips,a,b,c\n" + UNIT_ROWS, {"draw": ["a", "b", "c"]}),
        ("fips,a,b,c\n" + UNIT_ROWS, {"draw": 1}),
        (UNIT_ROWS, {"draw": 1}),
        (each_line(lambda line: "2010," + line)(UNIT_ROWS), {"draw": 1}),
        ("ids,PM,PM,PM\nfips,draw_0,draw_1,draw_2\n" + UNIT_ROWS, {}),
        ("fips,draw_0,draw_1,draw_2\n" + UNIT_ROWS + "Total,1,2,3\n", {}),
        (LONG.replace("value", "pm25"), {}),
        (LONG.replace("draw,", "s,"), {"draw": "s"}),
        (BY_DRAW.partition("\n")[2], {"labels": [5001, 5003]}),
        (
            "z[2],s,z[1]\n1234.5,1,1.25\n4.75,2,-3.125\n0.5,3,5.5\n",
            {"var_name": "z", "labels": [5001, 5003]},
        ),
        ('"r[5001,Intercept]","r[5003,Intercept]"\n' + BY_DRAW.partition("\n")[2], {}),
    ],
)
def test_layouts(read, text, arguments):
    check(read(text, **arguments))


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    ("name", "warm", "kept"),
    [
        ("warmup", "1", "0"),
        ("is_warmup", "TRUE", "FALSE"),
        ("Burn-in", "1.0", "0.0"),
        ("tune", "True", "False"),
        ("phase", "burn-in", "sampling"),
    ],
)
def test_rows_marked_as_warmup_are_left_out(read, caplog, name, warm, kept, long):
    frame = pd.DataFrame([[7.5, 8.5], [6.5, 9.5], *TRUTH], columns=["05001", "05003"])
    frame = frame.assign(**{"draw": [1, 2, 1, 2, 3], name: [warm] * 2 + [kept] * 3})
    if long:
        frame = frame.melt(["draw", name], var_name="county")
    with caplog.at_level(logging.INFO):
        check(read(frame.to_csv(index=False)))
    assert f"the {4 if long else 2} warm-up rows" in caplog.text
    with pytest.raises(ValueError, match="marks every row as warm-up"):
        read(frame[frame[name] == warm].to_csv(index=False))


def test_a_parameter_named_like_warmup_drops_no_rows(read):
    check(
        read("z[1],z[2],tune\n1.25,1234.5,1\n-3.125,4.75,2\n5.5,0.5,0\n", "z", labels=[5001, 5003])
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of data"),
        (BY_DRAW + "7.5", "line 5 has 1 fields"),
        (BY_DRAW + "7.5,1.5,2.5\n", "line 5 has 3 fields"),
        ("id,PV1,PV2,w\n1,2.5,3.5,1.5\n2,2.5,1.5\n3,2.5,3.5,1.5\n", "line 3 has 3 fields"),
        ("a,b\n" + "1.2345,2.3456\n" * 9 + "1.2345,2.", "line 11 .* cut short"),
        (BY_DRAW.replace("4.75", "high"), "line 3, column '05003': 'high' is not a number"),
        ("z.1,z.2,z.3\n1.5,2.5,(3.5)\n2.5,3.5,(1.5)\n", "line 2, column 'z.3'"),
        (BY_DRAW.replace("-3.125", "#DIV/0!"), "line 3, column '05001'"),
        (BY_DRAW.replace("-3.125", "#N/A"), "line 3, column '05001': the value is missing"),
        (BY_DRAW.replace("-3.125", "-inf"), "line 3, column '05001'"),
        (BY_DRAW.replace("4.75", '"4.75'), "line 3 opens a quote"),
        (BY_DRAW.replace("05003", "05001"), "several columns are named '05001'"),
        (BY_DRAW.replace("05001", ""), "Give every column a name"),
        ("5001,,5005\n1.5,2.5,3.5\n2.5,1.5,3.5\n4.5,1.5,3.5\n", "Give every column a name"),
        (R_MATRIX + '"mean",1.5,2.5\n', "line 5: 'mean'"),
        (LONG.rsplit("draw_9", 1)[0], "county 05001 has 2 of the 3 draws: it lacks draw draw_9"),
        (LONG + "draw_9,05001,1,-92.5,7\n", "line 8 repeats county 05001 of line 7"),
        ("fips,draw_0,draw_1\n1,1.5,2.5\n,1.5,2.5\n", "line 3 has no id"),
        (",fips,draw_0,draw_1\n0,7,1.5,2.5\n1,7,3.5,2.5\n2,8,1.5,1\n", "line 3 repeats fips 7"),
        ("a_id,b_id,draw_0,draw_1\n7,4,1.5,2.5\n9,6,1.5,2.5\n", "unit='a_id'"),
        ("id,PV1A,PV2A,PV1B,PV2B\n7,1.5,2.5,1,2\n", r"draw='PV\*A' for .* draw='PV\*B'"),
        ("fips,2010,2011,2012\n" + UNIT_ROWS, "'fips' may be ids"),
        ("lon,lat,a,b\n1.5,2.5,3.5,4.5\n2.5,3.5,3.5,4.5\n", "'lon', 'lat' may be ids"),
        ("t,a,b\n1,1.5,2.5\n2,3.5,4.5\n", "'t' may be ids"),
        ("fips,mean,sd\n1,1.5,2.5\n2,3.5,4.5\n", "summaries"),
        (UNIT_ROWS, "'V1' may be ids"),
        ("t,a,b\n1,1,2\n2,4,0\n3,7,3\n4,1,1\n5,2,2\n", "'t' may be ids"),
        ("sample,fips,pm\n1,7,1.5\n2,8,2.5\n", "'fips' changes too"),
        ("1.5,2.5\n3.5,4.5\n", "draw=0 for a row per draw"),
        (",V1,V2,V3\n98001,1.5,2.5,1\n98002,3.5,4.5,1\n", "draw=0 for a row per draw"),
        ("5001,5003\n4,7\n2,9\n3,1\n", "header=True or header=False"),
        ("a;b\n1.234;2.345\n3.456;987\n", "decimal='.' or decimal=','"),
        ("a\tb\n1.234\t2,5\n3.456\t9,5\n", "pass decimal=','"),
        ("z[1],z[2],mu\n1.5,2.5,3.5\n1.5,2.5,3.5\n", "var_name= one of 'z', 'mu'"),
        ("draw,id,a,b\n1,1,.1,.2\n1,2,.3,.4\n2,1,.5,.6\n2,2,.7,.8\n", "which of 'a', 'b'"),
        (".draw,.log_weight,z[1]\n1,-1.5,.2\n2,NA,.3\n", "one weight that is finite"),
        ("北京市,上海市\n1.5,2.5\n3.5,4.5\n".encode("gbk"), "encoding="),
        (gzip.compress(BY_DRAW.encode(), mtime=0)[:-9], "cut short"),
        (b"\x80\x04\x95\x01\x02", "not a text file"),
    ],
)
def test_refusals_name_the_place_or_the_argument(read, text, message):
    with pytest.raises(ValueError, match=f"draws.csv: .*{message}"):
        read(text)


def test_arguments_settle_what_the_file_cannot(read):
    counts = "5001,5003\n4,7\n2,9\n"
    assert read(counts, header=True).values.tolist() == [[4, 7], [2, 9]]
    assert read(counts, header=False).values.tolist() == [[5001, 5003], [4, 7], [2, 9]]
    assert read("a;b\n1.234;2.345\n3.456;987\n", decimal=",").values[0, 0] == 1234
    assert read("北京市,上海市\n1.5,2.5\n".encode("gbk"), encoding="gbk").unit[0] == "北京市"
    assert read("Doña Ana,King\n1.5,2.5\n".encode("cp1252"), unit="c").c[0] == "Doña Ana"


def test_corners(read):
    assert read("pm\n1,5\n2,5\n").values.tolist() == [[1.5], [2.5]]
    assert read("1.000e+00 2.000e+00\n1.5 2.5\n3.5 1.5\n").shape == (3, 2)
    assert read("tract,draw_1,draw_2\n101.01,3.5,4\n101.02,5,6\n").tract[1] == 101.02
    assert read("draw,fips,value\n1,7,1.5\n2,7,2.5\n", unit="fips").fips == 7
    assert read("tract;101,01;101,02\n1;1,5;2,5\n1;3,5;4,5\n").unit[0] == "101.01"
    for corner in ("county", ""):
        with pytest.raises(ValueError, match="may be ids"):
            read(corner + ",pm.1,pm.2,pm.3\nKing,1.5,2.5,1\nPierce,3.5,1,1\n", "pm")


def test_the_layout_is_logged_and_other_columns_are_kept(read, caplog):
    with caplog.at_level(logging.INFO, "pymc.twostage"):
        draws = read(BY_UNIT)
    (message,) = caplog.messages
    assert "3 draws of 2 fips" in message
    assert "a row per unit" in message
    assert draws["pop"].values.tolist() == [200, 100]
    assert draws["lon"].values.tolist() == [-91.5, -92.5]


def test_empty_draws_and_units_stay_missing_with_a_warning(read, caplog):
    draws = read("draw,a,b,c\n1,1.5,NA,2.5\n2,,,\n3,3.5,NA,4.5\n")
    assert "1 draw(s)" in caplog.text
    assert "1 unit(s)" in caplog.text
    kept = draws.dropna("draw", how="all").dropna("unit")
    assert kept.values.tolist() == [[1.5, 2.5], [3.5, 4.5]]


def test_several_id_columns():
    index = pd.MultiIndex.from_product([range(4), ["NA", "ZA"], [2010, 2011, 2012]])
    values = np.arange(24) + 0.5
    long = pd.Series(values, index.set_names(["draw", "iso", "year"]), name="pm").reset_index()
    draws = read_draws(long.sample(frac=1, random_state=0))
    assert draws.dims == ("draw", "iso", "year")
    np.testing.assert_array_equal(draws.sortby(["iso", "year"]), values.reshape(4, 2, 3))

    ragged = long.query("not (iso == 'NA' and year == 2010)")
    with pytest.raises(ValueError, match="5 of their 6 combinations"):
        read_draws(ragged)
    draws = read_draws(ragged, unit=["iso", "year"])
    assert draws.sel(unit=("ZA", 2010)).values.tolist() == [3.5, 9.5, 15.5, 21.5]


def test_tidybayes_variables(read):
    rows = [f"NA,NA,{s},{i},z,{10 * s + i}.5" for i in (2, 1) for s in (1, 2)]
    rows += [f"NA,NA,{s},NA,sigma,{s}.25" for s in (1, 2)]
    text = "\n".join([".chain,.iteration,.draw,i,.variable,.value", *rows, ""])
    draws = read(text, "z", labels=["first", "second"])
    assert draws.sel(i="first").values.tolist() == [11.5, 21.5]
    assert read(text, "sigma").values.tolist() == [[1.25], [2.25]]
    with pytest.raises(ValueError, match="var_name="):
        read(text)


def test_a_long_file_is_read_across_chunks(read):
    values = np.random.default_rng(0).normal(size=(300, 800))
    text = pd.DataFrame(values).add_prefix("site ").to_csv()
    np.testing.assert_array_equal(read(text), values)
    by_unit = pd.DataFrame(values, pd.Index([f"0{k}" for k in range(300)], name="id")).add_prefix(
        "draw_"
    )
    np.testing.assert_array_equal(read(by_unit.to_csv()).sel(id=by_unit.index), values.T)
    with pytest.raises(ValueError, match="line 301 has 800 fields"):
        read(text.rsplit(",", 1)[0] + "\n")
    with pytest.raises(ValueError, match="line 301, column 'site 799'"):
        read(text.rstrip() + "x\n")


def test_frames_and_their_files(tmp_path):
    by_draw = pd.DataFrame(TRUTH, columns=pd.Index(["05001", "05003"], name="county"))
    by_unit = by_draw.T.add_prefix("draw_")
    for frame in (by_draw, by_unit, by_draw.stack().rename_axis(["draw", "county"]).to_frame("v")):
        before = frame.copy()
        draws = read_draws(frame)
        check(draws)
        assert draws.dims == ("draw", "county")
        draws[:] = 0
        pd.testing.assert_frame_equal(frame, before)

    by_unit.to_parquet(tmp_path / "a.parquet")
    check(read_draws(tmp_path / "a.parquet"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", BY_DRAW)
    check(read_draws(tmp_path / "a.zip"))
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Notes": ["Made in 2024"]}).to_excel(book, sheet_name="About")
        by_unit.to_excel(book, sheet_name="pm", startrow=2, startcol=1)
    check(read_draws(tmp_path / "a.xlsx"))
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        by_unit.replace(4.75, "oops").to_excel(book, sheet_name="no2", startrow=2)
    with pytest.raises(ValueError, match=r"group='no2' fails: .*row 5.*group= one of 'pm'\.$"):
        read_draws(tmp_path / "a.xlsx")
    check(read_draws(tmp_path / "a.xlsx", group="pm"))
    with pytest.raises(ValueError, match="row 5, column 'draw_1'"):
        read_draws(tmp_path / "a.xlsx", group="no2")


def test_labels_cannot_move_real_ids(read):
    with pytest.raises(ValueError, match="already have ids"):
        read(BY_DRAW, labels=[5003, 5001])
    with pytest.raises(ValueError, match="3 ids for the 2 units"):
        read(BY_DRAW, labels=["a", "b", "c"])


@pytest.mark.parametrize("level", [1, 9])
def test_bzip2_at_any_level(tmp_path, level):
    path = tmp_path / "draws.csv.bz2"
    path.write_bytes(bz2.compress(b"a,b\n1.5,2.5\n3.5,4.5\n5.5,6.5\n7.5,8.5\n", level))
    assert read_draws(path).values[:, 1].tolist() == [2.5, 4.5, 6.5, 8.5]
