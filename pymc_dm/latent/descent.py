"""Runs the optimiser on a criterion, with gains counted in log-likelihood."""

from functools import partial

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.latent.criterion import Criterion, State
from pymc_dm.optimise.curvature import hessian, made_positive
from pymc_dm.optimise.loop import Run, descend
from pymc_dm.optimise.newton import Iterate, quasi_newton_step
from pymc_dm.optimise.saddles import leave_plateau, leave_saddle

# A smaller gain is next to none.
_CLEAR_GAIN = 0.005


def lowered(criterion: Criterion, run: Run[State], gain: float, maxiter: int) -> Run[State]:
    """Go on until less than `gain` seems left, or the run has `maxiter` iterations in all."""
    function = criterion.following(run.at)
    while run.at.value < np.inf:
        before = run.at.value
        run = descend(partial(quasi_newton_step, function, gain=gain), run, maxiter)
        if before - run.at.value < criterion.family.n_rows or run.iterations >= maxiter:
            break
        # The densities have changed too much to trust what was learnt on the way, or a slow pace.
        curvature, gain = hessian(function, run.at), min(gain, _CLEAR_GAIN)
        at = escaped(criterion, run.at, curvature)
        run = run._replace(iterate=Iterate(at) if at else Iterate(run.at, made_positive(curvature)))
    return run


def off_plateaus(criterion: Criterion, run: Run[State], maxiter: int) -> Run[State]:
    """Go on from any plateau, such as a gap between ordered classes that is far too small."""
    for _ in range(len(run.at.x) if run.at.value < np.inf else 0):
        function = criterion.following(run.at)
        curvature = run.iterate.known_curvature(function)
        if (lower := leave_plateau(function, run.at, curvature, _CLEAR_GAIN)) is None:
            break
        run = lowered(criterion, Run.starting(lower), _CLEAR_GAIN, maxiter)
    return run


def escaped(criterion: Criterion, at: State, curvature: Array) -> State | None:
    """A clearly lower point that no descent would find, or None."""
    for leave in (leave_plateau, leave_saddle):
        if (lower := leave(criterion.following(at), at, curvature, _CLEAR_GAIN)) is not None:
            return lower
    return None
