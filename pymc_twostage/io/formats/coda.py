"""CODA output from BUGS and JAGS: an index file, and a file for each chain."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pymc_twostage.io.formats.delimited import read_text
from pymc_twostage.io.formats.encoding import read_blocks
from pymc_twostage.io.names import natural_order
from pymc_twostage.io.request import ReadRequest, left_out
from pymc_twostage.io.tables.table import Table
from pymc_twostage.io.variables import find_variable, split_name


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
    """Return one variable of one chain."""
    nodes = []  # a name, and its first and last rows in the chain file, counted from 1
    for number, line in enumerate("".join(read_blocks(index, request.encoding)).split("\n"), 1):
        if match := re.fullmatch(r"\s*(\S.*?)\s+(\d+)\s+(\d+)\s*", line):
            nodes.append((match[1].strip('"'), int(match[2]), int(match[3])))
        elif line.strip():
            raise ValueError(f"line {number} of {index.name} is not a name and two row numbers.")
    chosen = [nodes[j] for j in find_variable([node[0] for node in nodes], request.var_name)]
    table = read_text(chain, ReadRequest(header=False, decimal="."))
    if len(table) != (listed := max(node[2] for node in nodes)) or len(table.names) != 2:
        raise ValueError(
            f"it has {len(table)} lines and the index lists {listed}, of an iteration and a value "
            "each. One of them is cut short, or they come from different runs."
        )
    rows = table.numbers([0, 1])
    blocks = [rows[first - 1 : last] for _, first, last in chosen]
    for (name, first, _), block in zip(chosen, blocks, strict=True):
        if (gaps := np.isnan(block[:, 1])).any():
            raise ValueError(f"{table.where(first - 1 + gaps.argmax())} has no value for {name}.")
        if not np.array_equal(block[:, 0], blocks[0][:, 0]):
            raise ValueError(
                f"{name} and {chosen[0][0]} cover different iterations, so they are not joint "
                "draws. Monitor every element from the same iteration."
            )
    others = {
        split_name(n[0])[0]: 0 for n in nodes if split_name(n[0])[0] != split_name(chosen[0][0])[0]
    }
    columns, lines = [block[:, 1] for block in blocks], np.arange(len(blocks[0])) + 1
    return Table(
        [n[0] for n in chosen], columns, lines, notes=("CODA", left_out([*others])), sampled=True
    )


def _is_index(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() not in (".txt", ".ind", ""):
        return False
    with path.open(encoding="latin-1") as file:
        lines = [
            line
            for line in file.read(4096).removeprefix("\xef\xbb\xbf").split("\n")
            if line.strip()
        ]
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
