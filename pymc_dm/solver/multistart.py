"""Runs each start briefly, and finishes the best."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective import Evaluation, Objective
from pymc_dm.progress import Progress
from pymc_dm.solver.loop import Run, explore, finish
from pymc_dm.solver.steps import Step, accelerated

_BRIEF_ITERATIONS = 40


class Solution(NamedTuple):
    """The winning run, and the D that each start had reached when it was left."""

    run: Run
    start_values: Array


def solve(
    step: Step,
    objective: Objective,
    starts: list[Evaluation],
    tol: float,
    maxiter: int,
    progress: Progress,
) -> Solution:
    """Minimise D from several starts, at least one of which must be finite."""
    runs = [Run.starting(at) for at in starts]
    if len(runs) > 1:
        # A few plain steps say little about where a start leads, so all are scouted accelerated.
        progress.stage("Trying starts", len(runs))
        for index, run in enumerate(runs):
            if run.at.value < np.inf:
                brief = min(maxiter, _BRIEF_ITERATIONS)
                runs[index] = explore(accelerated, objective, run, brief, progress.pulse)
            progress.advance(runs[index].at.value)
    reached = np.array([run.at.value for run in runs])
    best = int(reached.argmin())

    progress.stage("Iterating", maxiter)
    begun = runs[best] if step is accelerated else Run.starting(starts[best])
    run = finish(step, objective, begun, tol, maxiter, progress.advance)
    if run.reason.success and run.at.value > reached[best] + 1e-9:
        # This algorithm took the start to a worse minimum than the scout did.
        run = finish(step, objective, Run.starting(runs[best].at), tol, maxiter, progress.advance)
    reached[best] = run.at.value
    return Solution(run, reached)
