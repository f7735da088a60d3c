"""Measure how often 95% intervals hold the truth with sampling weights, and with few clusters."""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm

LINE = {"b[0]": 1.0, "b[1]": 2.0}
COUNTS = {"lam[0]": 1.0, "lam[1]": 10.0}


def line_model() -> pm.Model:
    with pm.Model() as model:
        b, x = pm.Normal("b", 0, 10, shape=2), pm.Data("x", np.linspace(-1, 1, 50))
        pm.Normal("y", b[0] + b[1] * x, pm.HalfNormal("sd", 5), observed=np.sin(np.arange(50)))
    return model


def counts_model() -> pm.Model:
    with pm.Model() as model:
        w, lam = pm.Dirichlet("w", [1, 1]), pm.Gamma("lam", 1, 0.1, shape=2)
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=np.arange(50) % 12)
    return model


def clustered(rng: np.random.Generator, count: int = 10, shared: float = 0.3) -> dict[str, Any]:
    """Clusters of 30 rows, which share 30% of the error's variance and `shared` of that of x."""
    labels = np.arange(count).repeat(30)

    def draw(share: float) -> np.ndarray:
        return rng.normal(rng.normal(0, share**0.5, count)[labels], (1 - share) ** 0.5)

    x = draw(shared)
    return {"data": {"x": x, "y": 1 + 2 * x + draw(0.3)}, "clusters": labels}


def weighted(rng: np.random.Generator, n_bad: int = 0) -> dict[str, Any]:
    """500 rows with log-normal weights, which are worth about 190 of equal weight."""
    x = rng.normal(size=500)
    y = rng.normal(1 + 2 * x)
    y[:n_bad] = rng.uniform(-50, 50, n_bad)
    return {"data": {"x": x, "y": y}, "weights": rng.lognormal(size=500)}


def oversampled(rng: np.random.Generator) -> dict[str, Any]:
    """Rows with an error above 1 are five times as likely to be drawn."""
    x, error = rng.normal(size=(2, 1500))
    chance = np.where(error > 1, 1, 0.2)
    kept = rng.random(1500) < chance
    return {"data": {"x": x[kept], "y": (1 + 2 * x + error)[kept]}, "weights": 1 / chance[kept]}


def weighted_counts(rng: np.random.Generator) -> dict[str, Any]:
    """A mixture of two Poissons, with log-normal weights."""
    counts = rng.poisson(np.where(rng.random(2000) < 0.4, 1, 10))
    return {"data": counts, "weights": rng.lognormal(size=2000)}


CASES = {
    "10 clusters": (clustered, LINE),
    "10 clusters, x all but constant in each": (partial(clustered, shared=0.99), LINE),
    "log-normal weights": (weighted, LINE),
    "the same, 10% scattered": (partial(weighted, n_bad=50), LINE),
    "a tail oversampled": (oversampled, LINE),
    "weighted counts": (weighted_counts, COUNTS),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--divergence", default="ned")
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    asked = parser.parse_args()
    for name in asked.cases:
        draw, truth = CASES[name]
        fitter = dm.DMFit(asked.divergence, model=line_model() if truth is LINE else counts_model())
        rng, true, rows = np.random.default_rng(0), pd.Series(truth), []
        for _ in range(asked.samples):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                idata = fitter.fit(**draw(rng), draws=0, random_seed=0, progressbar=False)
            found = dm.summary(idata).loc[true.index]
            covers = (found["lower"] < true) & (true < found["upper"])
            ignored = float(idata["fit"]["ignored_share"])
            rows.append({**covers, "warned": bool(caught), "ignored": ignored})
        print(name, pd.DataFrame(rows).mean().round(4).to_dict(), flush=True)


if __name__ == "__main__":
    main()
