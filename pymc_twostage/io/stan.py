"""The comments of a Stan CSV file, which say which rows are posterior draws."""

import re
from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from pymc_twostage.io.table import Table


def is_stan(lines: Sequence[str]) -> bool:
    """Say whether CmdStan or RStan wrote these lines."""
    return any(re.match(r"#\s*stan_version_major", line) for line in lines[:10])


def posterior_rows(table: Table, lines: Sequence[str]) -> Table:
    """Leave out warm-up, and check that the run finished."""
    settings: dict[str, str] = {}
    for line in lines[: table.lines[0]]:
        if match := re.match(r"#\s*(\w+)\s*=\s*(\S+)", line):
            settings.setdefault(match[1], match[2])
    method = settings.get("method", "sample")
    if method in ("optimize", "optim", "diagnose", "log_prob"):
        raise ValueError(f"Stan's method {method!r} gives no draws. Run 'sample'.")
    if method == "variational":
        return replace(table.rows(slice(1, None)), notes=("Stan; left out the row of means",))

    thin = int(settings.get("thin", 1))
    n_warmup = int(settings.get("num_warmup", settings.get("warmup", 0)))
    adapted = [i for i, line in enumerate(lines, 1) if re.match(r"#\s*Adaptation term", line)]
    saved = settings.get("save_warmup") in ("1", "true")
    if adapted:
        skip = int(np.searchsorted(table.lines, adapted[0]))
    elif saved and settings.get("algorithm", "").lower() != "fixed_param":
        skip = ceil(n_warmup / thin)
    else:
        skip = 0

    n_samples = None
    if method == "sample" and "num_samples" in settings:
        n_samples = int(settings["num_samples"])
    elif method in ("sample", "sampling") and "iter" in settings:  # RStan
        n_samples = int(settings["iter"]) - n_warmup
    if n_samples is not None and len(table) - skip != ceil(n_samples / thin):
        raise ValueError(
            f"Stan was to write {ceil(n_samples / thin)} draws, but {max(len(table) - skip, 0)} "
            f"follow the warm-up, up to {table.where(-1)}. The file is cut short or edited, or "
            "the run has not finished. To use it anyway, delete the comments and any warm-up."
        )
    note = f"Stan; left out {skip} warm-up rows" if skip else "Stan"
    return replace(table.rows(slice(skip, None)), notes=(note,))
