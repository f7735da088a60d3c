"""A monotone quasi-Newton search.

SciPy's minimisers are not used because this must take one step at a time, back away from invalid
parameters, and never leap onto the flat part of a bounded divergence.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from pymc_dm.arrays import EPS, Array
from pymc_dm.objective.base import Evaluation
from pymc_dm.solver.descent.curvature import (
    Function,
    density_change,
    hessian,
    is_finite,
    made_positive,
    spectrum,
)

# A smaller fall than this cannot be seen in a sum of terms of order one.
INVISIBLE = EPS / 8
# Keeps rounding error from moving a coordinate that has neither slope nor curvature.
_LEAST_DAMPING = 1e-24
# In log-probability: what a natural step of one coordinate would change.
_LARGEST_CHANGE = 2.0


class Iterate:
    """A point, with the positive definite curvature along its axes, if any is known."""

    def __init__(self, at: Evaluation, curvature: Array | None = None) -> None:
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


def measured(function: Function, at: Evaluation) -> Iterate:
    """A search at `at`, with its curvature measured afresh."""
    return Iterate(at, made_positive(hessian(function, at)))


def quasi_newton_step(function: Function, iterate: Iterate) -> Iterate | None:
    """One step that lowers the function, or None if no lower point is found."""
    is_fresh = iterate.curvature is None
    if iterate.curvature is None:
        iterate = measured(function, iterate.at)
    at, curvature = iterate.at, iterate.curvature
    assert curvature is not None
    lower = line_search(function, at, iterate.newton_direction())
    if lower is None:
        return None if is_fresh else quasi_newton_step(function, Iterate(at))

    moved, change = at.step_to(lower), at.scales.slope(lower.gradient - at.gradient)
    expected = curvature.dot(moved)
    seen, predicted = moved.dot(change), moved.dot(expected)
    if not 0 < seen < 50 * predicted:
        return Iterate(lower)
    # The BFGS update.
    learnt = change[:, None] * (change / seen) - expected[:, None] * (expected / predicted)
    return Iterate(lower, curvature + learnt)


def line_search(function: Function, at: Evaluation, direction: Array) -> Evaluation | None:
    """A lower point along a direction, or None."""
    slope = at.gradient.dot(direction)
    length = 1.0
    for _ in range(60):
        if not -slope * length > INVISIBLE:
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


def _is_leap(at: Evaluation, trial: Evaluation) -> bool:
    """Whether a long step has changed the density by far more than it has gained."""
    if at.scales.freedom.max() == 1 or (np.abs(at.step_to(trial)) <= at.natural_step).all():
        return False
    return density_change(at, trial) > _LARGEST_CHANGE + 3 * (at.value - trial.value)


def _extend(function: Function, at: Evaluation, best: Evaluation) -> Evaluation:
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


def leave_saddle(function: Function, at: Evaluation, curvature: Array) -> Evaluation | None:
    """A clearly lower point along the Hessian's most negative direction, if it has one."""
    values, vectors, unit = spectrum(curvature)
    if values[0] > -1e-4:
        return None
    direction = vectors[:, 0] / unit
    direction /= max(1.0, np.abs(direction / at.natural_step).max())
    enough = max(1e-12, 100 * rounding_error(function, at))
    for length in 0.5 * 0.25 ** np.arange(6):
        for sign in (1, -1):
            trial = function(at.after(sign * length * direction))
            if trial.value < at.value - enough:
                return trial
    return None


def rounding_error(function: Function, at: Evaluation) -> float:
    """The noise in the function's value, from how it varies over a few tiny steps."""
    # The longer steps are for a parameter that is added to a huge count, and so is rounded.
    tiny = [np.maximum(size * at.natural_step, np.spacing(np.abs(at.x))) for size in (1e-12, 1e-8)]
    nearby = [function(at.after(step * size)) for size in tiny for step in (-3, -1, 1, 2, 5)]
    errors = [
        abs(each.value - at.value - (at.gradient + each.gradient) @ (each.x - at.x) / 2)
        for each in nearby
        if each.value < np.inf
    ]
    return max([EPS * abs(at.value), *errors])


def minimise(
    function: Function,
    x: Array,
    *,
    free: Array | None = None,
    tol: float = 1e-10,
    maxiter: int = 100,
    until: Callable[[Evaluation], bool] = lambda at: False,
) -> Array:
    """Minimise over the coordinates in the mask `free`; return `x` itself if it is invalid."""
    if free is not None:
        return _minimise_block(function, x, free, tol, maxiter) if free.any() else x
    at = function(x)
    if not at.value < np.inf:
        return x
    iterate = Iterate(at)
    for _ in range(maxiter):
        if iterate.curvature is None:
            iterate = measured(function, iterate.at)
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


def _minimise_block(function: Function, x: Array, free: Array, tol: float, maxiter: int) -> Array:
    def filled(part: Array) -> Array:
        whole = x.copy()
        whole[free] = part
        return whole

    def restricted(part: Array) -> Evaluation:
        whole = function(filled(part))
        at = whole._replace(x=part, gradient=whole.gradient[free], scales=whole.scales.part(free))
        exact = whole.exact_hessian
        return at if exact is None else at.with_hessian(lambda: exact()[np.ix_(free, free)])

    return filled(minimise(restricted, x[free], tol=tol, maxiter=maxiter))
