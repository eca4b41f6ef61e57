"""What the caller of ``read_draws`` has said, and how to choose what was left unsaid."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xarray as xr

from pymc_twostage.stage_one.draws.labels import preview

_MOST_OFFERS = 6


@dataclass(frozen=True)
class ReadRequest:
    """The arguments of ``read_draws``, with ``unit`` and ``draw`` as tuples."""

    var_name: str | None = None
    unit: tuple[Any, ...] = ()
    draw: tuple[Any, ...] = ()
    group: str | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    weights: str | bool | None = None


class Reading(NamedTuple):
    """One way to understand a source, as the arguments that ask for it.

    ``against`` is the evidence that rules it out. A reading that is not ``evident`` is possible,
    but nothing speaks for it.
    """

    arguments: dict[str, Any]
    meaning: str
    against: str = ""
    evident: bool = True


class UnclearError(ValueError):
    """The source can be read in several ways. ``offers`` holds the arguments of each."""

    def __init__(self, message: str, offers: Sequence[dict[str, Any]]) -> None:
        super().__init__(message)
        self.offers = offers

    def __reduce__(self) -> tuple:
        return type(self), (str(self), self.offers)


def one_of(problem: str, argument: str, values: Sequence[Any]) -> UnclearError:
    """Return the error that asks for one of several names."""
    message = f"{problem}. Pass {argument}= one of {preview(values, 20)}."
    return UnclearError(message, [{argument: value} for value in values])


def choose(
    readings: Sequence[Reading], read: Callable[[ReadRequest], xr.DataArray], request: ReadRequest
) -> xr.DataArray:
    """Take the one reading that is left standing, or else offer each that proves to work."""
    standing = [reading for reading in readings if not reading.against]
    if len(standing) == 1 and standing[0].evident:
        return read(replace(request, **standing[0].arguments))

    failures: list[str] = []

    def attempt(arguments: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
        try:
            count, *units = read(replace(request, **arguments)).shape
        except ValueError as error:
            failures.append(f"{spell_arguments(arguments)} fails: {error}")
            more = [o for o in getattr(error, "offers", [])[:3] if not set(o) & set(arguments)]
            return [found for offer in more for found in attempt(arguments | offer)]
        return [(arguments, f"{count} draws of {' x '.join(map(str, units))} units")]

    offers = [(r, *found) for r in standing[:_MOST_OFFERS] for found in attempt(r.arguments)]
    # A fault in the file may be all that stops the right reading.
    fault = f" ({failures[0].rstrip('.')})" if failures and not offers else ""
    if len(offers) < 2:  # the user may know better than the evidence
        fallen = [reading for reading in readings if reading.against][:_MOST_OFFERS]
        offers += [(r, *found) for r in fallen for found in attempt(r.arguments)]
    reason = "it can be read in several ways"
    if len(standing) < 2:
        reason = next((r.against for r in readings if r.against), "nothing shows the layout")
    if not offers:
        raise ValueError(f"{reason}, and {failures[0]}")
    ways = [f"{spell_arguments(given)} for {r.meaning} ({size})" for r, given, size in offers]
    raise UnclearError(
        f"{reason}{fault}. Pass {', or '.join(ways)}.", [offer[1] for offer in offers]
    )


def spell_arguments(arguments: dict[str, Any]) -> str:
    """Write arguments as the user would type them."""
    plain = {
        name: (value[0] if len(value) == 1 else list(value)) if isinstance(value, tuple) else value
        for name, value in arguments.items()
    }
    return ", ".join(f"{name}={value!r}" for name, value in plain.items())


def noted(draws: xr.DataArray, *notes: str) -> xr.DataArray:
    """Add to what the log will say about how the draws were read."""
    return draws.assign_attrs(notes=[*draws.attrs.get("notes", []), *filter(None, notes)])


def left_out(names: Sequence[Any]) -> str:
    """Return the note that some columns or variables were not read, if any."""
    return f"left out {preview(names)}" if len(names) else ""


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
            raise UnclearError(f"{name}: {error}", error.offers) from None
        raise ValueError(f"{name}: {error}") from error
