"""Measure the coverage of 95% intervals, and the size of the Wald and Wilks tests at 5%.

Samples have 2,000 values.

clean:        0.4 Poisson(0.5) + 0.6 Poisson(10)
outliers:     the same, with each value set to 50 with probability 0.1
misspecified: the second component is negative binomial, with mean 10 and variance 20
normal:       0.3 Normal(5, 1) + 0.7 Normal(0, 1), with each value set to 30 with probability 0.1

The counts are fitted with two Poisson components. The null of the misspecified setting is the
pseudo-true value, which SciPy finds by minimising the divergence from the true distribution.
"""

import argparse
import time

import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, stats

import pymc_dm as dm

SIZE = 2000
SUPPORT = np.arange(120)


def build(setting: str) -> pm.Model:
    with pm.Model() as model:
        w = pm.Dirichlet("w", [1, 1])
        if setting == "normal":
            mu, sigma = pm.Normal("mu", 0, 10, shape=2), pm.HalfNormal("sigma", 5, shape=2)
            components = pm.Normal.dist(mu, sigma)
        else:
            components = pm.Poisson.dist(pm.Gamma("lam", 1, 0.1, shape=2))
        pm.Mixture("y", w, components, observed=[0])
    return model


def true_masses(setting: str) -> np.ndarray:
    second = stats.nbinom(10, 0.5) if setting == "misspecified" else stats.poisson(10)
    masses = 0.4 * stats.poisson.pmf(SUPPORT, 0.5) + 0.6 * second.pmf(SUPPORT)
    return 0.9 * masses + 0.1 * (SUPPORT == 50) if setting == "outliers" else masses


def null_values(setting: str) -> dict[str, float]:
    if setting == "normal":
        return {"w[0]": 0.3, "mu[0]": 5, "mu[1]": 0, "sigma[0]": 1, "sigma[1]": 1}
    theta, g = [0.4, 0.5, 10], true_masses(setting)

    def ned(theta: np.ndarray) -> float:
        f = stats.poisson.pmf(SUPPORT[:, None], theta[1:]) @ [theta[0], 1 - theta[0]]
        return f @ np.exp(1 - g / f) - 1

    if setting == "misspecified":
        options = {"xatol": 1e-9, "fatol": 1e-15}
        theta = optimize.minimize(ned, theta, method="Nelder-Mead", options=options).x
    return dict(zip(["w[0]", "lam[0]", "lam[1]"], map(float, theta), strict=True))


def simulate(setting: str, rng: np.random.Generator) -> np.ndarray:
    if setting == "normal":
        return np.where(rng.random(SIZE) < 0.1, 30, rng.normal(5.0 * (rng.random(SIZE) < 0.3)))
    return rng.choice(SUPPORT, SIZE, p=true_masses(setting))


def outcomes(idata: object, model: pm.Model, null: dict[str, float]) -> dict[str, bool]:
    table = dm.summary(idata)
    found = {
        f"covers {label}": table.at[label, "lower"] <= value <= table.at[label, "upper"]
        for label, value in null.items()
    }
    last = list(null)[-1]
    for name, tested in (("all", null), (last, {last: null[last]})):
        wilks = dm.wilks_test(idata, tested, model=model)
        found[f"Wald rejects {name}"] = dm.wald_test(idata, tested).pvalue < 0.05
        found[f"Wilks rejects {name}"] = wilks.pvalue < 0.05
        found[f"plain chi-square rejects {name}"] = stats.chi2.sf(wilks.statistic, wilks.df) < 0.05
    return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("setting", choices=["clean", "outliers", "misspecified", "normal"])
    parser.add_argument("--samples", type=int, default=1000)
    arguments = parser.parse_args()
    setting, model = arguments.setting, build(arguments.setting)
    fitter, null = dm.DMFit(model=model), null_values(setting)
    print(f"PyMC {pm.__version__}, {setting}, null {null}")

    rows, start = [], time.process_time()
    for index in range(1, arguments.samples + 1):
        rng = np.random.default_rng(index)
        idata = fitter.fit(simulate(setting, rng), draws=0, random_seed=rng, progressbar=False)
        rows.append(outcomes(idata, model, null))
        if index % 100 == 0 or index == arguments.samples:
            shares = pd.DataFrame(rows).mean().round(3).to_dict()
            print(f"{index} samples, {time.process_time() - start:.0f} s: {shares}", flush=True)


if __name__ == "__main__":
    main()
