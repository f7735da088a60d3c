"""Measure how often the 95% intervals of fits by rows hold the truth."""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm
from benchmarks import models
from benchmarks.validation.by_rows import QUIET, Case, regression


def one_line(rng: np.random.Generator, n: int = 50) -> Case:
    truth = {"beta": np.array([[1, 2, -0.5]]), "sigma": np.array([1.0])}
    x = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    y = rng.normal(x @ truth["beta"][0])
    return Case(partial(models.lines, 1, x, y), {"x": x, "y": y}, None, truth)


def extra_zeros(rng: np.random.Generator, n: int = 500) -> Case:
    """A twentieth of the counts are set to 99."""
    truth: dict[str, Any] = {"beta": np.array([1, 0.5]), "psi": 0.7}
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = rng.poisson(np.exp(x @ truth["beta"])) * rng.binomial(1, 0.7, n)
    y[: n // 20] = 99
    return Case(partial(models.zero_inflated, x, y), {"x": x, "y": y}, None, truth)


def lifetimes_model(upper: Any, y: Any) -> pm.Model:
    with pm.Model() as model:
        lifetime = pm.Exponential.dist(1 / pm.HalfNormal("mean", 50))
        pm.Censored("y", lifetime, lower=None, upper=pm.Data("upper", upper), observed=y)
    return model


def lifetimes(rng: np.random.Generator, unit: float = 1.0, n: int = 500) -> Case:
    """Only the rows that were cut short have a finite bound."""
    y = np.minimum(rng.exponential(10, n), 9) * unit
    upper = np.where(y == 9 * unit, y, np.inf)
    return Case(
        partial(lifetimes_model, upper, y), {"upper": upper, "y": y}, None, {"mean": 10 * unit}
    )


SETTINGS: dict[str, Callable[[np.random.Generator], Case]] = {
    "two-lines": regression,
    "one-line": one_line,
    "extra-zeros": extra_zeros,
    "censored": lifetimes,
    "censored-small-unit": partial(lifetimes, unit=1e-3),
}


def coverage(setting: str, samples: int) -> pd.Series:
    fitter, covered = None, []
    for sample in range(samples):
        rng = np.random.default_rng([list(SETTINGS).index(setting), sample])
        case = SETTINGS[setting](rng)
        fitter = fitter or dm.DMFit(model=case.build())
        # One start, at the truth: the check set counts the wrong roots.
        idata = fitter.fit(case.data, initvals=case.truth, starts=1, **QUIET)
        table = pd.concat([dm.summary(idata, name) for name in case.truth])
        truth = np.concatenate([np.ravel(each) for each in case.truth.values()])
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    return pd.DataFrame(covered).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", default=list(SETTINGS))
    parser.add_argument("--samples", type=int, default=1000, help="samples in each setting")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dm.AmbiguityWarning)
    for setting in arguments.settings:
        print(setting, coverage(setting, arguments.samples).round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
