"""Simulated regressions and vectors, with their models and their true values."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from benchmarks import models

QUIET = {"draws": 0, "progressbar": False}


class Case(NamedTuple):
    build: Callable[[], pm.Model]
    data: dict[str, Any]
    is_clean: Any
    # Each variable's true value. The first one's rows tell the components apart.
    truth: dict[str, Any]


def regression(
    rng: np.random.Generator,
    n: int = 400,
    errors: str = "",
    share: float = 0.0,
    light: float = 0.35,
) -> Case:
    truth = {"beta": np.array([[0, -1.5, 1], [1, 2, -0.5]]), "sigma": np.array([1, 0.7])}
    x, label = np.column_stack([np.ones(n), rng.normal(size=(n, 2))]), rng.binomial(1, 1 - light, n)
    y, bad = (
        rng.normal((x * truth["beta"][label]).sum(axis=1), truth["sigma"][label]),
        round(share * n),
    )
    y[:bad] = {"spike": 30, "leverage": rng.normal(50, 3, bad)}.get(
        errors, rng.uniform(-40, 40, bad)
    )
    if errors == "leverage":
        x[:bad, 1:] = rng.normal(10, 0.5, (bad, 2))
    truth["w"] = np.array([light, 1 - light])
    return Case(partial(models.lines, 2, x, y), {"x": x, "y": y}, np.arange(n) >= bad, truth)


def vectors(rng: np.random.Generator, n: int, d: int, share: float = 0.1) -> Case:
    truth = {"mu": rng.normal(0, 9 / np.sqrt(2 * d), (3, d)), "w": np.array([0.2, 0.3, 0.5])}
    label, y, bad = rng.choice(3, n, p=truth["w"]), np.empty((n, d)), round(share * n)
    for k, size in enumerate((0.5, 1, 1.5)):
        covariance = size**2 * np.cov(rng.normal(size=(d, 2 * d + 2)))
        y[label == k] = rng.multivariate_normal(truth["mu"][k], covariance, (label == k).sum())
        truth[f"root{k}"] = np.linalg.cholesky(covariance)[np.tril_indices(d)]
    y[:bad] = rng.uniform(-15, 15, (bad, d))
    return Case(partial(models.gaussians, 3, y), {"y": y}, np.arange(n) >= bad, truth)


SETTINGS: dict[str, Callable[[np.random.Generator], Case]] = {
    "lines": regression,
    "scattered-25": partial(regression, share=0.25),
    "spike-25": partial(regression, errors="spike", share=0.25),
    "leverage-10": partial(regression, errors="leverage", share=0.1),
    "light-line": partial(regression, light=0.07),
}
