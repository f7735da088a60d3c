"""Fits that begin near their answer."""

from pymc_dm.arrays import Array
from pymc_dm.problem import Problem
from pymc_dm.progress import Progress
from pymc_dm.solver.multistart import Searcher, Solution
from pymc_dm.solver.steps import accelerated


def refit(problem: Problem, x: Array, maxiter: int = 1000) -> Solution:
    """The minimum that `x` leads to, within a thousandth of a standard error."""
    tol = 1e-3 / problem.table.n_observations**0.5
    searcher = Searcher(problem, accelerated, tol, maxiter, Progress(False))
    return searcher.finish_best(searcher.scout([x], is_alone=True))
