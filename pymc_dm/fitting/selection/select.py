"""Chooses the number of components."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_dm.arguments import MOST_REFITS, finite_number, one_of, true_or_false, whole_number
from pymc_dm.arrays import Array
from pymc_dm.data.dask_blocks import first_rows, is_dask, is_dask_frame
from pymc_dm.data.design import take_columns
from pymc_dm.data.groups import Data, Group
from pymc_dm.data.read import read_data
from pymc_dm.divergences.resolve import name_of
from pymc_dm.errors import InvalidDataError, UnsupportedModelError, held_warnings
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.finish import result_of
from pymc_dm.fitting.keywords import Keywords
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.fitting.parallel import Executor, check_executor, run_each
from pymc_dm.fitting.routes import for_incomplete_rows
from pymc_dm.fitting.selection.each_k import Candidate, KSearch, check_one_density
from pymc_dm.fitting.selection.of_units import select_units
from pymc_dm.fitting.selection.one_component import build_one
from pymc_dm.fitting.selection.pooling import averaged, estimates_at, selection_group
from pymc_dm.fitting.selection.splits import Split, Splitter
from pymc_dm.fitting.unit_model import UnitModel
from pymc_dm.inference.checks import warn_about
from pymc_dm.model.bambi import is_bambi
from pymc_dm.model.given import given_model, is_model
from pymc_dm.results.container import Result, with_groups
from pymc_dm.solver.budget import EACH_K
from pymc_dm.solver.prepare import prepare
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.progress import Progress

_USUAL_SPLITS = 5


def select_components(
    build: Callable[[int, Any], pm.Model],
    data: Any,
    *,
    min_components: int = 1,
    max_components: int = 5,
    splits: int | str = "auto",
    penalty: str | float = "bic",
    refit: bool = True,
    executor: Executor | None = None,
    **fit_keywords: Any,
) -> Result:
    """Choose the number of components by GDIC, and fit that many.

    By default the K with the least ``GDIC = D + p b / n`` on the whole sample is chosen. For
    smoothed data and rows, ``-score / n`` takes the place of D. Each split deals the data into
    halves at random, chooses K on one, and fits it on the other. Where rows share a latent value,
    n counts the subjects or a chain's steps, and subjects, series or stretches are dealt whole.

    Parameters
    ----------
    build : callable
        ``build(k, data)`` returns the model with ``k`` components. It is called once for each.
        Of a Dask collection it gets the first rows alone.
    data : array_like, dict or DataFrame
        The observations, one a row. From a dict, or a frame with covariates, `build` takes what it
        needs, and its model's observed values are fitted.
    min_components, max_components : int
        The smallest and the largest K to try. If the largest is chosen, try more.
    splits : "auto" or int
        With ``"auto"`` the whole sample decides, and five splits show how stable that is. A number
        of splits decides by vote, as do five with ``refit=False``; a tie goes to the smaller K.
        With 0 the whole sample decides alone.
    penalty : {"bic", "aic"} or float
        ``b``: ``log(n) / 2``, 1, or the number given.
    refit : bool
        Whether to fit the chosen K to all the data. False gives the paper's estimate: the average
        of the label-aligned fits of the splits that chose it. It is for independent rows only.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Runs the splits. The result does not depend on it.
    **fit_keywords
        Any keyword of `fit` but ``model`` and ``initvals``, such as ``divergence``,
        ``frequencies``, ``random_seed`` and ``progressbar``.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        The result at the chosen K, with a ``selection`` group.

    Examples
    --------
    >>> def build(k, data):
    ...     with pm.Model() as model:
    ...         w = pm.Dirichlet("w", np.ones(k))
    ...         lam = pm.Gamma("lam", 1, 0.1, shape=k)
    ...         pm.Mixture("y", w, pm.Poisson.dist(lam), observed=data)
    ...     return model
    >>> idata = dm.select_components(build, counts, max_components=3, random_seed=1)
    >>> int(idata["selection"]["selected"])
    2
    """
    first = whole_number("min_components", min_components, 1)
    orders = range(first, whole_number("max_components", max_components, first) + 1)
    is_auto, weight = isinstance(splits, str) and splits == "auto", _penalty_weight(penalty)
    splits = (
        _USUAL_SPLITS if is_auto else whole_number("splits, unless 'auto',", splits, 0, MOST_REFITS)
    )
    refit = true_or_false("refit", refit)
    if not refit and not splits:
        raise ValueError("refit=False averages over the splits, so it needs splits of 1 or more.")
    check_executor(executor)
    # GDIC and the splits take the rows to be independent, and equally likely to be drawn.
    without = ["model", "initvals", "weights", "clusters"]
    asked = Keywords.of("select_components", fit_keywords, without=without)
    data, frequencies = take_columns(data, (), frequencies=fit_keywords.get("frequencies"))
    options, name = asked.options, name_of(asked.divergence)
    specs = list(map(asked.spec, _models(build, first_rows(data), orders)))
    seeds = np.random.default_rng(options.random_seed).integers(2**62, size=splits + 1).tolist()
    is_voted = bool(splits) and not (is_auto and refit)
    attrs = {
        "splits": splits,
        "decided_by": "vote" if is_voted else "whole sample",
        "penalty": penalty if weight is None else weight,
        "refit": int(refit),
    }
    has_units, with_gaps = _units_among(specs, data, refit=refit)
    if has_units:
        result, group = select_units(
            dict(zip(orders, specs, strict=True)),
            with_gaps,
            frequencies,
            options,
            weight,
            seeds,
            executor,
            is_voted=is_voted,
        )
        return with_groups(result, selection=group.assign_attrs(attrs))

    with Progress(options.progressbar) as progress:
        by_order = _read(specs, data, frequencies)
        if splits and min(each.table.n_observations for each in by_order[0].groups) < 2:
            raise InvalidDataError("One observation cannot be split. Pass more, or splits=0.")
        rng, groups = np.random.default_rng(seeds[0]), [each.groups for each in by_order]
        starts = options.starts or (EACH_K.starts if is_voted else None)
        while True:
            problems, candidates = _prepared(specs, groups, first, progress)
            k_search, k_fits = KSearch(specs, candidates, weight, name), []
            progress.stage("Fitting the orders", len(orders))
            for k_fit in k_search.climb(groups, [], starts, rng):
                k_fits.append(k_fit)
                progress.advance(k_fit.divergence)
            whole = Split.of(k_search, groups[0], k_fits)
            # A sparse component can lose on the frequencies, so the next order counts too.
            sparse = (each.resmoothed for each in k_fits[: whole.choice + 2])
            if (smoothed := next(filter(None, sparse), None)) is None:
                break
            groups = [smoothed] * len(orders)

        found = [] if splits else [whole]
        samples = (
            [each.samples for each in by_order] if by_order[0].groups[0].density == "rows" else None
        )
        splitter = Splitter(k_search, groups, samples, [each.x for each in k_fits])
        progress.stage("Splitting", splits)
        with run_each(splitter, seeds[1:], executor) as outcomes:
            for split in outcomes:
                found.append(split)
                progress.advance(split.divergence[split.choice])

        votes = np.bincount([each.choice for each in found])
        chosen = int(votes.argmax()) if is_voted else whole.choice
        compiled, problem, read = specs[chosen].compiled, problems[chosen], by_order[chosen]
        with compiled.in_use():
            best = compiled.search(
                problem.with_prior(compiled.log_prior), [k_fits[chosen].x], options, rng, progress
            )
            fitted = compiled.conclude(best, read, options.draws, rng)

    compiled_models = [each.compiled for each in specs]
    points = _labelled(found if splits else [], compiled_models, problems, chosen, fitted.at.x)
    with compiled.in_use():
        warn_about(compiled.mixture, fitted, compiled.naming(), robust=not compiled.is_likelihood)
        if not refit:
            agreeing = [x for x, each in zip(points, found, strict=True) if each.choice == chosen]
            fitted = averaged(compiled, read, fitted, agreeing, options.draws, rng)
        result = result_of(compiled, fitted, read, options)
    weights, estimates = [], []
    for split, x in zip(found, points or [fitted.at.x], strict=True):
        own, k = compiled_models[split.choice], split.choice
        with own.in_use():
            weights.append(problems[k].mixture.weights(x)[0])
            estimates.append(estimates_at(own.quantities(by_order[k]), x, candidates[k].unused))
    naming = compiled_models[max(each.choice for each in found)].naming()
    sizes = [each.n_parameters for each in candidates]
    group = selection_group(found, whole, weights, estimates, sizes, naming, first, chosen)
    return with_groups(result, selection=group.assign_attrs(attrs))


def _units_among(specs: list[ModelSpec], data: Any, *, refit: bool) -> tuple[bool, Any]:
    """Whether the orders are fits of units, and the data if only their gaps make them so."""
    is_tied = any(isinstance(each.of_either_kind, UnitModel) for each in specs)
    is_table = not isinstance(data, Mapping | pd.DataFrame)
    if not (is_tied or (is_table and for_incomplete_rows(specs[-1].compiled, data))):
        return False, None
    parts = data.values() if isinstance(data, Mapping) else [data]
    if any(is_dask(each) or is_dask_frame(each) for each in parts):
        raise InvalidDataError(
            "Rows that share a latent value must be in memory, and not on Dask. Compute them first."
        )
    if not refit:
        raise ValueError(
            "refit=False is the paper's average over halves of independent rows, and these rows "
            "share a latent value or have missing entries. Leave it out."
        )
    return True, None if is_tied else data


def _read(specs: list[ModelSpec], data: Any, frequencies: Any) -> list[Data]:
    """The data as each order's model takes them: as one table, or else by rows for all."""
    mixtures = specs[-1].compiled.mixtures
    is_plain = len(mixtures) == 1 and mixtures[0].covariates is None
    is_frame = isinstance(data, pd.DataFrame) and data.shape[1] > 1
    if isinstance(data, Mapping) or (is_frame and not (is_plain and mixtures[0].kind.dimension)):
        data = None
    read = specs[-1].compiled.read(data, frequencies)
    if is_plain:
        return [read] * len(specs)
    if specs[-1].compiled.density not in ("auto", "rows"):
        raise UnsupportedModelError(
            "With covariates or groups, the orders are compared by rows. Leave `density` out, or "
            "fit each model with dm.fit and rank the fits with dm.compare."
        )
    with held_warnings():
        return [
            read_data(each.compiled.model, each.compiled.mixtures, data, frequencies, "rows")
            for each in specs
        ]


def _prepared(
    specs: list[ModelSpec], groups: list[list[Group]], first: int, progress: Progress
) -> tuple[list[Problem], list[Candidate]]:
    """Each order's problem on the whole sample."""
    progress.stage("Compiling", len(specs))
    problems: list[Problem] = []
    candidates = []
    for spec, own in zip(specs, groups, strict=True):
        with spec.compiled.in_use():
            problem = prepare(spec.compiled.variables, own)
            candidates.append(Candidate.of(problem, problems[-1] if problems else None))
        problems.append(problem)
        _check_growth(candidates, first)
        progress.advance(np.nan)
    check_one_density(problems, first)
    return problems, candidates


def _penalty_weight(penalty: str | float) -> float | None:
    if isinstance(penalty, str):
        return {"bic": None, "aic": 1.0}[
            one_of("penalty, unless a number,", penalty, ("bic", "aic"))
        ]
    if finite_number("penalty", penalty) <= 0:
        raise ValueError(f"penalty must be positive, or the largest K always wins; got {penalty}.")
    return float(penalty)


def _models(build: Callable[[int, Any], pm.Model], data: Any, orders: range) -> list[pm.Model]:
    if not callable(build):
        raise TypeError(f"build must be a function of (k, data); got {type(build).__name__}.")
    if data is None:
        raise InvalidDataError("data must be an array of numbers; got None.")
    if pm.Model.get_context(error_if_none=False) is not None:
        raise TypeError(
            "Call select_components outside any `with model:` block, or each model that `build` "
            "makes would become a part of that one."
        )
    models = [build(k, data) if k > 1 else build_one(build, data) for k in orders]
    for k, model in zip(orders, models, strict=True):
        if not (is_model(model) or is_bambi(model)):
            raise TypeError(f"build({k}, data) must return a pm.Model; got {type(model).__name__}.")
    return list(map(given_model, models))


def _check_growth(candidates: list[Candidate], first: int) -> None:
    k, sizes = first + len(candidates) - 1, [len(each.base_point) for each in candidates]
    if k > first and sizes[-1] <= sizes[-2]:
        raise UnsupportedModelError(
            f"build({k}, data) has no more parameters than build({k - 1}, data). It must return "
            "a mixture of k components."
        )


def _labelled(
    found: list[Split],
    compiled_models: list[CompiledModel],
    problems: list[Problem],
    chosen: int,
    estimate: Array,
) -> list[Array]:
    """Each split's fit, with the estimate's labels, or those of the first split of its order."""
    references, points = {chosen: estimate}, []
    for split in found:
        k = split.choice
        with compiled_models[k].in_use():
            if k not in references:
                references[k] = problems[k].labelled(split.x)
            points.append(problems[k].aligned(split.x, references[k]))
    return points
