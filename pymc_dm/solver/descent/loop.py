"""The one loop that drives every algorithm, and the reasons that it stops."""

from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_cells import Objective
from pymc_dm.solver.descent.curvature import hessian, made_positive
from pymc_dm.solver.descent.kinks import NEGLIGIBLE_GAIN, lower_neighbour
from pymc_dm.solver.descent.newton import Search, leave_saddle, rounding_error
from pymc_dm.solver.descent.steps import Step

# Where no step lowers D, a point this close in D to the predicted minimum counts as that minimum.
_NEGLIGIBLE = 1e-11
# Nearer to the minimum than this, D can show at most one more step.
_LAST_STEP = 1e-7


class Reason(Enum):
    """Why a run stopped."""

    CONVERGED = "Converged: the step to the minimum is below tol."
    PRECISION = "Converged: the divergence is at its minimum to within rounding error."
    KINK = "Converged: the density has a kink, and no point nearby has a lower divergence."
    MAXITER = "The iteration limit was reached. Raise maxiter, or use algorithm='auto'."
    STUCK = (
        "No step lowers the divergence, though its gradient is not zero. A parameter may be at "
        "the edge of its valid range: give it a prior whose support is that range."
    )

    @property
    def success(self) -> bool:
        return self in (Reason.CONVERGED, Reason.PRECISION, Reason.KINK)


class Run(NamedTuple):
    """Where a run has got to, with D at its start and after each iteration."""

    search: Search
    history: tuple[float, ...]
    reason: Reason = Reason.MAXITER

    @classmethod
    def starting(cls, at: Evaluation) -> "Run":
        return cls(Search(at), (at.value,))

    @property
    def at(self) -> Evaluation:
        return self.search.at

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


def explore(
    step: Step,
    objective: Objective,
    run: Run,
    maxiter: int,
    report: Callable[[float], None],
    settled: float = 1e-7,
    until: Callable[[Evaluation], object] = lambda at: False,
) -> Run:
    """Iterate until D has nearly settled: enough to tell one local minimum from another."""
    search, history = run.search, list(run.history)
    while len(history) <= maxiter and not until(search.at):
        if (lower := step(objective, search)) is None:
            break
        search = lower
        history.append(search.at.value)
        report(search.at.value)
        if search.curvature is not None and search.distance_left < _LAST_STEP:
            break
        if len(history) > 2 and history[-3] - history[-1] < settled:
            break
    return Run(search, tuple(history))


def finish(
    step: Step,
    objective: Objective,
    run: Run,
    tol: float,
    maxiter: int,
    report: Callable[[float], None],
) -> Run:
    """Iterate until the point is a minimum, or the run has `maxiter` iterations in all."""
    if run.at.frame.grain.any():
        return _finish_at_kinks(step, objective, run, maxiter, report)
    search, history = run.search, list(run.history)
    while True:
        lower, reason = None, None
        has_time = len(history) <= maxiter
        if _looks_finished(search, history, tol):
            may_step = has_time and search.curvature is not None
            lower, reason = _examine(objective, search.at, tol, stalled=False, may_step=may_step)
        if reason is None and not has_time:
            lower, reason = None, Reason.MAXITER
        if reason is None and lower is None:
            lower = step(objective, search)
            if lower is None:
                lower, reason = _examine(objective, search.at, tol, stalled=True, may_step=False)
        if lower is not None:
            search = lower
            history.append(search.at.value)
            report(search.at.value)
        if reason is not None:
            return Run(search, tuple(history), reason)


def _finish_at_kinks(
    step: Step, objective: Objective, run: Run, maxiter: int, report: Callable[[float], None]
) -> Run:
    settled = NEGLIGIBLE_GAIN / objective.cells.n_observations
    while True:
        run = explore(step, objective, run, maxiter, report, settled)
        if (lower := lower_neighbour(objective, run.at)) is None:
            return run._replace(reason=Reason.KINK)
        if run.iterations >= maxiter:
            return run
        run = Run(Search(lower), (*run.history, lower.value))
        report(lower.value)


def _looks_finished(search: Search, history: list[float], tol: float) -> bool:
    """A cheap sign that the Hessian is worth measuring. Slow EM shows it far too early."""
    if search.curvature is not None:
        return search.distance_left <= max(tol, _LAST_STEP)
    return len(history) < 2 or history[-2] - history[-1] <= tol**2


def _examine(
    objective: Objective, at: Evaluation, tol: float, *, stalled: bool, may_step: bool
) -> tuple[Search | None, Reason | None]:
    """A lower point that the Hessian shows, if any, and the reason to stop, if there is one."""
    function = objective.divergence
    curvature = hessian(function, at, central=True)
    search = Search(at, made_positive(curvature))
    left = search.distance_left
    is_last = may_step and left <= 10 * _LAST_STEP
    if left > tol and not stalled and not is_last:
        return None, None
    if (lower := leave_saddle(function, at, curvature)) is not None:
        return Search(lower), None
    if left <= tol:
        return None, Reason.CONVERGED
    if is_last:
        last = Search(function(at.x + search.newton_direction()), search.curvature)
        if last.at.value <= at.value:
            return last, Reason.CONVERGED if last.distance_left <= tol else Reason.PRECISION
    within_noise = left**2 / 2 <= max(_NEGLIGIBLE, 100 * rounding_error(function, at))
    return None, Reason.PRECISION if within_noise else Reason.STUCK
