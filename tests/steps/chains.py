"""Every step, driven by hand as ``pm.sample`` drives it, and a way to see all that it holds."""

from functools import cache

import numpy as np

import pymc_twostage as ts
from pymc_twostage._compat import PYMC6
from pymc_twostage.steps.cut import CutStep
from pymc_twostage.steps.joint import JointStep
from tests.steps.spatial import regression, study

#: Tuning ends between two windows, so that a window left open would close in the kept draws.
TUNE, KEPT = 90, 12
OUTCOMES = {
    "weak": {"slope": 0.15, "spread": 3.0},
    "strong": {"slope": 3.0},
    "guarded": {"slope": 1.0, "spread": 0.5, "noise": 0.4, "pattern": 1.0},
}


def default(model, leaving=None, **options):
    return JointStep([v for v in model.value_vars if v.name != leaving], model=model, **options)


#: Most steps leave the intercept alone, as if another step moved it.
STEPS = {
    "gradient": ("weak", lambda m: default(m, leaving="intercept")),
    "exact": ("strong", default),
    "exact with NUTS": ("strong", lambda m: default(m, target_accept=0.9)),
    "guarded": ("guarded", default),
    "guarded in part": ("guarded", lambda m: default(m, leaving="intercept")),
    "ais": ("strong", lambda m: ts.AISStep("zeta", joint_vars="slope", model=m)),
    "resample": ("strong", lambda m: ts.AISStep("zeta", method="resample", n_proposals=9, model=m)),
    "iis": ("strong", lambda m: ts.IISStep("zeta", joint_vars="slope", model=m)),
    "conjugate": ("strong", lambda m: ts.ConjugateStep("slope", model=m)),
    "cut": ("strong", lambda m: CutStep([m["zeta"]], model=m)),
}


@cache
def model_of(outcome):
    stage_one, y, _, _ = study(**OUTCOMES[outcome])
    guarded = outcome == "guarded"
    return regression(stage_one, y, None if guarded else 1.0, guarded)


class Chain:
    def __init__(self, name):
        outcome, make = STEPS[name]
        self.model = model_of(outcome)
        self.step = make(self.model)
        self.tuning = 12 if name == "cut" else TUNE

    def begin(self, seed):
        if PYMC6:
            self.step.setup_chain(np.random.default_rng(seed), self.tuning, KEPT)
        else:
            self.step.set_rng(np.random.default_rng(seed))
        getattr(self.step, "reset_tuning", lambda: None)()
        return self.model.initial_point()

    def run(self, point, count):
        """Return the last point, and every iteration's point and stats, but for its timings."""
        record = []
        for _ in range(count):
            point, stats = self.step.step(point)
            stats = [{k: repr(v) for k, v in own.items() if not is_timing(k)} for own in stats]
            record.append((point, stats))
        return point, record

    def finish(self, point, tuning):
        """Return the record of the rest of tuning and of the kept draws."""
        point, record = self.run(point, tuning)
        self.step.stop_tuning()
        return record + self.run(point, KEPT)[1]

    def reseed(self, seed):
        """Give new random numbers to a chain that goes on."""
        for method in getattr(self.step, "methods", [self.step]):
            method.rng = np.random.default_rng(seed)
            if hasattr(method, "potential"):
                method.potential.rng = method.rng


def is_timing(stat):
    return stat.startswith(("perf_counter", "process_time"))


@cache
def _tune(name):
    chain = Chain(name)
    point = chain.run(chain.begin(0), chain.tuning)[0]
    chain.step.stop_tuning()
    point = chain.run(point, 1)[0]
    return chain, chain.step.sampling_state, point


def tuned(name):
    """Return a chain, rewound to its first kept draw, and that point."""
    chain, state, point = _tune(name)
    chain.step.sampling_state = state
    return chain, point


def contents(item, path=(), within=()):
    """Return each number and array in a step and its kernels, by its path of attributes."""
    if isinstance(item, np.ndarray | np.generic):
        return {path: item.tobytes()}
    if isinstance(item, int | float):
        return {path: repr(item)}
    if id(item) in within:
        return {}
    if isinstance(item, list | tuple | dict):
        parts = item.items() if isinstance(item, dict) else enumerate(item)
    elif type(item).__module__.startswith(("pymc_twostage.steps", "pymc_twostage.kernels")):
        names = getattr(item, "__slots__", None) or vars(item)
        parts = [(name, getattr(item, name)) for name in names]
        within = (*within, *map(id, getattr(item, "_shared", list)()))
    else:
        return {}
    found = (contents(part, (*path, key), (*within, id(item))) for key, part in parts)
    return {where: value for own in found for where, value in own.items()}


def differences(first, second):
    """Return the dotted paths at which two results of ``contents`` differ."""
    paths = (path for path in {*first, *second} if first.get(path) != second.get(path))
    return {".".join(key for key in path if isinstance(key, str)) for path in paths}
