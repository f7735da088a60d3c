"""The bootstrap."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_dm.analysis.restore import Restored, restore
from pymc_dm.analysis.restore_units import RestoredUnits, restore_units
from pymc_dm.analysis.unit_draws import effect_draws, redrawn, resampled
from pymc_dm.arguments import MOST_REFITS, FitOptions, Seed, whole_number
from pymc_dm.arrays import Array, end_to_end
from pymc_dm.data.groups import Group
from pymc_dm.data.rows import tabulate_rows
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table, tabulate
from pymc_dm.density.noise import IGNORED_BELOW
from pymc_dm.errors import ConvergenceWarning, IdentifiabilityWarning, warn
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.fitting.parallel import Executor, check_executor, run_each
from pymc_dm.fitting.unit_refit import Origin
from pymc_dm.model.naming import Naming
from pymc_dm.results.container import (
    Result,
    as_posterior,
    container,
    groups_of,
    read_group,
    with_groups,
)
from pymc_dm.results.read import has_units
from pymc_dm.solver.progress import Progress
from pymc_dm.solver.search import refit

# Enough to outweigh the cost of sending a task.
_REPLICATES_A_TASK = 10


def bootstrap(
    idata: Result,
    *,
    replicates: int = 500,
    model: pm.Model | None = None,
    executor: Executor | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Result:
    """Refit to resamples of the data, and return the result with those refits as its draws.

    Each resample is a multinomial draw of the frequencies, so a table is never expanded, and each
    table keeps its size. Rows keep their sampling weights, and clusters are drawn whole. Each refit
    begins at the estimate, and takes the estimate's labels.

    Where rows share a latent value, whole subjects are drawn, and any integrated effects are drawn
    given each refit and the real data. A Markov chain is simulated from the fit instead, with its
    covariates held, and with gaps where values were missing or ignored.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `fit`. It is not changed.
    replicates : int
        How many resamples to fit.
    model : pymc.Model, optional
        The model that was fitted; by default, the model in context.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the refits. The result does not depend on it.
    random_seed : int or numpy.random.Generator, optional
        Seeds the resamples.
    progressbar : bool
        Whether to show a progress bar once the work has taken a second.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        A copy of `idata` with the refits in ``posterior``, and their ``divergence`` and
        ``converged`` in ``sample_stats``. Its ``standard_error`` is still Godambe's.

    Examples
    --------
    >>> boot = dm.bootstrap(dm.fit(model=model), replicates=50, model=model, random_seed=1)
    >>> boot["posterior"]["lam"].std(("chain", "draw")).values.round(1)
    array([0. , 0.1])
    """
    replicates = whole_number("replicates", replicates, 1, MOST_REFITS)
    options = FitOptions(random_seed=random_seed, progressbar=progressbar)
    check_executor(executor)
    restored: Restored | RestoredUnits
    job: _Resampler | _UnitResampler
    if has_units(idata):
        restored = restore_units(idata, model)
        job = _UnitResampler.of(restored)
    else:
        restored = restore(idata, model)
        samples = restored.data.group_samples() if restored.data.has_design else None
        job = _Resampler(restored.spec, restored.data.groups, restored.at.x, samples)
    compiled, rng = restored.compiled, np.random.default_rng(options.random_seed)
    seeds = rng.integers(2**62, size=replicates).tolist()
    tasks = [seeds[at : at + _REPLICATES_A_TASK] for at in range(0, replicates, _REPLICATES_A_TASK)]

    refits: list[_Refit] = []
    with Progress(options.progressbar) as progress, run_each(job, tasks, executor) as outcomes:
        progress.stage("Resampling", replicates)
        for batch in outcomes:
            for each in batch:
                refits.append(each)
                progress.advance(each.divergence)
    points, divergence, converged, collapsed = map(np.array, zip(*refits, strict=True))
    with compiled.in_use():
        values = restored.quantities(points)
        if isinstance(restored, RestoredUnits):
            values |= effect_draws(restored.criterion, restored.at, points, rng)
            name = restored.compiled.ties.outcomes[0].name
        else:
            name = restored.mixture.name

    if not converged.all():
        warn(
            f"{(~converged).sum()} of {replicates} refits of {name!r} did not converge, and hold "
            "the best point found. sample_stats['converged'] says which.",
            ConvergenceWarning,
        )
    if collapsed.any():
        warn(
            f"In {collapsed.sum()} of {replicates} refits a component of {name!r} narrowed onto "
            "one value, or a handful. It has too few observations: use fewer components.",
            IdentifiabilityWarning,
        )
    # A refit does not move along a flat direction, which would pass for a small spread.
    draws = {
        str(name): np.where(np.isnan(error.values), np.nan, values[str(name)])
        for name, error in read_group(idata, "standard_error").items()
    }
    posterior = as_posterior(draws, compiled.naming())
    posterior.attrs["method"] = "bootstrap"
    stats = as_posterior({"divergence": divergence, "converged": converged}, Naming({}, {}, []))
    groups = groups_of(with_groups(idata, posterior=posterior, sample_stats=stats))
    # That group goes with the draws that these replace.
    groups.pop("log_likelihood", None)
    return container(groups)


class _Refit(NamedTuple):
    x: Array
    divergence: float
    converged: bool
    collapsed: bool


@dataclass(frozen=True)
class _Resampler:
    """Maps seeds to their refits. It gives the same answers in any process."""

    spec: ModelSpec
    groups: list[Group]
    estimate: Array
    # The groups' rows, if they have weights or clusters.
    samples: list[Sample] | None

    def __call__(self, seeds: list[int]) -> list[_Refit]:
        with self.spec.compiled.in_use():
            return [self._refit(np.random.default_rng(seed)) for seed in seeds]

    def _refit(self, rng: np.random.Generator) -> _Refit:
        if self.samples is None:
            groups = [each._replace(table=_resampled(each.table, rng)) for each in self.groups]
        else:
            groups = [
                each._replace(table=(tabulate_rows if each.density == "rows" else tabulate)(rows))
                for each, rows in zip(self.groups, _redrawn(self.samples, rng), strict=True)
                if rows.counts.any()
            ]
        problem = self.spec.compiled.prepare(groups, self.estimate, is_near=True)
        run = refit(problem, self.estimate).run
        x = problem.aligned(run.at.x, self.estimate)
        return _Refit(x, run.at.value, run.reason.success, bool(problem.n_collapsed(x)))


@dataclass(frozen=True)
class _UnitResampler:
    """The same for a fit of units."""

    origin: Origin
    # A mask of the observations.
    is_ignored: Array

    @classmethod
    def of(cls, restored: RestoredUnits) -> "_UnitResampler":
        at, family = restored.at, restored.criterion.family
        with restored.compiled.in_use():
            scales, members = restored.relabeller.near.scales, restored.criterion.by_row(at).members
        weights = members.sum(axis=0) * at.posterior.kept[family.slot[: family.n_rows]]
        origin = Origin(
            restored.spec, restored.data, restored.units.design, scales, at.x, at.normals
        )
        return cls(origin, weights < IGNORED_BELOW)

    def __call__(self, seeds: list[int]) -> list[_Refit]:
        origin, refits = self.origin, []
        with origin.compiled.in_use():
            units = origin.units()
            relabeller = origin.relabeller(units)
            for rng in map(np.random.default_rng, seeds):
                drawn = resampled(units, relabeller.near, self.is_ignored, rng)
                at, converged, collapsed = origin.refit(drawn, relabeller)
                divergence = -np.average(at.posterior.terms, weights=drawn.design.weights)
                refits.append(_Refit(at.x, float(divergence), converged, collapsed))
        return refits


def _resampled(table: Table, rng: np.random.Generator) -> Table:
    counts = rng.multinomial(table.n_observations, table.counts / table.n_observations)
    return table.recounted(counts)


def _redrawn(samples: list[Sample], rng: np.random.Generator) -> list[Sample]:
    """The same rows, with the frequencies of a resample of the clusters, or else of the rows."""
    seen = np.concatenate([replace(e, weights=None).counts * (e.counts > 0) for e in samples])
    labels = [each.clusters for each in samples if each.clusters is not None]
    counts = redrawn(seen, np.concatenate(labels) if labels else None, rng)
    places = end_to_end([len(each.values) for each in samples])
    return [replace(e, frequencies=counts[rows]) for e, rows in zip(samples, places, strict=True)]
