"""Fit a Poisson mixture robustly beside MCMC, with a tenth of the counts wrongly recorded as 50.

The ordinary posterior gives the outliers a component. The robust fit and the divergence posterior
stay at the truth. The picture of the two is saved in the given folder.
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
    counts = rng.poisson(rng.choice([3, 12], size=1000, p=[0.4, 0.6]))
    counts[:100] = 50
    sampling = {"draws": 500, "tune": 500, "chains": 2, "cores": 1, "random_seed": 1}

    with pm.Model():
        w = pm.Dirichlet("w", [1, 1])
        lam = pm.Gamma("lam", 1, 0.1, shape=2)
        pm.Mixture("count", w, pm.Poisson.dist(lam), observed=counts)

        idata = dm.fit(random_seed=1)
        trace = pm.sample(initvals=dm.initvals(idata), **sampling)
        robust_trace = dm.sample(**sampling)

        print("\nThe truth is w = 0.4, 0.6 and lam = 3, 12.")
        print("\npm.sample beside the robust fit\n")
        print(dm.compare_to_mcmc(idata, trace).round(2))
        print("\ndm.sample beside the robust fit\n")
        print(dm.compare_to_mcmc(idata, robust_trace).round(2))

        figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
        fits = {"Maximum likelihood": dm.fit("kl", random_seed=1), "dm.fit()": idata}
        for ax, (title, each) in zip(axes, fits.items(), strict=True):
            dm.plot_fit(each, ax=ax)
            low, high = np.sort(each["estimate"]["lam"])
            ax.set_title(f"{title}: means {low:.1f} and {high:.1f}", fontweight="bold")
            ax.set_ylim(0, 0.14)
            ax.legend(loc=(0.36, 0.6), frameon=False, fontsize="small")
            ax.spines[["top", "right"]].set_visible(False)
    figure.suptitle("Two Poisson groups with means 3 and 12, and 10% of the records wrongly at 50")
    figure.savefig(folder / "robust_fit.png", dpi=100)


if __name__ == "__main__":
    main()
