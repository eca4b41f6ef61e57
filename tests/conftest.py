import logging
import os
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"

# With fastmath, PyTensor's code rounds one way when just compiled and another when read from its
# cache. Tests that compare processes bit for bit would then pass only on a warm cache. Workers
# inherit the variable, and it has to be set before PyTensor is imported.
os.environ["PYTENSOR_FLAGS"] = "numba__fastmath=False," + os.environ.get("PYTENSOR_FLAGS", "")


@pytest.fixture
def log(caplog):
    """The package's messages. PyMC's logger may not pass them up to pytest's."""
    logger = logging.getLogger("pymc.twostage")
    logger.addHandler(caplog.handler)
    propagate, logger.propagate = logger.propagate, False
    with caplog.at_level(logging.INFO, logger.name):
        yield caplog
    logger.propagate = propagate
    logger.removeHandler(caplog.handler)


@pytest.fixture(scope="session")
def washington():
    import pandas as pd

    path = SHARED_DATA / "washington_bne_draws_2011.csv.gz"
    if not path.exists():
        pytest.skip("the Washington draws are not beside the checkout")
    return pd.read_csv(path)
