"""Tell a user who passes stage-one draws as ``observed`` what to write instead."""

from functools import partial
from typing import NoReturn

from pytensor.tensor import TensorVariable


def refuse_as_data(rv: TensorVariable) -> None:
    """Make ``observed=rv`` raise an error that names the remedy.

    PyMC has no hook for this, but it calls ``to_numpy`` on data that look like a pandas object.
    Should that change, the user gets PyMC's own error in place of ours.
    """
    rv.to_numpy = rv.isnull = partial(_refuse, rv.name)


def _refuse(name: str) -> NoReturn:
    raise TypeError(
        f"{name!r} is a StageOneDraws variable, not data, so it cannot be observed. To make it "
        "the outcome, give its regression to replace_prior, with the prior that stage one used: "
        f"pymc_twostage.replace_prior({name}, pm.Normal.dist(mean, sigma), old=...)."
    )
