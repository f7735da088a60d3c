"""The natural size of a move in each coordinate."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array

# This spans many points of the finest quadrature.
_LEAST_KINK_WIDTH = 0.05


class Scales(NamedTuple):
    """An origin and a unit for each coordinate: 0 and 1, but for those in the data's own units."""

    origin: Array
    unit: Array
    # A mask of the coordinates that are in the data's units, such as a normal's mean.
    is_linear: Array
    # For a coordinate that moves a kink, the change in log-probability that a difference must span
    # to show the curvature and not single kinks. It is 0 for the others.
    kink_width: Array
    # How many natural steps a move may span, so long as the density hardly changes. Correlated
    # coefficients, as of a year and an intercept, have to move far together.
    freedom: Array

    @classmethod
    def standard(cls, size: int) -> "Scales":
        return cls(
            np.zeros(size), np.ones(size), np.zeros(size, dtype=bool), np.zeros(size), np.ones(size)
        )

    def with_kinks(self, coordinates: Array, n: int | Array, *, is_smoothed: bool) -> "Scales":
        """The same, with a kink width for the masked coordinates, each of `n` observations."""
        # Hall and Sheather's width for the standard error of a Laplace sample's median.
        kink_width = (
            _LEAST_KINK_WIDTH if is_smoothed else np.clip(2 / np.cbrt(n), _LEAST_KINK_WIDTH, 0.5)
        )
        return self._replace(kink_width=kink_width * coordinates)

    def part(self, coordinates: Array) -> "Scales":
        return Scales(*(each[coordinates] for each in self))

    def max_step(self, x: Array) -> Array:
        """How far one step may move each coordinate."""
        return self.natural_step(x) * self.freedom

    def natural_step(self, x: Array) -> Array:
        """Beyond this move in one coordinate, a local model says little."""
        # A logarithm stays small and needs short steps; a large coordinate may double.
        size = np.abs(x - self.origin) / self.unit
        return self.unit * np.maximum(size * np.minimum(size / 100, 1), 2.0)
