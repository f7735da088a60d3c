"""Bias, efficiency and coverage of the default fit on continuous and sparse data.

Run one study or all, as in ``python benchmarks/validation/continuous.py normal --replicates 100``.
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray

import pymc_dm as dm

Draw = Callable[[np.random.Generator], NDArray[np.float64]]
QUIET = {"draws": 0, "progressbar": False, "random_seed": 0}


def two_groups(family: str, light: tuple[float, ...], heavy: tuple[float, ...], n: int) -> Draw:
    """Draws from 0.3 of one member of a NumPy family and 0.7 of another."""

    def draw(rng: np.random.Generator) -> NDArray[np.float64]:
        sample = getattr(rng, family)
        return np.where(rng.random(n) < 0.3, sample(*light, n), sample(*heavy, n))

    return draw


def mixture(family: type[pm.Distribution], **priors: type[pm.Distribution]) -> pm.Model:
    with pm.Model() as model:
        parameters = {name: prior(name, sigma=10, shape=2) for name, prior in priors.items()}
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), family.dist(**parameters), observed=[1.0, 2.0])
    return model


def study(
    title: str, fitter: dm.DMFit, draw: Draw, truth: dict[str, float], replicates: int
) -> pd.DataFrame:
    """Print and return how the estimates fall, on the same samples in every study."""
    rng, true = np.random.default_rng(1), pd.Series(truth)
    fits = [dm.summary(fitter.fit(draw(rng), **QUIET)).loc[true.index] for _ in range(replicates)]
    estimate, lower, upper = (
        pd.DataFrame([fit[column] for fit in fits], index=range(replicates))
        for column in ("estimate", "lower", "upper")
    )
    table = pd.DataFrame(
        {
            "truth": true,
            "mean": estimate.mean(),
            "median": estimate.median(),
            "mse": ((estimate - true) ** 2).mean(),
            "coverage": ((lower < true) & (true < upper)).mean(),
        }
    )
    print(f"\n{title}, {replicates} samples\n{table.round(4)}", flush=True)
    return table


def normal(replicates: int) -> None:
    model = mixture(pm.Normal, mu=pm.Normal, sigma=pm.HalfNormal)
    truth = {"w[0]": 0.3, "mu[0]": 10, "mu[1]": 0, "sigma[0]": 1, "sigma[1]": 1}
    draw, fitter = two_groups("normal", (10, 1), (0, 1), 200), dm.DMFit(model=model)
    robust = study("Normal, default", fitter, draw, truth, replicates)
    exact = study("Normal, likelihood", dm.DMFit("kl", model=model), draw, truth, replicates)
    print("\nRatio of mean squared errors:", (robust["mse"] / exact["mse"]).round(3).to_dict())

    def spoilt(rng: np.random.Generator) -> NDArray[np.float64]:
        return np.append(draw(rng)[:180], np.full(20, 50))

    study("Normal, 10% at 50", fitter, spoilt, truth, replicates)
    papers = dm.DMFit(model=model, density=dm.KDE(bandwidth=1.7, smooth_model=False))
    study("Normal, data smoothed alone", papers, draw, truth, replicates // 5)


def gamma(replicates: int) -> None:
    fitter = dm.DMFit(model=mixture(pm.Gamma, alpha=pm.HalfNormal, beta=pm.HalfNormal))
    truth = {"w[0]": 0.3, "alpha[0]": 20, "alpha[1]": 2, "beta[0]": 1, "beta[1]": 1}
    # The priors tie, so the lighter component comes first.
    study("Gamma", fitter, two_groups("gamma", (20, 1), (2, 1), 2000), truth, replicates)


def lognormal(replicates: int) -> None:
    fitter = dm.DMFit(model=mixture(pm.LogNormal, mu=pm.Normal, sigma=pm.HalfNormal))
    truth = {"w[0]": 0.3, "mu[0]": 2.5, "mu[1]": 0, "sigma[0]": 0.3, "sigma[1]": 0.7}
    draw = two_groups("lognormal", (2.5, 0.3), (0, 0.7), 2000)
    study("Lognormal", fitter, draw, truth, replicates)


def sparse(replicates: int) -> None:
    with pm.Model():
        mean, shape = pm.HalfNormal("mean", 1e4), pm.HalfNormal("shape", 10)
        pm.NegativeBinomial("y", mu=mean, alpha=shape, observed=[1, 2])
        fitter = dm.DMFit()

    def draw(rng: np.random.Generator) -> NDArray[np.float64]:
        return rng.negative_binomial(6, 6 / 5006, 200).astype(float)

    study("Negative binomial", fitter, draw, {"mean": 5000, "shape": 6}, replicates)


if __name__ == "__main__":
    studies = {each.__name__: each for each in (normal, gamma, lognormal, sparse)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="?", choices=studies)
    parser.add_argument("--replicates", type=int, default=500)
    arguments = parser.parse_args()
    for name in [arguments.study] if arguments.study else studies:
        studies[name](arguments.replicates)
