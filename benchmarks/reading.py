"""CPU time and peak memory of read_draws, beside pandas on the same file.

python -m benchmarks.reading [--draws 1000] [--units 3000] [--layout long]
"""

import argparse
import logging
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_twostage as ts


def write(path, layout, draws, units):
    """Write a draw at a time, so that the table is never held."""
    rng, ids = np.random.default_rng(0), [f"{unit:05}" for unit in range(units)]
    with path.open("w") as file:
        print("draw,fips,value" if layout == "long" else ",".join(["draw", *ids]), file=file)
        for draw in range(draws):
            if draw % 100 == 0:  # formatting is slow, and the reader does not notice the repeats
                values = [*map(repr, rng.normal(9, 1, units + 100).tolist())]
            row = values[draw % 100 :][:units]
            if layout == "long":
                file.writelines(f"{draw},{i},{value}\n" for i, value in zip(ids, row, strict=True))
            else:
                print(draw, *row, sep=",", file=file)


def with_pandas(path, layout):
    if layout == "long":
        return pd.read_csv(path).pivot(index="draw", columns="fips", values="value")
    return pd.read_csv(path, index_col="draw")


def measure(read):
    """Return the result, the CPU seconds and, from a second run, the peak megabytes."""
    start = time.process_time()
    result = np.asarray(read())
    seconds = time.process_time() - start
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak / 1e6


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--units", type=int, default=3000)
    parser.add_argument("--layout", choices=["long", "wide"], default="long")
    args = parser.parse_args()
    logging.getLogger("pymc.twostage").setLevel(logging.WARNING)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draws.csv"
        write(path, args.layout, args.draws, args.units)
        theirs, *pandas = measure(lambda: with_pandas(path, args.layout))
        ours, *reader = measure(lambda: ts.read_draws(path))
    np.testing.assert_allclose(ours, theirs, rtol=1e-14)
    print("pandas     {:6.2f} s {:6.0f} MB".format(*pandas))
    print("read_draws {:6.2f} s {:6.0f} MB".format(*reader))
