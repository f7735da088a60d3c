"""Fit a billion values on a small local cluster, and kill a worker during a bootstrap.

    python benchmarks/cluster.py [--rows 1e9] [--continuous]
    python benchmarks/cluster.py --regression [--rows 1e8]

Needs the `dask` extra. It exits with an error if an estimate is off, a worker is restarted for
want of memory, or a result changes with the loss of a worker.
"""

import argparse
import os
import resource
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
from distributed import Client, LocalCluster
from scipy import stats

import pymc_dm as dm

CHUNK_ROWS, PARTITION_ROWS = 10_000_000, 1_000_000
BETA = np.array([1, 0.5, -0.5])
QUIET = {"random_seed": 0, "progressbar": False}


def counts_model() -> tuple[pm.Model, dict[str, list[float]]]:
    with pm.Model() as model:
        w = pm.Dirichlet("w", [1, 1])
        pm.Mixture("y", w, pm.Poisson.dist(pm.Gamma("lam", 1, 0.1, shape=2)), observed=[0])
    return model, {"w": [0.4, 0.6], "lam": [0.5, 10]}


def continuous_model() -> tuple[pm.Model, dict[str, list[float]]]:
    with pm.Model() as model:
        w = pm.Dirichlet("w", [1, 1])
        mu, sigma = pm.Normal("mu", 0, 10, shape=2), pm.HalfNormal("sigma", 5, shape=2)
        pm.NormalMixture("y", w, mu, sigma, observed=[0.0])
    return model, {"w": [0.3, 0.7], "mu": [3, 0], "sigma": [1, 1]}


def chunk(rows: int, continuous: bool, block_id: tuple[int]) -> np.ndarray:
    """Made on a worker, afresh for each reading, so that the whole is never anywhere."""
    rng = np.random.default_rng(block_id)
    if continuous:
        return rng.standard_normal(rows) + 3 * (rng.random(rows) < 0.3)
    # A sorted sample: drawing each count by itself would take many times as long as the fit.
    values = np.arange(100)
    pmf = 0.4 * stats.poisson.pmf(values, 0.5) + 0.6 * stats.poisson.pmf(values, 10)
    return values.repeat(rng.multinomial(rows, pmf[::-1])[::-1])


def simulated(rows: int, continuous: bool) -> da.Array:
    size = min(rows // 4, CHUNK_ROWS)
    chunks, dtype = ((size,) * (rows // size),), float if continuous else np.int64
    return da.map_blocks(chunk, size, continuous, chunks=chunks, meta=np.zeros(0, dtype))


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def fit_on_cluster(client: Client, rows: int, continuous: bool) -> tuple[pm.Model, object]:
    model, truth = continuous_model() if continuous else counts_model()
    fitter, data = dm.DMFit(model=model), simulated(rows, continuous)
    workers, start = client.run(os.getpid), time.perf_counter()
    idata = fitter.fit(data, **QUIET)
    seconds = time.perf_counter() - start
    client.gather(client.compute(data.max()))
    reading = time.perf_counter() - start - seconds

    n, cells = int(idata["fit"]["n_observations"]), idata["observed_data"]["y"].size
    print(f"{n:,} values ({data.nbytes / 1e9:.2g} GB) became a table of {cells:,}")
    print(f"Fit: {seconds:.1f} s. Making the data once, for data.max(): {reading:.1f} s")
    peaks = ", ".join(f"{each:.0f}" for each in client.run(peak_megabytes).values())
    print(f"Peak memory in MB: workers {peaks}; client {peak_megabytes():.0f}")
    estimate, error = idata["estimate"], idata["standard_error"]
    worst = max(float(abs((estimate[v] - true) / error[v]).max()) for v, true in truth.items())
    print(f"Furthest estimate from the truth: {worst:.2f} standard errors")
    if n != data.size or not worst < 4 or client.run(os.getpid) != workers:
        sys.exit("The fit is wrong, or a worker was restarted.")
    return model, idata


def losing_a_worker(client: Client, call: Callable[[], Any], fewest: float) -> Any:
    """Make the call, and kill a worker half way through the first graph of `fewest` tasks."""
    workers, lost_at, finished = client.run(os.getpid), [], threading.Event()

    def progress(dask_scheduler: object) -> tuple[int, int]:
        states = [task.state for task in dask_scheduler.tasks.values()]
        return states.count("memory") + states.count("released"), len(states)

    def kill_half_way() -> None:
        while not finished.wait(0.02):
            done, total = client.run_on_scheduler(progress)
            if total > fewest and total > done >= total / 2:
                os.kill(next(iter(workers.values())), 9)
                lost_at.append(f"{done} of {total} tasks")
                return

    killer = threading.Thread(target=kill_half_way)
    killer.start()
    try:
        found = call()
    finally:
        finished.set()
        killer.join()
    if not lost_at:
        sys.exit("The work ended before a worker could be killed. Make it larger.")
    print(f"Killed a worker after {lost_at[0]}")
    return found


def bootstrap_losing_a_worker(client: Client, model: pm.Model, idata: object, size: int) -> None:
    bootstrap = partial(dm.bootstrap, idata, replicates=size, model=model, **QUIET)
    expected = bootstrap()["posterior"]["w"].values
    found = losing_a_worker(client, partial(bootstrap, executor=client), size / 10)
    if not np.array_equal(found["posterior"]["w"].values, expected):
        sys.exit("The bootstrap on the cluster differs from the one in this process.")
    print(f"Bootstrap: all {size} refits are identical")


def regression_rows(place: int, rows: int) -> pd.DataFrame:
    """One count in twenty is a gross error."""
    rng = np.random.default_rng(place)
    x, z = rng.standard_normal(rows), rng.random(rows)
    y = rng.poisson(np.exp(BETA[0] + BETA[1] * x + BETA[2] * z))
    y = np.where(rng.random(rows) < 0.05, rng.integers(200, 2000, rows), y)
    return pd.DataFrame({"x": x, "z": z, "y": y})


def regression_on_cluster(client: Client, rows: int) -> None:
    first, size = regression_rows(0, 100), min(rows // 20, PARTITION_ROWS)
    frame = dd.from_map(regression_rows, range(rows // size), rows=size, meta=first[:0])
    with pm.Model() as model:
        x, z = pm.Data("x", first["x"]), pm.Data("z", first["z"])
        beta = pm.Normal("beta", 0, 5, shape=3)
        pm.Poisson("y", pm.math.exp(beta[0] + beta[1] * x + beta[2] * z), observed=first["y"])
    fit = partial(dm.DMFit(model=model).fit, frame, **QUIET)
    workers, start = client.run(os.getpid), time.perf_counter()
    idata = fit()
    n, passes = int(idata["fit"]["n_observations"]), idata["optimizer_result"]["history"].size - 1
    print(f"{n:,} rows in {time.perf_counter() - start:.0f} s and {passes} passes")
    print(f"The result keeps {idata['cells'].sizes['cell']:,} ignored rows")
    peaks = ", ".join(f"{each:.0f}" for each in client.run(peak_megabytes).values())
    print(f"Peak memory in MB: workers {peaks}; client {peak_megabytes():.0f}")
    errors = ((idata["estimate"]["beta"] - BETA) / idata["standard_error"]["beta"]).values
    print(f"Estimates less the truth, in standard errors: {errors.round(2)}", flush=True)
    if n != rows or not abs(errors).max() < 4 or client.run(os.getpid) != workers:
        sys.exit("The fit is wrong, or a worker was restarted.")
    again = losing_a_worker(client, fit, frame.npartitions)
    if not all(again[each].equals(idata[each]) for each in ("fit", "estimate", "cells")):
        sys.exit("The fit that lost a worker differs.")
    print("The fit that lost a worker is identical")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float)
    parser.add_argument("--regression", action="store_true", help="rows with covariates")
    parser.add_argument("--continuous", action="store_true", help="two normals, and no bootstrap")
    parser.add_argument("--replicates", type=int, default=1000)
    arguments = parser.parse_args()
    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **settings) as cluster,
        Client(cluster) as client,
    ):
        if arguments.regression:
            return regression_on_cluster(client, int(arguments.rows or 1e8))
        model, idata = fit_on_cluster(client, int(arguments.rows or 1e9), arguments.continuous)
        if not arguments.continuous:
            bootstrap_losing_a_worker(client, model, idata, arguments.replicates)


if __name__ == "__main__":
    main()
