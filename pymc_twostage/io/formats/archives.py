"""Unpack a compressed file or a single-file archive into a temporary folder, within the limits."""

import bz2
import gzip
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from contextlib import ExitStack
from importlib import import_module
from io import BufferedReader
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pymc_twostage.io.limits import check_expansion, progress
from pymc_twostage.io.request import ReadRequest

_SUFFIX = re.compile(r"\.(gz|gzip|tgz|bz2|xz|zst|zstd)$", re.IGNORECASE)
_MOST_LAYERS = 4


def library(name: str, task: str) -> Any:
    """Import an optional library, or say how to install it."""
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(f"Reading {task} needs {name}: pip install {name}") from None


def unpack(path: Path, request: ReadRequest) -> Path:
    """Return a plain file, named as it was before it was packed, that lasts for this request."""
    stack = request.stack
    packed, report = path.stat().st_size, progress(f"Unpacking {path.name}")
    try:
        for layer in range(0 if path.is_dir() else _MOST_LAYERS):
            file = stack.enter_context(path.open("rb"))
            if (member := _open_member(path, file, stack)) is None:
                file.close()
                break
            name, stream = member
            path = Path(stack.enter_context(TemporaryDirectory())) / (Path(name).name or "draws")
            with path.open("wb") as plain:
                while block := stream.read(1 << 22):
                    check_expansion(packed if layer else file.tell(), plain.tell() + len(block))
                    plain.write(block)
                    report(f"{plain.tell() / 1e6:,.0f} MB")
    except Exception as error:
        faults = EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error
        if isinstance(error, faults) or re.search("ReadErr|ZstdErr|data stream", repr(error)):
            raise ValueError(f"the archive is cut short or damaged ({error}).") from None
        if isinstance(error, RuntimeError):  # a password, or a method that Python lacks
            raise ValueError(f"the archive cannot be opened ({error}). Unpack it first.") from None
        raise
    return path


def _open_member(path: Path, file: BufferedReader, stack: ExitStack) -> tuple[str, Any] | None:
    start = file.peek(262)[:262]
    if start.startswith(b"PK\x03\x04"):
        archive = stack.enter_context(zipfile.ZipFile(file))
        check_expansion(path.stat().st_size, sum(item.file_size for item in archive.infolist()))
        if path.name.lower().endswith((".npz", ".xlsx", ".xlsm", ".ods", ".zarr.zip")):
            return None
        name = _only([name for name in archive.namelist() if not name.endswith("/")])
        return name, stack.enter_context(archive.open(name))
    if start[257:] == b"ustar":
        tar = stack.enter_context(tarfile.TarFile(fileobj=file))
        name = _only([member.name for member in tar if member.isfile()])
        return name, tar.extractfile(name)
    for magic, opener in (rb"\x1f\x8b", gzip), (rb"\xfd7zXZ", lzma), (rb"BZh\d1AY", bz2):
        if re.match(magic, start):
            return _SUFFIX.sub("", path.name), stack.enter_context(opener.open(file))
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        zstd = library(
            "backports.zstd" if sys.version_info < (3, 14) else "compression.zstd", path.name
        )
        return _SUFFIX.sub("", path.name), stack.enter_context(zstd.open(file))
    return None


def _only(members: list[str]) -> str:
    members = [name for name in members if not re.search(r"__MACOSX|(^|/)\.(_|DS_Store)", name)]
    if len(members) != 1:
        raise ValueError(f"the archive holds {len(members)} files. Unpack it first.")
    return members[0]
