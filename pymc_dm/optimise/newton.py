"""A monotone quasi-Newton search.

SciPy's minimisers are not used because this must take one step at a time, back away from invalid
parameters, and never leap onto the flat part of a bounded divergence.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Generic

import numpy as np
from scipy.linalg.lapack import dposv

from pymc_dm.arrays import EPS, Array
from pymc_dm.optimise.curvature import (
    At,
    Function,
    hessian,
    is_finite,
    made_positive,
    restricted,
)

# Keeps rounding error from moving a coordinate that has neither slope nor curvature.
_LEAST_DAMPING = 1e-24
# In log-probability: what a natural step of one coordinate would change.
_LARGEST_CHANGE = 2.0


class Iterate(Generic[At]):
    """A point, with the positive definite curvature along its axes, if any is known."""

    def __init__(self, at: At, curvature: Array | None = None) -> None:
        self.at, self.curvature = at, curvature

    @cached_property
    def max_step(self) -> Array:
        return self.at.max_step

    @cached_property
    def distance_left(self) -> float:
        """The length of Newton's step in the curvature's metric, which no rescaling changes."""
        return math.sqrt(abs(self.at.slope.dot(self._damped_step(_LEAST_DAMPING))))

    def longest_move(self) -> float:
        """`distance_left` for the coordinate that moves most, with the others free to follow."""
        assert self.curvature is not None
        variances = np.diag(np.linalg.pinv(self.curvature, rcond=0, hermitian=True))
        known = variances > 0
        moves = np.abs(self._damped_step(_LEAST_DAMPING))[known] / np.sqrt(variances[known])
        return min(float(moves.max(initial=0)), self.distance_left)

    def newton_direction(self) -> Array:
        """Newton's step, damped so that no coordinate goes far beyond its largest step."""
        # A coordinate with next to nothing to add to the gain would otherwise wander on rounding
        # error, to where the density can no longer be computed.
        step = self._damped_step(0.02 * self.distance_left * self.distance_left + _LEAST_DAMPING)
        longest = max(map(abs, (step / self.max_step).tolist()))
        return self.at.scales.move(step / longest if longest > 1 else step)

    def moved_to(self, other: At) -> "Iterate[At]":
        """With the BFGS update of the curvature, or with none if the step has belied it."""
        assert self.curvature is not None
        moved = self.at.step_to(other)
        change = self.at.scales.slope(other.gradient - self.at.gradient)
        expected = self.curvature.dot(moved)
        seen, predicted = moved.dot(change), moved.dot(expected)
        if not 0 < seen < 50 * predicted:
            return Iterate(other)
        learnt = change[:, None] * (change / seen) - expected[:, None] * (expected / predicted)
        return Iterate(other, self.curvature + learnt)

    def with_curvature(self, function: Function[At]) -> "Iterate[At]":
        """The same point, with a curvature that is measured if none is known."""
        return self if self.curvature is not None else measured(function, self.at)

    def known_curvature(self, function: Function[At]) -> Array:
        curvature = self.with_curvature(function).curvature
        assert curvature is not None
        return curvature

    def _damped_step(self, damping: float) -> Array:
        """The step when a coordinate's largest move costs about `damping` and its own gain."""
        gradient, limit = self.at.slope, self.max_step
        assert self.curvature is not None
        damped = self.curvature.copy()
        diagonal = damped.ravel()[:: len(limit) + 1]
        diagonal += (np.abs(gradient) + damping / limit) / limit
        _, uphill, failed = dposv(damped, gradient)
        step: Array = -(gradient / diagonal if failed or not is_finite(uphill) else uphill)
        return step


def measured(function: Function[At], at: At) -> Iterate[At]:
    """A search at `at`, with its curvature measured afresh."""
    return Iterate(at, made_positive(hessian(function, at)))


def quasi_newton_step(
    function: Function[At], iterate: Iterate[At], gain: float = 0.0
) -> Iterate[At] | None:
    """One step that lowers the function; None if none is found, or under `gain` seems left."""
    is_fresh, iterate = iterate.curvature is None, iterate.with_curvature(function)
    at, direction = iterate.at, iterate.newton_direction()
    # A learnt curvature can overstate, so what it promises has to be well under `gain`.
    if (lower := line_search(function, at, direction, gain / 5)) is not None:
        return iterate.moved_to(lower)
    if is_fresh or abs(at.gradient.dot(direction)) < 2 * gain:
        return None
    return quasi_newton_step(function, Iterate(at), gain)


def line_search(function: Function[At], at: At, direction: Array, least: float = 0.0) -> At | None:
    """A lower point along a direction, or None once the slope promises less than `least`."""
    slope, least = at.gradient.dot(direction), max(least, at.precision.invisible)
    length = 1.0
    for _ in range(60):
        if not -slope * length > least:
            return None
        trial = function(at.x + length * direction)
        rise = trial.value - at.value
        if rise < 1e-4 * length * slope:
            if _is_leap(at, trial):
                length /= 4
                continue
            return trial if length < 1 else _extend(function, at, trial)
        # The minimum of the parabola through what is known.
        length *= min(max(-slope * length / (2 * (rise - slope * length)), 0.1), 0.5)
    return None


def _is_leap(at: At, trial: At) -> bool:
    """Whether a long step has changed the density by far more than it has gained."""
    if at.scales.freedom.max() == 1 or (np.abs(at.step_to(trial)) <= at.natural_step).all():
        return False
    gained = (at.value - trial.value) / at.precision.size
    return at.density_change(trial) > _LARGEST_CHANGE + 3 * gained


def _extend(function: Function[At], at: At, best: At) -> At:
    """Double a step for as long as the slope has hardly eased."""
    step = best.x - at.x
    while best.gradient.dot(step) < 0.9 * at.gradient.dot(step):
        step = 2 * step
        if (np.abs(at.scales.step(step)) > at.natural_step).any():
            break
        trial = function(at.x + step)
        if not trial.value < best.value:
            break
        best = trial
    return best


def minimise(
    function: Function[At],
    x: Array,
    *,
    free: Array | None = None,
    tol: float = 1e-10,
    maxiter: int = 100,
    until: Callable[[At], bool] = lambda at: False,
) -> Array:
    """Minimise over the coordinates in the mask `free`; return `x` itself if it is invalid."""
    if free is not None and not free.any():
        return x
    if not (at := function(x)).value < np.inf:
        return x
    if free is None:
        return _minimum(function, at, tol, maxiter, until)
    lowest = x.copy()
    lowest[free] = _minimum(*restricted(function, at, free), tol, maxiter, lambda at: False)
    return lowest


def _minimum(
    function: Function[At], at: At, tol: float, maxiter: int, until: Callable[[At], bool]
) -> Array:
    iterate = Iterate(at)
    for _ in range(maxiter):
        iterate = iterate.with_curvature(function)
        left = iterate.distance_left
        if left <= tol:
            break
        if left**2 < 1e3 * EPS * max(1.0, abs(iterate.at.value)):
            # The value can no longer show progress, but the gradient can.
            polished = Iterate(
                function(iterate.at.x + iterate.newton_direction()), iterate.curvature
            )
            following = polished if _is_closer(polished, left) else None
        else:
            following = quasi_newton_step(function, iterate)
        if following is None:
            break
        iterate = following
        if until(iterate.at):
            break
    return iterate.at.x


def _is_closer(iterate: Iterate, distance: float) -> bool:
    return iterate.at.value < np.inf and iterate.distance_left < 0.9 * distance
