"""Count how often select_components chooses the true K = 2.

gamma:    20,000 values from 0.3 PoissonGamma(10, 1) + 0.7 PoissonGamma(1, 2)
outliers: 2,000 values from 0.4 Poisson(0.5) + 0.6 Poisson(10), with 10% of them set to 50
normal:   200 values from 0.3 Normal(10, 1) + 0.7 Normal(0, 1)
visits:   the RAND doctor visits under Poisson-gamma components, scored once with splits=0
"""

import argparse
import time
import warnings
from collections import Counter
from functools import cache

import numpy as np
import pymc as pm

import pymc_dm as dm

NAMED = ["kl", "hellinger", "vned", "ned"]


@cache
def model(setting: str, k: int) -> pm.Model:
    """One model serves every sample, so that each order is compiled once."""
    with pm.Model() as built:
        w = pm.Dirichlet("w", np.ones(k))
        if setting == "normal":
            mu, sigma = pm.Normal("mu", 0, 10, shape=k), pm.HalfNormal("sigma", 5, shape=k)
            components = pm.Normal.dist(mu, sigma)
        elif setting == "outliers":
            components = pm.Poisson.dist(pm.Gamma("lam", 1, 0.1, shape=k))
        else:
            alpha, beta = pm.Gamma("alpha", 2, 0.2, shape=k), pm.Gamma("beta", 2, 1, shape=k)
            components = dm.PoissonGamma.dist(alpha, beta)
        pm.Mixture("y", w, components, observed=[0])
    return built


def simulate(setting: str, rng: np.random.Generator) -> np.ndarray:
    if setting == "normal":
        return rng.normal(10.0 * (rng.random(200) < 0.3))
    if setting == "outliers":
        return np.append(rng.poisson(np.where(rng.random(1800) < 0.4, 0.5, 10)), [50] * 200)
    is_first = rng.random(20_000) < 0.3
    return rng.poisson(rng.gamma(np.where(is_first, 10, 1), np.where(is_first, 1, 0.5)))


def count_choices(setting: str, divergence: str, samples: int) -> None:
    chosen, rises, start = Counter(), 0, time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for index in range(samples):
            rng = np.random.default_rng(index)
            selection = dm.select_components(
                lambda k, _: model(setting, k),
                simulate(setting, rng),
                splits=5,
                divergence=divergence,
                draws=0,
                random_seed=rng,
                progressbar=False,
            )["selection"]
            chosen[int(selection["selected"])] += 1
            rises += int((np.diff(selection["divergence"]) > 0).sum())
            if (index + 1) % 10 == 0 or index + 1 == samples:
                print(
                    f"{setting}, {divergence}: K chosen {dict(sorted(chosen.items()))}, "
                    f"{rises} rises of D, {len(caught)} warnings, "
                    f"{(time.process_time() - start) / (index + 1):.2f} s a sample",
                    flush=True,
                )


def doctor_visits(divergence: str) -> None:
    from statsmodels.datasets import randhie

    visits = randhie.load_pandas().data["mdvis"].to_numpy(dtype=int)
    settings = {"divergence": divergence, "random_seed": 0, "progressbar": False}
    idata = dm.select_components(lambda k, _: model("gamma", k), visits, splits=0, **settings)
    (gdic,) = len(visits) * idata["selection"]["gdic"].values
    selected = int(idata["selection"]["selected"])
    print(f"visits, {divergence}: K = {selected}, n GDIC {(gdic - gdic.min()).round(1)}")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        alone = dm.fit(model=model("gamma", 3), data=visits, **settings)
    print(f"  K = 3 alone: shapes {alone['estimate']['alpha'].values}")
    print(*(f"  {each.category.__name__}: {each.message}" for each in caught), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("setting", choices=["gamma", "outliers", "normal", "visits"])
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--divergences", nargs="+", default=["ned"], choices=NAMED)
    arguments = parser.parse_args()
    print(f"PyMC {pm.__version__}")
    for divergence in arguments.divergences:
        if arguments.setting == "visits":
            doctor_visits(divergence)
        else:
            count_choices(arguments.setting, divergence, arguments.samples)


if __name__ == "__main__":
    main()
