"""Runs the optimiser on a criterion, with gains counted in log-likelihood."""

from functools import partial

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.optimise.loop import Run, descend
from pymc_dm.optimise.newton import Iterate, quasi_newton_step
from pymc_dm.optimise.saddles import leave_plateau, leave_saddle

# A smaller gain is next to none.
_CLEAR_GAIN = 0.005


def lowered(criterion: Criterion, run: Run[State], gain: float, maxiter: int) -> Run[State]:
    """Go on until less than `gain` seems left, or the run has `maxiter` iterations in all."""
    step = partial(quasi_newton_step, criterion.following(run.at), gain=gain)
    while run.at.value < np.inf:
        before, run = run.at.value, descend(step, run, maxiter)
        if before - run.at.value < criterion.family.n_rows or run.iterations >= maxiter:
            break
        # The densities have changed too much for what was learnt on the way to be trusted.
        run = run._replace(iterate=Iterate(run.at))
    return run


def escaped(criterion: Criterion, at: State, curvature: Array) -> State | None:
    """A clearly lower point that no descent would find, or None."""
    for leave in (leave_plateau, leave_saddle):
        if (lower := leave(criterion.following(at), at, curvature, _CLEAR_GAIN)) is not None:
            return lower
    return None
