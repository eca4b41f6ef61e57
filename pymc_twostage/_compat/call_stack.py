"""What PyMC is doing at the moment, which it has no hook to tell, read from the call stack."""

import inspect
from collections.abc import Collection, Iterator, Mapping
from types import FrameType
from typing import Any


def _callers() -> Iterator[tuple[str, FrameType]]:
    """Yield the module and the frame of each caller, from the nearest."""
    frame = inspect.currentframe()
    while frame is not None and (frame := frame.f_back) is not None:
        yield frame.f_globals.get("__name__", ""), frame


def step_request() -> tuple[Any, set[Any], Mapping[str, Any]] | None:
    """Return the model, the variables already assigned and the step options of ``pm.sample``.

    PyMC shows a step's ``competence`` one variable and nothing else, so the rest is found on the
    stack. Should PyMC rename these, the result is None and the steps that need no context serve.
    """
    found = None
    for module, frame in _callers():
        if module == "pymc.sampling.mcmc":
            if frame.f_code.co_name == "assign_step_methods":
                found = frame.f_locals.get("model"), frame.f_locals.get("assigned_vars")
            elif frame.f_code.co_name == "sample" and found and None not in found:
                model, assigned = found
                return model, set(assigned or ()), frame.f_locals.get("kwargs", {})
    return None


def predictive_request() -> tuple[Collection[str], int] | None:
    """Return what a running ``pm.sample_posterior_predictive`` was asked to sample, or None.

    With the names comes the ``stacklevel`` that points the caller's warning at the user's line.
    """
    for level, (module, frame) in enumerate(_callers(), start=1):
        function = f"{module}.{frame.f_code.co_name}"
        if function == "pymc.sampling.forward.sample_posterior_predictive":
            return frame.f_locals.get("sample_vars") or (), level
    return None


def inside_smc() -> bool:
    """Say whether ``pm.sample_smc`` is running."""
    return any(module.startswith("pymc.smc") for module, _ in _callers())
