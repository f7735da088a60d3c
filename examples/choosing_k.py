"""Choose the number of Poisson components, with a tenth of the counts wrongly recorded as 50.

The likelihood takes the outliers for a third group, and the default divergence does not. The
picture is saved in the given folder.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_dm as dm


def build(k: int, data: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(k))
        lam = pm.Gamma("lam", 1, 0.1, shape=k)
        pm.Mixture("count", w, pm.Poisson.dist(lam), observed=data)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path())
    folder = parser.parse_args().folder

    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.choice([0.5, 10], size=2000, p=[0.4, 0.6]))
    counts[:200] = 50

    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    for ax, divergence in zip(axes, ["kl", "ned"], strict=True):
        idata = dm.select_components(
            build, counts, max_components=4, divergence=divergence, random_seed=1
        )
        print(f"\n{divergence} chooses {int(idata['selection']['selected'])} components\n")
        print(dm.summary(idata).round(2))
        dm.plot_gdic(idata, ax=ax).set_title(divergence)
    figure.savefig(folder / "choosing_k.png", dpi=100)


if __name__ == "__main__":
    main()
