import pytest


@pytest.fixture(autouse=True)
def _interpreted(interpreted):
    """Most of these tests are about the graph, so they need not wait for a compiler."""
