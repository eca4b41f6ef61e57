"""The private hooks through which a distribution or a step joins PyMC."""

from collections.abc import Callable
from typing import Any, TypeVar

from pymc import NUTS
from pymc.distributions.distribution import _support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logprob

Class = TypeVar("Class", bound=type)

register_logp = _logprob.register
register_support_point = _support_point.register
register_resize = _change_dist_size.register


def _setting(**attributes: Any) -> Callable[[Class], Class]:
    def decorate(cls: Class) -> Class:
        for name, value in attributes.items():
            setattr(cls, name, value)
        return cls

    return decorate


def printed_as(name: str) -> Callable[[Class], Class]:
    """Give a distribution's operator the name under which PyMC prints it."""
    return _setting(_print_name=(name, f"\\operatorname{{{name}}}"))


def family_name(op: Any) -> str:
    """Return the name under which PyMC prints a distribution."""
    return str(op._print_name[0])


def saves_state_as(state: type) -> Callable[[Class], Class]:
    """Give a step the dataclass of its ``sampling_state``."""
    return _setting(_state_class=state)


def with_nuts_progress_bar(step: Class) -> Class:
    """Let a step show its divergences and step size as NUTS does."""
    hooks = "_progressbar_config", "_make_progressbar_update_functions"
    return _setting(**{hook: staticmethod(getattr(NUTS, hook)) for hook in hooks})(step)
