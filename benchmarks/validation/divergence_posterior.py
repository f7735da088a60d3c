"""Compare dm.sample with pm.sample on 2,000 values from 0.4 Poisson(0.5) + 0.6 Poisson(10).

A tenth of the values are set to 50.
"""

import logging
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm

TRUTH = pd.Series({"w[0]": 0.4, "lam[0]": 0.5, "lam[1]": 10.0})
SAMPLING = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def contaminated_model() -> pm.Model:
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.choice([0.5, 10], size=2000, p=[0.4, 0.6]))
    counts[:200] = 50
    with pm.Model() as model:
        w = pm.Dirichlet("w", [1, 1])
        lam = pm.Gamma("lam", 1, 0.1, shape=2)
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=counts)
    return model


def described(trace: object) -> pd.DataFrame:
    """Statistics of the draws, with the smaller rate first in each."""
    w, lam = (trace["posterior"][name].values for name in ("w", "lam"))
    w, lam = (np.take_along_axis(each, lam.argsort(axis=-1), axis=-1) for each in (w, lam))
    rows = [
        {
            "mean": draws.mean(),
            "sd": draws.std(),
            "2.5%": np.quantile(draws, 0.025),
            "97.5%": np.quantile(draws, 0.975),
            "r_hat": float(az.rhat(draws)),
            "mcse": draws.std() / float(az.ess(draws, method="mean")) ** 0.5,
        }
        for draws in (w[..., 0], lam[..., 0], lam[..., 1])
    ]
    table = pd.DataFrame(rows, index=TRUTH.index)
    return table.assign(covers=TRUTH.between(table["2.5%"], table["97.5%"]))


def main() -> None:
    logging.getLogger("pymc").setLevel(logging.WARNING)
    print(f"PyMC {pm.__version__}")
    tables, keywords = {}, {"chains": 4, "random_seed": 1, **SAMPLING}
    with contaminated_model():
        idata = dm.fit(random_seed=1, progressbar=False)
        for name, sample in {
            "dm.sample": lambda: dm.sample(**keywords),
            "dm.sample, kl": lambda: dm.sample(divergence="kl", **keywords),
            "pm.sample": lambda: pm.sample(**keywords),
        }.items():
            start = time.perf_counter()
            trace = sample()
            print(f"\n{name}: {time.perf_counter() - start:.0f} s")
            tables[name] = described(trace).join(dm.compare_to_mcmc(idata, trace)["z"])
            print(tables[name].round(4).to_string())
    ours, theirs = tables["dm.sample, kl"], tables["pm.sample"]
    gap = (ours["mean"] - theirs["mean"]) / np.hypot(ours["mcse"], theirs["mcse"])
    print("\nkl against pm.sample")
    print(pd.DataFrame({"gap in mcse": gap, "ratio of sd": ours["sd"] / theirs["sd"]}).round(2))


if __name__ == "__main__":
    main()
