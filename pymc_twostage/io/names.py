"""What a name suggests about a column or a dimension. The values have the last word."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from functools import lru_cache
from typing import Any

ROW_NAMES = "rowname"
#: The stems that programs give to columns that have no names.
ANONYMOUS = "|v|x|col|column|var"

_LOOSE = "sample|replicate|rep|member"
_DRAW = f"draw|iteration|iter|simulation|sim|reali[sz]ation|imputation|imp|{_LOOSE}"
_DRAW += "|ensemble|bootstrap|boot|mi m"
_COUNTER = r"((input|mcmc|posterior|post|ensemble) )?({})s?( ?(id|no|num|number|index|idx))?"
_CHAIN = "chains?|chain id|walkers?"
_DRAW_RUN = re.compile(
    rf".*?(?<![a-z\d])(?:{_DRAW}|run|pv|plausible.value|posterior|post)s?[\W_]*([0-9]+).*", re.I
)
_ANY_RUN = re.compile(r".*?([0-9]+)\D*")


@lru_cache(maxsize=2**17, typed=True)
def words(name: Hashable) -> str:
    """Return a name in lower case, with single spaces for its punctuation."""
    return re.sub(r"[\W_]+", " ", str(name)).strip().casefold()


def _spelled(pattern: str) -> Callable[[Any], bool]:
    compiled = re.compile(pattern)
    return lambda name: bool(compiled.fullmatch(words(name)))


is_chain = _spelled(_CHAIN)
#: Numbers the draws or the chains.
is_draw = _spelled(f"{_CHAIN}|{_COUNTER.format(_DRAW)}")
#: Could number the draws, but is a word for a study's units too.
is_loose = _spelled(_COUNTER.format(_LOOSE))
#: Numbers the draws only if nothing else does.
is_run = _spelled(_COUNTER.format("run|ens"))
is_value = _spelled("value|val|epred|prediction|linpred")
is_code = _spelled(
    r"(.* )?(id|code|key|unit|variable|parameter|(fips|geoid|zcta|zip|iso|nuts|[lm]soa)\w*( .*)?)"
)
is_place_or_time = _spelled(
    r"county|state|country|region|district|tract|area|location|site|station|cell|postcode"
    r"|subject|school|name|year|month|week|day|date|time|age|sex|index|i|j|.* name"
)
#: A coordinate, a size or a summary.
is_measure = _spelled(
    r"x|y|lon|long|longitude|lat|latitude|easting|northing|geometry|n|(.* )?(pop|population|weight)"
    r"|mean|median|sd|se|std|lower|upper|deaths|cases|estimate|(std|est|standard) err(or)?|lwr|upr"
    r"|[lu]c[li]|(conf|ci) (low|high|lower|upper)|q?(2|97) 5"
)
is_imputation = _spelled("imp|imputation|mi m|mj")
is_warmup = _spelled("(is |in )?(warm ?up|burn ?in|tune|tuning|adapt(ation)?)")
#: Could name the part of a run that a row is from.
is_phase = _spelled("phase|stage|period|type|status|group")
is_span = _spelled("time|age|year|day")
is_list_of_ids = _spelled("ids|labels|units")
is_summary = _spelled(r"summary( .*)?|means?|medians?|sds?|q\d[\d ]*|rhat|n eff|inits")
is_log_weight = _spelled(r"log ?(importance |sample )?(weights?|wts?|w)")
is_weight = _spelled(r"((importance|sample|draw|posterior|normali[sz]ed) )?(weights?|wts?)")
_is_statistic = _spelled("deviance|lprior|seed|log ?(prior|like?|likelihood|post|posterior)")
_is_row_names = _spelled(rf"{ROW_NAMES}s?|row|row names|unnamed \d+")


def is_row_names(name: Hashable) -> bool:
    """Say whether this is what R, readr or pandas call a column of row names."""
    return name in ("", "...1") or _is_row_names(name)


def is_sampler_statistic(name: Hashable) -> bool:
    """Say whether a sampler wrote this about itself."""
    return str(name).endswith("__") or _is_statistic(name)


def id_rank(name: Hashable) -> int:
    """Return 2 for the name of a code, 1 for a place, time or name, and otherwise 0."""
    return 2 if is_code(name) else int(is_place_or_time(name))


def runs(names: Sequence[Hashable], of_draws: bool = False) -> dict[str, list[int]]:
    """Find names that differ only by a number: their pattern, and positions in numeric order.

    With ``of_draws``, only those such as ``draw_0`` or ``PV1MATH`` count.
    """
    found = defaultdict(list)
    patterns: dict[tuple[str, str], str] = {}
    for j, name in enumerate(map(str, names)):
        if match := (_DRAW_RUN if of_draws else _ANY_RUN).fullmatch(name):
            before, after = name[: match.start(1)], name[match.end(1) :]
            pattern = patterns.setdefault((words(before), words(after)), f"{before}*{after}")
            found[pattern].append((int(match[1]), j))
    return {key: [j for _, j in sorted(run)] for key, run in found.items() if len(run) > 1}


def is_counter(labels: Collection[Hashable], prefix: str = "") -> bool:
    """Say whether labels are 0 ... n - 1 or 1 ... n, in any order, after a regex prefix."""
    pattern, numbers = re.compile(rf"(?:{prefix}) ?(0|[1-9]\d*)", re.ASCII), set()
    for label in labels:
        if not (match := pattern.fullmatch(words(label))) or str(label)[0] == "-":
            return False
        numbers.add(int(match[1]))
    return len(numbers) == len(labels) and max(numbers, default=0) <= len(labels) - (0 in numbers)


def natural_order(text: Hashable) -> list[int | str]:
    """Return a sort key that puts ``draw_10`` after ``draw_9``."""
    parts = re.split(r"([0-9]+)", str(text).casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]
