"""Fit two normal components to heights in cm, some of which were entered in inches or mistyped.

The picture shows the fit, its residuals, and what one more value would do. It is saved in the
given folder.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_dm as dm


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    folder = parser.parse_args().folder

    rng = np.random.default_rng(0)
    heights = rng.normal(rng.choice([135, 172], size=600, p=[0.3, 0.7]), 8)
    heights[:30] /= 2.54
    heights[30] = 1e9

    with pm.Model():
        w = pm.Dirichlet("w", [1, 1])
        mu = pm.Normal("mu", 150, 50, shape=2)
        sigma = pm.HalfNormal("sigma", 20, shape=2)
        pm.NormalMixture("height", w, mu, sigma, observed=heights)

        idata = dm.fit(random_seed=1)
        print("The truth is w = 0.3, 0.7, mu = 135, 172 and sigma = 8, 8, with 31 wrong values.\n")
        print(dm.summary(idata).round(2))
        print(f"\nThe fit down-weighted {dm.outliers(idata)['count'].sum()} values.")

        figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
        dm.plot_fit(idata, ax=axes[0])
        dm.plot_residuals(idata, ax=axes[1])
        dm.plot_influence(dm.influence(idata, np.linspace(50, 250, 201)), "mu", ax=axes[2])
    figure.savefig(folder / "continuous_data.png", dpi=100)


if __name__ == "__main__":
    main()
