"""Judges a minimum at a kink, where the gradient need not be zero."""

from itertools import product

import numpy as np

from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.curvature import hessian, made_positive
from pymc_dm.optimise.newton import minimise
from pymc_dm.optimise.saddles import leave_saddle

# In n D. A move of a thousandth of a standard error gains about this much.
NEGLIGIBLE_GAIN = 1e-6
# In standard errors.
_MOVES = (0.01, 0.03, 0.1, 0.3, 1.0)


def lower_neighbour(objective: Objective, at: Evaluation) -> Evaluation | None:
    """A clearly lower point, if the smooth coordinates or a move across some kinks give one."""
    function, n = objective.divergence, objective.n_observations
    is_kinked, enough = at.scales.kink_width > 0, at.value - max(NEGLIGIBLE_GAIN / n, 1e-14)
    if (settled := function(minimise(function, at.x, free=~is_kinked, tol=1e-8))).value < enough:
        return settled
    curvature = hessian(function, at, central=True)
    positive = made_positive(curvature)
    inverse = np.linalg.pinv(positive, rcond=0, hermitian=True)
    # Each coordinate by itself, and with the others following it.
    directions = [
        each / np.sqrt(n * each @ positive @ each)
        for each in (*np.eye(len(at.x))[is_kinked], *inverse[is_kinked])
    ]
    moves = (sign * size * each for each, size, sign in product(directions, _MOVES, (1, -1)))
    trials = (function(at.after(each)) for each in moves if (np.abs(each) <= at.natural_step).all())
    best = min(trials, key=lambda each: each.value, default=at)
    return best if best.value < enough else leave_saddle(function, at, curvature)
