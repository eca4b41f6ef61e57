"""Step over the parts of fitted models that ``rdata`` cannot parse, as any ``glm`` has.

``rdata`` has no public hook for this, so its parser is extended, and is used only for files that
have defeated it. The codes are those of R's serialize.c.
"""

from typing import Any

from rdata.parser import RData, RObject, RObjectInfo, RObjectType
from rdata.parser._xdr import ParserXDR

_LIST, _CALL, _BYTECODE, _WEAK_REFERENCE, _RAW = 2, 6, 21, 23, 24
_LIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _REPEAT, _DEFINE = 239, 240, 243, 244
_PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 247, 248, 250, 252
_NOTHING = RObject(RObjectInfo(RObjectType.NILVALUE, False, False, False, 0, 0), None, None)


def parse_past_models(data: bytes, start: int, expanders: Any) -> RData:
    """Parse a binary file from the end of its magic number."""
    parser = _Parser(memoryview(data), expand_altrep=True, altrep_constructor_dict=expanders)
    parser.file.seek(start)
    return parser.parse_all()


class _Parser(ParserXDR):
    def _parse_array_values(self, dtype: Any, length: int) -> Any:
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
