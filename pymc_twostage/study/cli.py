"""The command line of the simulation study."""

import argparse
import multiprocessing
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from pymc_twostage.compare.jobs import as_executor
from pymc_twostage.study.competitors import COMPETITORS
from pymc_twostage.study.figures import draw_setting, draw_weights
from pymc_twostage.study.journal import Journal
from pymc_twostage.study.report import simulation_report
from pymc_twostage.study.settings import EXAMPLES, SETTINGS, SUPPLEMENT
from pymc_twostage.study.simulation import Job, Simulation, importance_weights

_GROUPS = {"examples": EXAMPLES, "supplement": SUPPLEMENT, "all": SETTINGS}
_FEWEST_DRAWS = 10


def positive(text: str) -> int:
    """Parse a count on a command line."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def add_executor_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that `open_executor` takes."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=positive, default=1, help="processes on this machine")
    where.add_argument("--scheduler", help="the address of a running Dask scheduler")


@contextmanager
def open_executor(workers: int, scheduler: str | None) -> Iterator[Executor | None]:
    """Give a Dask cluster, a process pool, or None to run in this process."""
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError:
            sys.exit('--scheduler needs Dask: pip install "dask[distributed]"')
        with Client(scheduler) as client:
            yield as_executor(client)
    elif workers > 1:
        with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        yield None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pymc_twostage.study",
        description="Rerun the simulations of Larin and Kowal, arXiv:2512.18143. Each fit is saved "
        "as it ends, so the same command resumes a run that was stopped.",
    )
    add = parser.add_argument
    add("--output", type=Path, default=Path("study"), help="directory (default: study)")
    add("--quick", action="store_true", help="a smoke test: one data set, and very short chains")
    settings = [*_GROUPS, *SETTINGS]
    add(
        "--settings",
        nargs="+",
        choices=settings,
        metavar="NAME",
        help=f"of {', '.join(settings)} (default: all, or with --quick example2)",
    )
    methods = f"of {', '.join(COMPETITORS)} (default: all, or in the supplement those that it has)"
    add("--methods", nargs="+", choices=COMPETITORS, metavar="NAME", help=methods)
    add("--datasets", type=positive, help="data sets in each setting (default: 100)")
    add("--draws", type=positive, help="MCMC draws in each fit (default: set for each method)")
    add("--seed", type=int, default=0)
    add("--report-only", action="store_true", help="fit nothing, and report the saved fits")
    add_executor_options(parser)
    return parser


def _jobs(args: argparse.Namespace) -> list[Job]:
    """List the jobs data set by data set, so that a run cut short has every row of the tables."""
    names = args.settings or ["example2" if args.quick else "all"]
    settings = dict.fromkeys(s for name in names for s in _GROUPS.get(name, [name]))
    return [
        Job(setting, replicate, method, draws, tune, args.seed)
        for replicate in range(args.datasets or (1 if args.quick else 100))
        for setting in settings
        for method, draws, tune in _chains(args, setting)
    ]


def _chains(args: argparse.Namespace, setting: str) -> Iterator[tuple[str, int, int]]:
    """Give each method to run in a setting, with its numbers of draws and tuning iterations."""
    for name, method in COMPETITORS.items():
        draws = method.supplement_draws if setting in SUPPLEMENT else method.draws
        if name in args.methods if args.methods else draws:
            usual = (40, 100) if args.quick else (draws or method.draws, method.tune)
            yield name, args.draws or usual[0], usual[1]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the study, write its tables and figures, and return the exit status."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.draws is not None and args.draws < _FEWEST_DRAWS:
        parser.error(f"--draws must be at least {_FEWEST_DRAWS}")
    jobs, journal = _jobs(args), Journal(args.output / "fits.jsonl")
    failures = {}
    if not args.report_only:
        try:
            with open_executor(args.workers, args.scheduler) as executor:
                failures = journal.complete(Simulation(), jobs, executor=executor)
        except KeyboardInterrupt:
            print(f"Stopped. The same command resumes from {journal.path}.", file=sys.stderr)
            return 130
    if failures:
        print(next(iter(failures.values())).traceback, file=sys.stderr)
        print(f"{len(failures)} fits failed. The same command tries them again.", file=sys.stderr)

    fits = journal.table(jobs)
    if fits.empty:
        print(f"{journal.path} has no finished fit with these options.", file=sys.stderr)
        return 1
    report = simulation_report(fits)
    (args.output / "tables.md").write_text(report, encoding="utf-8")
    fits.drop(columns=fits.filter(like="_quantiles").columns).to_csv(
        args.output / "fits.csv", index=False
    )
    for name, group in fits.groupby("setting"):
        draw_setting(group, name, SETTINGS[name], args.output / f"{name}.png")
    if not args.report_only and any(job.method == "importance" for job in jobs):
        draw_weights(importance_weights(args.seed), args.output / "weights.png")
    print(report)
    print(f"{len(fits)} of {len(jobs)} fits. The tables and figures are in {args.output}.")
    return 1 if failures else 0
