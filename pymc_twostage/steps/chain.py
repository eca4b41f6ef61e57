"""How a step begins a chain, and how it saves and restores all that the chain has learnt."""

import io
import pickle
from dataclasses import field
from typing import Any

from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator

from pymc_twostage import _compat


@dataclass_state
class ChainState(StepMethodState):
    """A step's ``sampling_state``."""

    tune: bool = field(default=True)
    adaptation: bytes = field(default=b"")


@_compat.saves_state_as(ChainState)
class ChainStep(BlockedStep):
    """A step that keeps a chain's state in a sampler object, made at the chain's first call."""

    #: The attributes that change in the course of a chain.
    _per_chain: tuple[str, ...] = ("_sampler",)
    _sampler: Any = None

    def _shared(self) -> list[Any]:
        """Return the objects that every chain shares, to which a saved state only refers."""
        return []

    def _chain_state(self) -> dict[str, Any]:
        """Return all that the present chain has learnt."""
        return {name: value for name, value in vars(self).items() if name in self._per_chain}

    def _restore_chain(self, state: dict[str, Any]) -> None:
        """Go on with the chain that `_chain_state` described."""
        for name, value in state.items():
            setattr(self, name, value)

    @property
    def adaptation(self) -> bytes:
        """The chain's attributes, pickled."""
        if self._sampler is None:
            return b""
        places = {id(shared): place for place, shared in enumerate(self._shared())}

        class Pickler(pickle.Pickler):
            def persistent_id(self, item: Any) -> int | None:
                return places.get(id(item))

        Pickler(stream := io.BytesIO()).dump(self._chain_state())
        return stream.getvalue()

    @adaptation.setter
    def adaptation(self, saved: bytes) -> None:
        shared = self._shared()

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return shared[place]

        if saved:
            self._restore_chain(Unpickler(io.BytesIO(saved)).load())
        else:
            self._sampler = None

    def reset_tuning(self) -> None:
        """Forget the last chain. The next iteration checks the model's data again."""
        self._sampler, self.tune = None, True

    def set_rng(self, rng: Any) -> None:
        """Begin a chain, as PyMC 5 does it."""
        self.rng = get_random_generator(rng, copy=False)
        self.reset_tuning()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Begin a chain, as PyMC 6 does it."""
        self.set_rng(rng)
