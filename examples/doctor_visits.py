"""Fit a two-component negative binomial mixture to 20,190 counts of doctor visits.

The data are from the RAND Health Insurance Experiment, as statsmodels ships them. The script then
corrupts 5% of the records, and shows what that does to maximum likelihood and to the robust fit.
"""

import warnings

# ArviZ 0.23 announces its next version once a day, when PyMC imports it.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)

import numpy as np
import pandas as pd
import pymc as pm
from statsmodels.datasets import randhie

import pymc_dm as dm

# What a survey might record for "refused", "does not know" and "not asked".
MISSING_CODES = (777, 888, 999)


def main() -> None:
    visits = randhie.load_pandas().data["mdvis"].to_numpy(dtype=int)

    with pm.Model():
        w = pm.Dirichlet("w", [1, 1])
        mu = pm.Gamma("mu", 1, 0.1, shape=2)
        alpha = pm.Gamma("alpha", 1, 0.1, shape=2)
        pm.Mixture("visits", w, pm.NegativeBinomial.dist(mu=mu, alpha=alpha), observed=visits)

        # Each is compiled once, and can then fit any data.
        robust, likelihood = dm.DMFit(), dm.DMFit("kl")

    idata = robust.fit(random_seed=1)
    print(f"Robust fit to {len(visits):,} records (backend: {idata['fit'].attrs['backend']})\n")
    print(dm.summary(idata).round(3))
    print(f"\nGDIC: {float(idata['fit']['gdic']):.5f}")

    rng, corrupted = np.random.default_rng(1), visits.copy()
    rows = rng.choice(len(visits), len(visits) // 20, replace=False)
    corrupted[rows] = rng.choice(MISSING_CODES, len(rows))

    fits = {
        ("clean", "likelihood"): likelihood.fit(random_seed=1),
        ("clean", "robust"): idata,
        ("corrupted", "likelihood"): likelihood.fit(corrupted, random_seed=1),
        ("corrupted", "robust"): robust.fit(corrupted, random_seed=1),
    }
    print(f"\nEstimates before and after 5% of the records are set to one of {MISSING_CODES}\n")
    print(pd.DataFrame({name: dm.summary(fit)["estimate"] for name, fit in fits.items()}).round(3))


if __name__ == "__main__":
    main()
