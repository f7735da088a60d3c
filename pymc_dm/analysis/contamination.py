"""The estimate as a growing share of the data moves to one value."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_dm.analysis.new_rows import new_rows
from pymc_dm.analysis.restore import restore
from pymc_dm.arguments import FitOptions, Seed
from pymc_dm.arrays import Array
from pymc_dm.data.hashing import hashes
from pymc_dm.data.rows import tabulate_rows
from pymc_dm.data.sample import Sample, check_sample
from pymc_dm.data.table import Table, tabulate
from pymc_dm.errors import ConvergenceWarning, listing, warn
from pymc_dm.results.container import Result, labelled, read_group
from pymc_dm.results.read import group_index, has_units, is_by_rows
from pymc_dm.solver.budget import Budget
from pymc_dm.solver.multistart import Multistart
from pymc_dm.solver.progress import Progress
from pymc_dm.solver.search import check_solution, search

# A fit to plain frequencies does not depend on n, so a table this large gives any fraction.
_FINE_TABLE = 10**12


def contamination_curve(
    idata: Result,
    value: Any,
    fractions: Any,
    *,
    model: pm.Model | None = None,
    group: object = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Refit with each fraction of the data at `value`, and the rest distributed as they are.

    Each refit searches afresh, so the curve jumps where the fit breaks down. Components keep the
    labels that they have in `idata`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`.
    value : float or array_like
        One observation. With covariates, a dict of both by name; a plain value gets covariates
        that are distributed as the fitted ones are.
    fractions : array_like
        Each at least 0, and less than 1.
    model : pymc.Model, optional
        The model that was fitted; by default, the model in context.
    group : str or int, optional
        In a model with groups, the one to contaminate, such as ``"y[0]"``.
    random_seed : int or numpy.random.Generator, optional
        Seeds the random starts.
    progressbar : bool
        Whether to show a progress bar once the work has taken a second.

    Returns
    -------
    xarray.Dataset
        Each variable, with a first dim ``fraction``. Continuous or smoothed data gain whole
        observations; the coordinate ``actual_fraction`` is the share that these make up.

    Examples
    --------
    >>> curve = dm.contamination_curve(dm.fit(model=model), 50, [0, 0.1, 0.2], model=model)
    >>> curve["lam"][:, 1].values.round()
    array([10., 10., 10.])
    """
    fractions = _checked(fractions)
    if "n_effective" in read_group(idata, "fit") and not has_units(idata):
        raise ValueError("This cannot add rows to a fit with sampling weights. Use dm.influence.")
    options = FitOptions(random_seed=random_seed, progressbar=progressbar)
    covariates = None
    if is_by_rows(idata):
        restored = restore(idata, model)
        place, value, covariates = new_rows(restored, idata, _as_one_row(value), group)
    else:
        place, restored = group_index(idata, group), restore(idata, model)
    compiled, groups, fit = restored.compiled, restored.data.groups, read_group(idata, "fit")
    mixture = restored.problem.parts[place].mixture
    point = check_sample(mixture.name, value, None, mixture.kind).values
    if len(point) != 1:
        raise ValueError(f"value must be one observation of {mixture.name!r}; got {len(point)}.")
    if all(each.density == "empirical" for each in groups):
        times = max(_FINE_TABLE // restored.problem.n_observations, 1)
        groups = [g._replace(table=Table(g.table.values, g.table.counts * times)) for g in groups]
    groups, clean = list(groups), groups[place].table
    added = np.round(clean.n_observations * fractions / (1 - fractions)).astype(np.int64)

    rng, x = np.random.default_rng(options.random_seed), restored.at.x
    points, unconverged = np.empty((len(fractions), len(x))), []
    with compiled.in_use(), Progress(options.progressbar) as progress:
        progress.stage("Contaminating", len(fractions))
        for index in np.argsort(fractions):
            both = _with_added(clean, point, covariates, int(added[index]))
            table = (tabulate_rows if restored.problem.is_by_rows else tabulate)(both)
            groups[place] = groups[place]._replace(table=table)
            problem = compiled.prepare(groups, restored.at.x)
            if fit.attrs.get("density_option") == "auto" and not compiled.is_likelihood:
                problem = problem.with_parts(
                    [replace(e, is_chosen_by_evidence=True) for e in problem.parts]
                )
            given, name = [x, restored.at.x], fit.attrs["divergence"]
            problem, solution, *_ = search(
                Multistart(problem, Budget(options.tol)), given, rng, name
            )
            run = solution.run
            check_solution(problem, solution)
            x = points[index] = restored.problem.aligned(run.at.x, restored.at.x)
            unconverged += [] if run.reason.success else [fractions[index]]
            progress.advance(run.at.value)
        values = restored.quantities(points)
    if unconverged:
        warn(
            f"The refit of {mixture.name!r} did not converge at the fraction(s) "
            f"{listing(unconverged)}, where the curve holds the best point found.",
            ConvergenceWarning,
        )
    arrays = {
        str(name): np.where(np.isnan(estimate.values), np.nan, values[str(name)])
        for name, estimate in read_group(idata, "estimate").items()
    }
    return labelled(arrays, compiled.naming(), ("fraction",)).assign_coords(
        fraction=fractions, actual_fraction=("fraction", added / (added + clean.n_observations))
    )


def _as_one_row(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: np.atleast_1d(each) for name, each in value.items()}
    return value


def _with_added(clean: Table, point: Array, covariates: Array | None, count: int) -> Sample:
    """The table's observations, and `count` more at one value."""
    counts = np.array([count])
    if clean.covariates is not None and covariates is None:
        # In an order that has nothing to do with the values.
        order = np.argsort(hashes(clean.covariates))
        running = np.round(np.cumsum(clean.counts[order]) * (count / clean.n_observations))
        covariates, counts = clean.covariates[order], np.diff(running, prepend=0).astype(np.int64)
    return Sample(
        np.concatenate([clean.values, point.repeat(len(counts), axis=0)]),
        np.append(clean.counts, counts),
        None
        if covariates is None or clean.covariates is None
        else np.vstack([clean.covariates, covariates]),
    )


def _checked(fractions: Any) -> Array:
    array = np.atleast_1d(np.asarray(fractions))
    is_numeric = array.dtype.kind in "iuf" and array.ndim == 1 and array.size > 0
    if not (is_numeric and ((array >= 0) & (array <= 1 - 1e-6)).all()):
        raise ValueError(
            "fractions must be numbers that are at least 0 and less than 1, such as "
            f"[0, 0.1, 0.2]; got {fractions!r}."
        )
    return array.astype(float)
