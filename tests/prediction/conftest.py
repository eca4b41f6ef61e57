import pytensor
import pytest


@pytest.fixture(autouse=True)
def _interpreted(request):
    """Most of these tests are about the graph, so they need not wait for a compiler."""
    if request.node.get_closest_marker("both"):
        yield
    else:
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            yield
