"""Simulated deaths in a grid of counties: counts, an offset, BYM random effects and PM2.5 draws."""

import arviz as az
import numpy as np
import pymc as pm

import pymc_twostage as ts

SIDE, TRUE_SLOPE = 12, 0.2


def main():
    rng = np.random.default_rng(0)
    places = np.indices((SIDE, SIDE)).reshape(2, -1).T
    gaps = np.linalg.norm(places[:, None] - places, axis=-1)
    nearby = np.linalg.cholesky(np.exp(-gaps / 2))
    rows = rng.normal(size=SIDE**2) + 0.6 * rng.normal(size=(201, SIDE**2)) @ nearby.T
    truth, draws = rows[0], rows[1:]
    expected = rng.uniform(20, 100, SIDE**2)
    unexplained = 0.15 * nearby @ rng.normal(size=SIDE**2)
    deaths = rng.poisson(expected * np.exp(TRUE_SLOPE * truth + unexplained))

    with pm.Model(coords={"county": range(SIDE**2)}):
        zeta = ts.StageOneDraws("zeta", draws, dims="county", locations=places)
        intercept, slope = pm.Normal("intercept", 0, 1), pm.Normal("slope", 0, 1)
        # The default sum-to-zero constraint is so tight that it slows NUTS down.
        adjacent = (gaps == 1).astype(int)
        pattern = pm.ICAR("spatial", W=adjacent, zero_sum_stdev=0.02, dims="county")
        spatial = pm.HalfNormal("spatial_sd", 0.3) * pattern
        local = pm.HalfNormal("local_sd", 0.3) * pm.Normal("local", dims="county")
        risk = pm.math.exp(intercept + slope * zeta + spatial + local)
        pm.Poisson("deaths", expected * risk, observed=deaths, dims="county")
        idata = pm.sample(random_seed=1)

    print(az.summary(idata, var_names=["intercept", "slope", "spatial_sd", "local_sd"]))
    print(f"The true slope is {TRUE_SLOPE}.")


if __name__ == "__main__":
    main()
