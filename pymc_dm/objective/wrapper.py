"""An objective that is made from another."""

from copy import copy
from typing import Self

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.scales import Scales


class Wrapper(Objective):
    """Does all that the other does. A subclass changes D and its surrogate."""

    def __init__(self, of: Objective) -> None:
        self.of = of
        self.scales, self.n_observations, self.mass = of.scales, of.n_observations, of.mass
        self.points, self.is_point_mass, self.is_wide = of.points, of.is_point_mass, of.is_wide
        self.n_components, self.weight_coordinates = of.n_components, of.weight_coordinates

    def weighted_loss(self, x: Array, omega: Array) -> Evaluation:
        return self.of.weighted_loss(x, omega)

    def model_at(self, x: Array) -> Evaluation:
        return self.of.model_at(x)

    def condensed(self, omega: Array) -> tuple[Objective, Array]:
        return self.of.condensed(omega)

    def model_mass(self, at: Evaluation) -> Array:
        return self.of.model_mass(at)

    def scores(self, at: Evaluation) -> Array | None:
        return self.of.scores(at)

    def exact_scores(self, x: Array) -> Array | None:
        return self.of.exact_scores(x)

    def adjustment(self, x: Array, log_u: Array) -> Array:
        return self.of.adjustment(x, log_u)

    def widened(self, count: int, rng: np.random.Generator) -> Objective:
        return self.of.widened(count, rng)

    def rescaled(self, scales: Scales) -> Self:
        other = copy(self)
        other.of, other.scales = self.of.rescaled(scales), scales
        return other
