"""Keep each chain's linear algebra on one thread.

PyMC does not limit BLAS in forked chains, where every chain would start a thread for every core.
One thread also makes a seed's result the same whatever ``cores`` is.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import LibController, ThreadpoolController


@cache
def _libraries() -> list[LibController]:
    # MKL is left alone: resizing its pool in a forked process can crash it.
    return ThreadpoolController().select(internal_api="openblas").lib_controllers


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit OpenBLAS for the length of a block, at a cost of a few microseconds."""
    wider = [(library, count) for library in _libraries() if (count := library.num_threads) > 1]
    for library, _ in wider:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in wider:
            library.set_num_threads(count)
