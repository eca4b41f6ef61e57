"""Empirical Bayes pooling of variances that were each estimated from few draws."""

import numpy as np
from scipy import special


def pool_variances(
    variances: np.ndarray, df: float, predictor: np.ndarray | None = None
) -> np.ndarray:
    """Shrink log variances toward their mean, or their line on ``predictor``.

    They move as far as chi-squared noise on ``df`` degrees of freedom explains their scatter,
    and never by more than that noise allows, so a unit that truly differs stays different.
    """
    if len(variances) < 10:
        return variances
    noise = special.polygamma(1, df / 2)
    logs = np.log(variances)
    trend = np.full_like(logs, logs.mean())
    if predictor is not None and (centred := predictor - predictor.mean()).any():
        trend += centred * (centred @ logs) / (centred @ centred)
    pull = min(1.0, noise / max(np.mean((logs - trend) ** 2), 1e-300))
    limit = 2.5 * np.sqrt(noise)
    pooled = np.exp(logs + np.clip(pull * (trend - logs), -limit, limit))
    return pooled * np.mean(variances / pooled)
