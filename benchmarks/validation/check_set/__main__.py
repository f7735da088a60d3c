"""A frozen set of checks on the default fit, in two halves: tune on one, and report the other.

    python -m benchmarks.validation.check_set clean single --half tune --only logistic

With --save, the figures replace their rows in results.csv, which holds the "report" half.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.validation.check_set import choice, mixtures, real, regressions
from benchmarks.validation.check_set.shared import Check

RESULTS = Path(__file__).with_name("results.csv")
PARTS: dict[str, dict[str, Check]] = {
    "clean": regressions.CLEAN,
    "single": regressions.SINGLE,
    "mixtures": mixtures.CHECKS,
    "choice": choice.CHOICE,
    "small": choice.SMALL,
    "families": choice.FAMILIES,
    "real": real.CHECKS,
}


def save(part: str, name: str, figures: dict[str, float]) -> None:
    rows = [(part, name, figure, float(f"{value:.3g}")) for figure, value in figures.items()]
    table = pd.DataFrame(rows, columns=["part", "setting", "figure", "value"])
    if RESULTS.exists():
        table = pd.concat([pd.read_csv(RESULTS), table])
    table.groupby(["part", "setting", "figure"], sort=False).last().to_csv(RESULTS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--half", choices=["tune", "report"], default="report")
    parser.add_argument("--only", nargs="*", default=[""], help="parts of the settings' names")
    parser.add_argument("--samples", type=int, help="in place of each setting's own number")
    parser.add_argument("--save", action="store_true")
    arguments = parser.parse_args()
    if arguments.save and arguments.half != "report":
        parser.error("Only the report half is saved.")
    np.seterr(all="ignore")
    for part in arguments.parts:
        for name, check in PARTS[part].items():
            if not any(each in name for each in arguments.only):
                continue
            began = time.perf_counter()
            figures = check.run(name, arguments.half, arguments.samples)
            shown = ", ".join(f"{figure} {value:.3g}" for figure, value in figures.items())
            print(f"{part}: {name}: {shown} ({time.perf_counter() - began:.0f} s)", flush=True)
            if arguments.save:
                save(part, name, figures)


if __name__ == "__main__":
    main()
