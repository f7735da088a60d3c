"""Count the wrong roots of fits by rows, and set their error beside the likelihood's on clean rows.

A sample is lost if its squared error is ten times that likelihood's mean one. The ratio of the
errors leaves those samples out.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from sklearn.mixture import GaussianMixture

import pymc_dm as dm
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


def counts(rng: np.random.Generator, share: float, n: int = 400) -> Case:
    truth = {"beta": np.array([[0, -0.5, 0.3], [1.5, 0.6, -0.3]]), "w": np.array([0.35, 0.65])}
    x, label = np.column_stack([np.ones(n), rng.normal(size=(n, 2))]), rng.binomial(1, 0.65, n)
    exposure, bad = rng.uniform(0.2, 5, n), round(share * n)
    y = rng.poisson(exposure * np.exp((x * truth["beta"][label]).sum(axis=1)))
    y[:bad] = rng.integers(500, size=bad)
    build = partial(models.poisson_lines, 2, x, exposure, y)
    return Case(build, {"x": x, "exposure": exposure, "y": y}, np.arange(n) >= bad, truth)


def vectors(rng: np.random.Generator, n: int, d: int, share: float = 0.1) -> Case:
    truth = {"mu": rng.normal(0, 9 / np.sqrt(2 * d), (3, d)), "w": np.array([0.2, 0.3, 0.5])}
    label, y, bad = rng.choice(3, n, p=truth["w"]), np.empty((n, d)), round(share * n)
    for k, size in enumerate((0.5, 1, 1.5)):
        covariance = size**2 * np.cov(rng.normal(size=(d, 2 * d + 2)))
        y[label == k] = rng.multivariate_normal(truth["mu"][k], covariance, (label == k).sum())
        truth[f"root{k}"] = np.linalg.cholesky(covariance)[np.tril_indices(d)]
    y[:bad] = rng.uniform(-15, 15, (bad, d))
    return Case(partial(models.gaussians, 3, y), {"y": y}, np.arange(n) >= bad, truth)


def items(rng: np.random.Generator, share: float, n: int = 600) -> Case:
    truth = {"p": rng.choice([0.1, 0.9], (2, 30)), "w": np.array([0.3, 0.7])}
    chance, bad = truth["p"][rng.binomial(1, 0.7, n)], round(share * n)
    chance[:bad] = 0.5
    y = rng.binomial(1, chance)
    return Case(partial(models.latent_classes, 2, y), {"y": y}, np.arange(n) >= bad, truth)


SETTINGS: dict[str, Callable[[np.random.Generator], Case]] = {
    "lines": regression,
    "lines-100": partial(regression, n=100),
    "scattered-10": partial(regression, share=0.1),
    "scattered-25": partial(regression, share=0.25),
    "spike-25": partial(regression, errors="spike", share=0.25),
    "leverage-10": partial(regression, errors="leverage", share=0.1),
    "light-line": partial(regression, light=0.07),
    "poisson": partial(counts, share=0),
    "poisson-25": partial(counts, share=0.25),
    "vectors-5": partial(vectors, n=1000, d=5),
    "vectors-20": partial(vectors, n=1500, d=20),
    "items": partial(items, share=0),
    "items-10": partial(items, share=0.1),
}


def squared_error(idata: Any, truth: dict[str, Any]) -> float:
    found, (first, centres) = idata["estimate"], next(iter(truth.items()))
    order = ((found[first].values - centres[:, None]) ** 2).sum(axis=2).argmin(axis=1)
    gaps = [
        (
            found[f"root{order[int(name[-1])]}"].values
            if "root" in name
            else found[name].values[order]
        )
        - true
        for name, true in truth.items()
    ]
    return float(sum(np.square(each).sum() for each in gaps))


def by_scikit_learn(y: Any, truth: dict[str, Any]) -> dict[str, Any]:
    """Maximum likelihood for vectors, laid out as a result is."""
    roots, lower = np.zeros((3, *y.shape[1:] * 2)), np.tril_indices(y.shape[1])
    roots[:, *lower] = [truth[f"root{k}"] for k in range(3)]
    precisions = np.linalg.inv(roots @ roots.mT)
    peer = GaussianMixture(
        3, means_init=truth["mu"], precisions_init=precisions, weights_init=truth["w"], tol=1e-8
    ).fit(y)
    roots = np.linalg.cholesky(peer.covariances_)[:, *lower]
    found = {"mu": peer.means_, "w": peer.weights_, **{f"root{k}": roots[k] for k in range(3)}}
    return {"estimate": {name: xr.DataArray(each) for name, each in found.items()}}


def study(setting: str, samples: int) -> dict[str, float]:
    """The samples lost, the ratio of the errors, the samples that warned, and the time of a fit."""
    fitters, found = [], []
    for sample in range(samples):
        rng = np.random.default_rng([list(SETTINGS).index(setting), sample])
        case = SETTINGS[setting](rng)
        fitters = fitters or [dm.DMFit(each, model=case.build()) for each in ("ned", "kl")]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            began = time.perf_counter()
            ours = fitters[0].fit(case.data, random_seed=rng, **QUIET)
            seconds, has_warned = time.perf_counter() - began, bool(caught)
            clean = {name: each[case.is_clean] for name, each in case.data.items()}
            if "root0" in case.truth:
                best = by_scikit_learn(clean["y"], case.truth)
            else:
                best = fitters[1].fit(clean, initvals=case.truth, starts=1, **QUIET)
        found.append([*(squared_error(e, case.truth) for e in (ours, best)), has_warned, seconds])
    errors, least, warned, seconds = np.array(found).T
    kept = errors < 10 * least.mean()
    return {
        "lost": (~kept).sum(),
        "error": errors[kept].mean() / least[kept].mean(),
        "warned": warned.sum(),
        "seconds": np.median(seconds),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", default=list(SETTINGS))
    parser.add_argument("--samples", type=int, default=100, help="samples in each setting")
    arguments = parser.parse_args()
    for setting in arguments.settings:
        found = study(setting, arguments.samples).items()
        print(f"{setting:14}", *(f"{name} {value:<6.3g}" for name, value in found), flush=True)


if __name__ == "__main__":
    main()
