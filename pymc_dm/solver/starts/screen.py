"""Drops losing starts before the model is called, where its components are normal and linear."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.data.counting import run_starts
from pymc_dm.solver.budget import ENDS_A_GUESS, is_outdone
from pymc_dm.solver.part import Part
from pymc_dm.solver.starts.working_model import Climbs, Rows, WorkingModel

# In standard deviations. Beyond this a square would overflow.
_FARTHEST = 1e60
# A row is central if it is within this many interquartile ranges of the middle.
_CENTRAL = 10.0
# The model has reached an end if no component's mean log-density falls short by this much.
_SHORTFALL = 0.15
# With more covariates than this, the products of their pairs cost more than the model does.
_MOST_COVARIATES = 16
# With fewer rows for each coefficient, lines have many close maxima, and all are worth a run.
_FEWEST_ROWS = 16


class Screen:
    """Climbs partitions by EM, and passes on the few ends that may win, each only once."""

    def __init__(self, part: Part, objective: Any) -> None:
        """`objective` has the cells of the ends."""
        self.objective, self._subsample = objective, part.subsample
        self._support = part.observed.support
        low, self._centre, high = np.quantile(
            np.nan_to_num(self._support.to_line(part.subsample.points)),
            [0.25, 0.5, 0.75],
            weights=part.subsample.mass,
            method="inverted_cdf",
        )
        self._unit = float(high - low) or 1.0
        self._position, self._log_volume = self._on_line(objective, objective.points)
        # Given its members, a line does not depend on its spread, so they are fitted in turn.
        self.stages: list[Array] = []
        if objective.cells.covariates is None:
            coarse = self._on_line(part.subsample, part.subsample.points)[0]
            rows, self._coarse = (
                Rows.of(each, np.ones((len(each), 1))) for each in (self._position, coarse)
            )
        else:
            rows = self._coarse = _regression(self._position, objective.cells.covariates)
            is_coefficient = part.base_point.scales.freedom > 1
            self.stages = [is_coefficient, ~is_coefficient] * objective.is_wide
        counts, runs = objective.mass * objective.n_observations, run_starts(objective.points)
        self._model = WorkingModel(rows, counts, self._log_floor, runs)
        self._known: Climbs | None = None
        # Those of the first climb, which serve under any other noise too.
        self.partitions: list[Array] = []

    @classmethod
    def of(cls, part: Part, is_symmetric: Callable[[], bool]) -> "Screen | None":
        """None unless the components are normal on the line, with free lines and spreads."""
        observed, covariates = part.observed, part.subsample.cells.covariates
        if observed.support.discrete or observed.is_atom.any() or part.table.values.ndim > 1:
            return None
        is_wide = covariates is not None and covariates.shape[1] > _MOST_COVARIATES
        if is_wide or observed.support.atoms or (objective := part.unsmoothed_objective) is None:
            return None
        screen, k = cls(part, objective), part.mixture.n_components
        if part.mixture.used_coordinates.sum() < screen._n_own * k - 1:
            return None
        if covariates is not None:
            is_short = len(covariates) < _FEWEST_ROWS * k * (screen._n_own - 2)
            # An end's components go from left to right, which says nothing of an order among lines.
            if is_short or not is_symmetric():
                return None
        return screen if screen._is_normal(part) else None

    def under(self, part: Part) -> "Screen":
        """A new screen of the same rows, for a part with other noise."""
        other = copy(self)
        other.objective, other._known = part.objective, None
        other._model = self._model._replace(log_floor=other._log_floor)
        return other

    def best(self, partitions: list[Array]) -> list[int] | None:
        """The places of the new ends that are worth a run; None if all have collapsed."""
        weights = np.transpose(partitions, (0, 2, 1)) * self._subsample.mass
        ends, k = self._model.climbed(self._coarse, weights), weights.shape[1]
        n_known = 0 if self._known is None else len(self._known.score)
        self._known = known = ends if self._known is None else self._known.beside(ends)
        # An end that was passed on stands for a new one that is only a little further along.
        raised = known._replace(score=known.score + 0.5 * (np.arange(len(known.score)) < n_known))
        # One regression may have many ends in one basin, which must not crowd out another.
        ranked = raised.distinct(ENDS_A_GUESS * (2 if k == 1 and self._n_own > 3 else 1))
        if not (sure := [each for each in ranked if not known.is_doubtful[each]]):
            return [each for each in ranked if each >= n_known] if n_known else None
        kept, n = known.members.sum(axis=1), self.objective.n_observations
        lead = known.score[sure[0]] - known.score
        return [
            each
            for each in ranked[: ranked.index(sure[-1]) + 1 if len(sure) > 1 else None]
            if each >= n_known
            and not is_outdone(lead[each], kept[sure[0]], kept[each], n, self._n_own * (k > 1))
        ]

    def shares(self, place: int) -> Array:
        """(value, component): an end, as a partition of `objective` from left to right."""
        return self._sorted(place)[0]

    def is_missed(self, place: int, x: Array) -> bool:
        """Whether `x` falls short of a sound end, as it does if a parameter is constrained."""
        assert self._known is not None
        shares, wanted = self._sorted(place)
        found = self.objective.model_at(x).log_joint - self._log_volume[:, None]
        members = shares * self._model.counts[:, None]
        shortfall = np.where(members > 0, members * (wanted - found), 0).sum(axis=0)
        # An empty component cannot fall short.
        is_reached = (shortfall < _SHORTFALL * members.sum(axis=0).clip(1)).all()
        return not (is_reached or self._known.is_doubtful[place])

    @property
    def _log_floor(self) -> Array:
        return np.asarray(np.maximum(self.objective.log_noise - self._log_volume, -1e300))

    @property
    def _n_own(self) -> int:
        """A component's coefficients, spread and weight."""
        return len(self._model.rows.design) + 2

    def _sorted(self, place: int) -> tuple[Array, Array]:
        assert self._known is not None
        members, log_joint = self._known.members[place], self._known.log_joint[place]
        order = np.argsort(log_joint.argmax(axis=1), kind="stable")
        return (members[order] / self._model.counts).T, log_joint[order].T

    def _on_line(self, objective: Any, points: Array) -> tuple[Array, Array]:
        """Standardised positions of points in some cells, and their log volumes on that scale."""
        line = self._support.to_line(points)
        is_possible = np.isfinite(line)
        log_volume = objective.cells.log_volume.max(axis=1) - np.log(self._unit)
        log_volume = log_volume - np.where(is_possible, self._support.log_stretch(line), 0)
        position = np.where(is_possible, (line - self._centre) / self._unit, -_FARTHEST)
        return position.clip(-_FARTHEST, _FARTHEST), log_volume

    def _is_normal(self, part: Part) -> bool:
        """Whether each log-density is a parabola that only slides with the covariates, linearly.

        It is tried at a point of no special kind.
        """
        unit = part.base_point.scales.unit
        x = part.base_point.after(unit * np.random.default_rng(0).uniform(0.1, 0.4, len(unit)))
        design, cells = self._model.rows.design.T, self.objective.cells
        is_central = (np.abs(self._position) < _CENTRAL) & (np.abs(design).max(axis=1) < 1e3)
        heights = []
        for shift in (-1, 0, 1):
            points = self._support.from_line(self._centre + self._unit * (self._position + shift))
            at = part.few.objective.on(replace(cells, points=points)).model_at(x)
            log_volume = self._on_line(self.objective, points)[1]
            heights.append((at.log_joint - log_volume[:, None])[is_central])
        below, here, above = heights
        if is_central.sum() < 8 or not (np.min(heights) > LOG_ZERO / 2):
            return False
        precision, slope = 2 * here - below - above, (above - below) / 2
        means = self._position[is_central, None] + slope / precision
        peaks = here + slope**2 / precision / 2
        if not (np.isfinite(means).all() and (precision > 0).all()):
            return False
        misfit = means - design[is_central] @ np.linalg.lstsq(design[is_central], means)[0]
        errors = np.ptp([precision, peaks], axis=1), np.abs(misfit).max(axis=0) * precision[0]
        return all((each <= 1e-7 * np.ptp(heights, axis=(0, 1))).all() for each in errors)


def _regression(position: Array, covariates: Array) -> Rows:
    """The residuals from a rough line, and uncorrelated columns in place of the covariates."""
    columns = covariates[:, np.isfinite(covariates).all(axis=0)]
    offsets = columns - np.median(columns, axis=0)
    spreads = [np.median(np.abs(each[each != 0])) if each.any() else 1 for each in offsets.T]
    design = np.column_stack([np.ones(len(position)), offsets / spreads]).clip(-1e30, 1e30)
    # No far row may decide the axes or the line.
    size = np.maximum(np.abs(np.column_stack([design, position])).max(axis=1) / _CENTRAL, 1)
    left, amounts, right = np.linalg.svd(design / size[:, None] ** 2, full_matrices=False)
    is_used = amounts > 1e-9 * amounts[0]
    design = design @ right[is_used].T / amounts[is_used]
    return Rows.of(position - design @ (position / size**2 @ left[:, is_used]), design)
