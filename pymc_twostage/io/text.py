"""Bytes on disk to lines of text."""

import bz2
import codecs
import gzip
import logging
import lzma
import re
import zipfile
import zlib
from collections.abc import Hashable, Iterable
from pathlib import Path

_log = logging.getLogger("pymc.twostage")

_COMPRESSED = {b"\x1f\x8b": gzip.decompress, b"\xfd7zXZ": lzma.decompress}
_COMPRESSED |= {b"BZh%d" % level: bz2.decompress for level in range(1, 10)}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNKNOWN = {0xDC00 + b: 0xF700 + b for b in range(128, 256)}  # private-use characters
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def read_lines(path: Path, encoding: str | None = None) -> list[str]:
    """Return the lines of a possibly compressed file. The last is empty if the file ends a line."""
    try:
        data = _unpack(path)
    except (EOFError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"the archive is cut short or damaged ({error}). Fetch it again."
        ) from None
    text = _decode(data, encoding, path.name)
    del data
    if re.search("[\x01-\x08]", text[:4096]):
        raise ValueError(
            "this is not a text file, and its extension names no other known format "
            "(.xlsx, .parquet, .nc, .rds, .RData, .npy, .npz). Give it the right extension."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\0", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _unpack(path: Path) -> bytes:
    data = path.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
            if len(members) != 1:
                raise ValueError(f"the archive holds {len(members)} files. Unpack it first.")
            return archive.read(members[0])
    for magic, decompress in _COMPRESSED.items():
        if data.startswith(magic):
            return decompress(data)
    return data


def _decode(data: bytes, encoding: str | None, name: str) -> str:
    encoding = encoding or next((v for mark, v in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:200].count(0) > 0.4 * len(data[:200]):
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Try 'cp1252' or 'utf-8'.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"the file is cut short or is not {encoding} (byte {error.start}). Pass encoding=."
            ) from None
    # Digits are the same in every legacy code page, so only labels are at stake. Lone accents
    # among plain letters are Western. Other scripts cannot be told apart from a few names.
    text = data.decode("utf-8", "surrogateescape")
    if re.search("[\udc80-\udcff]{3}|(?<![A-Za-z])[^\0-\x7f]{2}(?![A-Za-z])", text):
        return text.translate(_UNKNOWN)
    _log.warning("%s is not UTF-8; read as cp1252. If its labels look wrong, pass encoding=.", name)
    return text.translate(_WESTERN)


def refuse_undecoded(labels: Iterable[Hashable]) -> None:
    """Refuse labels that hold bytes of an unknown code page."""
    if any(isinstance(label, str) and re.search("[\uf780-\uf7ff]", label) for label in labels):
        raise ValueError(
            "the units' labels are in a legacy code page. Name it, as in encoding='gbk', 'cp932' "
            "or 'cp1251', or save the file as UTF-8."
        )
