import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

from pymc_twostage.compare.jobs import Failure, as_executor, run_jobs


def test_one_failure_loses_no_other_job():
    with ThreadPoolExecutor(2) as executor:
        outcomes = dict(run_jobs(lambda job: 6 // job, [1, 0, 3], executor=executor))
    assert (outcomes[1], outcomes[3]) == (6, 2)
    assert outcomes[0].reason.startswith("ZeroDivisionError")
    assert "in <lambda>" in outcomes[0].traceback


def test_a_dead_worker_is_a_failure_and_keeps_the_finished_jobs():
    with ProcessPoolExecutor(1) as executor:
        outcomes = dict(run_jobs(lambda job: job or os._exit(1), [5, 0], executor=executor))
    assert outcomes[5] == 5
    assert isinstance(outcomes[0], Failure)


def test_a_worker_keeps_its_function_and_threads_take_turns():
    class Counter:
        calls = 0

        def __call__(self, job):
            before = self.calls
            time.sleep(0.005)
            self.calls = before + 1
            return self.calls

    with ThreadPoolExecutor(4) as executor:
        outcomes = dict(run_jobs(Counter(), range(8), executor=executor))
    assert sorted(outcomes.values()) == list(range(1, 9))


def test_stopping_early_cancels_the_queue(tmp_path):
    def touch(job):
        time.sleep(0.02)
        (tmp_path / str(job)).touch()

    with ThreadPoolExecutor(1) as executor:
        outcomes = run_jobs(touch, range(500), executor=executor)
        next(outcomes)
        outcomes.close()
    assert len(list(tmp_path.iterdir())) < 500


def test_progress_is_a_bar_in_a_terminal_and_a_log_line_elsewhere(monkeypatch, capsys, log):
    list(run_jobs(abs, [1, 2, 3]))
    assert "3 of 3 fits done" in log.text
    monkeypatch.setenv("FORCE_COLOR", "1")
    list(run_jobs(abs, [1, 2, 3]))
    assert "3/3" in capsys.readouterr().err


def test_something_that_is_no_executor_is_refused():
    with pytest.raises(TypeError, match="ProcessPoolExecutor"):
        as_executor(4)
