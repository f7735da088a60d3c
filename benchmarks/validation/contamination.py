"""Count how often the default fit stays within four standard errors of the truth under outliers.

Samples of 2,000 come from 0.4 Poisson(0.5) + 0.6 Poisson(10), and a share of each is overwritten.
"""

import argparse
import itertools

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm

TRUTH = pd.Series({"w[0]": 0.4, "lam[0]": 0.5, "lam[1]": 10.0})
SIZE = 2000


def z_scores(fitter: dm.DMFit, outlier: int, percent: int, sample: int) -> pd.Series:
    """Each estimate's error in one sample, in its own standard errors."""
    rng = np.random.default_rng([outlier, percent, sample])
    counts = rng.poisson(rng.choice([0.5, 10], size=SIZE, p=[0.4, 0.6]))
    counts[: SIZE * percent // 100] = outlier
    table = dm.summary(fitter.fit(counts, draws=0, random_seed=rng, progressbar=False))
    return ((table["estimate"] - TRUTH) / table["se"])[TRUTH.index]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100, help="samples in each setting")
    parser.add_argument("--divergence", default="ned")
    arguments = parser.parse_args()

    with pm.Model():
        w = pm.Dirichlet("w", [1, 1])
        lam = pm.Gamma("lam", 1, 0.1, shape=2)
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=[0])
        fitter = dm.DMFit(arguments.divergence)

    rows = []
    for outlier, percent in itertools.product((50, 10**9), (10, 20, 30)):
        z = pd.DataFrame(z_scores(fitter, outlier, percent, i) for i in range(arguments.samples))
        rows.append(
            {
                "outlier": outlier,
                "percent": percent,
                "within 4 se": int((z.abs() <= 4).all(axis=1).sum()),
                "largest |z|": z.abs().max(axis=None),
                "95% coverage": (z.abs() <= 1.96).mean(axis=None),
            }
        )
    print(f"PyMC {pm.__version__}, {arguments.divergence}, {arguments.samples} samples a row")
    print(pd.DataFrame(rows).round(2).to_string(index=False))


if __name__ == "__main__":
    main()
