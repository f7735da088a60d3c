"""The estimates of two compound mixtures, as more of each sample is set to one large value."""

import numpy as np
import pandas as pd
from estimators import DEFAULT, EMPIRICAL
from mixtures import GAMMA, LOGNORMAL, Mixture
from report import by_case, draw_curves, infinite_shapes, moments, show
from simulation import Run

# The paper gives this size for the lognormal mixture, and none for the gamma.
SIZE = 2000
OUTLIER = 50
PERCENTS = (0, 5, 10, 15, 20, 30)


def gamma(run: Run) -> None:
    _curves(run, GAMMA)


def lognormal(run: Run) -> None:
    _curves(run, LOGNORMAL)


def _curves(run: Run, mixture: Mixture) -> None:
    def trial(
        rng: np.random.Generator, density: str, divergence: str, percent: int
    ) -> dict[str, float]:
        data = mixture.sample(rng, SIZE)
        data[100 * rng.random(SIZE) < percent] = OUTLIER
        idata = run.fit(mixture, divergence, density, data, random_seed=rng)
        return mixture.estimates(idata).to_dict()

    percents = (10,) if run.quick else PERCENTS
    estimators = (EMPIRICAL[0], DEFAULT) if run.quick else (*EMPIRICAL, DEFAULT)
    cases = [{**each, "percent": p} for each in estimators for p in percents]
    fits, truth = run.repeat(trial, cases), mixture.truth
    if mixture is GAMMA:
        # A likelihood fit gives the outliers a Poisson component, which has only a mean.
        for each in (fits, truth):
            for k in "12":
                each[f"mean{k}"] = each[f"alpha{k}"] / each[f"beta{k}"]
    shapes, kept = infinite_shapes(fits), pd.DataFrame(True, fits.index, truth.index)
    for name in shapes:
        kept[name] = kept[name.replace("alpha", "beta")] = ~shapes[name]
    ours, is_infinite = moments(fits[truth.index], kept.to_numpy()), shapes.any(axis=1)
    table = ours["mean"].map("{:.3f}".format) + ours["error"].map(" ±{:.3f}".format)
    table = table.mask(ours["mean"].isna(), "infinite")
    counts = by_case(pd.DataFrame({"infinite": is_infinite, "warned": fits["warned"] != ""})).sum()
    show(
        f"{mixture.title}, with a percentage of {SIZE:,} values set to {OUTLIER}\n"
        "Mean ±Monte Carlo error. An infinite shape, with its rate, is counted apart.\n"
        "The paper prints no numbers. Its likelihood fit drifts, and its robust ones stay nearer "
        "the truth.",
        table.join(counts).rename(columns=lambda x: f"{x} = {truth[x]:g}" if x in truth else x),
    )
    if run.folder:
        draw_curves(run.folder / f"{run.name}.png", ours["mean"], ours["error"], truth)
