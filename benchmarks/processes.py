"""Runs each contender in a process of its own, on one thread."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.rows import Side

_HERE = Path(__file__).resolve().parent
_R_PACKAGES = ("flexmix", "mclust", "robustbase")
_ONE_THREAD = {f"{each}_NUM_THREADS": "1" for each in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


class Measurement(NamedTuple):
    """Median seconds a call, and the process's memory in MB."""

    wall: float
    cpu: float
    peak: float
    added: float
    work: float
    estimate: list[list[float]]


def is_installed(package: str) -> bool:
    if package not in _R_PACKAGES:
        return find_spec(package) is not None
    if shutil.which("Rscript") is None:
        return False
    check = ["Rscript", "-e", f"library({package})"]
    return not subprocess.run(check, capture_output=True).returncode


def measure(side: Side, data: NDArray, cache: str | None, scratch: Path) -> Measurement:
    """Time one side. `cache` is a row's; those rows keep their compile caches in `scratch`."""
    path, environment = scratch / "data.npy", {**os.environ, **_ONE_THREAD}
    if side.package in _R_PACKAGES:
        data.astype(float).tofile(path)
        command = ["Rscript", str(_HERE / "peers.R"), side.contender, str(path)]
        last = [str(len(data))]
    else:
        np.save(path, data)
        command = [sys.executable, "-m", "benchmarks.worker", side.contender, str(path)]
        last = [] if side.k is None else [str(side.k)]

    if cache is None:
        runs = [_run([*command, str(side.repeats), *last], environment)]
    else:
        folder = scratch / side.contender
        flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}".lstrip(",")
        environment |= {"PYTENSOR_FLAGS": flags, "NUMBA_CACHE_DIR": str(folder)}
        if cache == "empty":
            shutil.rmtree(folder, ignore_errors=True)
        elif not folder.exists():
            _run([*command, "0", *last], environment)
        runs = [_run([*command, "0", *last], environment) for _ in range(side.repeats)]

    wall, cpu = (median(t for run in runs for t in run[clock]) for clock in ("wall", "cpu"))
    run = runs[-1]
    added = run["peak"] - run["before"]
    return Measurement(wall, cpu, run["peak"], added, run["work"], run["estimate"])


def import_times(repeats: int = 5) -> NDArray:
    """Median seconds to import PyMC, and then this package."""
    code = (
        "from time import perf_counter as now; a = now(); import pymc; b = now(); import pymc_dm; "
        "print([b - a, now() - b])"
    )
    command = [sys.executable, "-c", code]
    # An installed package has its bytecode, which a checkout may not. The first run writes it.
    with tempfile.TemporaryDirectory() as folder:
        bytecode = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}
        times = [_run(command, os.environ | _ONE_THREAD | bytecode) for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0)


def _run(command: list[str], environment: dict[str, str]) -> Any:
    done = subprocess.run(
        command, env=environment, cwd=_HERE.parent, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])
