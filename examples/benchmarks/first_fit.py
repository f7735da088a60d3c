"""Time a first dm.fit() against a first pm.find_MAP() on the same model.

Each call runs in a new process, first with an empty compile cache and then with the cache that it
left. Imports and building the model are not timed. CPU time includes the compiler's processes
(except on Windows), and is the better guide on a busy machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version

CALLS = ("dm.fit", "pm.find_MAP")


def cpu_seconds() -> float:
    return sum(os.times()[:4])


def measure(call: str) -> dict[str, float]:
    """Time one call in this process."""
    # Imported here, as only the timed processes should touch a compile cache.
    import numpy as np
    import pymc as pm

    import pymc_dm as dm

    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.choice([0.5, 10], size=20_000, p=[0.4, 0.6]))
    with pm.Model():
        w = pm.Dirichlet("w", [1, 1])
        lam = pm.Gamma("lam", 1, 0.1, shape=2)
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=counts)

        wall, cpu = time.perf_counter(), cpu_seconds()
        {"dm.fit": dm.fit, "pm.find_MAP": pm.find_MAP}[call](progressbar=False)
        return {"wall": time.perf_counter() - wall, "cpu": cpu_seconds() - cpu}


def measure_in_new_process(call: str, cache: str) -> dict[str, float]:
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={cache}".lstrip(",")
    environment = {**os.environ, "PYTENSOR_FLAGS": flags, "NUMBA_CACHE_DIR": cache}
    done = subprocess.run(
        [sys.executable, __file__, "--only", call], env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=CALLS, help="time this call here, with the usual cache")
    if only := parser.parse_args().only:
        print(json.dumps(measure(only)))
        return

    print(f"PyMC {version('pymc')}, Python {sys.version.split()[0]}")
    first = {}
    for call in CALLS:
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "warm"):
                took = measure_in_new_process(call, cache)
                first.setdefault(call, took)
                print(f"{call:12} {state:5} cache: {took['wall']:5.1f} s wall", end="")
                print(f", {took['cpu']:5.1f} s CPU", flush=True)
    ours, theirs = (first[call] for call in CALLS)
    ratios = ", ".join(f"{ours[clock] / theirs[clock]:.2f} {clock}" for clock in ours)
    print(f"dm.fit / pm.find_MAP with an empty cache: {ratios}")


if __name__ == "__main__":
    main()
