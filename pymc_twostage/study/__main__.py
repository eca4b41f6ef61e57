"""``python -m pymc_twostage.study``."""

import sys

from pymc_twostage.study.cli import main

if __name__ == "__main__":
    sys.exit(main())
