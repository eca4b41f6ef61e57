import multiprocessing
import os
import signal
from dataclasses import dataclass

import pytest

from pymc_twostage.study.journal import Journal


@dataclass(frozen=True)
class Job:
    number: int
    seed: int = 0


JOBS = [Job(number) for number in range(5)]


def labelled(label):
    return lambda job: {"square": job.number**2, "run": label}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_killed_run_resumes_without_repeating_a_fit(tmp_path):
    def die_at_the_fourth(job):
        if job.number == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return labelled(1)(job)

    path = tmp_path / "new" / "fits.jsonl"
    process = multiprocessing.get_context("fork").Process(
        target=Journal(path).complete, args=(die_at_the_fourth, JOBS)
    )
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL

    assert Journal(path).complete(labelled(2), JOBS) == {}
    table = Journal(path).table(JOBS)
    assert table["square"].tolist() == [0, 1, 4, 9, 16]
    assert table["run"].tolist() == [1, 1, 1, 2, 2]


def test_a_half_written_record_costs_only_its_own_fit(tmp_path):
    path = tmp_path / "fits.jsonl"
    Journal(path).complete(labelled(1), JOBS[:3])
    path.write_bytes(path.read_bytes()[:-7])
    Journal(path).complete(labelled(2), JOBS)
    assert Journal(path).table(JOBS)["run"].tolist() == [1, 1, 2, 2, 2]


def test_results_of_other_settings_are_not_reused(tmp_path):
    journal = Journal(tmp_path / "fits.jsonl")
    journal.complete(labelled(1), [Job(1, seed=0)])
    journal.complete(labelled(2), [Job(1, seed=1)])
    assert journal.table([Job(1, seed=1), Job(1, seed=0)])["run"].tolist() == [2, 1]


def test_a_failed_fit_is_reported_and_tried_again(tmp_path, log):
    journal = Journal(tmp_path / "fits.jsonl")
    failures = journal.complete(lambda job: {"run": 1, "ratio": 1 / (job.number - 2)}, JOBS)
    assert list(failures) == [Job(2)]
    assert "Job(number=2, seed=0) failed. ZeroDivisionError" in log.text
    journal.complete(labelled(2), JOBS)
    assert journal.table(JOBS)["run"].tolist() == [1, 1, 2, 1, 1]
