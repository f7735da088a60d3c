"""Which minimum a fit of two components takes, when a tenth of the values are odd.

The figures are the percentages of samples that are right, that warn, and that are wrong in silence.
"""

from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np

import pymc_dm as dm
from benchmarks import models
from benchmarks.validation import real_data, small_samples
from benchmarks.validation.check_set.shared import Check, Sample, fit, percentages

# The small-sample grid was once tuned on samples with lower numbers than this.
FRESH = 10_000


@cache
def fitter(family: str) -> dm.DMFit:
    return dm.DMFit(model=models.scalars(family, 2, [1]))


def verdict(is_right: Any, warned: Any) -> dict[str, float]:
    return {"right": bool(is_right), "warns": bool(warned), "silent": not (is_right or warned)}


def far_class(n: int, sample: Sample, *, is_skewed: bool = False) -> dict[str, float]:
    rng = sample.rng
    y = (rng.gamma(16, size=n) - 16) / 4 if is_skewed else rng.normal(size=n)
    y[: n // 10] = rng.normal(12, 3, n // 10)
    result, warned = fit(fitter("normal"), y)
    return verdict(result["fit"]["ignored_share"] < 0.05, warned)


def wide_class(n: int, sample: Sample) -> dict[str, float]:
    y = sample.rng.normal(0, np.where(np.arange(n) < n // 10, 15, 1))
    result, warned = fit(fitter("normal"), y)
    return verdict(7 < result["estimate"]["spread"].max() < 25, warned)


def pair(separation: float, n: int, ends: tuple[float, float] | None, sample: Sample) -> Any:
    y = sample.rng.normal(separation * sample.rng.binomial(1, 0.6, n))
    if ends is not None:
        y[: n // 10] = sample.rng.uniform(*ends, n // 10)
    return y


def errors(ends: tuple[float, float], sample: Sample) -> dict[str, float]:
    result, warned = fit(fitter("normal"), pair(4, 50, ends, sample))
    return verdict(result["estimate"]["w"].min() > 0.2, warned)


def noise(
    separation: float, reach: float, n: int, sample: Sample, family: str = "normal"
) -> dict[str, float]:
    """Lognormals are the same values, divided by 4 and exponentiated."""
    y = pair(separation, n, (-reach, reach) if reach else None, sample)
    unit = 1 if family == "normal" else 4
    result, warned = fit(fitter(family), y if family == "normal" else np.exp(y / unit))
    means = unit * np.sort(result["estimate"]["mu"].values)
    return verdict((np.abs(means - [0, separation]) < 0.5).all(), warned)


def small(kind: str, n: int, odd: str, sample: Sample) -> dict[str, float]:
    return verdict(*small_samples.outcome(kind, n, odd, FRESH + sample.number))


def by_family(family: str, n: int, odd: str, sample: Sample) -> dict[str, float]:
    y, mu, spread = real_data.simulated(family, 3, n, odd, sample.rng)
    result, warned = fit(fitter(family), y)
    return verdict((np.abs(np.sort(result["estimate"]["mu"]) - mu) < spread / 2).all(), warned)


NOISES = [(2.5, 40, 200), (3, 40, 200), (3, 15, 200), (2.5, 15, 1000)]
MEASURES = {
    "a far class, n = 50": partial(far_class, 50),
    "a far class, n = 200": partial(far_class, 200),
    "a far class beside a skewed one, n = 1000": partial(far_class, 1000, is_skewed=True),
    "a wide class, n = 200": partial(wide_class, 200),
    "errors beyond, n = 50": partial(errors, (10, 40)),
    "errors around, n = 50": partial(errors, (-14, 18)),
    **{"noise {} {}, n = {}".format(*each): partial(noise, *each) for each in NOISES},
    "clean 3, n = 100": partial(noise, 3, 0, 100),
    **{
        "lognormal noise {} {}, n = {}".format(*each): partial(noise, *each, family="lognormal")
        for each in NOISES[1:3]
    },
}
CHOICE = {name: Check(measure, percentages, 100) for name, measure in MEASURES.items()}
SMALL = {
    f"{kind}, {odd}, n = {n}": Check(partial(small, kind, n, odd), percentages, 25)
    for kind, n, odd in product(small_samples.KINDS, (50, 200), ("class", "beyond", "around"))
}
FAMILIES = {
    f"{family}, {odd}, n = {n}": Check(partial(by_family, family, n, odd), percentages, 25)
    for family, n, odd in product(
        ("normal", "lognormal", "gamma", "negative binomial"),
        (500,),
        ("none", "scattered", "spike"),
    )
}
