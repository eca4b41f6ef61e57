"""The data sets and models that the benchmarks share."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import fft

from pymc_twostage.study.designs import kriged_field, paper_example
from pymc_twostage.study.exact import COEFFICIENT_SD, VARIANCE_SCALE, VARIANCE_SHAPE

WASHINGTON = Path(__file__).parents[2] / "shared" / "data" / "washington_bne_draws_2011.csv.gz"


@dataclass(frozen=True)
class Problem:
    draws: np.ndarray
    y: np.ndarray
    #: The true stage one, where it is known; ``cov`` may be a vector of variances.
    mean: np.ndarray | None = None
    cov: np.ndarray | None = None
    locations: np.ndarray | None = None
    expected: np.ndarray | None = None

    def outcome(self, zeta):
        """Add the stage two to the model in context, and return its parameters."""
        sd = COEFFICIENT_SD if self.expected is None else 1
        intercept, slope = pm.Normal("intercept", 0, sd), pm.Normal("slope", 0, sd)
        if self.expected is not None:
            pm.Poisson("y", self.expected * pm.math.exp(intercept + slope * zeta), observed=self.y)
            return [intercept, slope]
        variance = pm.InverseGamma("variance", VARIANCE_SHAPE, VARIANCE_SCALE)
        pm.Normal("y", intercept + slope * zeta, pm.math.sqrt(variance), observed=self.y)
        return [intercept, slope, variance]


def _simulated(design, **options):
    def make(rng):
        data = design(rng, **options)
        return Problem(data.draws, data.y, data.mean, data.cov, data.locations)

    return make


def washington(rng):
    """One real row is the truth, and 100 others are the draws."""
    rows = rng.permutation(pd.read_csv(WASHINGTON).to_numpy())
    return Problem(rows[1:101], 4 * rows[0] + rng.normal(0, np.sqrt(2), rows.shape[1]))


def counties(rng, n=3000):
    mean, sd = rng.normal(size=n), rng.uniform(0.3, 0.8, n)
    rows, expected = rng.normal(mean, sd, (101, n)), rng.lognormal(4, 1, n)
    y = rng.poisson(expected * np.exp(0.2 * rows[0]))
    return Problem(rows[1:], y, mean, sd**2, expected=expected)


def grid(rng, n):
    """Cells of a rough stationary field, with a range of about five cells at any ``n``."""
    side = fft.next_fast_len(int(np.ceil(np.sqrt(n))) + 20)
    waves = fft.fftfreq(side)[:, None] ** 2 + fft.rfftfreq(side) ** 2
    spectrum = (1 + (2 * np.pi * 5) ** 2 * waves) ** -0.75
    width = int(np.ceil(np.sqrt(n)))
    cells = np.divmod(np.arange(n), width)
    fields = np.array(
        [
            fft.irfft2(fft.rfft2(rng.normal(size=(side, side))) * spectrum, (side, side))[cells]
            for _ in range(102)
        ]
    )
    fields /= fields.std()
    rows = fields[0] + 0.6 * fields[1:]
    y = 4 * rows[0] + rng.normal(0, np.sqrt(2), n)
    return Problem(rows[1:], y, locations=np.column_stack(cells).astype(float))


PROBLEMS = {
    "Example 1": _simulated(paper_example),
    "Example 2": _simulated(paper_example, rho=0.3),
    "Example 2, slope 15": _simulated(paper_example, rho=0.3, slope=15.0),
    "spatial, weak": _simulated(kriged_field, slope=0.3),
    "spatial, strong": _simulated(kriged_field),
    "Poisson, n = 3,000": counties,
}
if WASHINGTON.exists():
    PROBLEMS["Washington"] = washington


def row(*cells):
    """Print one line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|" + "---|" * len(cells))
