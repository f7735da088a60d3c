"""Measure how often dm.predict's 95% intervals hold the true mean and a new value."""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm

NEW = pd.DataFrame({"x": [-2.0, 0.0, 1.0]})
NEW_VALUES = 1000


class Setting(NamedTuple):
    n: int
    observe: Callable[[pm.Data], object]
    mean: Callable[[np.ndarray], np.ndarray]
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]


def line(x: pm.Data) -> None:
    mu = pm.Normal("a") + pm.Normal("b") * x
    pm.Normal("y", mu, pm.HalfNormal("sd"), observed=np.zeros(len(NEW)))


def two_rates(x: pm.Data) -> None:
    rates = pm.Gamma("rate", 1, 0.1, shape=2) * pm.math.exp(pm.Normal("b") * x)[:, None]
    pm.Mixture("y", pm.Dirichlet("w", [1, 1]), pm.Poisson.dist(rates), observed=np.ones(len(NEW)))


def draw_counts(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    return rng.poisson(rng.choice([8, 30], x.shape, p=[0.4, 0.6]) * np.exp(0.3 * x))


SETTINGS = {
    "regression": Setting(100, line, lambda x: 1 + 2 * x, lambda rng, x: rng.normal(1 + 2 * x)),
    "count-mixture": Setting(300, two_rates, lambda x: 21.2 * np.exp(0.3 * x), draw_counts),
}


def coverage(name: str, samples: int) -> pd.DataFrame:
    setting, new, covered = SETTINGS[name], NEW["x"].to_numpy(), []
    with pm.Model() as model:
        setting.observe(pm.Data("x", new))
    fitter = dm.DMFit(model=model)
    for sample in range(samples):
        rng = np.random.default_rng([list(SETTINGS).index(name), sample])
        x = rng.normal(size=setting.n)
        y = setting.draw(rng, x)
        y[: setting.n // 20] = rng.integers(200, 1000, setting.n // 20)
        idata = fitter.fit({"x": x, "y": y}, draws=0, random_seed=rng, progressbar=False)
        table = dm.predict(idata, NEW, model=model, random_seed=rng)
        _, lower, upper, low, high = table.to_numpy().T
        mean, values = setting.mean(new), setting.draw(rng, np.tile(new, (NEW_VALUES, 1)))
        holds_value = ((low <= values) & (values <= high)).mean(axis=0)
        covered.append([(lower <= mean) & (mean <= upper), holds_value])
    return pd.DataFrame(100 * np.mean(covered, axis=0), ["mean", "new value"], NEW["x"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", default=list(SETTINGS))
    parser.add_argument("--samples", type=int, default=400, help="samples in each setting")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dm.AmbiguityWarning)
    for name in arguments.settings:
        print(name, coverage(name, arguments.samples).round(1), sep="\n", flush=True)


if __name__ == "__main__":
    main()
