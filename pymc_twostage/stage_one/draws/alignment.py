"""Put other inputs, such as bounds and locations, in the order of the draws' units."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_twostage.stage_one.draws.checked import Draws
from pymc_twostage.stage_one.draws.labels import match_labels


def align(draws: Draws, value: Any, what: str, axes: tuple[int, ...]) -> np.ndarray:
    """Put a side input in the draws' order; its leading axes follow the unit axes ``axes``."""
    array = np.array(value, dtype=np.float64)
    own: list[pd.Index | None] = []
    if isinstance(value, xr.DataArray):
        own = [value.indexes.get(dim) for dim in value.dims]
    elif isinstance(value, pd.Series | pd.DataFrame):
        own = list(value.axes)
    for position, (have, axis) in enumerate(zip(own, axes, strict=False)):
        want = draws.labels[axis]
        if have is None or (isinstance(have, pd.RangeIndex) and _is_count(have, want)):
            continue
        if want is None:
            raise ValueError(
                f"{what} has labels but the draws have none to match them with. Label the "
                f"draws, or pass {what} as a plain array in the order of the draws."
            )
        array = array.take(match_labels(have, want, what=what), axis=position)
    return array


def per_element(draws: Draws, value: Any, what: str) -> np.ndarray:
    """Spread a number, or an array over some of the unit axes, to one value an element."""
    axes = tuple(range(len(draws.shape)))
    if isinstance(value, xr.DataArray) and set(value.dims) <= set(draws.dims):
        value = value.expand_dims([d for d in draws.dims if d not in value.dims])
        value = value.transpose(*draws.dims)
    elif isinstance(value, pd.Series) and len(axes) > 1:
        axes = axes[-1:]
    array = align(draws, value, what, axes)
    try:
        return np.broadcast_to(array, draws.shape).flatten()
    except ValueError:
        raise ValueError(
            f"{what} has shape {array.shape}, but one draw has shape {draws.shape}. "
            "Give one number, or one for each unit."
        ) from None


def _is_count(index: pd.RangeIndex, want: pd.Index | None) -> bool:
    """Say whether an index is only pandas' row count, and so no labelling."""
    counts = index.start == 0 and index.step == 1
    return counts and (want is None or not want.isin(index).all())
