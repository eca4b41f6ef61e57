"""The four designs of air-pollution studies, timed beside nutpie and the plug-in fit.

Daily exposures and their errors are AR(1) at 0.6, with sds 1 and 0.6, and half of the errors'
variance is shared between places. Every model names its reported effect ``effect``.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import pymc_twostage as ts
from benchmarks.problems import header, row
from benchmarks.timing import with_nutpie, with_pymc
from pymc_twostage.study.designs import kriged_field
from pymc_twostage.study.exact import COEFFICIENT_SD, VARIANCE_SCALE, VARIANCE_SHAPE

DRAWS = 100


@dataclass(frozen=True)
class Design:
    draws: np.ndarray
    #: Adds the stage two to the model in context.
    outcome: Callable
    locations: np.ndarray | None = None


def _series(rng, *shape):
    noise = 0.8 * rng.standard_normal(shape)
    noise[..., 0] /= 0.8
    return lfilter([1.0], [1.0, -0.6], noise)


def _daily(rng, places, days):
    """The truth and the draws, of shape (places, days)."""
    errors = _series(rng, DRAWS + 1, places, days)
    if places > 1:
        errors += _series(rng, DRAWS + 1, 1, days)
        errors /= np.sqrt(2)
    errors *= 0.6
    errors += _series(rng, places, days)
    return errors[0], errors[1:]


def panel(rng, places=20, days=365, lags=2):
    truth, draws = _daily(rng, places, days)

    def predictor(zeta, curve):
        return sum(curve[k] * zeta[..., lags - k : days - k] for k in range(lags + 1))

    level = np.log(33) + rng.normal(0, 0.2, (places, 1))
    deaths = rng.poisson(np.exp(level + predictor(truth, 0.06 * 0.6 ** np.arange(lags + 1))))

    def outcome(zeta):
        curve = pm.Normal("curve", 0, 0.1, shape=lags + 1)
        pm.Deterministic("effect", curve.sum())
        level = pm.Normal("level", 3.5, 1, shape=(places, 1) if places > 1 else ())
        rate = pt.exp(level + predictor(zeta, curve))
        pm.Poisson("deaths", rate, observed=deaths if places > 1 else deaths[0])

    return Design(draws if places > 1 else draws[:, 0], outcome)


def lags(rng):
    return panel(rng, places=1, days=1826, lags=6)


def case_crossover(rng, places=20, days=364, deaths=5000):
    """A stratum is the four days of a 28-day period that fall on one weekday."""
    truth, draws = _daily(rng, places, days)
    first = 28 * rng.integers(days // 28, size=deaths) + rng.integers(7, size=deaths)
    strata = (days * rng.integers(places, size=deaths) + first)[:, None] + 7 * np.arange(4)
    died = (0.2 * truth.ravel()[strata] + rng.gumbel(size=strata.shape)).argmax(axis=1)

    def outcome(zeta):
        odds = pm.Normal("effect", 0, 1) * pt.as_tensor(zeta).ravel()[strata]
        pm.Categorical("died", logit_p=odds, observed=died)

    return Design(draws, outcome)


def cox(rng, areas=452, people=20_000):
    """About a third of the people die in the course of the study."""
    places = rng.random((areas, 2))
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 0.1))
    rows = (
        root @ rng.standard_normal(areas) + 0.6 * rng.standard_normal((DRAWS + 1, areas)) @ root.T
    )
    area = rng.integers(areas, size=people)
    times = rng.exponential(np.exp(-0.2 * rows[0, area]))
    latest_first = np.argsort(-times)
    area, died = area[latest_first], times[latest_first] < 0.4

    def outcome(zeta):
        risk = pm.Normal("effect", 0, 1) * zeta[area]
        pm.Potential("partial_likelihood", (risk - pt.log(pt.cumsum(pt.exp(risk))))[died].sum())

    return Design(rows[1:], outcome, places)


def weak_spatial(rng):
    data = kriged_field(rng, slope=0.3)

    def outcome(zeta):
        level, effect = (pm.Normal(name, 0, COEFFICIENT_SD) for name in ("level", "effect"))
        noise = pm.InverseGamma("noise", VARIANCE_SHAPE, VARIANCE_SCALE)
        pm.Normal("y", level + effect * zeta, pt.sqrt(noise), observed=data.y)

    return Design(data.draws, outcome, data.locations)


DESIGNS = {
    "lags": lags,
    "panel": panel,
    "case-crossover": case_crossover,
    "Cox": cox,
    "spatial, weak": weak_spatial,
}


def measure(name, iterations=500):
    design = DESIGNS[name](np.random.default_rng(0))
    stage_one, models = ts.StageOne(design.draws, locations=design.locations), []
    for auto_step in (True, False, None):
        with pm.Model() as model:
            if auto_step is None:
                design.outcome(design.draws.mean(axis=0))
            else:
                design.outcome(ts.StageOneDraws("zeta", stage_one, auto_step=auto_step))
        models.append(model)
    ours = with_pymc(models[0], draws=iterations, tune=iterations).rate
    rival = with_nutpie(models[1], iterations, patience=200).rate
    plug_in = with_pymc(models[2], draws=iterations, tune=iterations).rate
    ratios = (f"{ours / other:.2f}" if other else "stopped" for other in (rival, plug_in))
    row(name, *(f"{rate:.0f}" for rate in (ours, rival, plug_in)), *ratios)


def main(names=DESIGNS):
    warnings.simplefilter("ignore")
    header("design", "ours", "nutpie", "plug-in", "ours over nutpie", "ours over plug-in")
    for name in names:
        measure(name)


if __name__ == "__main__":
    main(sys.argv[1:] or DESIGNS)
