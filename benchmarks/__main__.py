"""Time this package and each peer side by side, on the same data and one thread.

"gap" is how far an estimate's objective is above the minimum that SciPy finds, in units of
log-likelihood. The exit status is 1 if any contender stopped short of its optimum.
"""

import argparse
import platform
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks.optima import Judge
from benchmarks.processes import Measurement, is_installed, measure
from benchmarks.rows import ROWS, Row, Side

# An estimate this close to its optimum is within one standard error of it.
LARGEST_GAP = 0.5
QUICK_SIZE = 5_000


def compare(name: str, row: Row, clock: str, scratch: Path) -> bool:
    """Print one row, and return whether every contender reached its optimum."""
    print(f"\n{name}: {row.title}, n = {row.n:,}", flush=True)
    gaps = []

    def run(side: Side) -> Measurement:
        data = side.family.sample(row.n)
        found = measure(side, data, row.cache, scratch)
        line = f"  {side.label:20}{found.wall:9.4f} s wall{found.cpu:9.4f} s CPU"
        line += f"{found.peak:6.0f} MB peak{found.added:5.0f} MB added"
        if side.objective is not None:
            gaps.append(Judge(side.family, data).gap(side.objective, found.estimate))
            line += f"  gap {gaps[-1]:.3f}" + ("" if gaps[-1] <= LARGEST_GAP else " NOT AT OPTIMUM")
        print(line + (f"  {found.work:.0f} effective draws" if found.work != 1 else ""), flush=True)
        return found

    ours = run(row.ours)
    if row.most_added is not None:
        print(
            f"    memory added: at most {row.most_added} MB, {verdict(ours.added, row.most_added)}"
        )
    for peer in row.peers:
        if not is_installed(peer.package):
            print(f"  {peer.label:20}skipped: {peer.package} is not installed")
            continue
        theirs = run(peer)
        ratio = getattr(theirs, clock) / theirs.work / (getattr(ours, clock) / ours.work)
        if row.target >= 1:
            claim = f"{ratio:.3g} times as fast; target {row.target:g}"
        else:
            claim = f"{1 / ratio:.3g} times as slow; target at most {1 / row.target:g}"
        print(f"    {claim}, {verdict(row.target, ratio)}", flush=True)
    return all(gap <= LARGEST_GAP for gap in gaps)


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
    options = parser.parse_args()
    if unknown := [name for name in options.rows if name not in ROWS]:
        parser.error(f"there is no row {unknown[0]!r}; choose from {', '.join(ROWS)}")
    names = options.rows or [name for name in ROWS if not (options.quick and ROWS[name].cache)]

    print(f"PyMC {version('pymc')}, Python {platform.python_version()}, {options.clock} time")
    with tempfile.TemporaryDirectory() as scratch:
        rows = {name: quick(ROWS[name]) if options.quick else ROWS[name] for name in names}
        reached = [compare(*each, options.clock, Path(scratch)) for each in rows.items()]
    sys.exit(not all(reached))


if __name__ == "__main__":
    main()
