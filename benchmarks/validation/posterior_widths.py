"""Set the widths of dm.sample's posterior beside pm.sample's, then spoil a tenth of the data."""

import logging
import warnings
from typing import Any

import numpy as np
import pymc as pm

import pymc_dm as dm

SAMPLING = {"chains": 2, "cores": 1, "progressbar": False, "random_seed": 0}
RNG, N = np.random.default_rng(0), 400
X, GROUP, NOISE = RNG.normal(size=N), np.arange(N) % 40, RNG.normal(size=N)
LABEL, EFFECTS = RNG.binomial(1, 0.6, N), RNG.normal(size=40)
ERRORS = np.where(RNG.permutation(N) < N // 10, RNG.uniform(-60, 60, N), 0)


def mixture(errors: Any) -> dict[str, Any]:
    mu, sd = pm.Normal("mu", [0, 4], 3), pm.HalfNormal("sd", 3, shape=2)
    pm.NormalMixture("y", pm.Dirichlet("w", [1, 1]), mu, sd, observed=4 * LABEL + NOISE + errors)
    return {"mu": [0, 4], "sd": 1, "w": [0.4, 0.6]}


def regression(errors: Any) -> dict[str, Any]:
    mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * X
    pm.Normal("y", mean, pm.HalfNormal("sd", 3), observed=1 + 2 * X + NOISE + errors)
    return {"a": 1, "b": 2, "sd": 1}


def random_intercepts(errors: Any) -> dict[str, Any]:
    effects = pm.Normal("effects", pm.Normal("a", 0, 5), pm.HalfNormal("tau", 3), shape=40)
    y = EFFECTS[GROUP] + 2 * X + NOISE + errors
    pm.Normal("y", effects[GROUP] + pm.Normal("b", 0, 5) * X, pm.HalfNormal("sd", 3), observed=y)
    return {"a": 0, "b": 2, "tau": 1, "sd": 1}


def main() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "PyTensor could not link")
    for build in (mixture, regression, random_intercepts):
        with pm.Model():
            truth = build(0)
            ours, theirs = (each(**SAMPLING)["posterior"] for each in (dm.sample, pm.sample))
        with pm.Model():
            build(ERRORS)
            spoilt = dm.sample(**SAMPLING)["posterior"]
        for name, true in truth.items():
            ratio = ours[name].std(("chain", "draw")) / theirs[name].std(("chain", "draw"))
            low, high = spoilt[name].quantile([0.025, 0.975], ("chain", "draw")).values
            covers = (low < true) & (true < high)
            print(
                build.__name__,
                name,
                "ratio of sds",
                ratio.values.round(2),
                "covers",
                covers,
                flush=True,
            )


if __name__ == "__main__":
    main()
