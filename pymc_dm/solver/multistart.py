"""Runs each start briefly, and finishes the best."""

from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple, Protocol

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.cells import Density
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_cells import Objective
from pymc_dm.solver.basins import is_in_basin, is_minimum
from pymc_dm.solver.descent.loop import Run, explore, finish
from pymc_dm.solver.descent.newton import Iterate, measured
from pymc_dm.solver.descent.steps import Step, accelerated
from pymc_dm.solver.progress import Progress

_BRIEF = 40
_MOST_FINISHED = 4
# A finer quadrature is not needed if it would move the estimate by fewer standard errors.
_NEGLIGIBLE_SHIFT = 0.05


class Landscape(Protocol):
    """What a search needs of a `Problem`."""

    @property
    def density(self) -> Density: ...

    def near(self, x: Array, *, roughly: bool = False) -> tuple[Objective, Evaluation]: ...

    def collapsed(self, x: Array) -> Array: ...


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

    problem: Landscape
    step: Step
    tol: float
    maxiter: int
    progress: Progress

    def short_runs(self, starts: list[Array], *, is_alone: bool = False) -> list[ShortRun]:
        """Run each start briefly. A few plain steps would say little, so they are accelerated."""
        self.progress.stage("Trying starts", len(starts))
        tried: list[ShortRun] = []
        minima: list[tuple[Iterate, ShortRun]] = []
        for start in starts:
            if is_alone:
                # With no rival, the run is the chosen algorithm's from the first step.
                objective, at = self.problem.near(start)
                tried.append(self._short_run(start, objective, Run.starting(at)))
            else:
                tried.append(self._explored(start, minima))
            self.progress.advance(tried[-1].run.at.value)
        return tried

    def finish_best(self, tried: list[ShortRun]) -> Solution:
        """Take the best start to its minimum, and the next if a component collapses on the way."""
        reached, winner = list(tried), None
        for index in sorted(range(len(tried)), key=lambda i: tried[i].rank)[:_MOST_FINISHED]:
            each = tried[index]
            if winner is not None and reached[winner[0]].rank[:2] <= each.rank[:2]:
                break
            # A collapse has no minimum to reach.
            maxiter = min(self.maxiter, 2 * _BRIEF) if each.n_collapsed else self.maxiter
            objective, run, error = replace(self, maxiter=maxiter)._finished(each)
            reached[index] = self._short_run(each.start, objective, run)
            if winner is None or reached[index].rank < reached[winner[0]].rank:
                winner = index, error
        assert winner is not None
        best, values = reached[winner[0]], np.array([each.run.at.value for each in reached])
        return Solution(best.objective, best.run, values, winner[1])

    def _explored(self, start: Array, minima: list[tuple[Iterate, ShortRun]]) -> ShortRun:
        """A brief run, which shares the end of an earlier one if it comes to one of `minima`."""
        density, brief = self.problem.density, min(self.maxiter, _BRIEF)
        objective, at = self.problem.near(start, roughly=True)
        run = Run.starting(at)

        def known_end(at: Evaluation) -> ShortRun | None:
            return next((each for bottom, each in minima if is_in_basin(bottom, at)), None)

        if at.value < np.inf:
            run = explore(accelerated, objective, run, brief, self.progress.pulse, until=known_end)
            if (known := known_end(run.at)) is not None:
                return known._replace(start=start)
        ended = run.iterate
        if density.is_local or density.rough is not None:
            objective, at = self.problem.near(run.at.x)
            run = Run(Iterate(at, ended.curvature), (at.value,))
        tried = self._short_run(start, objective, run)
        # Local cells differ from one start to the next.
        if not density.is_local and is_minimum(ended):
            minima.append((ended, tried))
        return tried

    def _short_run(self, start: Array, objective: Objective, run: Run) -> ShortRun:
        return ShortRun(start, objective, run, int(self.problem.collapsed(run.at.x).sum()))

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
        refine, n, shift = self.problem.density.refine, objective.cells.n_observations, 0.0
        for done in count():
            if refine is None:
                break
            if self.step is accelerated:
                run = explore(
                    accelerated, objective, run, self.maxiter, self.progress.pulse, 1e-4 / n
                )
            elif not run.reason.success:
                run = self._finish(objective, run)
            # A kink sticks to the nearest point, and what is learnt there overstates the curvature.
            x, is_kinked = run.at.x, run.at.scales.kink_width.any()
            curvature = None if is_kinked else run.iterate.curvature
            if not (cells := refine(done, objective.cells, objective.log_mass_at_points(x))):
                break
            finer = objective.on(cells)
            if not (at := finer.divergence(x)).value < np.inf:
                break
            iterate = (
                measured(finer.divergence, at) if curvature is None else Iterate(at, curvature)
            )
            change = at._replace(gradient=at.gradient - run.at.gradient)
            moved = Iterate(change, iterate.curvature)
            # An average alone would hide an error that is all in one scale.
            shift = n**0.5 * max(moved.distance_left / len(x) ** 0.5, moved.longest_move() / 2)
            # GDIC needs the value as well.
            is_alike = abs(at.value - run.at.value) * n < 0.1 * len(x)
            if shift < _NEGLIGIBLE_SHIFT and is_alike and not is_kinked:
                break
            objective, run = finer, Run(iterate, (at.value,))
        return objective, run if run.reason.success else self._finish(objective, run), shift

    def _finish(self, objective: Objective, run: Run) -> Run:
        self.progress.stage("Iterating", self.maxiter)
        return finish(self.step, objective, run, self.tol, self.maxiter, self.progress.advance)
