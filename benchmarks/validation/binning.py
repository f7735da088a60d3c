"""Fit continuous data twice, from their rows and from the bins of a Dask array, and compare.

python benchmarks/validation/binning.py [--rows 2e6]
"""

import argparse
from collections.abc import Iterator

import dask.array as da
import numpy as np
import pymc as pm

import pymc_dm as dm


def cases(n: int) -> Iterator[tuple[str, pm.Model, np.ndarray, tuple[str, ...]]]:
    rng = np.random.default_rng(0)
    light = rng.random(n) < 0.3
    with pm.Model() as normals:
        mu, sigma = pm.Normal("mu", 0, 10, shape=2), pm.HalfNormal("sigma", 5, shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", [1, 1]), mu, sigma, observed=[0.0])
    values = rng.normal(3.0 * light)
    yield "Two normals", normals, values, ("ned", "kl")
    yield "Shifted by 1e9, one value at 1e300", normals, np.append(values + 1e9, 1e300), ("ned",)
    yield "Rounded to 0.00001", normals, values.round(5), ("ned",)

    with pm.Model() as beta:
        pm.Beta("y", pm.HalfNormal("a"), pm.HalfNormal("b"), observed=[0.5])
    yield "Beta(0.5, 0.5)", beta, rng.beta(0.5, 0.5, n), ("ned", "kl")

    with pm.Model() as hurdle:
        shape, rate = pm.HalfNormal("shape"), pm.HalfNormal("rate")
        pm.HurdleGamma("y", pm.Beta("psi", 1, 1), shape, rate, observed=[1.0])
    yield "Hurdle gamma of shape 0.3", hurdle, light * rng.gamma(0.3, size=n), ("ned",)

    with pm.Model() as censored:
        normal = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sigma"))
        pm.Censored("y", normal, lower=-0.7, upper=4.1, observed=[0.0])
    yield "Censored normal", censored, rng.normal(size=n).clip(-0.7, 4.1), ("ned",)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=2e6)
    n = int(parser.parse_args().rows)
    print(f"{'Data':36}{'Fit':5}{'Bins':>8}{'Move, in se':>13}{'Change in se':>14}")
    for name, model, values, divergences in cases(n):
        for divergence in divergences:
            fitter = dm.DMFit(divergence, model=model)
            rows, bins = (
                fitter.fit(each, draws=0, random_seed=0, progressbar=False)
                for each in (values, da.from_array(values, chunks=n // 3))
            )
            exact, binned = dm.summary(rows), dm.summary(bins)
            move = ((binned["estimate"] - exact["estimate"]) / exact["se"]).abs().max(skipna=False)
            change = (binned["se"] / exact["se"] - 1).abs().max(skipna=False)
            size = bins["observed_data"]["y"].size
            print(f"{name:36}{divergence:5}{size:8,}{move:13.4f}{change:14.3%}", flush=True)


if __name__ == "__main__":
    main()
