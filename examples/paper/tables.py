"""The Poisson and Poisson-gamma tables: K is known, and the sample size and the kernel vary."""

import numpy as np
import pandas as pd
import published
from estimators import count_density, with_density
from mixtures import GAMMA, POISSON, Mixture
from report import beside_published
from simulation import Run


def poisson(run: Run) -> None:
    _table(run, POISSON, published.POISSON)


def gamma(run: Run) -> None:
    _table(run, GAMMA, published.GAMMA)


def _table(run: Run, mixture: Mixture, theirs: pd.DataFrame) -> None:
    def trial(rng: np.random.Generator, n: int, density: str, divergence: str) -> dict[str, float]:
        data, option = mixture.sample(rng, n), count_density(density, run.bandwidth)
        idata = run.fit(mixture, divergence, option, data, random_seed=rng)
        if density.endswith(" seen"):
            # Fit the same kernel estimate again, without its mass on values that were not seen.
            values, mass = (idata["cells"][name].values for name in ("value", "observed"))
            seen = np.round(1e9 * mass * np.isin(values, data))
            idata = run.fit(
                mixture, divergence, "empirical", values, frequencies=seen, random_seed=rng
            )
        return mixture.estimates(idata).to_dict()

    sizes = theirs.index.unique("n")
    cases = [
        {"n": n, **estimator}
        for n in (sizes[-1:] if run.quick else sizes)
        for density in run.densities
        for estimator in with_density(density)
    ]
    seen = theirs.drop("empirical", level="density").rename("{} seen".format, level="density")
    fits = run.repeat(trial, cases)
    beside_published(mixture.title, fits, mixture.truth, pd.concat([theirs, seen]))
