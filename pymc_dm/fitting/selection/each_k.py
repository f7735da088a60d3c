"""Finds the least D of each order on one table, each order starting from the one below."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import Density
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.inference import criterion
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.checks import no_finite_start
from pymc_dm.objective.on_cells import Objective
from pymc_dm.objective.scales import Scales
from pymc_dm.solver.descent.loop import Run, explore
from pymc_dm.solver.descent.newton import minimise
from pymc_dm.solver.descent.steps import accelerated
from pymc_dm.solver.labels import is_symmetric, mismatch
from pymc_dm.solver.multistart import Multistart
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.progress import Progress
from pymc_dm.solver.scaling import around
from pymc_dm.solver.starts.from_partitions import Starter, robust_responsibilities

_SHORT_RUN = 5
_MOST_FINISHED = 2
# An order with a component to spare can creep along a valley for ever, and gain nothing.
_MOST_ITERATIONS = 100
# These are in n D, where the penalty for one parameter is about log(n) / 2.
_GAIN = 0.003
_ROUGH_GAIN = 0.05
# For each parameter.
_QUADRATURE_ERROR = 0.1


class Candidate(NamedTuple):
    """What need be found out only once about an order, for any part of the data."""

    base_point: Array
    scales: Scales
    is_symmetric: bool
    holds_the_one_below: bool
    n_parameters: int
    unused: Array

    @classmethod
    def of(cls, problem: Problem, below: Problem | None) -> "Candidate":
        subsample, base_point = problem.subsample, problem.base_point
        symmetric = is_symmetric(problem.mixture, subsample, base_point.x)
        is_nested = below is not None and _is_nested(below, problem)
        structure = criterion.structure(subsample, base_point.x, base_point)
        return cls(base_point.x, base_point.scales, symmetric, is_nested, *structure)

    def prepare(self, compiled: CompiledModel, table: Table, density: Density | None) -> Problem:
        """This order's problem, on another order's density estimate if there is one."""
        # Cells at point masses say which components own them.
        if density is None or density.cells.log_volume.shape[1] > 1:
            return compiled.first.prepare(table, self.base_point)
        objective = Objective(compiled.first.function, density.cells, self.scales)
        subsample = objective.on(density.subsample)
        base_point = subsample.model_at(self.base_point)
        return Problem(compiled.mixture, table, density, objective, subsample, base_point)


class KFit(NamedTuple):
    """One order's best fit, and what the next order needs of it."""

    x: Array
    value: float
    # (value, component): the shares of the subsample's values that the fit keeps.
    shares: Array
    # (value, component): log(pi_k h_k) at the same values.
    log_joint: Array


# From an order's index, its starter and whether it can still win, to its starts.
Starts = Callable[[int, Starter, bool], list[Array]]


def check_one_density(problems: Sequence[Problem]) -> None:
    """Refuse orders whose divergences would be measured from different density estimates."""
    first = problems[0].density.cells
    for k, problem in enumerate(problems, start=1):
        cells = problem.density.cells
        if not np.array_equal(cells.values, first.values) or not np.allclose(
            cells.mass, first.mass
        ):
            raise UnsupportedModelError(
                f"build({k}, data) gives {problem.mixture.name!r} another support than "
                "build(1, data) does, so their divergences cannot be compared. Give all the "
                "orders the same bounds and point masses."
            )


@dataclass(frozen=True)
class KSearch:
    """The orders to compare, and how to score them."""

    specs: list[ModelSpec]
    candidates: list[Candidate]
    # b, or None for log(n) / 2.
    penalty: float | None
    divergence_name: str

    def penalties(self, n: int) -> Array:
        """What GDIC adds to each order's D."""
        return np.array(
            [criterion.penalty(e.n_parameters, n, self.penalty) for e in self.candidates]
        )

    def climb(self, table: Table, starts: Starts) -> Iterator[KFit]:
        """Each order's best fit, from its own starts and those grown from the order below."""
        density, below, least = None, None, np.inf
        for index, penalty in enumerate(self.penalties(table.n_observations)):
            compiled, candidate = self.specs[index].compiled, self.candidates[index]
            with compiled.in_use():
                problem = candidate.prepare(compiled, table, density)
                density = problem.density
                # No D is below its baseline of 0. An order that loses even then gets few starts.
                can_win = penalty < least or density.cells.baseline != 0
                starter = _starter(problem)
                points = starts(index, starter, can_win)
                if below is not None and below.shares.shape[1] != compiled.mixture.n_components - 1:
                    below = None
                if below is not None:
                    grown = islice(_grown(starter, below.shares), None if can_win else 1)
                    points += map(starter.fitted_to, grown)
                k_fit = self._best(problem, points, below, _GAIN if can_win else _ROUGH_GAIN)
            if below is not None and candidate.holds_the_one_below:
                # That fit is one of this order's, even where a search cannot quite reproduce it.
                k_fit = k_fit._replace(value=min(k_fit.value, below.value))
            below = k_fit
            least = min(least, below.value + penalty)
            yield below

    def afresh(self, number: int | None, rng: np.random.Generator) -> Starts:
        """Starts made from the data: `number` of them, or as many as a fit makes."""

        def starts(index: int, starter: Starter, can_win: bool) -> list[Array]:
            if not can_win and number is not None:
                k = starter.base_point.log_joint.shape[1]
                return [starter.fitted_to(starter.partitioner.random(k, rng))]
            symmetric = self.candidates[index].is_symmetric
            return starter.from_data(number, symmetric=symmetric, rng=rng, report=lambda _: None)

        return starts

    def _best(self, problem: Problem, starts: list[Array], below: KFit | None, gain: float) -> KFit:
        """The least D, sought for as long as two steps lower n D by `gain`."""
        n = problem.table.n_observations
        multistart = Multistart(problem, accelerated, 0, _SHORT_RUN, Progress(False))
        tried = sorted(multistart.short_runs(starts), key=lambda each: each.rank)
        if not (at := tried[0].run.at).value < np.inf:
            cells = problem.objective.cells
            raise no_finite_start(problem.mixture, cells, at, self.divergence_name)
        # A component that has collapsed onto a value lowers D at will, which means nothing.
        for each in [each for each in tried[:_MOST_FINISHED] if each.run.at.value < np.inf]:
            at = _settled(problem, each.objective, each.run, gain / n)
            if not (is_collapsed := problem.collapsed(at.x).any()):
                break

        if below is not None and (at.value > below.value or is_collapsed):
            objective, twin = problem.near(_doubled(problem, below))
            twin = _settled(problem, objective, Run.starting(twin), gain / n, maxiter=0)
            if twin.value < (np.inf if is_collapsed else at.value):
                at = twin
        rough = problem.subsample.divergence(at.x)
        return KFit(
            at.x, at.value, robust_responsibilities(rough, problem.subsample.cells), rough.log_joint
        )


def _settled(
    problem: Problem, objective: Objective, run: Run, gain: float, maxiter: int = _MOST_ITERATIONS
) -> Evaluation:
    """Iterate for the value of D alone, on a quadrature that is fine enough for that."""
    refine, n = problem.density.refine, problem.table.n_observations
    for done in count():
        run = explore(accelerated, objective, run, maxiter, lambda _: None, gain)
        x = run.at.x
        cells = refine and refine(done, objective.cells, objective.log_mass_at_points(x))
        if not cells or not (finer := objective.on(cells).divergence(x)).value < np.inf:
            break
        if n * abs(finer.value - run.at.value) < _QUADRATURE_ERROR * len(x):
            break
        objective, run = objective.on(cells), Run.starting(finer)
    return run.at


def _starter(problem: Problem) -> Starter:
    def judge(x: Array) -> float:
        return problem.near(x, roughly=True)[1].value

    return Starter(problem.subsample, problem.base_point, problem.density.partitioner, judge)


def _grown(starter: Starter, shares: Array) -> Iterator[Array]:
    """Partitions with one more component: each one split, and one for what the fit left out."""
    mass = starter.subsample.cells.mass
    sizes = mass @ shares
    for split in np.argsort(-sizes)[: np.count_nonzero(sizes)]:
        grown = np.column_stack([shares, shares[:, split]])
        grown[:, [int(split), -1]] *= starter.partitioner.halves(mass * shares[:, split])
        yield grown
    left_out = (1 - shares.sum(axis=1)).clip(0)
    if (left_out > 0.5).any():
        yield np.column_stack([shares, left_out * (left_out > 0.5)])


def _doubled(problem: Problem, below: KFit) -> Array:
    """The density of the order below, with its heaviest component as two equal halves."""
    heaviest = int((problem.subsample.cells.mass @ below.shares).argmax())
    shares = np.column_stack([below.shares, below.shares[:, heaviest]])
    shares[:, [heaviest, -1]] /= 2
    return _matched(problem, _starter(problem).fitted_to(shares), below.log_joint, heaviest).x


def _is_nested(below: Problem, problem: Problem) -> bool:
    """Whether an order can copy the one below, which it cannot if, say, its weights are fixed."""
    log_joint = below.base_point.log_joint
    if problem.base_point.log_joint.shape != (len(log_joint), log_joint.shape[1] + 1):
        return False
    return _matched(problem, problem.base_point.x, log_joint, log_joint.shape[1] - 1).value < 1e-6


def _matched(problem: Problem, start: Array, log_joint: Array, halved: int) -> Evaluation:
    """The nearest that an order comes to these log-probabilities, with one component as two."""
    target = np.column_stack([log_joint, log_joint[:, halved]])
    target[:, [halved, -1]] -= np.log(2)
    subsample, _ = around(problem.subsample, start)
    # Scaled so that a light component is matched as well.
    distance = partial(mismatch, subsample, target, softmax(target, axis=0))
    return distance(minimise(distance, start, tol=1e-9, maxiter=60))
