"""Split-select-estimate: K is chosen on halves of each sample, and fitted on the other halves."""

from typing import Any

import numpy as np
import pandas as pd
import published
from estimators import DEFAULT, EMPIRICAL, ROBUST
from mixtures import GAMMA, NORMAL, Mixture, model
from report import beside_published, by_case, show
from simulation import Run

import pymc_dm as dm

# The size in the paper's table of run times. Its table of estimates gives none.
GAMMA_SIZE = 20_000
NORMAL_SIZE = 200
# The paper does not say which bandwidth it calls optimal. This is the normal reference rule, for
# the whole mixture's standard deviation.
RADIUS = 1.06 * np.sqrt(1 + 0.3 * 0.7 * 10**2) * NORMAL_SIZE**-0.2
KERNELS = {"epanechnikov": dm.KDE(bandwidth=RADIUS, smooth_model=False)}


def gamma(run: Run) -> None:
    theirs = published.GAMMA_UNKNOWN_K, published.GAMMA_PERCENT_RIGHT_K
    _select(run, GAMMA, GAMMA_SIZE, EMPIRICAL, *theirs)


def normal(run: Run) -> None:
    papers = [EMPIRICAL[0], *({"density": "epanechnikov", "divergence": d} for d in ROBUST)]
    _select(run, NORMAL, NORMAL_SIZE, papers, published.NORMAL, published.NORMAL_PERCENT_RIGHT_K)


def _select(
    run: Run,
    mixture: Mixture,
    n: int,
    papers: list[dict[str, str]],
    theirs: pd.DataFrame,
    their_percents: list[float],
) -> None:
    def trial(rng: np.random.Generator, density: str, divergence: str) -> dict[str, Any]:
        idata = dm.select_components(
            lambda k, _: model(mixture, k),
            mixture.sample(rng, n),
            max_components=2 if run.quick else 5,
            splits=1 if run.quick else 5,
            # The paper averages the splits' fits, and the default fits the whole sample.
            refit=density == DEFAULT["density"],
            divergence=divergence,
            density=KERNELS.get(density, density),
            backend=run.backend,
            random_seed=rng,
            **run.fit_keywords,
        )
        k = int(idata["selection"]["selected"])
        estimates = mixture.estimates(idata) if k == 2 else mixture.truth * np.nan
        return {"k": k, **estimates}

    fits = run.repeat(trial, [*papers[-1 if run.quick else 0 :], DEFAULT])
    beside_published(f"{mixture.title}, n = {n:,}, where K = 2 won", fits, mixture.truth, theirs)
    is_right = by_case(100.0 * (fits["k"] == 2))
    percents = pd.DataFrame({"ours": is_right.mean(), "error": is_right.sem()})
    percents["paper"] = pd.Series(their_percents, theirs.index)
    show("The percentage of samples in which K = 2 won", percents.round(1))
