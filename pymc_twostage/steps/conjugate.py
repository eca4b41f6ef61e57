"""Gibbs updates for Normal coefficients and their variances."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator
from scipy.linalg.lapack import dpotrf, dtrtrs

from pymc_twostage import _compat
from pymc_twostage.graph.conjugacy import recognise
from pymc_twostage.graph.regression import Regression, ScaledRows, Slot
from pymc_twostage.steps.base import Variables, as_list, free_variable

# A Cholesky pivot that is this small a share of its diagonal has few correct digits left.
_MIN_PIVOT = 1e-10
# A Gamma draw with a vague prior and no data can underflow to zero.
_TINY = 1e-150


@_compat.saves_state_as(StepMethodState)
class ConjugateStep(BlockedStep):
    """Draw Normal coefficients and variances exactly from their full conditionals.

    These are the Gibbs updates of Larin and Kowal (arXiv:2512.18143), recognised from an ordinary
    PyMC model. The coefficients are drawn as one block, and then each variance in turn. There is
    nothing to tune. PyMC never assigns this step by itself.

    Parameters
    ----------
    vars : variable, name or list of them
        Any of the following, provided that every variable they enter is Normal, MvNormal or
        LogNormal, observed or not.

        - Normal or MvNormal coefficients, of any shape, that enter the means linearly. Their
          prior means and scales may be other parameters.
        - InverseGamma variances, used as ``sigma=pm.math.sqrt(variance)``.
        - Gamma precisions, used as ``tau=precision``.

        A scale may be multiplied by weights, and a vector of variances may be indexed by data.
    model : pymc.Model, optional
        By default the model of the enclosing ``with`` block.
    rng : int or numpy.random.Generator, optional
        For calling `step` yourself. ``pm.sample`` seeds each chain from its ``random_seed``.
    initial_point : dict, optional
        A point of the model, by default its initial one.
    compile_kwargs : dict, optional
        Passed to ``pytensor.function``.
    blocked : bool, default True
        If False, return one step for each variable, as PyMC's own steps do. That mixes worse.

    Raises
    ------
    ValueError
        If the model's graph does not show a variable to be conjugate. The message names it.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> import pymc_twostage as ts
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=100)
    >>> y = rng.normal(1 + 2 * x)
    >>> with pm.Model():
    ...     intercept = pm.Normal("intercept", 0, 10)
    ...     slope = pm.Normal("slope", 0, 10)
    ...     variance = pm.InverseGamma("variance", 3, 6)
    ...     _ = pm.Normal("y", intercept + slope * x, pm.math.sqrt(variance), observed=y)
    ...     step = ts.ConjugateStep([intercept, slope, variance])
    ...     idata = pm.sample(500, tune=50, step=step, cores=1, progressbar=False, random_seed=1)
    >>> round(float(idata.posterior["slope"].mean()))
    2
    """

    name = "conjugate"

    def __init__(
        self,
        vars: Variables,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Mapping[str, np.ndarray] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        rvs = list(dict.fromkeys(free_variable(model, one, "vars") for one in as_list(vars)))
        structure = recognise(model, rvs)
        point = model.initial_point(0) if initial_point is None else initial_point
        self.vars = [model.rvs_to_values[rv] for rv in rvs]
        self.rng = get_random_generator(rng)
        # The progress bar needs a record from each step, even if it is empty.
        self.stats_dtypes: list[dict[str, type]] = [{}]
        self._regression = Regression(structure, point, compile_kwargs)

    def set_rng(self, rng: Any) -> None:
        """Start a chain, as PyMC 5 does."""
        self.rng = get_random_generator(rng, copy=False)
        self._regression.data.forget()

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Start a chain, as PyMC 6 does."""
        self.set_rng(rng)

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        """Return a new point with the step's variables redrawn, and no statistics."""
        regression, point = self._regression, dict(point)
        regression.evaluate(point)
        if regression.effects is None:
            coefficients = self._draw_coefficients(regression.matrix)
            residuals = coefficients.dot(regression.matrix)
        else:
            coefficients, residuals = self._draw_with_effects(regression.effects, point)
        for slot, span in regression.columns:
            point[slot.name] = coefficients[span].astype(slot.dtype).reshape(slot.shape)
        for scaled in regression.variances:
            if scaled.groups is None:
                ratio = self._draw_variance(scaled, residuals[scaled.rows], point)
            else:
                ratio = self._draw_variances(scaled, scaled.groups, residuals[scaled.rows], point)
            if scaled is not regression.variances[-1]:
                residuals[scaled.rows] /= np.sqrt(ratio)
        return point, [{}]

    def _draw_coefficients(self, matrix: np.ndarray) -> np.ndarray:
        """Draw ``b``, ending in a 1, from the density under which ``b @ matrix`` is N(0, I)."""
        gram = matrix.dot(matrix.T)
        diagonal = gram.diagonal().tolist()
        if not math.isfinite(sum(diagonal)):
            raise pm.exceptions.SamplingError(
                f"The conditional distribution of {[value.name for value in self.vars]} is not "
                "finite. Look for NaN in the data and for scales of zero, or run model.debug()."
            )
        if len(gram) == 1:
            return np.ones(1)
        # The last pivot, the residual sum of squares, is not needed and may be zero.
        gram[-1, -1] = 2 * diagonal[-1] + 1
        root, failed = dpotrf(gram)
        pivots = zip(root.diagonal().tolist(), diagonal, strict=True)
        if failed or any(pivot * pivot < _MIN_PIVOT * square for pivot, square in pivots):
            padded = np.vstack([matrix.T, np.zeros(len(gram))])
            root = np.linalg.qr(padded, mode="r")
        noise = self.rng.standard_normal(len(gram))
        noise[-1] = root[-1, -1] = 1.0
        return dtrtrs(root, noise)[0]

    def _draw_with_effects(
        self, slot: Slot, point: dict[str, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw the coefficients with the grouped effects integrated out, and then the effects."""
        regression = self._regression
        matrix, weights, groups = regression.matrix, regression.weights, regression.groups
        precision = np.bincount(groups, weights * weights, slot.size)
        fits = np.array([np.bincount(groups, weights * row, slot.size) for row in matrix])
        fits = fits / precision
        remainder = matrix - fits.take(groups, axis=1) * weights
        coefficients = self._draw_coefficients(remainder)
        noise = self.rng.standard_normal(slot.size) / np.sqrt(precision)
        point[slot.name] = (noise - coefficients @ fits).astype(slot.dtype).reshape(slot.shape)
        return coefficients, coefficients @ remainder + weights * noise[groups]

    def _draw_variance(
        self, scaled: ScaledRows, residuals: np.ndarray, point: dict[str, np.ndarray]
    ) -> Any:
        """Redraw a single variance, and return its new value over its old."""
        slot = scaled.slot
        value = np.asarray(point[slot.name]).item()
        old = (math.exp(value) if scaled.logged else value) ** scaled.sign
        (alpha,), (beta,) = scaled.prior.tolist()
        gamma = max(self.rng.standard_gamma(alpha + len(residuals) / 2), _TINY)
        new = (beta + old * float(residuals.dot(residuals)) / 2) / gamma
        value = scaled.sign * math.log(new) if scaled.logged else new**scaled.sign
        point[slot.name] = np.array(value, slot.dtype).reshape(slot.shape)
        return new / old

    def _draw_variances(
        self,
        scaled: ScaledRows,
        groups: np.ndarray,
        residuals: np.ndarray,
        point: dict[str, np.ndarray],
    ) -> Any:
        """Redraw an array of variances, and return each row's new variance over its old."""
        slot = scaled.slot
        value = np.ravel(point[slot.name]).astype(float)
        old = (np.exp(value) if scaled.logged else value) ** scaled.sign
        alpha, beta = scaled.prior
        gamma = np.maximum(self.rng.standard_gamma(alpha + scaled.counts / 2), _TINY)
        new = (beta + old * np.bincount(groups, residuals * residuals, slot.size) / 2) / gamma
        value = scaled.sign * np.log(new) if scaled.logged else new**scaled.sign
        point[slot.name] = value.astype(slot.dtype).reshape(slot.shape)
        return (new / old)[groups]
