"""A damped quasi-Newton descent along given axes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from pymc_dm.arrays import Array
from pymc_dm.optimise.curvature import Function, hessian, positive

# The longest step along an axis. That of an unbounded axis grows for as long as it is used up.
_REACH = 2.0
# A smaller curvature, or gain, is next to none in a log-likelihood.
_FLAT = 0.05


@dataclass(frozen=True)
class Space:
    """Axes along which a step of one is about as far as a local model can be trusted."""

    # (coordinate, axis)
    axes: Array
    # A mask of the axes that may have far to go, unlike those of a logarithm or a logit.
    is_unbounded: Array
    # About the curvature along each.
    size: float

    def part(self, mask: Array) -> "Space":
        return replace(self, axes=self.axes[:, mask], is_unbounded=self.is_unbounded[mask])


@dataclass(frozen=True)
class Run:
    """Where a descent has got to."""

    at: Any
    # Positive, and along the axes.
    curvature: Array | None = None
    # The value at the start and after each step.
    history: tuple[float, ...] = ()

    def at_point(self, at: Any) -> "Run":
        """A new run, which keeps what this one has learnt of the curvature."""
        return Run(at, self.curvature)


def measured(function: Function, at: Any, space: Space, guess: Array | None = None) -> Array:
    diagonal = np.full(space.axes.shape[1], space.size) if guess is None else guess.diagonal()
    return positive(hessian(function, at, space.axes, diagonal))


def newton_step(slope: Array, curvature: Array, reach: Array | float = _REACH) -> Array:
    """Newton's step, damped so that it goes no further than `reach` along any axis."""
    damping = (np.abs(slope) + 1e-10 / reach) / reach + 1e-13 * curvature.diagonal()
    _, uphill, failed = dposv(curvature + np.diag(damping), slope)
    step = -(slope / (curvature.diagonal() + damping) if failed else uphill)
    return np.asarray(step / max(1.0, np.abs(step / reach).max()))


def descend(
    function: Function, run: Run, space: Space, gain: float, steps: int, *, reach: float = _REACH
) -> Run:
    """Take up to `steps` steps, until less than `gain` seems left."""
    at, curvature, history = run.at, run.curvature, list(run.history or [run.at.value])
    if not (at.value < np.inf and space.axes.size):
        return replace(run, history=tuple(history))
    limit = np.where(space.is_unbounded, reach, _REACH)
    # Steps since the curvature was measured, and in a row that seemed to be the last.
    age, calm = 1, 0
    for _ in range(steps):
        if curvature is None or age > 20 + 2 * len(limit):
            curvature, age = measured(function, at, space, curvature), 0
        slope = at.gradient @ space.axes
        step = newton_step(slope, curvature, limit)
        promised = -float(slope @ step)
        # A learnt curvature can overstate, so it has to say so twice.
        calm = calm + 1 if promised < 2 * gain else 0
        if calm > min(age, 1):
            break
        lower, length = _line_search(function, at, space.axes @ step, promised, gain)
        if lower is None:
            if not age or calm:
                break
            curvature, age = measured(function, at, space, curvature), 0
            continue
        is_held_back = space.is_unbounded & (length * np.abs(step) > limit / 3)
        limit = np.where(is_held_back, 3 * limit, limit)
        curvature = updated(curvature, length * step, lower.gradient @ space.axes - slope)
        at, age = lower, age + 1
        history.append(at.value)
    return Run(at, curvature, tuple(history))


def escaped(function: Function, at: Any, space: Space, curvature: Array) -> Any:
    """A clearly lower point that no descent would find, or None.

    A descent stops at a saddle. It also stops where a scale or a probability is all but zero,
    since the function is then flat in its logarithm.
    """
    slope, identity = at.gradient @ space.axes, np.eye(len(curvature))
    is_flat = ~space.is_unbounded & (np.abs(curvature.diagonal()) < _FLAT)
    tried = [(-np.sign(slope[i]) * identity[i], (2, 5, 10, 20)) for i in np.flatnonzero(is_flat)]
    bends, directions = np.linalg.eigh(curvature)
    if bends.min(initial=0) < -_FLAT:
        lengths = np.minimum(np.array([1, 4]) / np.sqrt(-bends[0]), 1)
        tried += [(side * directions[:, 0], tuple(lengths)) for side in (1, -1)]
    for direction, own in tried:
        best = at
        for length in own:
            trial = function(at.x + length * space.axes @ direction, best)
            if not trial.value < best.value + 1e-4:
                break
            best = trial
        if best.value < at.value - _FLAT:
            return best
    return None


def _line_search(
    function: Function, at: Any, move: Array, promised: float, gain: float
) -> tuple[Any, float]:
    """A lower point along a move, or None; and the share of the move that reaches it."""
    length = 1.0
    while length == 1 or length * promised > max(gain / 10, 1e-15 * abs(at.value)):
        trial = function(at.x + length * move, at)
        rise = trial.value - at.value
        if rise < -1e-4 * length * promised:
            return trial, length
        # The minimum of the parabola through what is known.
        share = promised * length / (2 * (rise + promised * length) + 1e-300)
        length *= min(share, 0.5) if share > 0.1 else 0.1
    return None, 0.0


def updated(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping, which keeps the curvature positive."""
    expected = curvature @ step
    seen, predicted = float(step @ change), float(step @ expected)
    if not predicted > 0:
        return curvature
    if seen < 0.2 * predicted:
        share = 0.8 * predicted / (predicted - seen)
        change, seen = share * change + (1 - share) * expected, 0.2 * predicted
    return curvature + np.outer(change, change / seen) - np.outer(expected, expected / predicted)
