"""The text that samplers write: Stan's CSV files, and the CODA files of BUGS and JAGS."""

import re
from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from pathlib import Path

import numpy as np

from pymc_twostage.io.formats.delimited import read_text
from pymc_twostage.io.formats.encoding import read_blocks
from pymc_twostage.io.names import natural_order
from pymc_twostage.io.request import ReadRequest
from pymc_twostage.io.tables.table import Column, Table
from pymc_twostage.io.variables import find_variable


def without_warmup(table: Table, comments: dict[int, str], request: ReadRequest) -> Table:
    """If CmdStan or RStan wrote a table, leave out warm-up and check that the run finished."""
    settings: dict[str, str] = {}
    for line, text in comments.items():
        if line < table.lines[0] and (match := re.match(r"#\s*(\w+)\s*=\s*(\S+)", text)):
            settings.setdefault(match[1], match[2])
    if "stan_version_major" not in settings:
        return table
    method, algorithm = settings.get("method", "sample"), settings.get("algorithm", "").lower()
    title = comments.get(1, "")
    if method in ("optimize", "optim", "diagnose", "log_prob") or "Point Est" in title:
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
    request.notes.append(f"Stan; left out {skip} {what}" if skip else "Stan")
    return replace(table.rows(slice(skip, None)), sampled=True)


def find_coda(paths: Sequence[Path]) -> tuple[Path, list[Path]] | None:
    """Return the index and the chain files if these are CODA files, looking beside them."""
    for path in paths:
        if _is_index(path):
            chains = [other for other in paths if other != path] or _chains_of(path)
            if not chains:
                raise ValueError(
                    f"{path.name} is a CODA index, but no chain file is beside it. "
                    "Pass a list of the index and the chain files."
                )
            return path, chains
    if paths[0].suffix.lower() in (".txt", ".out"):
        for index in paths[0].parent.iterdir():
            named = re.search(r"index|\.ind$", index.name, re.IGNORECASE)
            if named and set(paths) <= set(_chains_of(index)) and _is_index(index):
                return index, list(paths)
    return None


def read_coda(index: Path, chain: Path, request: ReadRequest) -> Table:
    """Return one variable of one chain. The index gives each node's first and last rows."""
    nodes = {}
    for number, line in enumerate("".join(read_blocks(index, request)).split("\n"), 1):
        match = re.fullmatch(r'\s*"?(\S.*?)"?\s+(\d+)\s+(\d+)\s*', line)
        if match and match[1] not in nodes:
            nodes[match[1]] = slice(int(match[2]) - 1, int(match[3]))
        elif line.strip():
            raise ValueError(
                f"line {number} of {index.name} is not a new name and two row numbers."
            )
    request.notes.append("CODA")
    chosen = find_variable([*nodes], request)
    table, _ = replace(request, header=False, decimal=".").once(read_text, chain)
    if len(table) != (listed := max(rows.stop for rows in nodes.values())) or table.names[2:]:
        raise ValueError(
            f"it has {len(table)} lines and the index lists {listed}, of an iteration and a value "
            "each. One of them is cut short, or they come from different runs."
        )
    iterations, values = table.numbers(table.columns).T
    for name in chosen:
        if (gaps := np.isnan(values[nodes[name]])).any():
            raise ValueError(f"{table.where(nodes[name].start + gaps.argmax())} has no {name}.")
        if not np.array_equal(iterations[nodes[name]], iterations[nodes[chosen[0]]]):
            raise ValueError(
                f"{name} and {chosen[0]} cover different iterations, so they are not joint "
                "draws. Monitor every element from the same iteration."
            )
    columns = [Column(name, values[nodes[name]]) for name in chosen]
    return Table(columns, table.lines[nodes[chosen[0]]], sampled=True)


def _is_index(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() not in (".txt", ".ind", ""):
        return False
    with path.open(encoding="utf-8-sig", errors="replace") as file:
        top = file.read(4096).strip() + "\n"
    match = re.match(r"[^\d\s]\S*[ \t]+1[ \t]+(\d+)\s*(\Z|\n.*\s(\d+)[ \t]+\S+ *\n)", top)
    return bool(match and (match[3] is None or int(match[3]) == int(match[1]) + 1))


def _chains_of(index: Path) -> list[Path]:
    if index.suffix.lower() == ".ind":
        pattern = rf"{re.escape(index.stem)}\d*\.out"
    else:
        before, _, after = index.name.lower().rpartition("index")
        pattern = rf"{re.escape(before)}(chain)?_?\d+{re.escape(after)}"
    found = [p for p in index.parent.iterdir() if re.fullmatch(pattern, p.name, re.IGNORECASE)]
    return sorted(found, key=natural_order)
