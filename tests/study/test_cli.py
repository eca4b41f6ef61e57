import numpy as np
import pandas as pd
import pytest

from pymc_twostage.study import simulation
from pymc_twostage.study.cli import main
from pymc_twostage.study.competitors import COMPETITORS
from tests.rounding import same_bits


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    output = tmp_path_factory.mktemp("study")
    assert main(["--quick", "--output", str(output)]) == 0
    return output


def test_the_quick_study_scores_every_method_and_draws_the_figures(output):
    fits = pd.read_csv(output / "fits.csv", index_col="method")
    assert fits.index.tolist() == list(COMPETITORS)
    assert np.isfinite(fits.drop(columns=["setting", "weight_ess"])).all(axis=None)
    assert fits["slope_w2"][["oracle", "ais"]].max() < 0.3
    assert fits["slope_w2"][["plug_in_z", "partial", "cut", "importance"]].min() > 1
    assert fits["weight_ess"]["ais_resample_sample"] < 3 < fits["weight_ess"]["ais_resample_true"]
    tables = (output / "tables.md").read_text()
    assert all(method.label in tables for method in COMPETITORS.values())
    # With one data set the two measures differ only in how finely they cut the tails.
    cells = next(line for line in tables.splitlines() if "Plug-in (Z)" in line).split(" | ")
    assert float(cells[6].split(" / ")[0]) == pytest.approx(fits["slope_w2"]["plug_in_z"], abs=0.01)
    assert {path.name for path in output.glob("*.png")} == {"example2.png", "weights.png"}


def test_a_second_run_fits_nothing(output, capsys):
    before = (output / "fits.jsonl").read_bytes()
    assert main(["--quick", "--output", str(output), "--methods", "oracle", "ais"]) == 0
    assert (output / "fits.jsonl").read_bytes() == before
    assert "2 of 2 fits" in capsys.readouterr().out


@pytest.mark.slow
@same_bits()
def test_workers_and_the_order_of_work_change_no_result(tmp_path):
    def fits(workers, methods):
        output = tmp_path / workers
        options = ["--output", str(output), "--workers", workers, "--methods", *methods]
        assert main(["--quick", *options]) == 0
        return pd.read_csv(output / "fits.csv", index_col="method").drop(columns="seconds")

    methods = ["ais", "iis", "partial", "ukde"]
    ours, theirs = fits("2", methods).loc[methods], fits("1", methods[::-1]).loc[methods]
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def test_a_failed_fit_sets_the_exit_status_and_loses_no_other(tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise MemoryError("no room to compile")

    monkeypatch.setattr(simulation, "linear_model", refuse)
    assert main(["--quick", "--output", str(tmp_path), "--methods", "oracle", "cut"]) == 1
    assert "no room to compile" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "fits.csv")["method"].tolist() == ["oracle"]


def test_a_report_of_nothing_says_so(tmp_path, capsys):
    assert main(["--report-only", "--output", str(tmp_path)]) == 1
    assert "no finished fit" in capsys.readouterr().err


@pytest.mark.parametrize("arguments", ["--datasets 0", "--draws 3", "--methods plugin"])
def test_bad_options_are_refused(arguments):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
