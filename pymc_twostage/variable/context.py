"""The model that a new variable or term is added to."""

import pymc as pm


def model_in_context(caller: str) -> pm.Model:
    """Return the model of the enclosing ``with`` block, which the named public call needs."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError(f"{caller} must be called inside a `with pm.Model():` block.")
    return model
