"""Drops losing starts before the model is called, where its components are normal."""

from typing import Any

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.density.scalar.working_model import Climbs, WorkingModel
from pymc_dm.density.support import Support
from pymc_dm.objective.with_noise import WithNoise
from pymc_dm.solver.budget import ENDS_A_GUESS, is_outdone
from pymc_dm.solver.part import Part

# In standard deviations. Beyond this a square would overflow.
_FARTHEST = 1e70
# The model has reached an end if no component's mean log-density falls short by this much.
_SHORTFALL = 0.15


class Screen:
    """Climbs partitions by EM, and passes on the few ends that may win, each only once."""

    def __init__(self, part: Part, support: Support) -> None:
        has_noise = isinstance(part.objective, WithNoise)
        # The cells of the ends.
        self.objective: Any = part.objective if has_noise else part.few.objective
        self._support, self._subsample = support, part.subsample
        low, self._centre, high = np.quantile(
            np.nan_to_num(support.to_line(part.subsample.points)),
            [0.25, 0.5, 0.75],
            weights=part.subsample.mass,
            method="inverted_cdf",
        )
        self._unit = float(high - low) or 1.0
        position, self._log_volume = self._on_line(self.objective)
        log_floor = self.objective.log_noise if has_noise else np.full(len(position), -1e300)
        counts = self.objective.mass * self.objective.n_observations
        self._model = WorkingModel(position, counts, log_floor - self._log_volume)
        self._known: Climbs | None = None

    @classmethod
    def of(cls, part: Part) -> "Screen | None":
        """None unless the components are normal on the line, with free means and spreads."""
        mixture, support = part.mixture, part.density.support
        if support is None or support.discrete or support.atoms or part.table.values.ndim > 1:
            return None
        is_free = mixture.used_coordinates.sum() >= 3 * mixture.n_components - 1
        is_exact = isinstance(part.objective, WithNoise) or part.density.name == "empirical"
        if not (is_free and is_exact):
            return None
        screen = cls(part, support)
        return screen if screen._is_normal(part) else None

    def best(self, partitions: list[Array]) -> list[int] | None:
        """The places of the new ends that are worth a run; None if all have collapsed."""
        weights = np.transpose(partitions, (0, 2, 1)) * self._subsample.mass
        ends = self._model.climbed(self._on_line(self._subsample)[0], weights)
        n_known = 0 if self._known is None else len(self._known.score)
        self._known = known = ends if self._known is None else self._known.beside(ends)
        # An end that was passed on stands for a new one that is only a little further along.
        raised = known._replace(score=known.score + 0.5 * (np.arange(len(known.score)) < n_known))
        ranked = self._model.distinct(raised, ENDS_A_GUESS)
        if not (sure := [each for each in ranked if not known.is_doubtful[each]]):
            return [each for each in ranked if each >= n_known] if n_known else None
        kept, k = known.shares.sum(axis=1) * self._model.counts, known.shares.shape[1]
        n = self.objective.n_observations
        return [
            each
            for each in ranked[: ranked.index(sure[-1]) + 1 if len(sure) > 1 else None]
            if each >= n_known
            and not is_outdone(
                known.score[sure[0]] - known.score[each], kept[sure[0]], kept[each], n, 3 * (k > 1)
            )
        ]

    def shares(self, place: int) -> Array:
        """(value, component): an end, as a partition of `objective` from left to right."""
        return self._sorted(place)[0]

    def is_missed(self, place: int, x: Array) -> bool:
        """Whether `x` falls short of a sound end, as it does if a parameter is constrained."""
        assert self._known is not None
        shares, wanted = self._sorted(place)
        found = self.objective.model_at(x).log_joint - self._log_volume[:, None]
        members = shares * self.objective.mass[:, None]
        shortfall = np.where(members > 0, members * (wanted - found), 0).sum(axis=0)
        is_reached = (shortfall < _SHORTFALL * members.sum(axis=0)).all()
        return not (is_reached or self._known.is_doubtful[place])

    def _sorted(self, place: int) -> tuple[Array, Array]:
        assert self._known is not None
        shares, log_joint = self._known.shares[place], self._known.log_joint[place]
        order = np.argsort(log_joint.argmax(axis=1), kind="stable")
        return shares[order].T, log_joint[order].T

    def _on_line(self, objective: Any) -> tuple[Array, Array]:
        """Some cells' standardised positions, and their log volumes on that scale."""
        line = self._support.to_line(objective.points)
        is_possible = np.isfinite(line)
        log_volume = objective.cells.log_volume.max(axis=1) - np.log(self._unit)
        log_volume = log_volume - np.where(is_possible, self._support.log_stretch(line), 0)
        position = np.where(is_possible, (line - self._centre) / self._unit, -_FARTHEST)
        return position.clip(-_FARTHEST, _FARTHEST), log_volume

    def _is_normal(self, part: Part) -> bool:
        """Whether each log-density is a parabola, at a point of no special kind."""
        x, unit = part.base_point.x, part.base_point.scales.unit
        at = self.objective.model_at(x + unit * np.random.default_rng(0).uniform(0.1, 0.4, len(x)))
        position = self._model.position
        is_central = np.abs(position) < 10
        heights = (at.log_joint - self._log_volume[:, None])[is_central]
        if is_central.sum() < 8 or not (at.value < np.inf and (heights > LOG_ZERO / 2).all()):
            return False
        powers = np.vander(position[is_central], 3)
        misfit = heights - powers @ np.linalg.lstsq(powers, heights)[0]
        return bool((np.abs(misfit) <= 1e-7 * np.ptp(heights, axis=0)).all())
