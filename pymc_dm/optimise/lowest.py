"""Minimises any function of an objective's cells, by the method that suits its size."""

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.curvature import Function
from pymc_dm.optimise.limited_memory import descent
from pymc_dm.optimise.newton import minimise

_MOST_WIDE_STEPS = 400


def lowest(
    objective: Objective,
    function: Function,
    x: Array,
    *,
    tol: float,
    free: Array | None = None,
    until: Callable[[Evaluation], bool] = lambda at: False,
) -> Array:
    """Minimise over the coordinates in the mask `free`; return `x` itself if it is invalid."""
    if not objective.is_wide:
        return minimise(function, x, free=free, tol=tol, until=until)

    def held(x: Array) -> Evaluation:
        at = function(x)
        if free is None:
            return at
        axes = at.scales.axes
        axes = axes if axes is None else np.where(free & free[:, None], axes, np.eye(len(x)))
        return replace(at, gradient=at.gradient * free, scales=at.scales._replace(axes=axes))

    if not (at := held(x)).value < np.inf:
        return x
    for lower in islice(descent(objective, held, at, tol), _MOST_WIDE_STEPS):
        x = lower.x
    return x
