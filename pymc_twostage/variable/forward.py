"""Warn when ``pm.sample_posterior_predictive`` is about to discard the fitted exposures."""

import inspect
import warnings


def warn_if_redrawn(name: str | None) -> None:
    """Warn if the forward function now being compiled is for in-sample prediction.

    PyMC has no hook for this, so the caller is found on the stack. Should PyMC rename it, the
    warning is lost and nothing else.
    """
    frame, level = inspect.currentframe(), 1
    while frame is not None:
        caller = (frame.f_globals.get("__name__"), frame.f_code.co_name)
        if caller == ("pymc.sampling.forward", "sample_posterior_predictive"):
            if name is not None and name not in (frame.f_locals.get("sample_vars") or ()):
                warnings.warn(
                    f"sample_posterior_predictive is redrawing {name!r} from stage one, which "
                    "loses what the outcomes said about it. For the fitted units, keep it in the "
                    "posterior and leave it out of this call's var_names. For new units, use "
                    "pymc_twostage.predict.",
                    stacklevel=level + 1,
                )
            return
        frame, level = frame.f_back, level + 1
