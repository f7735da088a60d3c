"""The score, as an objective: a likelihood that gives no credit for explaining a row thinly."""

from copy import copy
from typing import NamedTuple, Self

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.scales import Scales


class Floor(NamedTuple):
    """The level c q below which a row counts as not explained."""

    c: float
    # The most by which q may exceed the data's own density.
    most: float = np.inf


# The low one lets a pilot find a thin class, and the high one lets it leave much noise alone.
LOW_FLOOR, USUAL_FLOOR, HIGH_FLOOR = Floor(0.003, 50), Floor(0.03), Floor(0.3)


class Score(Objective):
    """``-mean(log(f + c q))`` on unsmoothed cells, up to a constant. Its surrogate is EM's."""

    def __init__(self, of: OnCells | OnRows, log_floor: Array) -> None:
        """`log_floor` is log(c q) at each cell, as a density."""
        self._of, self.cells, self.scales = of, of.cells, of.scales
        self._log_floor = log_floor + of.cells.log_volume.max(axis=1)
        self.n_observations, self.mass, self.points = of.n_observations, of.mass, of.points
        self.is_point_mass, self.is_wide = of.is_point_mass, of.is_wide
        self.n_components, self.weight_coordinates = of.n_components, of.weight_coordinates

    def divergence(self, x: Array) -> Evaluation:
        return self._of.score(x, self._log_floor)

    def log_target(self, given: Evaluation) -> Array:
        return np.asarray(np.log(given.omega))

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        return self.weighted_loss(x, np.exp(log_target))

    def weighted_loss(self, x: Array, omega: Array) -> Evaluation:
        return self._of.weighted_loss(x, omega)

    def model_at(self, x: Array) -> Evaluation:
        return self._of.model_at(x)

    def exact_scores(self, x: Array) -> Array | None:
        return self._of.exact_scores(x)

    def adjustment(self, x: Array, log_u: Array) -> Array:
        return self._of.adjustment(x, log_u)

    def widened(self, count: int, rng: np.random.Generator) -> Objective:
        return self._of.widened(count, rng)

    def rescaled(self, scales: Scales) -> Self:
        other = copy(self)
        other._of, other.scales = self._of.rescaled(scales), scales
        return other
