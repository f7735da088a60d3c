"""The integrated squared error of each kernel's estimate, as the sample grows."""

import numpy as np
import pandas as pd
from estimators import KERNELS
from mixtures import GAMMA, POISSON, Mixture
from report import by_case, draw_curves, show
from scipy import stats
from simulation import Run

import pymc_dm as dm

SIZES = (20, 50, 100, 200, 1000)
# The paper's four, and the package's default.
BANDWIDTHS = (0.1, 0.3, 0.5, 0.7, "moment")
# Neither mixture has a mass of 1e-100 beyond these.
COUNTS = np.arange(1000)


def poisson(run: Run) -> None:
    masses = stats.poisson.pmf(COUNTS[:, None], POISSON.parameters["lam"])
    _curves(run, POISSON, masses, "finds the triangular kernel of arm 1 good throughout")


def gamma(run: Run) -> None:
    alpha, beta = map(np.array, GAMMA.parameters.values())
    masses = stats.nbinom.pmf(COUNTS[:, None], alpha, beta / (1 + beta))
    _curves(run, GAMMA, masses, "leans towards the empirical frequencies")


def _curves(run: Run, mixture: Mixture, masses: np.ndarray, finding: str) -> None:
    true = masses @ [mixture.first_weight, 1 - mixture.first_weight]

    def pmf(counts: np.ndarray) -> np.ndarray:
        return np.interp(counts, COUNTS, true, right=0)

    def trial(rng: np.random.Generator, kernel: str, n: int) -> dict[str, float]:
        data = mixture.sample(rng, n)
        if kernel == "empirical":
            error = ((np.bincount(data, minlength=len(true)) / n - true) ** 2).sum()
            return {f"c = {c}": error for c in BANDWIDTHS}
        kernels = {c: dm.DiscreteKernel(**KERNELS[kernel], bandwidth=c) for c in BANDWIDTHS}
        return {f"c = {c}": each.integrated_squared_error(data, pmf) for c, each in kernels.items()}

    cases = [{"kernel": kernel, "n": n} for kernel in ("empirical", *KERNELS) for n in SIZES]
    errors = by_case(1000 * run.repeat(trial, cases).filter(like="c = "))
    mean, error = errors.mean(), errors.sem()
    table: pd.DataFrame = mean.map("{:.2f}".format) + error.map(" ±{:.2f}".format)
    show(
        f"{mixture.title}\n1,000 times the mean integrated squared error ±Monte Carlo error, at "
        f"each bandwidth c.\nThe paper prints no numbers. It {finding}, and kernels of use in "
        "small samples.",
        table,
    )
    if run.folder:
        draw_curves(run.folder / f"{run.name}.png", mean, error)
