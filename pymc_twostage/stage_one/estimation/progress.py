"""Progress messages for work that is usually too quick to need them."""

import logging
import time

_log = logging.getLogger("pymc.twostage")
_QUIET_SECONDS = 8.0


class Progress:
    """Log the current stage, but only after several seconds of silence."""

    def __init__(self, task: str) -> None:
        self._task = task
        self._start = self._last = time.monotonic()

    def __call__(self, stage: str) -> None:
        """Note that ``stage`` begins."""
        now = time.monotonic()
        if now - self._last >= _QUIET_SECONDS:
            _log.info("%s (%.0f s so far): %s", self._task, now - self._start, stage)
            self._last = now
