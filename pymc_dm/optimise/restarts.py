"""Repeats a first fit from other points, for a curve that is not linear in its parameters."""

from collections.abc import Callable

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.optimise.curvature import At, Function
from pymc_dm.optimise.loop import Run
from pymc_dm.optimise.newton import minimise

# A coordinate that has moved less than this has not leapt.
_LEAP = 10


def with_restarts(
    fit: Callable[[Array], Run[At]],
    loss: Function[At],
    first: Run[At],
    initial: Array,
    is_coefficient: Array,
    gain: float,
) -> Run[At]:
    """The first fit, unless one from the model's `initial` point is lower by `gain`.

    The first starts near zero, where a curve may say nothing of its midpoint or its rate. `loss`
    is any function that the coefficients can be fitted to.
    """
    best = first
    if (np.abs(initial[is_coefficient]) > 1).any() and loss(initial).value < np.inf:
        best = _lower(best, fit(initial), gain)
    is_lost = _on_plateau(loss, best.at.x, (best.at.x - initial) * is_coefficient, gain)
    if is_lost.any():
        # The others go first, so that these have a curve to shape.
        x = np.where(is_coefficient & ~is_lost, best.at.x, initial)
        x = minimise(loss, x, free=is_coefficient & ~is_lost, tol=gain**0.5, maxiter=10)
        if loss(x).value < np.inf:
            best = _lower(best, fit(x), gain)
    return best


def _lower(best: Run[At], other: Run[At], gain: float) -> Run[At]:
    return other if other.at.value < best.at.value - gain else best


def _on_plateau(loss: Function[At], x: Array, moved: Array, gain: float) -> Array:
    """A mask of the coordinates that have leapt so far that going further changes nothing."""
    found = np.abs(moved) > _LEAP
    here = loss(x).value if found.any() else 0.0
    for index in np.flatnonzero(found):
        further = loss(x + moved * (np.arange(len(moved)) == index))
        found[index] = abs(further.value - here) < gain / 100
    return found
