"""CODA output from BUGS and JAGS: an index file, and a file for each chain."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from pymc_twostage.io.names import natural_order
from pymc_twostage.io.objects import pool
from pymc_twostage.io.request import Request
from pymc_twostage.io.text import read_lines
from pymc_twostage.io.variables import choose_variable, shape_variable

#: A node's name, and its first and last rows in a chain file, counted from 1.
Node = tuple[str, int, int]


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


def read_coda(index: Path, chains: Sequence[Path], request: Request) -> xr.DataArray:
    """Read one variable from every chain."""
    nodes = _nodes(index, request.encoding)
    chosen = [nodes[j] for j in choose_variable([node[0] for node in nodes], request.var_name)]
    n_rows = max(node[2] for node in nodes)
    return pool([_read_chain(path, chosen, n_rows) for path in chains])


def _is_index(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() not in (".txt", ".ind", ""):
        return False
    lines = [line for line in read_lines(path, "latin-1")[:50] if line.strip()]
    return bool(lines and re.fullmatch(r"\s*[^\d\s]\S*\s+1\s+\d+\s*", lines[0])) and (
        len(lines) == 1 or lines[1].split()[-2:-1] == [str(int(lines[0].split()[-1]) + 1)]
    )


def _chains_of(index: Path) -> list[Path]:
    if index.suffix.lower() == ".ind":
        pattern = rf"{re.escape(index.stem)}\d*\.out"
    else:
        before, _, after = index.name.lower().rpartition("index")
        pattern = rf"{re.escape(before)}(chain)?_?\d+{re.escape(after)}"
    found = [p for p in index.parent.iterdir() if re.fullmatch(pattern, p.name, re.IGNORECASE)]
    return sorted(found, key=natural_order)


def _nodes(index: Path, encoding: str | None) -> list[Node]:
    nodes = []
    for number, line in enumerate(read_lines(index, encoding), 1):
        if match := re.fullmatch(r"\s*(\S.*?)\s+(\d+)\s+(\d+)\s*", line):
            nodes.append((match[1].strip('"'), int(match[2]), int(match[3])))
        elif line.strip():
            raise ValueError(f"line {number} should be a name and two row numbers: {line!r}.")
    return nodes


def _read_chain(path: Path, nodes: Sequence[Node], n_rows: int) -> xr.DataArray:
    rows = [(i, line) for i, line in enumerate(read_lines(path), 1) if line.strip()]
    if len(rows) != n_rows:
        raise ValueError(
            f"{path.name} has {len(rows)} lines and the index lists {n_rows}. "
            "One of them is cut short, or they come from different runs."
        )

    def parse(number: int, line: str) -> tuple[int, float]:
        try:
            iteration, value = line.split()
            return int(iteration), float(value)
        except ValueError:
            raise ValueError(
                f"line {number} of {path.name} should be an iteration and a value: {line!r}."
            ) from None

    blocks = [np.array([parse(*row) for row in rows[first - 1 : last]]) for _, first, last in nodes]
    for node, block in zip(nodes, blocks, strict=True):
        if not np.array_equal(block[:, 0], blocks[0][:, 0]):
            raise ValueError(
                f"{node[0]} and {nodes[0][0]} cover different iterations in {path.name}, so they "
                "are not joint draws. Monitor every element from the same iteration."
            )
    values = np.stack([block[:, 1] for block in blocks], axis=1)
    return shape_variable(values, [node[0] for node in nodes]).assign_attrs(layout="CODA")
