"""All that the optimiser knows of a function at one point."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from pymc_dm.arrays import EPS, Array
from pymc_dm.objective.scales import Scales


class ExactHessian(NamedTuple):
    """Computes a Hessian on demand. It holds for the tangent with this very gradient."""

    gradient: Array
    compute: Callable[[], Array]


class Precision(NamedTuple):
    """How finely a function can be read. The defaults suit an average in closed form."""

    # The number of independent terms, if the value is their sum and not their average.
    size: float = 1.0
    # The best length of a forward and of a central difference, where the curvature is one.
    forward: float = 1e-5
    central: float = 1e-4
    # The largest change in the log-probabilities that a difference may make.
    largest_change: float = 0.03
    # A smaller fall than this is lost in rounding.
    invisible: float = EPS / 8


_OF_AN_AVERAGE = Precision()


@dataclass(eq=False, slots=True)
class Tangent:
    """A function's value and gradient at `x`. The value is infinite where `x` is invalid."""

    x: Array
    value: float
    gradient: Array
    scales: Scales
    exact: ExactHessian | None = field(default=None, kw_only=True)

    def density_change(self, moved: Self) -> float:
        """The mean change in the log-probabilities on the way to another point; 0 if unknown."""
        return 0.0

    @property
    def precision(self) -> Precision:
        return _OF_AN_AVERAGE

    @property
    def exact_hessian(self) -> Callable[[], Array] | None:
        """A copy with another gradient is of another function, and so has none."""
        is_own = self.exact is not None and self.exact.gradient is self.gradient
        return self.exact.compute if self.exact is not None and is_own else None

    def with_hessian(self, compute: Callable[[], Array]) -> Self:
        return replace(self, exact=ExactHessian(self.gradient, compute))

    @property
    def slope(self) -> Array:
        """The gradient along the axes of the scales."""
        return self.scales.slope(self.gradient)

    def after(self, step: Array) -> Array:
        """The point that a step along those axes leads to."""
        return self.x + self.scales.move(step)

    def step_to(self, other: Self) -> Array:
        return self.scales.step(other.x - self.x)

    @property
    def max_step(self) -> Array:
        return self.scales.max_step(self.x)

    @property
    def natural_step(self) -> Array:
        return self.scales.natural_step(self.x)


def mean_change(changes: Array, weights: Array) -> float:
    """The weighted mean size of the changes that are not zero."""
    change, weight = np.abs(changes), np.abs(weights)
    return float((weight * change).sum() / ((weight * np.sign(change)).sum() + 1e-300))
