"""Count each algorithm's iterations on a table where plain EM crawls.

The data are the days with 0 to 9 death notices in The Times (Hasselblad, 1969), and the model is a
mixture of two Poisson distributions that overlap heavily.
"""

import argparse

import pandas as pd
import pymc as pm

import pymc_dm as dm

DAYS = [162, 267, 271, 185, 111, 61, 27, 8, 3, 1]
DIVERGENCES = ("kl", "hellinger", "ned", "vned")
ALGORITHMS = ("auto", "joint", "blockwise", "dm-mix", "reweighted")


def iterations(model: pm.Model, divergence: str, algorithm: str) -> int:
    """The length of the winning run, from the default starts."""
    fitter = dm.DMFit(divergence, model=model, algorithm=algorithm)
    idata = fitter.fit(frequencies=DAYS, maxiter=20_000, random_seed=0, progressbar=False)
    return int(idata["optimizer_result"]["nit"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--algorithms", nargs="+", choices=ALGORITHMS, default=["auto", "joint"])
    algorithms = parser.parse_args().algorithms

    with pm.Model() as model:
        w = pm.Dirichlet("w", [1, 1])
        lam = pm.Gamma("lam", 1, 0.1, shape=2)
        pm.Mixture("notices", w, pm.Poisson.dist(lam), observed=list(range(len(DAYS))))

    table = {name: [iterations(model, name, each) for each in algorithms] for name in DIVERGENCES}
    print(f"PyMC {pm.__version__}")
    print(pd.DataFrame(table, index=algorithms))


if __name__ == "__main__":
    main()
