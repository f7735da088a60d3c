"""The natural size of a move in each coordinate."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from pymc_dm.arrays import Array

# This spans many points of the finest quadrature.
_LEAST_KINK_WIDTH = 0.05
# A coefficient's `freedom`. Before there is a fit, it may be of any size.
FREEDOM, FIRST_FREEDOM = 1e4, 1e15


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
    # (coordinate, axis), triangular with a unit diagonal; None if each axis is one coordinate.
    # Units, steps and curvatures are all along these axes.
    axes: Array | None = None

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
        axes = None if self.axes is None else self.axes[coordinates][:, coordinates]
        return Scales._make([*(each[coordinates] for each in self[:-1]), axes])

    @classmethod
    def joined(cls, several: Sequence["Scales"], owner: Array) -> "Scales":
        """Each coordinate as the scales at its place in `owner` have it."""
        index = np.arange(len(owner))
        *fields, axes = zip(*several, strict=True)
        joint = cls(*(np.array(each)[owner, index] for each in fields))
        if all(each is None for each in axes):
            return joint
        columns = np.array([each.move(np.eye(len(owner))) for each in several])
        return joint._replace(axes=columns[owner, :, index].T)

    @property
    def unit_moves(self) -> Array:
        """(coordinate, axis): the change in the coordinates for one unit along each axis."""
        return self.move(np.diag(self.unit))

    def move(self, step: Array) -> Array:
        """The change in the coordinates that a step along the axes makes, or a column of steps."""
        return step if self.axes is None else self.axes @ step

    def step(self, move: Array) -> Array:
        """The inverse of `move`."""
        return move if self.axes is None else dtrtrs(self.axes, move, unitdiag=True)[0]

    def slope(self, gradient: Array) -> Array:
        """A gradient along the axes, or rows of them."""
        return gradient if self.axes is None else gradient @ self.axes

    def max_step(self, x: Array) -> Array:
        """How far one step may move each coordinate."""
        return self.natural_step(x) * self.freedom

    def natural_step(self, x: Array) -> Array:
        """Beyond this move in one coordinate, a local model says little."""
        # A logarithm stays small and needs short steps; a large coordinate may double.
        size = np.abs(self.step(x - self.origin)) / self.unit
        return self.unit * np.maximum(size * np.minimum(size / 100, 1), 2.0)
