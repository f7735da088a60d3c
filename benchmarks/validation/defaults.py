"""Set the default fit and choice of K beside their peers, on 0.4 N(0, 1) + 0.6 N(separation, 1).

`noise` counts the samples whose means are right, `orders` those whose K is, and `efficiency` gives
each parameter's mean squared error over the likelihood's. All count the samples that warn.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
from sklearn.mixture import GaussianMixture

import pymc_dm as dm
from benchmarks import mclust, models

QUIET = {"draws": 0, "progressbar": False, "random_seed": 0}
# A mean is right within this many of a component's standard deviations.
NEAR = 0.5


def draw(separation: float, n: int, errors: str | float, sample: int) -> Any:
    """A tenth of the values can be "spike", "wide" or uniform within a number. 0 is one normal."""
    rng = np.random.default_rng([round(10 * separation), n, sample])
    y = rng.normal(separation * rng.binomial(1, 0.6, n))
    if errors == "wide":
        y[: n // 10] = rng.normal(0, 15, n // 10)
    elif errors:
        y[: n // 10] = 30 if errors == "spike" else rng.uniform(-errors, errors, n // 10)
    return y


@cache
def fitter(k: int, divergence: str = "ned") -> dm.DMFit:
    return dm.DMFit(divergence, model=models.scalars("normal", k, [0.0]))


def each_with_warnings(fit: Callable[[Any], Any], samples: list[Any]) -> tuple[list[Any], int]:
    results, warned = [], 0
    for y in samples:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results.append(fit(y))
        warned += bool(caught)
    return results, warned


def n_right(means: list[Any], separation: float) -> int:
    return sum(bool((np.abs(np.sort(each) - [0, separation]) < NEAR).all()) for each in means)


def noise(count: int, sizes: list[int]) -> None:
    for n, separation, reach in product(sizes or (200, 1000, 5000), (2.5, 3, 4), (40, 15)):
        samples = [draw(separation, n, reach, each) for each in range(count)]
        fits, warned = each_with_warnings(partial(fitter(2).fit, **QUIET), samples)
        ours = n_right([each["estimate"]["mu"].values for each in fits], separation)
        peer = (
            n_right(mclust.means(samples, "2", noise=True), separation)
            if mclust.is_installed()
            else "-"
        )
        counts = f"{ours}, mclust {peer}, warned {warned}"
        print(f"n {n:<5} separation {separation:<4} noise {reach}: {counts}", flush=True)
    for n in (200, 500):
        samples = [draw(0, n, "wide", each) for each in range(count)]
        fits, warned = each_with_warnings(partial(fitter(2).fit, **QUIET), samples)
        found = sum(7 < each["estimate"]["spread"].values.max() < 25 for each in fits)
        print(f"n {n:<5} wide component found: {found}, warned {warned}", flush=True)


def by_bic(y: Any) -> int:
    fits = (GaussianMixture(k, n_init=2, tol=1e-4, max_iter=500, random_state=0) for k in (1, 2, 3))
    return 1 + int(np.argmin([each.fit(y[:, None]).bic(y[:, None]) for each in fits]))


def chosen(y: Any) -> int:
    def build(k: int, _: Any) -> Any:
        return models.scalars("normal", k, [0.0])

    idata = dm.select_components(build, y, max_components=3, splits=0, **QUIET)
    return int(idata["selection"]["selected"])


def orders(count: int, sizes: list[int]) -> None:
    settings = [(3, n, 0) for n in sizes or (100, 200, 500)]
    settings += [(3, 500, 40), (3, 500, "spike"), (0, 500, 40)]
    for separation, n, errors in settings:
        samples = [draw(separation, n, errors, each) for each in range(count)]
        found, warned = each_with_warnings(chosen, samples)
        k = 1 + bool(separation)
        print(
            f"n {n:<5} separation {separation} errors {errors:<6}: {found.count(k)}, "
            f"BIC {list(map(by_bic, samples)).count(k)}, warned {warned}",
            flush=True,
        )


def efficiency(count: int, sizes: list[int]) -> None:
    def errors(idata: Any) -> Any:
        w, mu, sd = (idata["estimate"][name].values for name in ("w", "mu", "spread"))
        order = np.argsort(mu)
        return np.array([w[order[0]] - 0.4, *(mu[order] - [0, 3]), *(sd[order] - 1)])

    for n, spoilt in product(sizes or (500,), (0, 40, "spike")):
        samples = [draw(3, n, spoilt, each) for each in range(count)]
        fits, warned = each_with_warnings(partial(fitter(2).fit, **QUIET), samples)
        clean = [y[n // 10 if spoilt else 0 :] for y in samples]
        best, _ = each_with_warnings(partial(fitter(2, "kl").fit, **QUIET), clean)
        ours, theirs = (np.square(list(map(errors, each))).mean(axis=0) for each in (fits, best))
        print(
            f"n {n} errors {spoilt:<6} w, means, sds: {(ours / theirs).round(2)}, warned {warned}",
            flush=True,
        )


def main() -> None:
    studies = {each.__name__: each for each in (noise, orders, efficiency)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--samples", type=int, default=100, help="samples in each setting")
    parser.add_argument("--sizes", type=int, nargs="*", default=[])
    arguments = parser.parse_args()
    studies[arguments.study](arguments.samples, arguments.sizes)


if __name__ == "__main__":
    main()
