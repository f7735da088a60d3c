"""Times one Python contender in this process, and prints what `peers.R` prints for R's."""

import gc
import json
import os
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks import contenders


def megabytes(field: str) -> float:
    """This process's resident memory: "VmRSS" now, or "VmHWM" at its peak. Linux alone tells."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return float(status.read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def cpu_seconds() -> float:
    """With the compiler's processes."""
    return time.process_time() + sum(os.times()[2:4])


def main(name: str, path: str, repeats: int, *k: int) -> None:
    """With no repeats, the one timed call is the first."""
    data = np.load(path)
    contender = getattr(contenders, name)(data, *k)
    before, wall, cpu, outcome = megabytes("VmRSS"), [], [], None
    if repeats:
        (contender.warm_up or contender.call)()
    for _ in range(repeats or 1):
        outcome = None
        # A DataTree has reference cycles, so the last result would count towards this one's memory.
        # With few data it is small, and a collection would empty the processor's caches.
        if data.nbytes > 1e6:
            gc.collect()
        started = time.perf_counter(), cpu_seconds()
        outcome = contender.call()
        wall.append(time.perf_counter() - started[0])
        cpu.append(cpu_seconds() - started[1])
    memory = {"before": before, "peak": megabytes("VmHWM")}
    estimate = [np.asarray(each).tolist() for each in contender.estimate(outcome)]
    found = {"work": contender.work(outcome), "estimate": estimate}
    print(json.dumps({"wall": wall, "cpu": cpu, **memory, **found}))


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], *map(int, sys.argv[3:]))
