"""Run independent jobs here or on any executor, so that one failure loses no other job."""

import logging
import threading
import time
import traceback
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cloudpickle
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from threadpoolctl import threadpool_limits

_log = logging.getLogger("pymc.twostage")

# Neither PyTensor's compiler nor a compiled function is thread-safe, and Dask workers have several
# threads by default. The jobs hold the GIL, so taking turns costs nothing.
_ONE_JOB_AT_A_TIME = threading.RLock()

_SECONDS_BETWEEN_LOG_LINES = 30


@dataclass(frozen=True)
class Failure:
    """Why a job gave no result. It holds text, since not every exception can be pickled."""

    reason: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        """Describe an exception."""
        return cls(f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error)))


def as_executor(executor: Any) -> Executor | None:
    """Check an ``executor`` argument, and unwrap a Dask client."""
    if executor is None or isinstance(executor, Executor):
        return executor
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    raise TypeError(
        "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), or a "
        f"dask.distributed.Client, got {type(executor).__name__}."
    )


def run_jobs(
    function: Callable[[Any], Any],
    jobs: Sequence[Any],
    *,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Generator[tuple[Any, Any], None, None]:
    """Yield each job with ``function(job)``, or with a `Failure`, as soon as it ends.

    A worker unpickles ``function`` once and keeps it for its later jobs. So a callable object
    that compiles something on first use compiles it once per worker.
    """
    pickled = cloudpickle.dumps(function)
    outcomes = _run_here(pickled, jobs) if executor is None else _run_on(executor, pickled, jobs)
    with closing(outcomes), _progress(len(jobs), progressbar) as advance:
        for outcome in outcomes:
            advance()
            yield outcome


def _run_here(function: bytes, jobs: Sequence[Any]) -> Generator[tuple[Any, Any], None, None]:
    for job in jobs:
        yield job, _attempt(function, job)


def _run_on(
    executor: Executor, function: bytes, jobs: Sequence[Any]
) -> Generator[tuple[Any, Any], None, None]:
    pending = {}
    try:
        for job in jobs:
            pending[executor.submit(_attempt, function, job)] = job
        for future in as_completed(list(pending)):
            try:
                result = future.result()
            except Exception as error:  # The worker died, or the result could not travel.
                result = Failure.of(error)
            yield pending.pop(future), result
    finally:
        for future in pending:
            future.cancel()


def _attempt(function: bytes, job: Any) -> Any:
    with _ONE_JOB_AT_A_TIME:
        try:
            run = _unpickle(function)
            # Rounding in BLAS depends on its thread count, which differs between executors.
            with threadpool_limits(limits=1):
                return run(job)
        except Exception as error:
            return Failure.of(error)


@lru_cache(maxsize=1)
def _unpickle(function: bytes) -> Callable[[Any], Any]:
    return cloudpickle.loads(function)


@contextmanager
def _progress(total: int, show: bool) -> Iterator[Callable[[], None]]:
    """Give a function to call after each job. It moves a bar, or in a batch job logs a line."""
    console = Console(stderr=True)
    live = show and total > 0 and (console.is_terminal or console.is_jupyter)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=console)
    task = bar.add_task("Fitting", total=total)
    last_line = time.monotonic()

    def advance() -> None:
        nonlocal last_line
        bar.advance(task)
        due = bar.finished or time.monotonic() - last_line > _SECONDS_BETWEEN_LOG_LINES
        if show and not live and due:
            _log.info("%d of %d fits done", bar.tasks[0].completed, total)
            last_line = time.monotonic()

    if live:
        with bar:
            yield advance
    else:
        yield advance
