import pytest

from examples import hpv
from tests.conftest import SHARED_DATA


@pytest.mark.slow
@pytest.mark.skipif(not (SHARED_DATA / "hpv.csv").exists(), reason="needs the HPV data")
def test_the_draws_give_the_joint_model_and_the_cut_does_not(tmp_path):
    arguments = [
        str(SHARED_DATA / "hpv.csv"),
        "--samples",
        "400",
        "--figure",
        str(tmp_path / "a.png"),
    ]
    table = hpv.main(arguments)
    direct = table.loc["joint model, fitted directly"]
    assert table["mean"]["ais"] == pytest.approx(direct["mean"], abs=direct["std"] / 2)
    assert table["97.5%"]["cut"] < direct["mean"]
