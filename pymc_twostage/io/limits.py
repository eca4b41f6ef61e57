"""Refuse a file that is too large before it is held, and report on one that takes long."""

import logging
import time
from collections.abc import Callable

from pymc_twostage.stage_one.draws.parsing import MOST_NUMBERS

_log = logging.getLogger("pymc.twostage")

#: A compressed file may unpack to this many bytes, or else to so many times its own size.
FREE_BYTES, MOST_RATIO = 100_000_000, 100
_BYTES_PER_NUMBER = 20
_REPORT_SECONDS = 3.0


class TooLargeError(ValueError):
    """A source is past a limit on size."""


def check_size(count: float) -> None:
    """Refuse more values than could be fitted."""
    if count > MOST_NUMBERS:
        raise TooLargeError(
            f"it holds about {count:,.0f} values, which need {count * 8 / 1e9:,.1f} GB, and the "
            f"limit is {MOST_NUMBERS:,}. Load it with pandas or xarray, and pass fewer draws, "
            "units or columns."
        )


def check_expansion(packed: int, unpacked: int) -> None:
    """Refuse compressed data that grow far more than draws do."""
    most = min(max(FREE_BYTES, MOST_RATIO * packed), _BYTES_PER_NUMBER * MOST_NUMBERS)
    if unpacked > most:
        raise TooLargeError(
            f"{packed / 1e6:,.1f} MB of it expand past the limit for that much, which is "
            f"{most / 1e6:,.0f} MB. If it really holds draws, unpack it or save it uncompressed."
        )


def progress(task: str) -> Callable[[str], None]:
    """Return a function that logs how far a task has come, every few seconds."""
    last = time.monotonic()

    def report(done: str) -> None:
        nonlocal last
        if time.monotonic() - last >= _REPORT_SECONDS:
            last = time.monotonic()
            _log.info("%s: %s.", task, done)

    return report
