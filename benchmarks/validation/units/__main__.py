"""The error, the coverage and the choice of K where rows share a latent value.

"error" is the default fit's squared error over that of the likelihood of the clean rows alone,
climbed from the truth. A sample is "lost" if its error is over ten times the latter's mean and ten
times its own. Samples with an even number were used in tuning, and the odd ones are reported.
"""

import argparse
import time
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import pymc_dm as dm
from benchmarks.validation.check_set.shared import Check, Sample, fit, percentages
from benchmarks.validation.units.designs import Design, chain, intercepts, items, spoil, subjects

DESIGNS = {
    "chain": chain(500, [0, 2]),
    "short chain": chain(100, [0, 3]),
    "three states": chain(900, [0, 2.5, 5]),
    "chain of counts": chain(500, [1, 2], counts=True),
    "chain of rare events": chain(500, [-3, 0], counts=True),
    "subjects": subjects(),
    "two rows a subject": subjects(rows=2),
    "subjects with rare events": subjects(rows=10, rare_events=True),
    "items": items(),
    **{f"{each} intercepts": intercepts(each) for each in ("normal", "poisson", "binary")},
}
ERRORS = {
    "chain": ["scattered", "bursts", "one value"],
    "three states": ["scattered"],
    "chain of counts": ["scattered"],
    "subjects": ["scattered", "far", "noisy"],
    "normal intercepts": ["scattered", "far"],
    "poisson intercepts": ["scattered", "far"],
}


@cache
def fitter(name: str, divergence: str, k: int | None = None) -> dm.DMFit:
    design = DESIGNS[name]
    model = design.build(k or design.k, design.draw(np.random.default_rng(0)))
    return dm.DMFit(divergence, model=model, marginalize=design.marginalize)


def aligned(design: Design, result: Any) -> dict[str, tuple[np.ndarray, ...]]:
    """Each variable's estimate and interval, with the classes in the truth's order."""
    first, centres = next(iter(design.truth.items()))
    found = result["estimate"][first].values.reshape(design.k, -1)
    gaps = ((np.reshape(centres, (design.k, 1, -1)) - found) ** 2).sum(axis=2)
    order, table = linear_sum_assignment(gaps)[1], dm.summary(result, list(design.truth))

    def ordered(name: str, column: str) -> np.ndarray:
        rows = table.index.str.partition("[").get_level_values(0) == name
        values = table[column].values[rows].reshape(np.shape(design.truth[name]))
        if design.k == 1:
            return values
        return values[order][:, order] if name == "P" else values[order]

    return {n: tuple(ordered(n, e) for e in ("estimate", "lower", "upper")) for n in design.truth}


def accuracy(name: str, errors: str, sample: Sample) -> dict[str, float]:
    design = DESIGNS[name]
    data = design.draw(sample.rng)
    is_wrong = spoil(sample.rng, data, errors)
    began = time.process_time()
    ours, warned = fit(fitter(name, "ned"), data)
    found = {"seconds": time.process_time() - began, "warned": 100 * bool(warned)}
    # The clean rows alone. A subject must keep a row, so one with none gets no weight instead.
    is_emptied = np.zeros(len(is_wrong), dtype=bool)
    if "subject" in data:
        is_emptied = (np.bincount(data["subject"], ~is_wrong) == 0)[data["subject"]]
    clean = {**data, "y": np.where(is_wrong & ~is_emptied, np.nan, data["y"])}
    kept = {"frequencies": 1 * ~is_emptied} if is_emptied.any() else {}
    best, _ = fit(fitter(name, "kl"), clean, initvals=design.truth, starts=1, **kept)
    for key, result in (("clean", best), ("ours", ours)):
        values = aligned(design, result)
        found[key] = sum(((values[n][0] - true) ** 2).sum() for n, true in design.truth.items())
    for n, true in design.truth.items():
        found[f"covers {n}"] = 100 * np.mean((values[n][1] <= true) & (true <= values[n][2]))
    return found


def summed_up(table: pd.DataFrame) -> dict[str, float]:
    is_lost = table["ours"] > 10 * np.maximum(table["clean"].mean(), table["clean"])
    ours, clean = (table.pop(each)[~is_lost] for each in ("ours", "clean"))
    return {"lost": is_lost.sum(), "error": ours.mean() / clean.mean(), **table.mean()}


def choice(name: str, errors: str, sample: Sample) -> dict[str, float]:
    """Whether the right K of 1, 2 and 3 has the least GDIC. Under "kl" that is BIC."""
    data, found = DESIGNS[name].draw(sample.rng), {}
    spoil(sample.rng, data, errors)
    for key, divergence in [("right", "ned"), ("right by BIC", "kl")][: 1 if errors else 2]:
        fits = {k: fit(fitter(name, divergence, k), data) for k in (1, 2, 3)}
        # As in dm.select_components, a class that has collapsed rules its K out.
        sound = {k: result for k, (result, _) in fits.items() if not _has_collapsed(result)}
        found[key] = dm.compare(sound).index[0] == DESIGNS[name].k
    return found


def _has_collapsed(result: Any) -> bool:
    return bool(result["estimate"]["sigma"].min() < 1e-3)


CHECKS = {
    **{
        f"{name}, {errors or 'clean'}": Check(partial(accuracy, name, errors), summed_up, 100)
        for name in DESIGNS
        for errors in ["", *ERRORS.get(name, [])]
    },
    **{
        f"K of {name}, {errors or 'clean'}": Check(partial(choice, name, errors), percentages, 100)
        for name in ("chain", "subjects")
        for errors in ("", "scattered")
    },
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.validation.units", description=__doc__)
    parser.add_argument("only", nargs="*", help="the beginnings of some settings' names")
    parser.add_argument("--samples", type=int)
    parser.add_argument("--half", choices=("tune", "report"), default="report")
    options = parser.parse_args()
    for title, check in CHECKS.items():
        if title.startswith(tuple(options.only or [""])):
            figures = check.run(title, options.half, options.samples)
            print(f"{title}: " + ", ".join(f"{k} {v:.3g}" for k, v in figures.items()), flush=True)
