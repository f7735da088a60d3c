"""Fits rows that stay on Dask: a search on a sample of them, and then passes over all."""

import re
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pymc_dm.arguments import FitOptions
from pymc_dm.data.design import NO_DESIGN_OUT_OF_CORE, take_columns
from pymc_dm.data.groups import Data
from pymc_dm.data.partitions import COUNTS, Columns, Drawn, Partitions
from pymc_dm.data.read import read_data, read_sample_of, split_by_name
from pymc_dm.data.sample import Sample, warn_of_dropped
from pymc_dm.data.table import Table
from pymc_dm.errors import (
    DataWarning,
    InvalidDataError,
    NoObservationsError,
    UnsupportedModelError,
    held_warnings,
    warn,
)
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.finish import result_of, whole_fit
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.fitting.parallel import OnPieces
from pymc_dm.fitting.routes import for_incomplete_rows
from pymc_dm.fitting.unit_model import UnitModel
from pymc_dm.fitting.unit_result import fit_units
from pymc_dm.inference.ambiguity import Ambiguity, warn_if_ambiguous
from pymc_dm.inference.checks import warn_about
from pymc_dm.inference.delta import report
from pymc_dm.inference.fitted import Fitted
from pymc_dm.inference.misfit import warn_of_misfit
from pymc_dm.inference.of_passes import covariance_of
from pymc_dm.results.container import Result
from pymc_dm.results.partitioned import for_all_rows
from pymc_dm.solver.passes import Ignored, Passed, Request, Sums, passes, summed_block
from pymc_dm.solver.progress import Progress
from pymc_dm.solver.row_part import RowPart
from pymc_dm.solver.unsmoothed import HeldNoise

# Data with no more rows than this are collected, and fitted as any others are.
_SAMPLE_ROWS = 40_000
_BLOCK_ROWS = 2**16


def fit_any(
    compiled: CompiledModel | UnitModel,
    data: Any,
    frequencies: Any,
    options: FitOptions,
    weights: Any = None,
    clusters: Any = None,
) -> Result:
    """The whole fit, wherever the rows are."""
    by_row = frequencies, weights, clusters
    if options.log_likelihood and not (weights is None and clusters is None):
        raise ValueError(
            "log_likelihood=True is for az.loo, which takes the units to be independent and "
            "unweighted, so it cannot take weights or clusters. Leave out one or the other."
        )
    if isinstance(compiled, UnitModel):
        return fit_units(compiled, compiled.read(data, *by_row), options)
    if (of_units := for_incomplete_rows(compiled, data)) is not None:
        return fit_units(of_units, of_units.read(data, *by_row), options, drops_empty=True)
    data, frequencies, weights, clusters = take_columns(
        data, compiled.model.named_vars, frequencies=frequencies, weights=weights, clusters=clusters
    )
    if (partitions := Partitions.of(compiled.mixtures, data, frequencies)) is None:
        return whole_fit(compiled, compiled.read(data, frequencies, weights, clusters), options)
    if weights is not None or clusters is not None:
        raise InvalidDataError(NO_DESIGN_OUT_OF_CORE)
    reader = _Reader(ModelSpec.of(compiled), partitions.outcome, partitions.shared)
    on_pieces = OnPieces(reader, partitions.pieces)
    census: _Census = on_pieces(None, _Census.merged)
    columns = census.drawn.columns | partitions.shared
    counts = columns.pop(COUNTS, None)
    if census.n_rows <= _SAMPLE_ROWS:
        return whole_fit(compiled, compiled.read(columns, counts), options)
    _check_settings(compiled, partitions)
    if options.log_likelihood:
        raise ValueError(
            "log_likelihood=True needs every row in memory, and these stay on Dask. Rank the "
            "models with dm.compare."
        )
    if census.fault is not None:
        raise InvalidDataError(census.fault)
    warn_of_dropped(compiled.mixture.name, census.n_missing)
    with compiled.in_use(), held_warnings():
        few = read_data(compiled.model, compiled.mixtures, columns, counts, "rows")
        pilot, few = compiled.estimate(few, options)
    passed = _passed(compiled, pilot, census.n_rows, on_pieces, options)
    with compiled.in_use():
        return _result(compiled, pilot, few, passed, options)


class _Census(NamedTuple):
    """What the first reading found."""

    n_rows: int
    n_missing: int
    drawn: Drawn
    # What is first wrong with the data.
    fault: str | None

    def merged(self, later: "_Census") -> "_Census":
        drawn = self.drawn.merged(later.drawn, _SAMPLE_ROWS)
        fault = self.fault or (later.fault and _moved(later.fault, self.n_rows))
        return _Census(self.n_rows + later.n_rows, self.n_missing + later.n_missing, drawn, fault)


def _moved(message: str, n_before: int) -> str:
    """A message whose position counts some earlier rows too."""
    return re.sub(
        r"(position \(?)(\d+)", lambda m: f"{m[1]}{int(m[2]) + n_before}", message, count=1
    )


@dataclass(frozen=True)
class _Reader:
    """What a worker does with one partition."""

    spec: ModelSpec
    outcome: str
    shared: Columns

    def __call__(self, task: tuple[Request | None, int, Columns]) -> Any:
        request, place, columns = task
        compiled, n_rows = self.spec.compiled, len(columns[self.outcome])
        with compiled.in_use():
            if request is None:
                return self._census(compiled, columns, place)
            sample = self._sample(compiled, columns)
            counts = np.ones(len(sample.values), dtype=np.int64)
            counts = counts if sample.frequencies is None else sample.frequencies
            table = Table(sample.values, counts, sample.covariates)
            rows = np.flatnonzero(counts)
            positions = np.arange(n_rows) if sample.places is None else sample.places
            blocks = np.array_split(rows, -(-len(rows) // _BLOCK_ROWS)) if len(rows) else []
            function = compiled.variables[0].on_rows()
            return n_rows, [summed_block(function, table[e], positions[e], request) for e in blocks]

    def _census(self, compiled: CompiledModel, columns: Columns, place: int) -> _Census:
        n_rows, fault = len(columns[self.outcome]), None
        try:
            sample = self._sample(compiled, columns)
        except InvalidDataError as error:
            sample, fault = Sample(np.zeros(0)), str(error)
        covariates = np.zeros((n_rows, *compiled.mixture.group_inputs[0].type.shape))
        if sample.covariates is not None:
            # A row with no outcome is like the first that has one, and so is no level of its own.
            covariates[:] = sample.covariates[0]
            covariates[slice(None) if sample.places is None else sample.places] = sample.covariates
        drawn = Drawn.of(columns, covariates, place, _SAMPLE_ROWS)
        return _Census(n_rows, n_rows - len(sample.values), drawn, fault)

    def _sample(self, compiled: CompiledModel, columns: Columns) -> Sample:
        given = {key: each for key, each in columns.items() if key != COUNTS} | self.shared
        counts = columns.get(COUNTS)
        try:
            with held_warnings():
                (values,), covariates = split_by_name("data", given, compiled.mixtures)
                return read_sample_of(compiled.mixture, values, counts, covariates)
        except NoObservationsError:
            return Sample(np.zeros(0))


def _check_settings(compiled: CompiledModel, partitions: Partitions) -> None:
    if not partitions.is_row_by_row:
        raise UnsupportedModelError(
            f"The model may compute the covariates of {compiled.mixture.name!r} from all rows "
            "together, as a mean, a minimum or a lag does, and each partition would do that "
            "differently. On Dask, compute such columns first, and give each its own pm.Data."
        )
    if compiled.priors or compiled.is_upper_bound or compiled.density not in ("auto", "rows"):
        raise UnsupportedModelError(
            "Rows on Dask are fitted with density='auto' or 'rows', without priors=True, and with "
            "all of the model's components. Change those settings, or fit a sample of the rows."
        )


def _passed(
    compiled: CompiledModel, pilot: Fitted, n_rows: int, on_pieces: OnPieces, options: FitOptions
) -> Passed:
    (part,) = pilot.problem.parts
    assert isinstance(part, RowPart)

    noise = None
    if part.is_robust:
        # The cap on the noise follows the estimate, and the boxes stay where the pilot put them.
        with compiled.in_use():
            (held,) = pilot.assessed.parts
            caps = held.rows.log_caps(held.rows.model_at(pilot.at.x).log_f, held.rule)
            noise = HeldNoise.of(held, n_rows)._replace(log_caps=caps)

    def read(request: Request) -> tuple[Sums, Ignored]:
        found, start = [], 0
        for length, blocks in on_pieces(request):
            found += [(sums, e._replace(position=e.position + start)) for sums, e in blocks]
            start += length
        by_block, ignored = zip(*found, strict=True)
        sums = reduce(Sums.plus, by_block)
        if compiled.is_likelihood and sums.n_impossible:
            raise InvalidDataError(
                f"{int(sums.n_impossible):,} value(s) of {compiled.mixture.name!r} have "
                "probability zero under the model. Remove them, or use a robust divergence."
            )
        progress.advance(float(sums.loss / sums.n))
        return sums, Ignored(*map(np.concatenate, zip(*ignored, strict=True)))

    with Progress(options.progressbar) as progress, np.errstate(all="ignore"):
        progress.stage("Passes over all rows", None)
        sensitivity, steps = pilot.godambe.sensitivity, pilot.godambe.steps
        passed = passes(part, pilot.at.x, sensitivity, steps, options.maxiter, noise, read)
    if not passed.history:
        raise InvalidDataError(
            f"The fit to a sample of the rows gives others of {compiled.mixture.name!r} invalid "
            "parameters. Look for extreme covariates."
        )
    return passed


def _result(
    compiled: CompiledModel, pilot: Fitted, few: Data, passed: Passed, options: FitOptions
) -> Result:
    """The sample's result, with all that the passes know better."""
    sums, godambe = passed.sums, covariance_of(pilot, passed, is_likelihood=compiled.is_likelihood)
    rng = np.random.default_rng(options.random_seed)
    variables = report(
        compiled.quantities(few), passed.x, godambe, pilot.unused, options.draws, rng
    )
    run = pilot.solution.run._replace(history=passed.history, reason=passed.reason)
    whole = pilot._replace(variables=variables, solution=pilot.solution._replace(run=run))

    # Of the groups, only the sample's collapses are still news.
    groups = [each for each in pilot.groups if each.collapsed.any()]
    said = whole._replace(ambiguity=Ambiguity(0, []), misfits=[], groups=groups)
    warn_about(compiled.mixture, said, compiled.naming(), robust=not compiled.is_likelihood)
    if sums.n_impossible:
        warn(
            f"{int(sums.n_impossible):,} value(s) of {compiled.mixture.name!r} have probability "
            "zero under the model, and count as outliers of weight 0.",
            DataWarning,
        )
    with held_warnings() as held:
        warn_if_ambiguous(compiled.mixture.name, pilot.assessed, pilot.ambiguity)
        warn_of_misfit(pilot.misfits)
    for each in held:
        warn(f"These counts are from a sample of the rows. {each}", type(each))
    return for_all_rows(result_of(compiled, whole, few), pilot, passed, godambe, list(few.given))
