"""One variable's rows, bound to its compiled variable."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from pymc_dm.arrays import LOG_ZERO, NEARLY_ZERO, Array
from pymc_dm.data.rows import places_in
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table
from pymc_dm.density.background import THIN, Guess
from pymc_dm.density.cells import Cells, Density
from pymc_dm.density.row_partitions import RowPartitioner, central_rows
from pymc_dm.density.support import Support, is_point_mass, least_gap
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.checks import check_weights, no_valid_point
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.robust_rows import RobustRows
from pymc_dm.objective.row_graph import CompiledRows
from pymc_dm.objective.scales import Scales
from pymc_dm.solver.part import Part
from pymc_dm.solver.pooled_fit import pooled_fit
from pymc_dm.solver.scaling import find_base_point
from pymc_dm.solver.unsmoothed import NoisyPart, Observed, Unsmoothed

# Starts are made from this many rows, or from this many for each coordinate.
_SUBSAMPLE, _ROWS_A_COORDINATE = 1500, 20


@dataclass(frozen=True)
class RowPart(Part):
    """A part whose objective is a weighted likelihood."""

    # False for the plain likelihood.
    is_robust: bool = False

    @property
    def is_piloted(self) -> bool:
        return self.is_robust

    @property
    def unsmoothed_objective(self) -> Any:
        return self.objective if self.has_guessed_noise else self.few.objective

    @property
    def _coarsest(self) -> Any:
        return self.few.objective

    def under(self, guess: Guess) -> Self:
        other = super().under(guess)
        return replace(other, subsample=other.objective, is_robust=False)

    def with_pilot(self, pilot: NoisyPart, x: Array) -> Self:
        """The same, with the pilot's noise. Any cap on it follows the median density at `x`."""
        log_f = pilot.model.log_f if x is pilot.model.at.x else self.whole.model_at(x).log_f
        on_line = self.whole.log_excess(pilot.log_odds, log_f, pilot.rule)
        return self.with_excess(on_line - self.whole.line.log_stretch)

    def with_excess(self, log_excess: Array) -> Self:
        """The same, with this log(g - f) at each row. With none at all it is the likelihood."""
        objective, subsample = self.whole.objective, self.few.objective
        if np.isfinite(log_excess).any():
            objective = RobustRows(objective, log_excess)
            subsample = RobustRows(subsample, log_excess[self.few.places])
        return replace(self, objective=objective, subsample=subsample)

    def weighted(self, weights: Array) -> Self:
        """The same with each row's weight held, as in a result of format version 2."""
        subsample = self.few.objective.weighted(weights[self.few.places])
        return replace(self, objective=self.objective.weighted(weights), subsample=subsample)

    def objective_for(self, x: Array, roughly: bool) -> Any:
        return self.subsample if roughly else self.objective

    def restricted(self, x: Array, free: Array) -> Self:
        """It has no noise yet, so a robust one takes a guess."""
        plain = super().restricted(x, free)
        plain.known["few"] = replace(self.few, objective=plain.subsample)
        return plain.under(THIN) if self.is_robust else plain

    def at_rows(self, values: Array, covariates: Array | None, x: Array) -> OnRows:
        """The plain likelihood of any rows. `x` is a valid point."""
        rows = Table(values, np.ones(len(values), dtype=np.int64), covariates)
        cells = Cells.of(rows, discrete=self.mixture.kind.discrete)
        return with_atoms(self.objective.on(cells), x, self.table)

    def row_weights(self, objective: Any, at: Evaluation) -> Array:
        return at.adjustment_slope

    def at_observations(self, cells: Cells, by_cell: Array, sample: Sample) -> Array:
        return np.asarray(by_cell[places_in(self.table, sample.values, sample.covariates)])

    def is_exact(self, x: Array) -> bool:
        return bool(exact_rows(self.few.objective, x, self.base_point.x).any())

    def unseen_share(self, at: Evaluation) -> float:
        return 0.0


def row_part(
    compiled: CompiledRows, table: Table, initial: Array, *, is_likelihood: bool, is_near: bool
) -> RowPart:
    """Bind the function to some rows. If `is_near`, then `initial` is known to fit them roughly."""
    mixture, size = compiled.mixture, len(initial)
    discrete = mixture.kind.discrete
    few = table.subsample(max(_SUBSAMPLE, _ROWS_A_COORDINATE * size))
    scales = Scales.standard(size).with_kinks(
        mixture.kinked_coordinates, table.n_observations, is_smoothed=False
    )
    rough = OnRows(compiled, Cells.of(few, discrete=discrete), scales)

    def weights(x: Array) -> list[Array]:
        return [rough.mass @ np.exp(rough.log_weights(x))]

    mixture = replace(mixture, weights=weights)
    check_weights(mixture, initial)
    at = (
        rough.model_at(initial)
        if is_near
        else find_base_point(rough, initial, mixture.used_coordinates)
    )
    if is_near and at is not None and not at.value < np.inf:
        at, is_near = find_base_point(rough, initial, mixture.used_coordinates), False
    if at is None:
        raise no_valid_point(mixture, rough, initial)
    is_central = central_rows(few)
    pooled = pooled_fit(rough, at, few, is_central, initial, is_near)
    if not is_near and exact_rows(rough, pooled.x, at.x).any():
        # From a spread of zero no start could go anywhere.
        noise = np.random.default_rng(0).normal(0, 1e-3 * few.centre_and_spread()[1], len(few))
        blurred = rough.on(replace(rough.cells, points=rough.points + noise))
        pooled = pooled_fit(blurred, blurred.model_at(at.x), few, is_central, initial, is_near)
    at = pooled

    whole = OnRows(compiled, Cells.of(table, discrete=discrete), at.scales)
    log_volume, is_atom = atoms(whole, at.x, few)
    support = _support(rough, at.x, has_atoms=bool(is_atom.any()))
    observed = Observed(table, log_volume, is_atom, support)
    cells, places = observed.cells(few)
    subsample = whole.on(cells)
    objective = subsample if few is table else whole.on(observed.cells(table)[0])
    every = Unsmoothed(observed, objective, np.arange(len(table)))
    some = every if few is table else Unsmoothed(observed, subsample, places)
    partitioner = RowPartitioner(
        few,
        is_central,
        partial(_residuals, subsample, at.x),
        mixture.coordinates_a_component,
        observed.background.step,
    )
    density = Density(
        objective.cells,
        cells,
        partitioner,
        rough=None if few is table else cells,
        name="rows",
        option="rows",
    )
    return RowPart(
        mixture,
        table,
        density,
        objective,
        subsample,
        subsample.model_at(at.x),
        is_chosen_by_evidence=not is_likelihood,
        known={"observed": observed, "whole": every, "few": some},
        is_robust=not is_likelihood,
    )


def _beside(objective: OnRows, x: Array, gap: Array | float) -> list[Array]:
    """The (row, component) log-probabilities a little below each value, and a little above."""
    moved = (replace(objective.cells, points=objective.points + side * gap) for side in (-1, 1))
    return [objective.on(each).model_at(x).log_joint for each in moved]


def exact_rows(objective: OnRows, x: Array, generic: Array) -> Array:
    """A mask of the rows that a regression at `x` fits to 8 digits, point masses apart."""
    points = objective.points
    if points.dtype.kind != "f" or points.ndim > 1 or objective.cells.covariates is None:
        return np.zeros(len(points), dtype=bool)
    gap = np.maximum(1e-8 * np.ptp(np.quantile(points, [0.25, 0.75])), 1e-13 * np.abs(points))

    beside = np.max(_beside(objective, x, gap), axis=(0, 2))
    is_peak = np.asarray(objective.model_at(x).log_joint.max(axis=1) > beside + 0.1)
    if not is_peak.any():
        return is_peak
    # A point mass is a jump whatever the parameters are.
    here = objective.model_at(generic).log_joint
    is_smooth = np.isclose(_beside(objective, generic, gap), here, atol=1e-2).all(axis=(0, 2))
    return np.asarray(is_peak & is_smooth)


def atoms(objective: OnRows, x: Array, few: Table) -> tuple[Array, Array]:
    """The log volumes by which a point mass shuts out densities, and a mask of the rows at one."""
    points, kind = objective.points, objective.compiled.mixture.kind
    owns = np.zeros((len(points), 1), dtype=bool)
    if not kind.discrete and kind.dimension is None:
        gap = least_gap(points, few.centre_and_spread()[1])
        owns = is_point_mass(objective.model_at(x).log_joint, *_beside(objective, x, gap))
    is_atom = np.asarray(owns.any(axis=1))
    if not is_atom.any():
        return np.zeros((len(points), 1)), is_atom
    return np.where(is_atom[:, None] & ~owns, LOG_ZERO, 0.0), is_atom


def with_atoms(objective: OnRows, x: Array, few: Table) -> OnRows:
    """The same rows, with volumes that mark those at a point mass."""
    log_volume, is_atom = atoms(objective, x, few)
    log_volume = log_volume + NEARLY_ZERO * ~is_atom[:, None]
    return objective.on(replace(objective.cells, log_volume=log_volume))


def _support(objective: OnRows, x: Array, *, has_atoms: bool) -> Support:
    """The scale of the noise: whether the values must be positive, be below 1, or have one sum.

    A censored density does not thin out towards its bound, so it keeps the plain scale.
    """
    points, kind = objective.points, objective.compiled.mixture.kind
    if kind.dimension is not None:
        totals = points.sum(axis=1)
        is_fixed = np.isclose(totals, total := np.median(totals)).mean() > 0.9
        return Support(
            kind.discrete, total=float(total) if is_fixed and points.shape[1] > 1 else None
        )

    def is_possible(values: Array) -> bool:
        moved = objective.on(replace(objective.cells, points=values))
        return not moved.model_at(x).is_impossible.all()

    if kind.discrete or has_atoms or np.median(points) <= 0 or is_possible(-1e-6 * np.abs(points)):
        return Support(kind.discrete)
    is_below_one = np.median(points) < 1 and not is_possible(np.full(len(points), 1 + 1e-6))
    bounds = (0.0, 1.0) if is_below_one else (0.0,)
    closed = tuple(each for each in bounds if is_possible(np.full(len(points), each)))
    return Support(False, 0.0, 1.0 if is_below_one else np.inf, closed)


def _residuals(objective: OnRows, x: Array) -> Array:
    """How improbable each number is at `x`, with the sign of the side of the mode that it is on."""
    points = objective.points
    gap = 1 if points.dtype.kind == "i" else 1e-6 * (np.ptp(np.quantile(points, [0.2, 0.8])) or 1)
    # The widest of the components, and not a point mass.
    here = objective.model_at(x).log_joint
    k = int((here > LOG_ZERO).sum(axis=0).argmax())
    below, above = (each[:, k] for each in _beside(objective, x, gap))
    surprise = objective.cells.log_volume.max(axis=1) - here[:, k]
    return np.asarray(np.where(below > above, 1, -1) * (surprise - surprise.min()))
