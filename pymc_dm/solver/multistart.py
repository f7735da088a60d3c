"""Runs each start briefly, and finishes the best."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.loop import Reason, Run, explore, finish
from pymc_dm.optimise.newton import Iterate, measured
from pymc_dm.optimise.steps import Step, accelerated
from pymc_dm.solver.basins import is_in_basin, is_minimum
from pymc_dm.solver.budget import COLLAPSED_ITERATIONS, Budget
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.progress import Progress

# A finer quadrature is not needed if it would move the estimate by fewer standard errors.
_NEGLIGIBLE_SHIFT = 0.05


class ShortRun(NamedTuple):
    """A start, and how far a brief run took it."""

    start: Array
    objective: Objective
    run: Run
    n_collapsed: int

    @property
    def rank(self) -> tuple[bool, int, float]:
        """Lower is better. D can be as low as one likes where a component has collapsed."""
        return not self.run.at.value < np.inf, self.n_collapsed, self.run.at.value


class Solution(NamedTuple):
    """The winning run, and the D that each start had reached when it was left."""

    # What the run minimised: its cells can be finer than those that the search began with.
    objective: Objective
    run: Run
    start_values: Array
    # In standard errors, how far the last refinement of the quadrature moved the estimate.
    quadrature_error: float = 0.0


@dataclass(frozen=True)
class Multistart:
    """One search for the lowest minimum."""

    problem: Problem
    budget: Budget
    step: Step = accelerated
    progress: Progress = field(default_factory=lambda: Progress(False))

    def short_runs(self, starts: list[Array], *, is_alone: bool = False) -> list[ShortRun]:
        """Run each start briefly. A few plain steps would say little, so they are accelerated."""
        self.progress.stage("Trying starts", len(starts))
        tried: list[ShortRun] = []
        minima: list[tuple[Iterate, ShortRun]] = []
        for start in starts:
            if is_alone:
                # With no rival, the run is the chosen algorithm's from the first step.
                objective, at = self.problem.near(start)
                tried.append(self.short_run(start, objective, Run.starting(at)))
            else:
                tried.append(self._explored(start, minima))
            self.progress.advance(tried[-1].run.at.value)
        return tried

    def continued(self, x: Array, curvature: Array | None) -> ShortRun:
        """A brief run from a point so near the minimum that a subsample would lead away from it."""
        objective, at = self.problem.near(x)
        return self.short_run(x, objective, self._brief(objective, Run.starting(at, curvature)))

    def finish_best(self, tried: list[ShortRun], first: ShortRun | None = None) -> Solution:
        """Take the best start, or `first`, to its minimum, and the next if one collapses."""
        reached, winner = list(tried), None
        order = sorted(range(len(tried)), key=lambda i: (tried[i] is not first, tried[i].rank))
        for index in order[: self.budget.finished]:
            each = tried[index]
            if winner is not None and reached[winner[0]].rank[:2] <= each.rank[:2]:
                break
            maxiter = self.budget.maxiter
            maxiter = min(maxiter, COLLAPSED_ITERATIONS) if each.n_collapsed else maxiter
            budget = self.budget._replace(maxiter=maxiter)
            objective, run, error = replace(self, budget=budget)._finished(each)
            reached[index] = self.short_run(each.start, objective, run)
            if winner is None or reached[index].rank < reached[winner[0]].rank:
                winner = index, error
        assert winner is not None
        best, values = reached[winner[0]], np.array([each.run.at.value for each in reached])
        return Solution(best.objective, best.run, values, winner[1])

    def _explored(self, start: Array, minima: list[tuple[Iterate, ShortRun]]) -> ShortRun:
        """A brief run, which shares the end of an earlier one if it comes to one of `minima`."""
        objective, at = self.problem.near(start, roughly=True)

        def known_end(at: Evaluation) -> ShortRun | None:
            return next((each for bottom, each in minima if is_in_basin(bottom, at)), None)

        run = self._brief(objective, Run.starting(at), known_end)
        if at.value < np.inf and (known := known_end(run.at)) is not None:
            return known._replace(start=start)
        ended = run.iterate
        if self.problem.is_costly:
            objective, at = self.problem.near(run.at.x)
            run = Run(Iterate(at, ended.curvature), (at.value,))
        tried = self.short_run(start, objective, run)
        # Local cells differ from one start to the next.
        if not self.problem.is_local and is_minimum(ended):
            minima.append((ended, tried))
        return tried

    def _brief(
        self,
        objective: Objective,
        run: Run,
        until: Callable[[Evaluation], object] = lambda _: False,
    ) -> Run:
        if not run.at.value < np.inf:
            return run
        steps, settled = min(self.budget.maxiter, self.budget.short_run), self.budget.settled
        return explore(accelerated, objective, run, steps, self.progress.pulse, settled, until)

    def short_run(self, start: Array, objective: Objective, run: Run) -> ShortRun:
        return ShortRun(start, objective, run, self.problem.n_collapsed(run.at.x))

    def _finished(self, tried: ShortRun) -> tuple[Objective, Run, float]:
        start, objective, reached, _ = tried
        if self.step is accelerated:
            return self._refined(objective, reached)
        begun = objective.divergence(start)
        run = self._finish(objective, Run.starting(begun if begun.value < np.inf else reached.at))
        if run.reason.success and run.at.value > reached.at.value + 1e-9:
            # This algorithm took the start to a worse minimum than the short run did.
            run = Run.starting(reached.at)
        return self._refined(objective, run)

    def _refined(self, objective: Objective, run: Run) -> tuple[Objective, Run, float]:
        """Finish on a quadrature so fine that a finer one would change nothing."""
        n, shift = objective.n_observations, 0.0
        if any(each.density.refine for each in self.problem.parts):
            run = self._approach(objective, run)
        # The lambda sees each new run.
        for finer, at in self.problem.refinements(objective, lambda: run.at.x):  # noqa: B023
            # A kink sticks to the nearest point, and what is learnt there overstates the curvature.
            p, is_kinked = len(at.x), at.scales.kink_width.any()
            curvature = None if is_kinked else run.iterate.curvature
            iterate = (
                measured(finer.divergence, at) if curvature is None else Iterate(at, curvature)
            )
            moved = Iterate(replace(at, gradient=at.gradient - run.at.gradient), iterate.curvature)
            # An average alone would hide an error that is all in one scale.
            shift = n**0.5 * max(moved.distance_left / p**0.5, moved.longest_move() / 2)
            is_near = self.budget.gain is not None or (shift < _NEGLIGIBLE_SHIFT and not is_kinked)
            # GDIC needs the value as well.
            if is_near and abs(at.value - run.at.value) * n < 0.1 * p:
                break
            objective, run = finer, self._approach(finer, Run(iterate, (at.value,)))
        return objective, run if run.reason.success else self._finish(objective, run), shift

    def _approach(self, objective: Objective, run: Run) -> Run:
        """Come near enough to the minimum to judge the quadrature there."""
        if self.step is not accelerated or self.budget.gain is not None:
            return run if run.reason.success else self._finish(objective, run)
        settled = 1e-4 / objective.n_observations
        return explore(
            accelerated, objective, run, self.budget.maxiter, self.progress.pulse, settled
        )

    def _finish(self, objective: Objective, run: Run) -> Run:
        tol, maxiter, gain = self.budget.tol, self.budget.maxiter, self.budget.gain
        if gain is not None:
            settled = gain / objective.n_observations
            run = explore(accelerated, objective, run, maxiter, self.progress.pulse, settled)
            return run._replace(reason=Reason.PRECISION)
        self.progress.stage("Iterating", maxiter)
        return finish(self.step, objective, run, tol, maxiter, self.progress.advance)


def best_of(tried: Iterable[ShortRun]) -> ShortRun:
    return min(tried, key=lambda each: each.rank)
