import logging
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).parents[2] / "shared" / "data"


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


@pytest.fixture
def interpreted(request):
    """Run PyTensor's graphs without compiling them, unless the test is marked ``both``."""
    import pytensor

    if request.node.get_closest_marker("both"):
        yield
    else:
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            yield
