"""Measure how far outliers move the default fit's component means in two compound mixtures.

Samples of 2,000 come from 0.3 PoissonGamma(10, 1) + 0.7 PoissonGamma(1, 2) and from
0.3 PoissonLogNormal(3, 0.5) + 0.7 PoissonLogNormal(1, 0.5), and a share of each is set to 50.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm

SIZE = 2000
OUTLIER = 50
PERCENTS = (0, 5, 10, 15, 20, 30)
# The component with the smaller mean comes first.
WEIGHTS = [0.7, 0.3]
ALPHA, BETA = np.array([1.0, 10.0]), np.array([2.0, 1.0])
MU, SIGMA = np.array([1.0, 3.0]), np.array([0.5, 0.5])
TRUE_MEANS = {"gamma": ALPHA / BETA, "lognormal": np.exp(MU + SIGMA**2 / 2)}


def build(family: str) -> pm.Model:
    with pm.Model() as model:
        w = pm.Dirichlet("w", [1, 1])
        if family == "gamma":
            alpha = pm.Gamma("alpha", 2, 0.2, shape=2)
            beta = pm.Gamma("beta", 2, 1, shape=2)
            pm.Deterministic("mean", alpha / beta)
            components = dm.PoissonGamma.dist(alpha, beta)
        else:
            mu = pm.Normal("mu", 0, 3, shape=2)
            sigma = pm.HalfNormal("sigma", 1, shape=2)
            pm.Deterministic("mean", pm.math.exp(mu + sigma**2 / 2))
            components = dm.PoissonLogNormal.dist(mu, sigma)
        pm.Mixture("y", w, components, observed=[0])
    return model


def replicate(fitter: dm.DMFit, family: str, percent: int, index: int) -> dict[str, float]:
    """The fitted means of one sample, the smaller first, and whether its fit warned."""
    rng = np.random.default_rng([percent, index])
    k = rng.choice(2, size=SIZE, p=WEIGHTS)
    if family == "gamma":
        counts = rng.poisson(rng.gamma(ALPHA[k], 1 / BETA[k]))
    else:
        counts = rng.poisson(rng.lognormal(MU[k], SIGMA[k]))
    counts[: SIZE * percent // 100] = OUTLIER
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        idata = fitter.fit(counts, draws=0, random_seed=rng, progressbar=False)
    small, large = np.sort(idata["estimate"]["mean"].values)
    return {"small": small, "large": large, "warned": bool(caught)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100, help="samples in each setting")
    replicates = parser.parse_args().replicates

    rows = []
    for family, truth in TRUE_MEANS.items():
        fitter = dm.DMFit(model=build(family))
        for percent in PERCENTS:
            fits = pd.DataFrame(replicate(fitter, family, percent, i) for i in range(replicates))
            means = fits[["small", "large"]]
            errors = 100 * (means / truth - 1)
            rows.append(
                {
                    "mixing": family,
                    "percent": percent,
                    **means.median().add_prefix("median "),
                    **errors.median().add_suffix(" error %"),
                    "off by 25%": int((errors.abs() > 25).any(axis=1).sum()),
                    "warned": int(fits["warned"].sum()),
                }
            )
    print(f"PyMC {pm.__version__}, {replicates} samples a row")
    print(pd.DataFrame(rows).round(3).to_string(index=False))


if __name__ == "__main__":
    main()
