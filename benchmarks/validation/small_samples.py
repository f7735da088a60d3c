"""Whether a default fit of two components tells a thin class from errors, in a small sample.

A tenth of the rows are odd. In "class" they are a diffuse second component, far from the first.
Otherwise they are errors, scattered "beyond" or "around" two components that are four standard
deviations apart.
"""

from functools import cache, partial
from typing import Any

import numpy as np

import pymc_dm as dm
from benchmarks import models
from benchmarks.validation.defaults import QUIET, each_with_warnings

KINDS = ("normal", "lognormal", "gamma", "negative binomial", "lines", "vectors")


def draw(kind: str, n: int, odd: str, sample: int) -> Any:
    """The data, whose first tenth are the odd rows."""
    rng, n_odd = np.random.default_rng([n, sample]), n // 10
    z = rng.normal(4 * rng.binomial(1, 0.6, n) * (odd != "class"))
    low, high = (10, 40) if odd == "beyond" else (-14, 18)
    z[:n_odd] = rng.normal(12, 3, n_odd) if odd == "class" else rng.uniform(low, high, n_odd)
    if kind == "lines":
        x = rng.normal(size=n)
        return {"x": np.column_stack([np.ones(n), x]), "y": z + x}
    if kind == "vectors":
        return np.column_stack([z, rng.normal(size=n) * np.where(np.arange(n) < n_odd, 3, 1)])
    if kind == "lognormal":
        return np.exp(z / 4)
    # A cube is nearly a gamma, and this one is wider than a Poisson.
    y = (5 + z / 3) ** 3
    return {"normal": z, "gamma": y, "negative binomial": y.round()}[kind]


@cache
def fitter(kind: str) -> dm.DMFit:
    data = draw(kind, 50, "class", 0)
    if kind == "lines":
        return dm.DMFit(model=models.lines(2, data["x"], data["y"]))
    is_vector = kind == "vectors"
    return dm.DMFit(model=models.gaussians(2, data) if is_vector else models.scalars(kind, 2, data))


def outcome(kind: str, n: int, odd: str, sample: int) -> tuple[bool, bool]:
    """Whether the class is kept, or the two components are told apart; and whether it warns."""
    fit = partial(fitter(kind).fit, **QUIET)
    (idata,), warned = each_with_warnings(fit, [draw(kind, n, odd, sample)])
    is_split = float(idata["estimate"]["w"].min()) > 0.2
    is_kept = float(idata["fit"]["ignored_share"]) < 0.05
    return is_kept if odd == "class" else is_split, bool(warned)
