"""Files as other people saved them, against answers that were worked out separately."""

from pathlib import Path

import pytest

from pymc_twostage.io import read_draws

DATA = Path(__file__).parents[3] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the real files are not distributed")


@pytest.mark.parametrize(
    ("file", "var_name", "shape", "unit", "mean"),
    [
        ("ihme_wide.csv", None, (1000, 20), 11, 12.521349),
        ("ihme_long.csv", None, (1000, 5), 159, 0.384098),
        ("cmdstan_lotka_volterra.csv", "theta", (20, 4), "theta[1]", 0.505428),
        ("bugs_codaIndex.txt", "theta", (1000, 8), "theta[1]", 11.780330),
        ("bugs_coda*.txt", "theta", (1000, 8), "theta[1]", 11.780330),
        ("tidybayes_long.csv", None, (500, 8), "b_Intercept[1]", -0.214889),
        ("tidybayes_long.csv", "b_Intercept", (500, 2), "b_Intercept[1]", -0.214889),
        ("r_write_csv_matrix.csv", "log_e", (1500, 3), "log_e[1]", 3.295926),
        ("arviz_centered_eight.nc", "theta", (2000, 8), "Choate", 6.420443),
        ("r_draws_array.rda", "theta", (400, 8), "theta[1]", 6.748939),
        ("bne_washington_2011_wide.rds", None, (500, 60), 98001, 7.706100),
        ("pisa_2012_nz_plausible_values.csv", None, (5, 3000), "00001", 388.152360),
        ("../washington_bne_draws_2011.csv.gz", None, (500, 598), "98001", 7.706100),
    ],
)
def test_right_answer(file, var_name, shape, unit, mean):
    draws = read_draws(DATA / "formats" / file, var_name)
    assert draws.shape == shape
    rounded = file.endswith(".gz")
    assert draws.to_pandas()[unit].mean() == pytest.approx(mean, abs=1e-5 if rounded else 1e-6)
