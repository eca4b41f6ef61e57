"""Parse .rds and .RData files with ``rdata``, taught to step over the parts of fitted models.

The codes are those of R's serialize.c. No R code is ever run.
"""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectInfo, RObjectType, parse_data
from rdata.parser._xdr import ParserXDR

from pymc_twostage.io.limits import check_size

_BYTECODE, _WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = (
    21,
    23,
    24,
    247,
    248,
    250,
    252,
)
_LIST, _CALL, _LIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _REPEAT, _DEFINE = (
    2,
    6,
    239,
    240,
    243,
    244,
)
_NOTHING = RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)


class _Parser(ParserXDR):
    def _parse_array_values(self, dtype: Any, length: int) -> np.ndarray:
        if len(values := super()._parse_array_values(dtype, length)) != length:
            raise EOFError
        return values

    def parse_R_object(self, *args: Any, **kwargs: Any) -> RObject:
        references = args[0] if args else []
        flags = self.parse_int()
        if (kind := flags & 255) == _RAW:
            self.parse_string(self.parse_int())
        elif kind == _BYTECODE:
            self.parse_int()
            self._skip_bytecode(references)
        elif kind in (_PACKAGE, _PERSISTENT):
            self.parse_int()
            self._parse_vector_value(references)
        elif kind not in (_WEAK_REFERENCE, _BASE_NAMESPACE, _UNBOUND):
            self.file.seek(-4, 1)
            return super().parse_R_object(references)
        if kind in (_PACKAGE, _PERSISTENT, _WEAK_REFERENCE):
            references.append(_NOTHING)
        if flags & 512:  # attributes follow
            self.parse_R_object(references)
        return _NOTHING

    def _skip_bytecode(self, references: list) -> None:
        self.parse_R_object(references)
        for _ in range(self.parse_int()):
            if (kind := self.parse_int()) == _BYTECODE:
                self._skip_bytecode(references)
            else:
                self._skip_constant(kind, references)

    def _skip_constant(self, kind: int, references: list) -> None:
        while kind in (_LIST, _CALL, _LIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _DEFINE):
            if kind == _DEFINE:
                _, kind = self.parse_int(), self.parse_int()
            for _ in range(1 + (kind in (_LIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES))):
                self.parse_R_object(references)  # any attributes, and the tag
            self._skip_constant(self.parse_int(), references)
            kind = self.parse_int()
        if kind == _REPEAT:
            self.parse_int()
        else:
            self.parse_R_object(references)

    def expand_altrep_to_object(self, info: RObject, state: RObject) -> tuple[RObjectInfo, Any]:
        name = (info.value[0].referenced_object or info.value[0]).value.value
        if name.startswith(b"compact_"):  # such as 1:n, which is saved as its length
            check_size(state.value[0])
        if name == b"wrap_list":
            return state.value[0].info, state.value[0].value
        if name not in DEFAULT_ALTREP_MAP:
            raise NotImplementedError(f"a vector of the ALTREP class {name.decode()}")
        return super().expand_altrep_to_object(info, state)


def parse_r(path: Path) -> tuple[RObject, str]:
    """Return the root of an uncompressed file's objects, and the encoding of their text."""
    check_size(path.stat().st_size / 8)
    data = path.read_bytes()
    if not (start := re.match(rb"(?:RD[ABX][23]\r?\n)?([ABX])\r?\n", data)):
        raise OSError("it does not start as R's files do")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the file's extension
            if start[1] == b"X":
                parser = _Parser(
                    memoryview(data), expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP
                )
                parser.file.seek(start.end())
                parsed = parser.parse_all()
            else:
                parsed = parse_data(data)
    except (NotImplementedError, RecursionError, ValueError) as error:
        if isinstance(error, ValueError) and "RObjectType" not in str(error):
            raise
        what = (
            "objects that are too many or too deep" if isinstance(error, RecursionError) else error
        )
        raise NotImplementedError(
            f"the rdata library cannot parse something in it ({what}). In R, load it and save the "
            'draws alone: saveRDS(as.matrix(draws), "draws.rds", version = 2)'
        ) from None
    return parsed.object, parsed.extra.encoding or "utf-8"
