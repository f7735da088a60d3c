"""Compare dm.sample with pm.sample on 2,000 values from 0.4 Poisson(0.5) + 0.6 Poisson(10).

With --samples, count instead how often the divergence posterior's 95% intervals hold the truth.
"""

import argparse
import logging
import time

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm

TRUTH = pd.Series({"w[0]": 0.4, "lam[0]": 0.5, "lam[1]": 10.0})
SAMPLING = {"cores": 1, "progressbar": False, "compute_convergence_checks": False}


def model_of(seed: int, size: int, percent: int) -> pm.Model:
    """A sample with `percent` of its values set to 50."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.choice([0.5, 10], size=size, p=[0.4, 0.6]))
    counts[: size * percent // 100] = 50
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


def compare() -> None:
    tables, keywords = {}, {"chains": 4, "random_seed": 1, **SAMPLING}
    with model_of(0, 2000, 10):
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


def cover(samples: int, size: int) -> None:
    keywords = {"draws": 500, "tune": 300, "chains": 2, **SAMPLING}
    tables = [
        described(dm.sample(model=model_of(seed, size, 10), random_seed=seed, **keywords))
        for seed in range(samples)
    ]
    print(f"Of {samples} samples of {size}, the 95% interval holds the truth in:")
    print(sum(table["covers"].astype(int) for table in tables).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=0)
    parser.add_argument("--size", type=int, default=2000, help="values in each of those samples")
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.WARNING)
    print(f"PyMC {pm.__version__}")
    if arguments.samples:
        cover(arguments.samples, arguments.size)
    else:
        compare()


if __name__ == "__main__":
    main()
