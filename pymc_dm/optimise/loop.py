"""The one loop that drives every algorithm, and the reasons that it stops."""

from collections.abc import Callable
from dataclasses import replace
from enum import Enum
from functools import partial
from itertools import islice
from typing import Generic, NamedTuple

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.optimise.curvature import At, hessian, made_positive
from pymc_dm.optimise.kinks import NEGLIGIBLE_GAIN, lower_neighbour
from pymc_dm.optimise.limited_memory import (
    STEPS_AN_ITERATION,
    descent,
    lacks_hessian,
    scaled_slope,
)
from pymc_dm.optimise.newton import Iterate
from pymc_dm.optimise.saddles import leave_saddle, rounding_error
from pymc_dm.optimise.steps import Step, accelerated

# Where no step lowers D, a point this close in D to the predicted minimum counts as that minimum.
_NEGLIGIBLE = 1e-11
# Nearer to the minimum than this, D can show at most one more step.
_LAST_STEP = 1e-6
# With no Hessian, a point is a minimum if its scaled slope is within this many times tol.
_LEVEL = 300
# A rise in D of no more than this is rounding error.
_ROUNDING = 1e-13


class Reason(Enum):
    """Why a run stopped."""

    CONVERGED = "Converged: the step to the minimum is below tol."
    PRECISION = "Converged: the divergence is at its minimum to within rounding error."
    KINK = "Converged: the density has a kink, and no point nearby has a lower divergence."
    PASSED = "Converged: the last pass over all rows moved less than a third of a standard error."
    MAXITER = "The iteration limit was reached. Raise maxiter, or use algorithm='auto'."
    STUCK = (
        "No step lowers the divergence, though its gradient is not zero. A parameter may be at "
        "the edge of its valid range: give it a prior whose support is that range."
    )

    @property
    def success(self) -> bool:
        return self not in (Reason.MAXITER, Reason.STUCK)


class Run(NamedTuple, Generic[At]):
    """Where a run has got to, with the value at its start and after each iteration."""

    iterate: Iterate[At]
    history: tuple[float, ...]
    reason: Reason = Reason.MAXITER

    @classmethod
    def starting(cls, at: At, curvature: Array | None = None) -> "Run[At]":
        return cls(Iterate(at, curvature), (at.value,))

    def restarted(self, at: At) -> "Run[At]":
        """A new run from `at`, which keeps what this one has learnt of the curvature."""
        return self.starting(at, self.iterate.curvature)

    @property
    def at(self) -> At:
        return self.iterate.at

    @property
    def iterations(self) -> int:
        return len(self.history) - 1


def descend(
    step: Callable[[Iterate[At]], Iterate[At] | None],
    run: Run[At],
    maxiter: int,
    *,
    tol: float = 0.0,
    settled: float = 0.0,
    until: Callable[[At], object] = lambda at: False,
    report: Callable[[float], None] = lambda value: None,
) -> Run[At]:
    """Take steps until none is lower, less than `tol` is left, or two gain less than `settled`."""
    iterate, history = run.iterate, list(run.history)
    while len(history) <= maxiter and not until(iterate.at):
        if tol and iterate.curvature is not None and iterate.distance_left < tol:
            break
        if (lower := step(iterate)) is None:
            break
        iterate = lower
        history.append(iterate.at.value)
        report(iterate.at.value)
        if len(history) > 2 and history[-3] - history[-1] < settled:
            break
    return Run(iterate, tuple(history))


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
    if step is accelerated and lacks_hessian(objective, run.at):
        return _without_hessian(objective, run, maxiter, report, settled**0.5)._replace(
            reason=Reason.MAXITER
        )
    own = partial(step, objective)
    return descend(own, run, maxiter, tol=_LAST_STEP, settled=settled, until=until, report=report)


def finish(
    step: Step,
    objective: Objective,
    run: Run,
    tol: float,
    maxiter: int,
    report: Callable[[float], None],
) -> Run:
    """Iterate until the point is a minimum, or the run has `maxiter` iterations in all."""
    if step is accelerated and lacks_hessian(objective, run.at):
        run = _without_hessian(objective, run, maxiter, report, max(tol, _LAST_STEP / 10))
        has_stopped, level = run.reason is Reason.STUCK, _LEVEL * max(tol, _LAST_STEP)
        is_level = has_stopped and scaled_slope(objective, run.at) <= level
        return run._replace(reason=Reason.PRECISION) if is_level else run
    if run.at.scales.kink_width.any():
        return _finish_at_kinks(step, objective, run, maxiter, report)
    iterate, history = run.iterate, list(run.history)
    while True:
        lower, reason = None, None
        has_time = len(history) <= maxiter
        if _looks_finished(iterate, history, tol):
            may_step = has_time and iterate.curvature is not None
            lower, reason = _examine(objective, iterate.at, tol, stalled=False, may_step=may_step)
        if reason is None and not has_time:
            lower, reason = None, Reason.MAXITER
        if reason is None and lower is None:
            lower = step(objective, iterate)
            if lower is None:
                lower, reason = _examine(objective, iterate.at, tol, stalled=True, may_step=False)
        if lower is not None:
            iterate = lower
            history.append(iterate.at.value)
            report(iterate.at.value)
        if reason is not None:
            return Run(iterate, tuple(history), reason)


def _without_hessian(
    objective: Objective, run: Run, maxiter: int, report: Callable[[float], None], tol: float
) -> Run:
    """Iterate by L-BFGS, several of whose steps count as one iteration, until it is `STUCK`."""
    at, history = run.at, list(run.history)
    steps, reason = descent(objective, objective.divergence, at, tol), Reason.MAXITER
    while len(history) <= maxiter and reason is Reason.MAXITER:
        taken = list(islice(steps, STEPS_AN_ITERATION))
        at = taken[-1] if taken else at
        if len(taken) < STEPS_AN_ITERATION:
            reason = Reason.STUCK
        history += [at.value] if at.value < history[-1] else []
        report(at.value)
    return Run(Iterate(at), tuple(history), reason)


def _finish_at_kinks(
    step: Step, objective: Objective, run: Run, maxiter: int, report: Callable[[float], None]
) -> Run:
    settled = NEGLIGIBLE_GAIN / objective.n_observations
    while True:
        run = explore(step, objective, run, maxiter, report, settled)
        if (lower := lower_neighbour(objective, run.at)) is None:
            return run._replace(reason=Reason.KINK)
        if run.iterations >= maxiter:
            return run
        run = Run(Iterate(lower), (*run.history, lower.value))
        report(lower.value)


def _looks_finished(iterate: Iterate, history: list[float], tol: float) -> bool:
    """A cheap sign that the Hessian is worth measuring. Slow EM shows it far too early."""
    if iterate.curvature is not None:
        return iterate.distance_left <= max(tol, _LAST_STEP)
    return len(history) < 2 or history[-2] - history[-1] <= tol**2


def _examine(
    objective: Objective, at: Evaluation, tol: float, *, stalled: bool, may_step: bool
) -> tuple[Iterate | None, Reason | None]:
    """A lower point that the Hessian shows, if any, and the reason to stop, if there is one."""
    function = objective.divergence
    sample = objective if stalled else objective.sample
    at_sample = at if sample is objective else sample.divergence(at.x)
    curvature = hessian(sample.divergence, at_sample, central=True)
    iterate = Iterate(at, made_positive(curvature))
    left = iterate.distance_left
    is_last = may_step and left <= 3 * _LAST_STEP
    if left > tol and not stalled and not is_last:
        return None, None
    if (lower := leave_saddle(function, at, curvature)) is not None:
        return Iterate(lower), None
    if left <= tol:
        return None, Reason.CONVERGED
    if is_last:
        last = Iterate(function(at.x + iterate.newton_direction()), iterate.curvature)
        # The gradient still shows progress where the value cannot.
        if last.at.value <= at.value + _ROUNDING * (last.distance_left < left / 2):
            last.at = replace(last.at, value=min(last.at.value, at.value))
            return last, Reason.CONVERGED if last.distance_left <= tol else Reason.PRECISION
    within_noise = left**2 / 2 <= _NEGLIGIBLE or left**2 / 2 <= 100 * rounding_error(function, at)
    return None, Reason.PRECISION if within_noise else Reason.STUCK
