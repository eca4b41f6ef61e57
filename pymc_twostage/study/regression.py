"""The paper's stage two, compiled once and then fitted to any number of data sets.

``pm.sample`` compiles for seconds on every call, which is longer than most of these fits take. So
this drives the same kernels, and the same conjugate step, in a loop of its own.
"""

from collections.abc import Callable

import numpy as np
import pymc as pm

from pymc_twostage.graph.likelihood import Likelihood
from pymc_twostage.kernels.exact import ExactSampler
from pymc_twostage.kernels.importance import IndependentSampler, ResampleSampler
from pymc_twostage.kernels.likelihood import Values
from pymc_twostage.kernels.proposals import FIRST_WINDOW
from pymc_twostage.kernels.rows import RandomRow, WeightedRow
from pymc_twostage.stage_one.fit import Fit
from pymc_twostage.steps.conjugate import ConjugateStep
from pymc_twostage.study.exact import COEFFICIENT_SD, VARIANCE_SCALE, VARIANCE_SHAPE

#: Takes the other variables and whether it is tuning; gives the exposures, the other variables
#: and the sampler's stats.
Move = Callable[[Values, bool], tuple[np.ndarray, Values, dict[str, float]]]

#: The variance and the coefficients are almost independent given the exposures, so this many
#: Gibbs sweeps forget the last row.
_CUT_SWEEPS = 4
_RIDGE_LIMIT = 1000.0


class Regression:
    """``y ~ Normal(intercept + slope * zeta + covariates @ beta, variance)`` for ``n`` units.

    Without covariates it has the priors of the paper's simulations. With them it has those of the
    application: a ridge prior whose sd is Uniform(0, 1000), and InverseGamma(0.01, 0.01).
    """

    def __init__(self, n: int, covariates: np.ndarray | None = None) -> None:
        self._ridge = covariates is not None
        with pm.Model() as model:
            zeta = pm.Flat("zeta", shape=n)
            sd, variance_prior = COEFFICIENT_SD, (VARIANCE_SHAPE, VARIANCE_SCALE)
            if self._ridge:
                sd = pm.Uniform("ridge_sd", 0, _RIDGE_LIMIT, default_transform=None)
                variance_prior = (0.01, 0.01)
            coefficients = [pm.Normal("intercept", 0, sd), pm.Normal("slope", 0, sd)]
            mean = coefficients[0] + coefficients[1] * zeta
            if covariates is not None:
                coefficients.append(pm.Normal("beta", 0, sd, shape=covariates.shape[1]))
                mean += pm.math.dot(covariates, coefficients[2])
            variance = pm.InverseGamma("variance", *variance_prior)
            self._y = pm.Data("outcome", np.linspace(-1, 1, n))
            pm.Normal("y", mean, pm.math.sqrt(variance), observed=self._y)
            self._conjugate = ConjugateStep([*coefficients, variance])
        self._coefficients = [rv.name for rv in coefficients]
        self._start = model.initial_point(0)
        self.likelihood = Likelihood(model, zeta, initial_point=self._start)
        self.likelihood.prepare_batch()

    def sample(
        self,
        method: str,
        stage_one: Fit | np.ndarray,
        y: np.ndarray,
        rng: np.random.Generator,
        *,
        draws: int,
        tune: int,
    ) -> dict[str, np.ndarray]:
        """Return one chain of the intercept, slope and variance, and of the sampler's stats.

        ``method`` names a step, and ``stage_one`` is its fit, or for ``"plug_in"`` the exposures.
        """
        self._y.set_value(np.array(y, dtype=np.float64))
        self._conjugate.set_rng(rng)
        point = {**self._start, "variance_log__": np.log(np.array(y.var()))}
        move = self._move(method, stage_one, self.likelihood.values(point), rng)
        # Feedback from wild parameters could trap a chain, so they settle on a stored draw first.
        point["zeta"] = stage_one if isinstance(stage_one, np.ndarray) else stage_one.draws.flat[0]
        for _ in range(FIRST_WINDOW):
            point = self._update_parameters(point, rng)

        records = []
        for iteration in range(tune + draws):
            zeta, values, stats = move(self.likelihood.values(point), iteration < tune)
            point = {**point, **dict(zip(self.likelihood.names, values, strict=True)), "zeta": zeta}
            for _ in range(_CUT_SWEEPS if method == "cut" else 1):
                point = self._update_parameters(point, rng)
            kept = (point["intercept"], point["slope"], point["variance_log__"])
            records.append((*map(float, kept), *stats.values()))
        names = ("intercept", "slope", "variance", *stats)
        chains = dict(zip(names, np.array(records[tune:]).T, strict=True))
        return chains | {"variance": np.exp(chains["variance"])}

    def _update_parameters(
        self, point: dict[str, np.ndarray], rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        point = self._conjugate.step(point)[0]
        if self._ridge:
            # Under a flat prior on the sd, its square is inverse gamma, cut off at the limit.
            beta = np.hstack([point[name] for name in self._coefficients])
            sd = np.sqrt(beta.dot(beta) / rng.chisquare(len(beta) - 1))
            if sd < _RIDGE_LIMIT:
                point = {**point, "ridge_sd": np.array(sd)}
        return point

    def _move(
        self, method: str, stage_one: Fit | np.ndarray, values: Values, rng: np.random.Generator
    ) -> Move:
        if isinstance(stage_one, np.ndarray):
            return lambda values, tune: (stage_one, values, {})
        if method == "ais":
            return _ExactMove(stage_one, ExactSampler(stage_one, self.likelihood, values), rng)
        if method == "iis":
            return _RowMove(stage_one, IndependentSampler(stage_one, self.likelihood, values), rng)
        return _RowMove(stage_one, _ROW_SAMPLERS[method](stage_one, self.likelihood), rng)


_ROW_SAMPLERS: dict[str, Callable[[Fit, Likelihood], ResampleSampler | RandomRow]] = {
    "ais_resample": ResampleSampler,
    "importance": WeightedRow,
    "partial": RandomRow,
    "cut": RandomRow,
}


class _RowMove:
    def __init__(
        self,
        fit: Fit,
        sampler: IndependentSampler | ResampleSampler | RandomRow,
        rng: np.random.Generator,
    ) -> None:
        self._fit, self._sampler, self._rng = fit, sampler, rng

    def __call__(self, values: Values, tune: bool) -> tuple[np.ndarray, Values, dict[str, float]]:
        fit = self._fit
        rows, values, stats = self._sampler.step(values, self._rng, tune)
        zeta = fit.expand(fit.draws.flat[rows, fit.first_element])
        return zeta, values, dict(zip(self._sampler.stats, stats, strict=True))


class _ExactMove:
    def __init__(self, fit: Fit, sampler: ExactSampler, rng: np.random.Generator) -> None:
        assert fit.density is not None
        self._sampler, self._rng, self._order = sampler, rng, fit.density.dependence.order
        self._scores = fit.density.marginals.inverse(fit.site_draws[0])

    def __call__(self, values: Values, tune: bool) -> tuple[np.ndarray, Values, dict[str, float]]:
        self._scores, values, _ = self._sampler.step(self._scores, values, self._rng, tune)
        return self._sampler.likelihood.exposures(self._scores[self._order]), values, {}
