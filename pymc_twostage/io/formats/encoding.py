"""Bytes on disk to blocks of text, whatever the encoding and the line ends."""

import re
from collections.abc import Generator, Hashable, Iterable, Iterator
from io import TextIOWrapper
from pathlib import Path

from pymc_twostage.io.limits import progress
from pymc_twostage.io.request import ReadRequest, one_of

_UNKNOWN = {0xDC00 + b: 0xF700 + b for b in range(128, 256)}  # private-use characters
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
#: The rows at the top of a file that show its form, and the size of each later block.
TOP_ROWS, BLOCK_CHARACTERS = 64, 1 << 24


def read_blocks(path: Path, request: ReadRequest) -> Generator[str, None, None]:
    """Yield the top of a file, and then the rest in large blocks that end where a row does."""
    report, size = progress(f"Reading {path.name}"), path.stat().st_size
    with path.open("rb") as raw:
        encoding = request.encoding or _marked_encoding(raw.peek(200)[:200])
        errors = "strict" if encoding else "surrogateescape"
        try:
            for text in _cut(TextIOWrapper(raw, encoding or "utf-8", errors)):
                if not text.isascii() and re.search("[\udc80-\udcff]", text):
                    text = _from_code_page(text, request)
                yield text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
                report(f"{raw.tell() / size:.0%}")
        except LookupError:
            raise ValueError(f"encoding={encoding!r} is unknown. Try 'cp1252'.") from None
        except UnicodeError:
            raise ValueError(f"it is cut short or is not {encoding}. Pass encoding=.") from None


def _marked_encoding(start: bytes) -> str | None:
    for name in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        if start.startswith("\ufeff".encode(name)):
            return name
    if start.count(0) > 0.4 * len(start):
        return "utf-16-le" if start[0] else "utf-16-be"
    return None


def _cut(file: TextIOWrapper) -> Iterator[str]:
    with file:
        lines, rows = [], 0
        while rows < TOP_ROWS and (line := file.readline().lstrip("\ufeff")):
            lines.append(line)
            rows += bool(line.strip(" \t\n,;")) and line[0] != "#"
        if re.search("[\x01-\x08]", (text := "".join(lines))[:4096]):
            raise ValueError(
                "this is not a text file, and its extension names no other known format "
                "(.xlsx, .parquet, .nc, .rds, .RData, .npy, .npz). Give it the right extension."
            )
        # Each column of each block has its own cost, so a wide table gets larger blocks.
        size = min(max(BLOCK_CHARACTERS, 4 * len(text)), 4 * BLOCK_CHARACTERS)
        while text:
            for _ in range(20):  # a quoted cell may go on in the next line
                if '"' not in text or text.count('"') % 2 == 0:
                    break
                text += file.readline()
            yield text
            text = file.read(size) + file.readline()


def _from_code_page(text: str, request: ReadRequest) -> str:
    """Decode the bytes that were not UTF-8.

    Digits are the same in every legacy code page, so only labels are at stake. Lone accents among
    plain letters are Western. Other scripts cannot be told apart from a few names.
    """
    if re.search("[\udc80-\udcff]{3}|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])", text):
        return text.translate(_UNKNOWN)
    request.doubts.append("the text is read as cp1252. If labels look wrong, pass encoding=")
    return text.translate(_WESTERN)


def refuse_undecoded(labels: Iterable[Hashable]) -> None:
    """Refuse labels that hold bytes of an unknown code page."""
    if any(isinstance(label, str) and re.search("[\uf780-\uf7ff]", label) for label in labels):
        problem = "the labels are in a legacy code page, which may be any that Python knows"
        raise one_of(problem, "encoding", ["gbk", "cp932", "cp949", "cp1251"], "Save it as UTF-8")
