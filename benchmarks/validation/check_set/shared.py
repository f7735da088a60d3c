"""What all the checks have in common: their seeds, and fits that keep their warnings."""

import warnings
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pymc_dm as dm

QUIET = {"draws": 0, "progressbar": False, "random_seed": 0}


class Sample(NamedTuple):
    """One of a setting's samples."""

    rng: np.random.Generator
    # The two halves take the even and the odd numbers.
    number: int


class Check(NamedTuple):
    """A setting: what is measured on each sample, and the figures that sum the samples up."""

    # None for a sample that is left out.
    measure: Callable[[Sample], dict[str, float] | None]
    summarise: Callable[[pd.DataFrame], dict[str, float]]
    n_samples: int

    def run(self, name: str, half: str, n_samples: int | None = None) -> dict[str, float]:
        numbers = range(half == "report", 2 * (n_samples or self.n_samples), 2)
        seed = zlib.crc32(name.encode())
        found = [self.measure(Sample(np.random.default_rng([seed, e]), e)) for e in numbers]
        table = pd.DataFrame([each for each in found if each is not None], dtype=float)
        return {"samples": len(table), **(self.summarise(table) if len(table) else {})}


def percentages(table: pd.DataFrame) -> dict[str, float]:
    return dict(100 * table.mean())


def fit(fitter: dm.DMFit, data: Any, **keywords: Any) -> tuple[Any, list[str]]:
    """The result, and the names of its warnings' classes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = fitter.fit(data, **QUIET, **keywords)
    return result, [each.category.__name__ for each in caught]
