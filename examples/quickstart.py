"""A simulated county study: the effect of PM2.5 on a health score, plug-in against two-stage."""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_twostage as ts

TRUTH = {"intercept": 1.0, "slope": 4.0, "sigma": 1.4}


def simulate(counties=200, draws=300, seed=0):
    """Return the true exposures, somebody else's posterior draws of them, and the outcome."""
    rng = np.random.default_rng(seed)
    places = rng.random((counties, 2))
    errors = 0.5 * np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 0.2)
    estimates = np.sin(4 * places).sum(axis=1) + rng.normal(0, 0.4, counties)
    rows = rng.multivariate_normal(
        estimates - estimates.mean(), errors, draws + 1, method="cholesky"
    )
    y = rng.normal(TRUTH["intercept"] + TRUTH["slope"] * rows[0], TRUTH["sigma"])
    return rows[0], pd.DataFrame(rows[1:], columns=[f"county {i}" for i in range(counties)]), y


def build(draws, y, plug_in):
    with pm.Model(coords={"county": draws.columns}) as model:
        if plug_in:
            zeta = draws.mean().to_numpy()
        else:
            zeta = ts.StageOneDraws("zeta", draws, dims="county")
        intercept = pm.Normal("intercept", 0, 10)
        slope = pm.Normal("slope", 0, 10)
        sigma = pm.HalfNormal("sigma", 5)
        pm.Normal("y", intercept + slope * zeta, sigma, observed=y, dims="county")
    return model


def plot(posteriors, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(TRUTH), figsize=(9, 2.8), layout="constrained")
    for ax, (name, truth) in zip(axes, TRUTH.items(), strict=True):
        for method, posterior in posteriors.items():
            ax.hist(posterior[name].to_numpy().ravel(), 35, density=True, alpha=0.6, label=method)
        ax.axvline(truth, color="black", label="truth")
        ax.set(xlabel=name, yticks=[])
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(path, dpi=110)


def main():
    _, draws, y = simulate()
    posteriors = {
        method: pm.sample(
            model=build(draws, y, plug_in=method == "plug-in"), nuts_sampler="pymc", random_seed=1
        ).posterior
        for method in ("plug-in", "two-stage")
    }
    table = pd.DataFrame({"truth": TRUTH})
    for method, posterior in posteriors.items():
        quantiles = (np.quantile(posterior[name], [0.5, 0.025, 0.975]) for name in TRUTH)
        table[method] = ["{:.2f} ({:.2f} to {:.2f})".format(*q) for q in quantiles]
    print(f"\nPosterior medians and 95% intervals\n{table}")
    plot(posteriors, "quickstart.png")
    print("Saved quickstart.png")


if __name__ == "__main__":
    main()
