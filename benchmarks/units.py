"""Time robust refits of chains, subjects and random effects beside their peers, in CPU seconds.

Each peer fits the plain likelihood of the same clean data, and "gap" is how far our log-likelihood
is above its own. R's packages are run by Rscript, and time themselves.
"""

import argparse
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_dm as dm
from benchmarks.validation.check_set.shared import QUIET
from benchmarks.validation.units.designs import Data, Design, chain, intercepts, spoil, subjects

# From the data and our number of nodes, to the seconds and the log-likelihood.
Peer = Callable[[Data, int], tuple[float, float]]


def hmmlearn(data: Data, n_nodes: int) -> tuple[float, float]:
    from hmmlearn.hmm import GaussianHMM

    y, began = data["y"][:, None], time.process_time()
    fits = [
        GaussianHMM(3, n_iter=200, implementation="scaling", random_state=seed).fit(y)
        for seed in range(10)
    ]
    return time.process_time() - began, max(each.score(y) for each in fits)


def in_r(package: str, call: str, data: Data, n_nodes: int) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as scratch:
        pd.DataFrame(data).to_csv(path := Path(scratch) / "data.csv")
        script = (
            f"suppressMessages(library({package})); d <- read.csv('{path}'); nodes <- {n_nodes};"
            f"set.seed(0); seconds <- system.time(value <- {call}); cat(sum(seconds[1:2]), value)"
        )
        printed = subprocess.check_output(["Rscript", "-e", script], text=True)
    seconds, value = map(float, printed.split()[-2:])
    return seconds, value


FLEXMIX = "logLik(stepFlexmix(y ~ x | subject, data = d, k = 2, nrep = 5, verbose = FALSE))"
# With several nodes, glmer leaves out the saturated model's log-likelihood.
GLMER = (
    "logLik(glmer(y ~ x + (1 | subject), d, poisson, nAGQ = nodes)) + "
    "sum(dpois(d$y, d$y, log = TRUE))"
)
ROWS: dict[str, tuple[Design, str, Peer]] = {
    "chain": (chain(100_000, [0, 2.5, 5]), "hmmlearn, ten starts", hmmlearn),
    "subjects": (subjects(5_000), "flexmix, five starts", partial(in_r, "flexmix", FLEXMIX)),
    "effects": (intercepts("poisson", 10_000, 10), "glmer", partial(in_r, "lme4", GLMER)),
}


def refit(design: Design, data: Data) -> tuple[float, float, int]:
    """Our seconds, log-likelihood and number of nodes."""
    other = design.draw(np.random.default_rng(99))
    fitter = dm.DMFit(model=design.build(design.k, other), marginalize=design.marginalize)
    began = time.process_time()
    result = fitter.fit(data, **QUIET)
    seconds = time.process_time() - began
    return seconds, float(result["fit"]["score"]), int(result["latent"].attrs["n_nodes"])


def compare(name: str, n_samples: int) -> None:
    design, label, peer = ROWS[name]
    for seed in range(n_samples):
        data = design.draw(rng := np.random.default_rng(seed))
        ours, score, n_nodes = refit(design, data)
        theirs, their_score = peer(data, n_nodes)
        spoil(rng, data, "scattered")
        print(
            f"{name}: {ours:.2f} s, {label} {theirs:.2f} s, {theirs / ours:.2f} times as fast; gap "
            f"{score - their_score:.2f}; {n_nodes} node(s); with 10% scattered "
            f"{refit(design, data)[0]:.2f} s",
            flush=True,
        )


def growth() -> None:
    """Time and memory should be linear in the subjects."""
    for n in (1_000, 10_000, 100_000):
        design = intercepts("poisson", n, 10)
        data = design.draw(np.random.default_rng(0))
        tracemalloc.start()
        seconds = refit(design, data)[0]
        print(f"{n:,} subjects: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.units", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of: {', '.join(ROWS)}, growth")
    parser.add_argument("--samples", type=int, default=3)
    options = parser.parse_args()
    for row in options.rows or [*ROWS, "growth"]:
        growth() if row == "growth" else compare(row, options.samples)
