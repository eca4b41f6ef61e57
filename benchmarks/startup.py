"""Processor time from starting Python to the quickstart's first draw, with warm caches."""

import os
import subprocess
import sys
from pathlib import Path

from benchmarks.problems import header, row

SCRIPT = """
import os, sys, time
import pymc as pm
import quickstart

def stop(trace, draw):
    print(time.process_time(), flush=True)
    os._exit(0)

study = quickstart.simulate()
model = quickstart.build(*study[1:], plug_in=sys.argv[1] == "plug-in")
pm.sample(chains=1, model=model, callback=stop, progressbar=False)
"""


def first_draw(kind):
    command, examples = [sys.executable, "-c", SCRIPT, kind], Path(__file__).parents[1] / "examples"
    # Without cached bytecode, imports would swamp both times and flatter the ratio.
    env = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    runs = [
        subprocess.run(command, cwd=examples, env=env, capture_output=True, check=True)
        for _ in range(2)
    ]
    return float(runs[1].stdout)


def main():
    header("plug-in (s)", "two-stage (s)", "ratio")
    plain, ours = first_draw("plug-in"), first_draw("two-stage")
    row(f"{plain:.1f}", f"{ours:.1f}", f"{ours / plain:.2f}")


if __name__ == "__main__":
    main()
