"""Time fits by rows: iris beside scikit-learn, wide vectors, and regressions of growing length."""

import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.datasets import load_iris
from sklearn.mixture import GaussianMixture

import pymc_dm as dm
from benchmarks import models
from benchmarks.validation.by_rows import regression, vectors

QUIET = {"random_seed": 0, "progressbar": False}


def seconds(call: Callable[[], object], repeats: int = 1) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def main() -> None:
    warnings.simplefilter("ignore", dm.AmbiguityWarning)
    iris, rng = load_iris().data, np.random.default_rng(0)
    ours = seconds(partial(dm.DMFit(model=models.gaussians(3, iris)).fit, **QUIET), 5)
    peer = seconds(partial(GaussianMixture(3, n_init=10, random_state=0).fit, iris), 5)
    print(f"Iris: {ours:.2f} s, {ours / peer:.0f} times scikit-learn's with ten starts", flush=True)
    wide = dm.DMFit(model=vectors(rng, 1500, 20).build())
    print(f"20 entries, 1,500 rows: {seconds(partial(wide.fit, **QUIET), 2):.1f} s", flush=True)
    fitter = dm.DMFit(model=regression(rng).build())
    for n in (10**4, 10**5, 10**6):
        data = regression(rng, n, share=0.1).data
        tracemalloc.start()
        taken, peak = (
            seconds(partial(fitter.fit, data, **QUIET)),
            tracemalloc.get_traced_memory()[1],
        )
        tracemalloc.stop()
        print(f"Two lines, n = {n:,}: {taken:.1f} s, {peak / 1e6:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
