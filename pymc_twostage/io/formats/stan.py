"""The comments of a Stan CSV file, which say which rows are posterior draws."""

import re
from dataclasses import replace
from math import ceil

import numpy as np

from pymc_twostage.io.tables.table import Table


def posterior_rows(table: Table, comments: dict[int, str]) -> Table:
    """If CmdStan or RStan wrote a table, leave out warm-up and check that the run finished."""
    settings: dict[str, str] = {}
    for line, text in comments.items():
        if line < table.lines[0] and (match := re.match(r"#\s*(\w+)\s*=\s*(\S+)", text)):
            settings.setdefault(match[1], match[2])
    if "stan_version_major" not in settings:
        return table
    method, algorithm = settings.get("method", "sample"), settings.get("algorithm", "").lower()
    if method in ("optimize", "optim", "diagnose", "log_prob") or "Point Est" in comments.get(
        1, ""
    ):
        raise ValueError("Stan's optimiser and diagnostics give no draws. Run 'sample'.")

    thin = int(settings.get("thin", 1))
    n_warmup = int(settings.get("num_warmup", settings.get("warmup", 0)))
    adapted = [line for line, text in comments.items() if re.match(r"#\s*Adaptation term", text)]
    skip, what, promised = 0, "warm-up rows", None
    if method == "variational" or algorithm in ("meanfield", "fullrank"):
        skip, what, thin, promised = 1, "row of means", 1, settings.get("output_samples")
    elif method in ("sample", "sampling"):
        if adapted:
            skip = int(np.searchsorted(table.lines, adapted[0]))
        elif settings.get("save_warmup") in ("1", "true") and algorithm != "fixed_param":
            skip = ceil(n_warmup / thin)
        rstan = str(int(settings["iter"]) - n_warmup) if "iter" in settings else None
        promised = settings.get("num_samples", rstan)
    if promised is not None and len(table) - skip != ceil(int(promised) / thin):
        raise ValueError(
            f"Stan was to write {ceil(int(promised) / thin)} draws, but "
            f"{max(len(table) - skip, 0)} follow the {what}, up to {table.where(-1)}. The file is "
            "cut short or edited, or the run has not finished. To use it anyway, delete the "
            f"comments and the {what}."
        )
    note = f"Stan; left out {skip} {what}" if skip else "Stan"
    return replace(table.rows(slice(skip, None), note), sampled=True)
