"""Mixtures of regressions, of normal vectors and of items, with and without errors.

`error` is the squared error of all parameters, as a multiple of maximum likelihood's on the clean
rows. It leaves out the samples that are `lost`: those with over ten times that mean error.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pymc_dm as dm
from benchmarks import models
from benchmarks.validation.check_set.regressions import Rng, design
from benchmarks.validation.check_set.shared import Check, Sample, fit


class Drawn(NamedTuple):
    kind: str
    data: dict[str, Any]
    # The second entry tells the components apart.
    truth: dict[str, Any]
    # The first so many rows are errors.
    n_bad: int


def lines(rng: Rng, n: int = 400, errors: str = "", n_bad: int = 0, light: float = 0.35) -> Drawn:
    beta, sigma = np.array([[0, -1.5, 1], [1, 2, -0.5]]), np.array([1, 0.7])
    x, label = design(rng, n, 3), rng.binomial(1, 1 - light, n)
    y = rng.normal((x * beta[label]).sum(axis=1), sigma[label])
    y[:n_bad] = 30 if errors == "spike" else rng.uniform(-40, 40, n_bad)
    if errors == "leverage":
        x[:n_bad, 1:], y[:n_bad] = rng.normal(10, 0.5, (n_bad, 2)), rng.normal(50, 3, n_bad)
    truth = {"w": np.array([light, 1 - light]), "beta": beta, "sigma": sigma}
    return Drawn("lines", {"x": x, "y": y}, truth, n_bad)


def poisson_lines(rng: Rng, n_bad: int = 0) -> Drawn:
    beta, exposure = np.array([[0, -0.5, 0.3], [1.5, 0.6, -0.3]]), rng.uniform(0.2, 5, 400)
    x, label = design(rng, 400, 3), rng.binomial(1, 0.65, 400)
    y = rng.poisson(exposure * np.exp((x * beta[label]).sum(axis=1)))
    y[:n_bad] = rng.integers(500, size=n_bad)
    truth = {"w": np.array([0.35, 0.65]), "beta": beta}
    return Drawn("Poisson", {"x": x, "exposure": exposure, "y": y}, truth, n_bad)


def vectors(n: int, d: int, rng: Rng) -> Drawn:
    w, mu = np.array([0.2, 0.3, 0.5]), rng.normal(0, 9 / np.sqrt(2 * d), (3, d))
    shapes = [size**2 * np.cov(rng.normal(size=(d, 2 * d + 2))) for size in (0.5, 1, 1.5)]
    roots, label = np.linalg.cholesky(shapes), rng.choice(3, n, p=w)
    y = mu[label] + np.einsum("nij,nj->ni", roots[label], rng.normal(size=(n, d)))
    y[: n // 10] = rng.uniform(-15, 15, (n // 10, d))
    truth = {"w": w, "mu": mu, "root": roots[:, *np.tril_indices(d)]}
    return Drawn("vectors", {"y": y}, truth, n // 10)


def items(rng: Rng, n_bad: int = 0) -> Drawn:
    p = rng.choice([0.1, 0.9], (2, 30))
    chances = p[rng.binomial(1, 0.7, 600)]
    chances[:n_bad] = 0.5
    return Drawn(
        "items", {"y": rng.binomial(1, chances)}, {"w": np.array([0.3, 0.7]), "p": p}, n_bad
    )


@cache
def fitter(kind: str, width: int, divergence: str) -> dm.DMFit:
    x, ones = np.random.default_rng(0).normal(size=(50, width)), np.ones(50)
    build = {
        "lines": lambda: models.lines(2, x, ones),
        "Poisson": lambda: models.poisson_lines(2, x, ones, ones),
        "vectors": lambda: models.gaussians(3, x),
        "items": lambda: models.latent_classes(2, (x > 0) * 1),
    }
    return dm.DMFit(divergence, model=build[kind]())


def squared_error(result: Any, truth: dict[str, Any]) -> float:
    estimate = {name: each.values for name, each in result["estimate"].items()}
    if "root" in truth:
        estimate["root"] = np.array([estimate[f"root{k}"] for k in range(3)])
    centre = list(truth)[1]
    order = [((estimate[centre] - each) ** 2).sum(axis=1).argmin() for each in truth[centre]]
    return sum(((estimate[name][order] - true) ** 2).sum() for name, true in truth.items())


def measured(draw: Callable[[Rng], Drawn], sample: Sample) -> dict[str, float]:
    kind, data, truth, n_bad = draw(sample.rng)
    width, start = data.get("x", data["y"]).shape[1], dict(truth)
    start |= {f"root{k}": each for k, each in enumerate(start.pop("root", ()))}
    clean = {name: each[n_bad:] for name, each in data.items()}
    best, _ = fit(fitter(kind, width, "kl"), clean, initvals=start, starts=1)
    ours, warned = fit(fitter(kind, width, "ned"), data)
    errors = {"ours": squared_error(ours, truth), "best": squared_error(best, truth)}
    return {**errors, "warns": bool(warned)}


def summarised(table: pd.DataFrame) -> dict[str, float]:
    found = table[table["ours"] < 10 * table["best"].mean()]
    error = found["ours"].mean() / found["best"].mean()
    return {"error": error, "lost": len(table) - len(found), "warns": 100 * table["warns"].mean()}


DRAWS = {
    "lines, clean": (lines, 40),
    "lines, clean, n = 100": (partial(lines, n=100), 40),
    "lines, one with 7% of the rows": (partial(lines, light=0.07), 40),
    "lines, 10% scattered": (partial(lines, n_bad=40), 40),
    "lines, 25% scattered": (partial(lines, n_bad=100), 40),
    "lines, 25% at one value": (partial(lines, errors="spike", n_bad=100), 40),
    "lines, 10% bad leverage points": (partial(lines, errors="leverage", n_bad=40), 40),
    "Poisson, clean": (poisson_lines, 40),
    "Poisson, 25% scattered": (partial(poisson_lines, n_bad=100), 40),
    "vectors of 5, 10% noise": (partial(vectors, 1000, 5), 20),
    "vectors of 20, 10% noise": (partial(vectors, 1500, 20), 5),
    "items, clean": (items, 20),
    "items, 10% at random": (partial(items, n_bad=60), 20),
}
CHECKS = {name: Check(partial(measured, e), summarised, n) for name, (e, n) in DRAWS.items()}
