"""What the caller of ``read_draws`` has said, and how to settle what was left unsaid.

Wherever a source leaves a choice, its readings are gathered and tested, and ``choose`` takes the
one that is left. If there is none, ``with_offers`` tries each in full and offers those that work.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import xarray as xr

from pymc_twostage.stage_one.draws.labels import preview

#: What ``draw`` and ``unit`` call the items of a list.
FILE = "file"
_MOST_NAMES, _MOST_READINGS, _MOST_STEPS = 20, 6, 3


@dataclass(frozen=True)
class ReadRequest:
    """The arguments of ``read_draws``, with its open files and what its log is to say."""

    var_name: str | None = None
    unit: tuple[Any, ...] = ()
    draw: tuple[Any, ...] = ()
    group: str | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    weights: str | bool | None = None
    stack: ExitStack = field(default_factory=ExitStack)
    opened: dict[tuple, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def once(self, load: Callable[[Any, "ReadRequest"], Any], source: Any) -> Any:
        """Load a file or a sheet, or recall it if another reading has loaded it in the same way."""
        if (key := (load, source, self.header, self.decimal, self.encoding)) not in self.opened:
            self.opened[key] = load(source, self)
        return self.opened[key]

    def leave_out(self, names: Sequence[Any]) -> None:
        """Note any columns or variables that are not read."""
        if names:
            self.notes.append(f"left out {preview([*dict.fromkeys(names)])}")


class Reading(NamedTuple):
    """One way to understand a source, as the arguments that ask for it.

    ``against`` is the evidence that rules it out. A reading that is not ``evident`` is possible,
    but nothing speaks for it.
    """

    arguments: dict[str, Any]
    meaning: str = ""
    against: str = ""
    evident: bool = True


class UnclearError(ValueError):
    """An argument may settle this. ``offers`` holds the arguments that were tried and work."""

    def __init__(self, message: str, readings: Sequence[Reading] = (), remedy: str = "") -> None:
        super().__init__(message)
        self.readings, self.remedy = readings, remedy
        self.offers: list[dict[str, Any]] = []


def one_of(problem: str, argument: str, values: Sequence[Any], remedy: str = "") -> UnclearError:
    """Return the error that asks for one of the values of an argument."""
    return UnclearError(problem, [Reading({argument: value}) for value in values], remedy)


def choose(readings: Sequence[Reading], request: ReadRequest) -> ReadRequest:
    """Return the request for the one reading that is left standing."""
    standing = [reading for reading in readings if not reading.against]
    if len(standing) == 1 and standing[0].evident:
        return replace(request, **standing[0].arguments)
    reason = next((r.against for r in readings if r.against), "nothing shows the layout")
    raise UnclearError("it can be read in several ways" if standing[1:] else reason, readings)


def with_offers(
    error: UnclearError, read: Callable[[ReadRequest], xr.DataArray], request: ReadRequest
) -> UnclearError:
    """Return the error for the user, who is offered only what ``read`` has just read."""
    failures: list[str] = []

    def attempt(given: dict[str, Any], reading: Reading, step: int = 1) -> list[Reading]:
        told = given | reading.arguments
        for key in {"draw", "unit"} & set(reading.arguments):
            if FILE in (both := (*given.get(key, getattr(request, key)), *told[key])):
                told[key] = tuple(dict.fromkeys(both))
        try:
            count, *units = read(replace(request, **told, notes=[], doubts=[])).shape
        except (ValueError, TypeError) as fault:
            more = getattr(fault, "readings", [])[:3] if step < _MOST_STEPS else []
            more = [r._replace(meaning=reading.meaning or r.meaning) for r in more]
            if request.var_name is not None:  # another variable is no way to read this one
                more = [r for r in more if "var_name" not in r.arguments]
            if not (offers := [found for r in more for found in attempt(told, r, step + 1)]):
                cause = str(fault).removeprefix(str(error).partition(": ")[0] + ": ")  # the file
                failures.append(f"{_spell(told)} fails: {cause.rstrip('.')}")
            return offers
        size = f"({count} draws of {' x '.join(map(str, units))} units)"
        return [Reading(told, f"for {reading.meaning} {size}" if reading.meaning else "")]

    standing = [reading for reading in error.readings if not reading.against]
    offers = [found for r in standing[:_MOST_NAMES] for found in attempt({}, r)]
    # A fault in the file may be all that stops the right reading.
    fault = f" ({failures[0]})" if failures and not error.remedy else ""
    if len(offers) < 2:  # the user may know better than the evidence
        fallen = [reading for reading in error.readings if reading.against]
        offers += [found for r in fallen[:_MOST_READINGS] for found in attempt({}, r)]

    ways = " or ".join(f"{_spell(r.arguments)} {r.meaning}".strip() for r in offers)
    for name in ("var_name", "group"):
        if offers and all([*r.arguments] == [name] for r in offers):
            ways = f"{name}= one of {preview([r.arguments[name] for r in offers], _MOST_NAMES)}"
    ways += f" ({len(standing) - _MOST_NAMES} more were not tried)" * (len(standing) > _MOST_NAMES)
    advice = f"{error.remedy}, or pass " if error.remedy else "Pass "
    advice = advice + ways if offers else error.remedy
    final = UnclearError(". ".join(filter(None, [f"{error}{fault}", advice])) + ".")
    final.offers = [offer.arguments for offer in offers]
    return final


def _spell(arguments: dict[str, Any]) -> str:
    """Write arguments as the user would type them."""

    def typed(value: Any) -> str:
        if not isinstance(value, tuple):
            return repr(value)
        return repr(value[0]) if len(value) == 1 else f"[{preview(value, 250)}]"

    return ", ".join(f"{name}={typed(value)}" for name, value in arguments.items())


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put a file's name, if there is one, before any error that reading it raises."""
    try:
        yield
    except MemoryError:
        raise ValueError(
            f"{name or 'The source'} does not fit in the memory that is free. Thin the draws, or "
            "read fewer units at a time."
        ) from None
    except (ValueError, TypeError) as error:
        if not name:
            raise
        if isinstance(error, UnclearError):
            raise UnclearError(f"{name}: {error}", error.readings, error.remedy) from None
        raise ValueError(f"{name}: {error}") from error
