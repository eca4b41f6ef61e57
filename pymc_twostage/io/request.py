"""What the caller of ``read_draws`` has said about the source."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Request:
    """The arguments of ``read_draws``, with ``unit`` and ``draw`` as tuples."""

    var_name: str | None = None
    unit: tuple[Any, ...] = ()
    draw: tuple[Any, ...] = ()
    group: str | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None


def as_tuple(value: Hashable | Iterable[Hashable]) -> tuple[Any, ...]:
    """Return none, one or several names as a tuple."""
    if value is None:
        return ()
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
