"""One regression: on clean data in eight families, with outliers, and under a wrong family.

`error` is the slopes' squared error, as a multiple of maximum likelihood's on the clean rows. The
other figures are percentages: of the slopes' 95% intervals that cover, of the samples that warn,
and of the intervals that cover or come with a MisfitWarning. A sample is left out if maximum
likelihood warns of it, or has a standard error above 10.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import expit, logit

import pymc_dm as dm
from benchmarks.validation.check_set.shared import Check, Sample, fit

TRIALS, CUTPOINTS, CENSORED_AT = 10, np.array([-1.0, 0.3, 1.5]), 1.5
FAMILIES = (
    "normal",
    "logistic",
    "Poisson",
    "binomial",
    "gamma",
    "negative binomial",
    "ordinal",
    "censored",
)
Rng = np.random.Generator


def model(family: str, p: int) -> pm.Model:
    """A regression with p coefficients. The ordinal one has cutpoints, and no intercept."""
    with pm.Model() as found:
        x = pm.Data("x", np.random.default_rng(0).normal(size=(2 * p, p)))
        eta, y = x @ pm.Normal("beta", 0, 10, shape=p), np.ones(2 * p)
        if family in ("normal", "gamma", "negative binomial", "censored"):
            spread = pm.HalfNormal("spread", 10)
        if family == "normal":
            pm.Normal("y", eta, spread, observed=y)
        elif family == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        elif family == "Poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        elif family == "binomial":
            pm.Binomial("y", TRIALS, logit_p=eta, observed=y)
        elif family == "gamma":
            pm.Gamma("y", spread, spread / pm.math.exp(eta), observed=y)
        elif family == "negative binomial":
            pm.NegativeBinomial("y", pm.math.exp(eta), spread, observed=y)
        elif family == "censored":
            pm.Censored("y", pm.Normal.dist(eta, spread), None, CENSORED_AT, observed=y)
        else:
            ordered = pm.distributions.transforms.ordered
            cutpoints = pm.Normal("cutpoints", [-1, 0, 1], 10, transform=ordered)
            pm.OrderedLogistic("y", eta, cutpoints, compute_p=False, observed=y)
    return found


@cache
def fitter(family: str, p: int, divergence: str = "ned") -> dm.DMFit:
    return dm.DMFit(divergence, model=model(family, p))


class Drawn(NamedTuple):
    family: str
    x: Any
    y: Any
    beta: Any
    # The first so many rows are errors.
    n_bad: int = 0
    # The coefficients that are judged.
    judged: slice = slice(1, None)


def design(rng: Rng, n: int, p: int) -> Any:
    return np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])


def clean(family: str, n: int, p: int, rng: Rng, intercept: float | None = None) -> Drawn:
    x, beta = design(rng, n, p), np.resize([0.5, -0.7], p) * (2 / (p - 1)) ** 0.5
    beta[0] = {"logistic": 0, "binomial": 0}.get(family, 1) if intercept is None else intercept
    if family == "ordinal":
        x[:, 0], beta[0] = rng.normal(size=n), 0.5
    eta = x @ beta
    outcomes = {
        "normal": lambda: rng.normal(eta),
        "logistic": lambda: rng.binomial(1, expit(eta)),
        "Poisson": lambda: rng.poisson(np.exp(eta)),
        "binomial": lambda: rng.binomial(TRIALS, expit(eta)),
        "gamma": lambda: rng.gamma(2, np.exp(eta) / 2),
        "negative binomial": lambda: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
        "ordinal": lambda: np.searchsorted(CUTPOINTS, rng.logistic(eta)),
        "censored": lambda: np.minimum(rng.normal(eta), CENSORED_AT),
    }
    return Drawn(family, x, outcomes[family](), beta)


def rare_level(family: str, size: int, rng: Rng) -> Drawn:
    """The last coefficient belongs to a factor level with `size` rows, and is alone judged."""
    x, beta = design(rng, 100, 3), np.array([2, 0.5, 0.7])
    x[:, 2] = np.arange(100) < size
    y = rng.normal(x @ beta) if family == "normal" else rng.poisson(np.exp(x @ beta))
    return Drawn(family, x, y, beta, judged=slice(2, None))


def groups_of_three(rng: Rng) -> Drawn:
    x, beta = np.eye(50).repeat(3, axis=0), rng.normal(size=50)
    return Drawn("normal", x, rng.normal(x @ beta), beta)


def line(
    rng: Rng,
    n: int = 300,
    p: int = 3,
    errors: Callable[[Rng, Any], Any] = lambda rng, x: rng.normal(size=len(x)),
    share: float = 0.0,
    shift: Callable[[Rng, int], Any] = lambda rng, m: 0,
    steepness: float = 1,
) -> Drawn:
    x, beta, n_bad = design(rng, n, p), steepness * np.resize([1, 0.5, -0.7], p), round(share * n)
    y = x @ beta + errors(rng, x)
    y[:n_bad] += shift(rng, n_bad)
    return Drawn("normal", x, y, beta, n_bad)


def bad_leverage(rng: Rng) -> Drawn:
    drawn = line(rng, 200, 2)
    drawn.x[:50, 1], drawn.y[:50] = rng.normal(8, 0.5, 50), rng.normal(-6, 0.5, 50)
    return drawn._replace(n_bad=50)


def counts(intercept: float, shape: float, n: int, rng: Rng) -> Drawn:
    x, beta = design(rng, n, 3), np.array([intercept, 0.5, -0.7])
    return Drawn("Poisson", x, rng.poisson(rng.gamma(shape, np.exp(x @ beta) / shape)), beta)


def binary(beta: list[float], n: int, rng: Rng, n_bad: int = 0, far: float = 0) -> Drawn:
    x = design(rng, n, 3)
    if far:
        x[:n_bad, 1] = rng.normal(far, 0.3, n_bad)
    y = rng.binomial(1, expit(x @ beta))
    y[:n_bad] = 1 - y[:n_bad]
    return Drawn("logistic", x, y, np.array(beta), n_bad)


def measured(draw: Callable[[Rng], Drawn], sample: Sample) -> dict[str, float] | None:
    family, x, y, beta, n_bad, judged = draw(sample.rng)
    best, warned = fit(fitter(family, len(beta), "kl"), {"x": x[n_bad:], "y": y[n_bad:]}, starts=1)
    if warned or not (best["standard_error"]["beta"] < 10).all():
        return None
    ours, warned = fit(fitter(family, len(beta)), {"x": x, "y": y})
    table, beta = dm.summary(ours, "beta")[judged], beta[judged]
    covers = ((table["lower"] < beta) & (beta < table["upper"])).mean()
    return {
        "ours": ((table["estimate"] - beta) ** 2).sum(),
        "best": ((best["estimate"]["beta"].values[judged] - beta) ** 2).sum(),
        "covers": covers,
        "warns": bool(warned),
        "covers or misfit": 1 if "MisfitWarning" in warned else covers,
    }


def summarised(table: pd.DataFrame) -> dict[str, float]:
    means = table.mean()
    return {"error": means["ours"] / means["best"], **(100 * means.drop(["ours", "best"]))}


def checks(draws: dict[str, Callable[[Rng], Drawn]], n_samples: int) -> dict[str, Check]:
    return {
        name: Check(partial(measured, draw), summarised, n_samples) for name, draw in draws.items()
    }


CLEAN = checks(
    {
        **{
            f"{family}, {n} rows, {p} coefficients": partial(clean, family, n, p)
            for family in FAMILIES
            for n, p in [(30, 10), (30, 3), (100, 3), (900, 3)]
        },
        **{
            f"logistic, {rate:.1%} events": partial(
                clean, "logistic", n, 3, intercept=logit(rate) - 0.35
            )
            for rate, n in [(0.002, 10_000), (0.02, 1000), (0.1, 300)]
        },
        "Poisson, mean 0.02": partial(clean, "Poisson", 1000, 3, intercept=-4.3),
        **{
            f"{family}, a level of {size} rows": partial(rare_level, family, size)
            for family in ("normal", "Poisson")
            for size in (2, 5)
        },
        "normal, 50 groups of 3": groups_of_three,
    },
    100,
)

SINGLE = checks(
    {
        "clean, n = 300": line,
        "clean, 2 coefficients, n = 10": partial(line, n=10, p=2),
        "clean, 10 coefficients, n = 30": partial(line, n=30, p=10),
        "clean, 30 coefficients, n = 100": partial(line, n=100, p=30),
        "clean, 2% events": partial(binary, [-4, 0.5, 0], 5000),
        "clean, counts of mean 0.02": partial(counts, -4, 1e9, 5000),
        "clean, logistic, n = 60": partial(binary, [0, 2, -1], 60),
        "10% at 5 sd": partial(line, share=0.1, shift=lambda rng, m: 5),
        "10% at 8 sd, n = 40": partial(line, n=40, share=0.1, shift=lambda rng, m: 8),
        "10% at 8 sd, 10 coefficients, n = 60": partial(
            line, n=60, p=10, share=0.1, shift=lambda rng, m: 8
        ),
        "20% with sd 6": partial(
            line, share=0.2, shift=lambda rng, m: rng.normal(0, 6, m), steepness=1000
        ),
        "10% from 5 to 1e9": partial(
            line, share=0.1, shift=lambda rng, m: 5 * 10 ** rng.uniform(0, 8.3, m)
        ),
        "40% scattered": partial(line, share=0.4, shift=lambda rng, m: rng.uniform(-50, 50, m)),
        "25% bad leverage points": bad_leverage,
        "5% of labels flipped at x = 3": partial(binary, [0, 2, -1], 500, n_bad=25, far=3),
        "5% of labels flipped anywhere": partial(binary, [0, 4, -2], 1000, n_bad=50),
        "wrong: t(3)": partial(line, errors=lambda rng, x: rng.standard_t(3, len(x))),
        "wrong: sd exp(0.6 x)": partial(
            line, errors=lambda rng, x: rng.normal(0, np.exp(0.6 * x[:, 1]))
        ),
        "wrong: exponential": partial(line, errors=lambda rng, x: rng.exponential(size=len(x)) - 1),
        "wrong: negative binomial, shape 2": partial(counts, 1, 2, 300),
        "wrong: negative binomial, mean 20, shape 10": partial(counts, 3, 10, 300),
    },
    100,
)
