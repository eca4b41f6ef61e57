"""Which releases of the libraries are installed."""

from importlib.metadata import version
from typing import Any

PYMC6 = int(version("pymc").split(".")[0]) >= 6
ARVIZ1 = int(version("arviz").split(".")[0]) >= 1
#: What makes ``pandas.read_csv`` return each number as it was written, as it does from 3.1 on.
EXACT_CSV: dict[str, Any] = (
    {"float_precision": "round_trip"}
    if tuple(map(int, version("pandas").split(".")[:2])) < (3, 1)
    else {}
)
