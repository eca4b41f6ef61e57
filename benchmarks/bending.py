"""How often plain ``pm.sample`` says that feedback has bent the exposures, and at what cost.

    python -m benchmarks.bending [--repeats 20]

An invented exposure is kriged from real monitor sites to real counties, and an effect is planted in
the residuals of real mortality. In the sound fits, independent noise replaces those residuals.
"""

import argparse
import time
from unittest import mock

import numpy as np
import pandas as pd
import pymc as pm
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from benchmarks.diagnostics import SHORT, messages
from benchmarks.problems import WASHINGTON, header, row
from pymc_twostage.steps.bending import BendingWatch

COVARIATES = ["median_household_income", "metro", "share_black", "share_no_high_school"]


class Counties:
    def __init__(self, correlation_range=300.0):
        counties, monitors = (
            pd.read_csv(WASHINGTON.parent / name)
            for name in ("south_central_counties.csv", "aqs_2010_monitors.csv")
        )
        counties, km = counties.dropna(), 111.2 * np.array([np.cos(np.radians(32)), 1])
        self.places, monitors = (km * t[["lon", "lat"]].to_numpy() for t in (counties, monitors))
        monitors = monitors[cdist(monitors, self.places).min(axis=1) < 300]
        design = pd.get_dummies(counties["state"]).join(counties[COVARIATES]).to_numpy(float)
        self.basis = np.linalg.qr(design)[0]
        outcome = np.log(counties["mortality_rate"].to_numpy())
        outcome -= self.basis @ (outcome @ self.basis)
        self.residuals = outcome / outcome.std()

        # With the noisy monitors first, the factor's two blocks of columns give mean and error.
        points, count = np.vstack([monitors, self.places]), len(monitors)
        noise = np.diag(0.1 * (np.arange(len(points)) < count))
        root = np.linalg.cholesky(np.exp(-cdist(points, points) / correlation_range) + noise)
        self._mean, self._error = root[count:, :count], root[count:, count:]

    def exposure(self, rng):
        """Return the true field and 100 draws."""
        errors = rng.normal(size=(101, len(self.places))) @ self._error.T
        rows = self._mean @ rng.normal(size=self._mean.shape[1]) + errors
        return rows[0], rows[1:]


def timed(method, spent):
    def wrapper(*arguments):
        start = time.process_time()
        result = method(*arguments)
        spent.append(time.process_time() - start)
        return result

    return mock.patch.object(BendingWatch, method.__name__, wrapper)


def fit(counties, effect, sound, rng):
    truth, draws = counties.exposure(rng)
    y, spent = effect * truth + (rng.normal(size=len(truth)) if sound else counties.residuals), []
    with pm.Model():
        zeta = ts.StageOneDraws("zeta", draws, locations=counties.places)
        known = pm.math.dot(counties.basis, pm.Normal("known", 0, 100, shape=8))
        sigma = pm.math.sqrt(pm.InverseGamma("variance", 1, 0.5))
        pm.Normal("y", pm.Normal("slope", 0, 5) * zeta + known, sigma, observed=y)
        start = time.process_time()
        with (
            messages() as said,
            timed(BendingWatch.observe, spent),
            timed(BendingWatch.__init__, spent),
        ):
            idata = pm.sample(cores=1, random_seed=rng, progressbar=False, **SHORT)
        share = sum(spent) / (time.process_time() - start)
        found = ts.diagnose(idata).warnings
    low, high = np.quantile(idata.posterior["slope"], [0.025, 0.975])
    return {
        "missed": not low < effect < high,
        "pm.sample names Discrepancy": any("Discrepancy" in text for text in said),
        "diagnose names it first": bool(found) and "Discrepancy" in found[0],
        "diagnose blames few draws": any("too few" in text for text in found),
        "diagnose names replace_prior": any("replace_prior" in text for text in found),
        "share": share,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=20)
    repeats, counties, shares = parser.parse_args().repeats, Counties(), []
    for case, (sound, effect) in enumerate([(0, 0), (0, 0.5), (0, 2), (1, 2)]):
        rngs = (np.random.default_rng([case, repeat]) for repeat in range(repeats))
        table = pd.DataFrame([fit(counties, effect, sound, rng) for rng in rngs])
        shares += table.pop("share").tolist()
        missed = table.pop("missed")
        if not case:
            header("fits", "effect", "number", *table)
        kept = table if sound else table[missed]
        row("sound" if sound else "that miss", effect, f"{len(kept)} of {repeats}", *kept.sum())
    print(f"\nThe check takes {np.mean(shares):.1%} of the CPU time of pm.sample.")


if __name__ == "__main__":
    main()
