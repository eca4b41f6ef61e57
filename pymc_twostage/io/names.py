"""What the name of a column or dimension says about its role."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence

ROW_NAMES = "rowname"

_DRAW = (
    "draw|iteration|iter|sample|simulation|sim|replicate|rep|reali[sz]ation|imputation|imp"
    "|member|ensemble|bootstrap|boot"
)
_DRAW_NAME = re.compile(
    rf"((input|mcmc|posterior|post|ensemble) )?({_DRAW})s?( ?(id|no|num|number|index|idx))?"
)
_DRAW_COLUMN = re.compile(
    rf"(.*?)\b({_DRAW}|pv|plausible value|posterior|post)s? ?(\d+) ?(.*)", re.ASCII
)
_NUMBERED = re.compile(r"(.*?) ?(\d+)", re.ASCII)
_CODE = re.compile(
    r"(.* )?(id|code|key|unit|variable|parameter|(fips|geoid|zcta|zip|iso|nuts|[lm]soa)\w*( .*)?)"
)
_PLACE_OR_TIME = re.compile(
    r"county|state|country|region|district|tract|area|location|site|station|cell|postcode"
    r"|subject|school|name|year|month|week|day|date|time|age|sex|index|i|j|.* name"
)
_MEASURE = re.compile(
    r"x|y|lon|long|longitude|lat|latitude|easting|northing|geometry|n|(.* )?(pop|population|weight)"
    r"|mean|median|sd|se|std|lower|upper|deaths|cases"
)
_ROW_NAMES = re.compile(rf"{ROW_NAMES}s?|row|row names|unnamed \d+")


def words(name: Hashable) -> str:
    """Return a name in lower case, with single spaces for its punctuation."""
    return re.sub(r"[\W_]+", " ", str(name)).strip().casefold()


def is_chain(name: Hashable) -> bool:
    """Say whether this numbers the chains."""
    return words(name) in ("chain", "chains", "chain id")


def is_draw(name: Hashable) -> bool:
    """Say whether this numbers the draws or the chains."""
    return is_chain(name) or bool(_DRAW_NAME.fullmatch(words(name)))


def is_row_names(name: Hashable) -> bool:
    """Say whether this is what R, readr or pandas call a column of row names."""
    return name in ("", "...1") or bool(_ROW_NAMES.fullmatch(words(name)))


def is_sampler_statistic(name: Hashable) -> bool:
    """Say whether a sampler wrote this about itself."""
    return str(name).endswith("__") or words(name) in ("deviance", "lprior")


def is_measure(name: Hashable) -> bool:
    """Say whether this is a coordinate, size or summary: neither an id nor a draw."""
    return bool(_MEASURE.fullmatch(words(name)))


def id_rank(name: Hashable) -> int:
    """Return 2 for the name of a code, 1 for a place, time or name, and otherwise 0."""
    text = words(name)
    return 2 if _CODE.fullmatch(text) else 1 if _PLACE_OR_TIME.fullmatch(text) else 0


def draw_families(names: Sequence[Hashable]) -> dict[str, list[int]]:
    """Find runs such as ``draw_0 ...`` or ``PV1MATH ...``: positions in numeric order."""
    found = defaultdict(list)
    for j, name in enumerate(names):
        if match := _DRAW_COLUMN.fullmatch(words(name)):
            before, word, number, after = match.groups()
            found[f"{before}{word}*{after}"].append((int(number), j))
    return _in_order(found)


def numbered_families(names: Sequence[Hashable]) -> dict[str, list[int]]:
    """Find runs with any prefix, or none, such as ``V1 ...``: positions in numeric order."""
    found = defaultdict(list)
    for j, name in enumerate(names):
        if match := _NUMBERED.fullmatch(words(name)):
            found[f"{match[1]}*"].append((int(match[2]), j))
    return _in_order(found)


def is_counter(labels: Sequence[Hashable], prefix: str = "") -> bool:
    """Say whether labels are 0 ... n - 1 or 1 ... n, in any order, after a regex prefix."""
    pattern = re.compile(rf"(?:{prefix}) ?(0|[1-9]\d*)", re.ASCII)
    matches = [pattern.fullmatch(words(label)) for label in labels]
    numbers = sorted(int(match[1]) for match in matches if match)
    return numbers in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def natural_order(text: Hashable) -> list[int | str]:
    """Return a sort key that puts ``draw_10`` after ``draw_9``."""
    parts = re.split(r"([0-9]+)", str(text).casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]


def _in_order(found: dict[str, list[tuple[int, int]]]) -> dict[str, list[int]]:
    return {key: [j for _, j in sorted(run)] for key, run in found.items() if len(run) > 1}
