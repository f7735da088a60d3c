"""Measure how often dm.predict's 95% intervals hold the true mean and a new value."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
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


def coverage_by_subject(samples: int) -> pd.DataFrame:
    """Random intercepts. The new rows are of 20 subjects that were seen, and of new ones."""
    subject = np.repeat(np.arange(60), 5)
    new = pd.DataFrame({"subject": [*range(20), -1, -1, -1], "x": [1.0] * 20 + NEW["x"].tolist()})
    is_seen, covered = new["subject"].to_numpy() >= 0, []
    with pm.Model() as model:
        own = pm.Normal("u", pm.Normal("a"), pm.HalfNormal("tau"), shape=60)
        mu = own[pm.Data("subject", subject)] + pm.Normal("b") * pm.Data("x", 1.0 * subject)
        pm.Normal("y", mu, pm.HalfNormal("sd"), observed=np.zeros(len(subject)))
    fitter = dm.DMFit(model=model, marginalize=True)
    for sample in range(samples):
        rng = np.random.default_rng([len(SETTINGS), sample])
        x, u = rng.normal(size=len(subject)), rng.normal(size=60)
        y = rng.normal(1 + 2 * x + u[subject])
        y[rng.choice(len(y), len(y) // 20, replace=False)] = rng.integers(200, 1000, len(y) // 20)
        idata = fitter.fit({"x": x, "y": y}, draws=0, random_seed=rng, progressbar=False)
        if not idata["optimizer_result"]["success"]:
            print(f"Sample {sample} did not converge, and counts as a miss.")
            covered.append(np.zeros((2, len(new))))
            continue
        _, lower, upper, low, high = dm.predict(idata, new, model=model, random_seed=rng).values.T
        mean = 1 + 2 * new["x"].to_numpy() + np.where(is_seen, u[new["subject"]], 0)
        values = rng.normal(mean, np.where(is_seen, 1, 2**0.5), (NEW_VALUES, len(new)))
        holds_value = ((low <= values) & (values <= high)).mean(axis=0)
        covered.append([(lower <= mean) & (mean <= upper), holds_value])
    columns = np.where(is_seen, "seen", "new, x = " + new["x"].astype(str))
    table = pd.DataFrame(100 * np.mean(covered, axis=0).T, columns, ["mean", "new value"])
    return table.groupby(level=0, sort=False).mean().T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", default=list(SETTINGS), help="or: intercepts")
    parser.add_argument("--samples", type=int, default=400, help="samples in each setting")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dm.AmbiguityWarning)
    for name in arguments.settings:
        run = coverage_by_subject if name == "intercepts" else partial(coverage, name)
        print(name, run(arguments.samples).round(1), sep="\n", flush=True)


if __name__ == "__main__":
    main()
