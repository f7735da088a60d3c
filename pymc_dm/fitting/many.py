"""Fits one model to many data sets."""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pymc as pm

from pymc_dm.arguments import FitOptions
from pymc_dm.data.sample import is_out_of_core
from pymc_dm.errors import DataWarning, InvalidDataError, held_warnings, listing, warn
from pymc_dm.fitting.keywords import BY_ROW, Keywords
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.fitting.parallel import Executor, check_executor, run_each
from pymc_dm.fitting.partitioned import fit_any
from pymc_dm.model.given import given_model
from pymc_dm.results.container import Result
from pymc_dm.solver.progress import Progress

Key = TypeVar("Key", bound=Hashable)


def fit_many(
    datasets: Mapping[Key, Any],
    *,
    model: pm.Model | None = None,
    executor: Executor | None = None,
    **fit_keywords: Any,
) -> dict[Key, Result]:
    """Fit one model to each of many data sets, compiling it once in each process.

    A data set that cannot be fitted is left out, with a `DataWarning` that gives its key and the
    cause. The warnings of the other fits begin with their keys too.

    Parameters
    ----------
    datasets : dict
        Each value is what `fit` takes as ``data``.
    model : pymc.Model or bambi.Model, optional
        By default, the model in context.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the fits. The results do not depend on it.
    **fit_keywords
        Any keyword of `fit` but ``data``. ``frequencies``, ``weights`` and ``clusters`` are each
        a dict, for some or all of the keys, or the name of a column that every data set has.
        Each data set gets a seed of its own, from ``random_seed`` and its place in `datasets`.

    Returns
    -------
    dict
        The results, in the order of `datasets`.

    Raises
    ------
    InvalidDataError
        If none of the data sets can be fitted.

    Examples
    --------
    >>> results = dm.fit_many({"even": counts[::2], "odd": counts[1::2]}, model=model)
    >>> {key: int(idata["fit"]["n_observations"]) for key, idata in results.items()}
    {'even': 1000, 'odd': 1000}
    """
    check_executor(executor)
    asked = Keywords.of("fit_many", fit_keywords, without=["data"])
    options = asked.options
    tasks = _tasks(datasets, fit_keywords, options)
    job = _Fitter(asked.spec(pm.modelcontext(given_model(model))), options)
    # A fault of the model is raised here, and the workers of this machine find it compiled.
    job.spec.of_either_kind  # noqa: B018

    sent = [key for key, task in tasks.items() if not task.is_out_of_core]
    kept = [key for key, task in tasks.items() if task.is_out_of_core]
    found = {}
    with (
        Progress(options.progressbar) as progress,
        run_each(job, [tasks[key] for key in sent], executor, _Outcome.failure) as outcomes,
    ):
        progress.stage("Fitting", len(tasks))
        everything = chain(outcomes, (job(tasks[key]) for key in kept))
        for key, outcome in zip(sent + kept, everything, strict=True):
            found[key] = outcome
            progress.advance(outcome.divergence)
    return _reported({key: found[key] for key in tasks})


class _Task(NamedTuple):
    data: Any
    frequencies: Any
    weights: Any
    clusters: Any
    seed: int

    @property
    def is_out_of_core(self) -> bool:
        """Sending such data would copy them, or make one worker wait for the others."""
        inputs = [each.values() if isinstance(each, Mapping) else [each] for each in self[:2]]
        return any(map(is_out_of_core, chain(*inputs)))


@dataclass(frozen=True)
class _Outcome:
    result: Result = None
    warnings: tuple[Warning, ...] = ()
    # As text, since not every exception can be sent back from a worker.
    error: str | None = None

    @classmethod
    def failure(cls, error: Exception) -> "_Outcome":
        kind = "" if isinstance(error, InvalidDataError) else f"{type(error).__name__}: "
        return cls(error=f"{kind}{error}")

    @property
    def divergence(self) -> float:
        return np.nan if self.result is None else float(self.result["fit"]["divergence"])


@dataclass(frozen=True)
class _Fitter:
    """Maps a task to its outcome. It gives the same answer in any process."""

    spec: ModelSpec
    options: FitOptions

    def __call__(self, task: _Task) -> _Outcome:
        with held_warnings():
            # The caller's own compiled model has given these already.
            compiled = self.spec.of_either_kind
        options = copy.copy(self.options)
        options.random_seed, options.progressbar = task.seed, False
        try:
            if task.data is None:
                raise InvalidDataError("The data must be an array of numbers; got None.")
            with held_warnings() as held:
                result = fit_any(
                    compiled, task.data, task.frequencies, options, task.weights, task.clusters
                )
        except Exception as error:
            return _Outcome.failure(error)
        return _Outcome(result, tuple(held))


def _tasks(
    datasets: Mapping[Key, Any], keywords: Mapping[str, Any], options: FitOptions
) -> dict[Key, _Task]:
    if not isinstance(datasets, Mapping):
        raise TypeError(
            f"datasets must be a dict of data sets; got {type(datasets).__name__}. For a list, "
            "pass dict(enumerate(datasets))."
        )
    by_row = []
    for name in BY_ROW:
        given = {} if keywords.get(name) is None else keywords[name]
        given = dict.fromkeys(datasets, given) if isinstance(given, str) else given
        if not isinstance(given, Mapping):
            raise TypeError(
                f"{name} must be a dict with the keys of datasets, or a column's name; "
                f"got {type(given).__name__}."
            )
        if stray := [key for key in given if key not in datasets]:
            raise ValueError(f"{name} has keys that datasets lacks: {listing(map(repr, stray))}.")
        by_row.append(given)
    frequencies, weights, clusters = by_row
    # One seed for all would make their draws move together, and their differences look certain.
    seeds = np.random.default_rng(options.random_seed).integers(2**62, size=len(datasets)).tolist()
    return {
        key: _Task(data, frequencies.get(key), weights.get(key), clusters.get(key), seed)
        for (key, data), seed in zip(datasets.items(), seeds, strict=True)
    }


def _reported(outcomes: dict[Key, _Outcome]) -> dict[Key, Result]:
    """The results, after the warnings."""
    results = {key: each.result for key, each in outcomes.items() if each.error is None}
    if outcomes and not results:
        key, first = next(iter(outcomes.items()))
        raise InvalidDataError(f"No data set could be fitted. The first, {key!r}: {first.error}")
    for key, outcome in outcomes.items():
        for each in outcome.warnings:
            warn(f"Data set {key!r}: {each}", type(each))
        if outcome.error is not None:
            warn(
                f"Data set {key!r} could not be fitted, and is left out. {outcome.error}",
                DataWarning,
            )
    return results
