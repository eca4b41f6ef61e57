"""For the few tests that compare results bit for bit."""

import os
from contextlib import contextmanager
from unittest import mock

import pytensor


@contextmanager
def same_bits():
    """Compile without fast maths, here and in new processes. It serves as a decorator too.

    With fast maths, PyTensor's code rounds one way when just compiled and another when read from
    its cache, so an exact comparison would pass only on a warm cache.
    """
    flags = os.environ.get("PYTENSOR_FLAGS", "") + ",numba__fastmath=False"
    with (
        mock.patch.dict(os.environ, PYTENSOR_FLAGS=flags),
        pytensor.config.change_flags(numba__fastmath=False),
    ):
        yield
