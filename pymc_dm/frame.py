"""The natural size of a move in each coordinate."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array


class Frame(NamedTuple):
    """An origin and a unit for each coordinate: 0 and 1, but for those in the data's own units."""

    origin: Array
    unit: Array
    # A mask of the coordinates that are in the data's units, such as a normal's mean.
    is_linear: Array

    @classmethod
    def standard(cls, size: int) -> "Frame":
        return cls(np.zeros(size), np.ones(size), np.zeros(size, dtype=bool))

    def part(self, coordinates: Array) -> "Frame":
        return Frame(*(each[coordinates] for each in self))

    def reach(self, x: Array) -> Array:
        """How far one step may move each coordinate: beyond this, a local model says little."""
        # A logarithm stays small and needs short steps; a large coordinate may double.
        size = np.abs(x - self.origin) / self.unit
        return self.unit * np.maximum(size * np.minimum(size / 100, 1), 2.0)
