"""Keep each finished fit on disk at once, so that a long run resumes where it was stopped."""

import json
import logging
import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_twostage.compare.jobs import Failure, run_jobs

_log = logging.getLogger("pymc.twostage")


class Journal:
    """A file with one line of JSON for each finished job.

    A job is a flat dataclass that holds everything its result depends on, so a run with another
    seed or chain length never picks up these results. A run with other code does.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self._results: dict[str, dict[str, Any]] = {}
        lines = self.path.read_text(encoding="utf-8").splitlines() if self.path.exists() else []
        for line in lines:
            try:
                record = json.loads(line)
            except json.JSONDecodeError:  # A kill cut the line short, so its job runs again.
                continue
            self._results[_key(record["job"])] = record["result"]

    def __contains__(self, job: Any) -> bool:
        return _key(asdict(job)) in self._results

    def complete(
        self,
        function: Callable[[Any], dict[str, Any]],
        jobs: Sequence[Any],
        *,
        executor: Executor | None = None,
    ) -> dict[Any, Failure]:
        """Run the jobs that have no result yet, and return those that failed."""
        missing = [job for job in jobs if job not in self]
        if len(missing) < len(jobs):
            _log.info("%s has %d of the %d fits", self.path, len(jobs) - len(missing), len(jobs))
        self.path.parent.mkdir(parents=True, exist_ok=True)
        failures = {}
        outcomes = run_jobs(function, missing, executor=executor)
        with closing(outcomes):
            for job, result in outcomes:
                if isinstance(result, Failure):
                    failures[job] = result
                    _log.error("%s failed. %s", job, result.reason)
                else:
                    self._append(asdict(job), result)
        return failures

    def table(self, jobs: Sequence[Any]) -> pd.DataFrame:
        """Return a row for each of the jobs that has a result, in their order."""
        rows = [asdict(job) for job in jobs if job in self]
        return pd.DataFrame([row | self._results[_key(row)] for row in rows])

    def _append(self, job: dict[str, Any], result: dict[str, Any]) -> None:
        with self.path.open("a", encoding="utf-8") as file:
            # The line break comes first, to part this record from one that a kill cut short.
            file.write("\n" + json.dumps({"job": job, "result": result}))
            file.flush()
            os.fsync(file.fileno())
        self._results[_key(job)] = result


def _key(job: dict[str, Any]) -> str:
    return json.dumps(job, sort_keys=True)
