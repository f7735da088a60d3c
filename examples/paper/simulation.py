"""Runs the replicates of an experiment, under a progress bar."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from mixtures import Mixture, model
from rich.console import Console
from rich.progress import track

import pymc_dm as dm

Trial = Callable[..., Mapping[str, Any]]


@dataclass(frozen=True)
class Run:
    """What the command line asks of one experiment."""

    name: str
    replicates: int
    seed: int
    quick: bool
    densities: Sequence[str]
    bandwidth: str
    folder: Path | None

    @property
    def backend(self) -> str:
        # A handful of fits takes less time than a compile.
        return "python" if self.quick else "auto"

    @property
    def fit_keywords(self) -> dict[str, Any]:
        starts = 2 if self.quick else "auto"
        return {"starts": starts, "draws": 0, "progressbar": False}

    def repeat(self, trial: Trial, cases: Sequence[dict[str, Any]]) -> pd.DataFrame:
        """A row of `trial(rng, **case)` for each case and replicate, indexed by the case.

        A replicate has the same seed in every case, so estimators are compared on equal samples.
        """
        rows = []
        for case, replicate in progress(list(product(cases, range(self.replicates))), self.name):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                found = trial(np.random.default_rng([self.seed, replicate]), **case)
            warned = " ".join(sorted({each.category.__name__ for each in caught}))
            rows.append({**case, "replicate": replicate, **found, "warned": warned})
            if self.folder and replicate == self.replicates - 1:
                pd.DataFrame(rows).to_csv(self.folder / f"{self.name}.csv", index=False)
        return pd.DataFrame(rows).set_index(list(cases[0]))

    def fit(
        self, mixture: Mixture, divergence: str, density: Any, data: Any, **keywords: Any
    ) -> Any:
        """A fit of two components."""
        fitter = _fitter(mixture, divergence, density, self.backend)
        return fitter.fit(data, **self.fit_keywords | keywords)


def progress(items: Sequence[Any], name: str) -> Iterable[Any]:
    """The items, with a bar on standard error if that is a terminal."""
    console = Console(stderr=True)
    return track(items, name, console=console, transient=True, disable=not console.is_terminal)


@cache
def _fitter(mixture: Mixture, divergence: str, density: Any, backend: str) -> dm.DMFit:
    return dm.DMFit(divergence, model=model(mixture), density=density, backend=backend)
