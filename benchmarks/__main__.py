"""Time this package and each peer side by side, on the same data and one thread.

"gap" is how far an estimate's objective is above the minimum that SciPy finds, in units of
log-likelihood. Where SciPy cannot search, it is how far the log-likelihood is below the best in the
row, for each parameter. The exit status is 1 if any contender stopped short of its optimum.
"""

import argparse
import platform
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import numpy as np

from benchmarks.designs import Design
from benchmarks.optima import Judge
from benchmarks.processes import Measurement, import_times, is_installed, measure
from benchmarks.rows import ROWS, Row, Side

# An estimate this close to its optimum is within one standard error of it.
LARGEST_GAP = 0.5
QUICK_SIZE = 5_000


def compare(name: str, row: Row, clock: str, seed: int, scratch: Path) -> bool:
    """Print one row, and return whether every contender reached its optimum."""
    print(f"\n{name}: {row.title}, n = {row.n:,}", flush=True)
    sides = [row.ours, *(peer for peer in row.peers if is_installed(peer.package))]
    found = [measure(each, each.family.sample(row.n, seed), row.cache, scratch) for each in sides]
    gaps = _gaps(row, seed, sides, found)
    targets = row.target if isinstance(row.target, tuple) else [row.target] * len(row.peers)
    for side, each, gap in zip(sides, found, gaps, strict=True):
        line = f"  {side.label:20}{each.wall:9.4f} s wall{each.cpu:9.4f} s CPU"
        line += f"{each.peak:6.0f} MB peak{each.added:5.0f} MB added"
        if side.objective is not None and not row.has_errors:
            line += f"  gap {gap:.3f}" + ("" if gap <= LARGEST_GAP else " NOT AT OPTIMUM")
        print(line + (f"  {each.work:.0f} effective draws" if each.work != 1 else ""))
        if side is not row.ours:
            ratio = getattr(each, clock) / each.work / (getattr(found[0], clock) / found[0].work)
            print(f"    {_claim(ratio, targets[row.peers.index(side)])}", flush=True)
        elif row.most_added is not None:
            print(f"    at most {row.most_added} MB added: {verdict(each.added, row.most_added)}")
    for peer in row.peers:
        if peer not in sides:
            print(f"  {peer.label:20}skipped: {peer.package} is not installed")
    return row.has_errors or all(gap <= LARGEST_GAP for gap in gaps)


def _gaps(row: Row, seed: int, sides: list[Side], found: list[Measurement]) -> list[float]:
    if isinstance(design := row.ours.family, Design):
        data = design.sample(row.n, seed)
        reached = [design.log_likelihood(data, each.estimate) for each in found]
        size = sum(map(np.size, found[0].estimate))
        return [(max(reached) - each) / size for each in reached]
    return [
        Judge(side.family, side.family.sample(row.n, seed)).gap(side.objective, each.estimate)
        if side.objective
        else 0.0
        for side, each in zip(sides, found, strict=True)
    ]


def _claim(ratio: float, target: float | None) -> str:
    claim = f"{ratio:.3g} times as fast" if ratio >= 1 else f"{1 / ratio:.3g} times as slow"
    if target is None:
        return claim
    aim = f"{target:g} times as fast" if target >= 1 else f"at most {1 / target:g} times as slow"
    return f"{claim}; target {aim}, {verdict(target, ratio)}"


def verdict(smaller: float, larger: float) -> str:
    return "met" if smaller <= larger else "NOT MET"


def quick(row: Row) -> Row:
    ours, *peers = (side._replace(repeats=1) for side in (row.ours, *row.peers))
    return row._replace(n=QUICK_SIZE, ours=ours, peers=peers)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of: {', '.join(ROWS)}; by default, all")
    parser.add_argument(
        "--quick",
        action="store_true",
        help=f"a smoke test: n = {QUICK_SIZE:,}, one call each, and by default no row that empties "
        "a compile cache. Its ratios mean nothing",
    )
    parser.add_argument(
        "--clock", choices=("wall", "cpu"), default="wall", help="cpu is better on a busy machine"
    )
    parser.add_argument("--seed", type=int, default=0, help="of the simulated data")
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    names = options.rows or [name for name in ROWS if not (options.quick and ROWS[name].cache)]

    print(f"PyMC {version('pymc')}, Python {platform.python_version()}, {options.clock} time")
    with tempfile.TemporaryDirectory() as scratch:
        rows = {name: quick(ROWS[name]) if options.quick else ROWS[name] for name in names}
        reached = [
            compare(*each, options.clock, options.seed, Path(scratch)) for each in rows.items()
        ]
    if not options.rows:
        theirs, ours = import_times()
        print(f"\nimport: pymc {theirs:.2f} s, then pymc_dm {ours:.2f} s")
        print(f"    {_claim(theirs / ours, 3)}")
    sys.exit(not all(reached))


if __name__ == "__main__":
    main()
