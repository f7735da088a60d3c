"""Rerun the experiments of Li and Vidyashankar, and print their figures beside ours.

The paper's estimators are "kl", "hellinger" and "vned", with no kernel on the model. The package's
default is "ned" with the density "auto". After a kernel's name, "model" means that the model is
smoothed too, and "seen" that the estimate is kept only on the values in the sample.
"""

import argparse
import time
from pathlib import Path

import contamination
import images
import pymc as pm
import squared_error
import tables
import unknown_k
from estimators import DENSITIES
from simulation import Run

EXPERIMENTS = {
    "poisson": tables.poisson,
    "gamma": tables.gamma,
    "poisson-ise": squared_error.poisson,
    "gamma-ise": squared_error.gamma,
    "gamma-outliers": contamination.gamma,
    "lognormal-outliers": contamination.lognormal,
    "unknown-k": unknown_k.gamma,
    "normal": unknown_k.normal,
    "segmentation": images.segmentation,
}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python examples/paper", description=__doc__)
    add = parser.add_argument
    add("experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; by default, all")
    add("--replicates", type=int, help="samples in each setting: 100, or 2 with --quick")
    add("--densities", nargs="+", choices=DENSITIES, help="columns of the first two experiments")
    add("--bandwidth", choices=["moment", "cv"], default="moment", help="their kernels' rule")
    add("--seed", type=int, default=0)
    add("--save", type=Path, metavar="FOLDER", help="write every fit as CSV, and the curves as PNG")
    add("--quick", action="store_true", help="a few settings of each, to see that all of it runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.experiments if name not in EXPERIMENTS]:
        parser.error(f"no experiment is called {unknown[0]}; choose from {', '.join(EXPERIMENTS)}")
    if arguments.replicates is None:
        arguments.replicates = 2 if arguments.quick else 100
    if arguments.replicates < 2:
        parser.error("a Monte Carlo error needs at least 2 replicates")
    return arguments


def main() -> None:
    arguments = parse()
    if arguments.save:
        arguments.save.mkdir(parents=True, exist_ok=True)
    few = ("empirical", "triangular-1", "auto")
    densities = arguments.densities or (few if arguments.quick else DENSITIES)
    print(f"PyMC {pm.__version__}, {arguments.replicates} replicates, seed {arguments.seed}")
    for name in arguments.experiments or EXPERIMENTS:
        print(f"\n== {name}", flush=True)
        start = time.process_time()
        EXPERIMENTS[name](
            Run(
                name,
                arguments.replicates,
                arguments.seed,
                arguments.quick,
                densities,
                arguments.bandwidth,
                arguments.save,
            )
        )
        print(f"\n{time.process_time() - start:.0f} s of processor time", flush=True)


if __name__ == "__main__":
    main()
