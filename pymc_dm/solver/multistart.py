"""Runs each start briefly, and finishes the best."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective import Evaluation, Objective
from pymc_dm.progress import Progress
from pymc_dm.solver.loop import Run, explore, finish
from pymc_dm.solver.steps import Step, accelerated

_BRIEF = 40


class Scouted(NamedTuple):
    """A start, and how far a brief run took it."""

    start: Evaluation
    run: Run


class Solution(NamedTuple):
    """The winning run, and the D that each start had reached when it was left."""

    run: Run
    start_values: Array


def scout(
    objective: Objective, starts: list[Evaluation], maxiter: int, progress: Progress
) -> list[Scouted]:
    """Run each start briefly. A few plain steps would say little, so they are accelerated."""
    progress.stage("Trying starts", len(starts))
    scouted = []
    for start in starts:
        run = Run.starting(start)
        if start.value < np.inf:
            run = explore(accelerated, objective, run, min(maxiter, _BRIEF), progress.pulse)
        scouted.append(Scouted(start, run))
        progress.advance(run.at.value)
    return scouted


def best_of(scouted: list[Scouted]) -> Scouted:
    """The start that has got lowest."""
    return min(scouted, key=lambda each: each.run.at.value)


def finish_best(
    step: Step,
    objective: Objective,
    scouted: list[Scouted],
    tol: float,
    maxiter: int,
    progress: Progress,
) -> Solution:
    """Take the best start to its minimum with the chosen algorithm."""
    best = best_of(scouted)
    progress.stage("Iterating", maxiter)
    begun = best.run if step is accelerated else Run.starting(best.start)
    run = finish(step, objective, begun, tol, maxiter, progress.advance)
    if run.reason.success and run.at.value > best.run.at.value + 1e-9:
        # This algorithm took the start to a worse minimum than the scout did.
        run = finish(step, objective, Run.starting(best.run.at), tol, maxiter, progress.advance)
    reached = [(run if each is best else each.run).at.value for each in scouted]
    return Solution(run, np.array(reached))
