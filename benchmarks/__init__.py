"""Measurements of the package. Importing this holds the numerical libraries to one thread."""

import logging
import os

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_name] = "1"
logging.disable(logging.WARNING)
