"""Finds the best fit of each order to one data set, each order starting from the one below."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pymc_dm.arrays import Array
from pymc_dm.data.groups import Group
from pymc_dm.errors import UnsupportedModelError
from pymc_dm.fitting.compiled_model import CompiledModel
from pymc_dm.fitting.model_spec import ModelSpec
from pymc_dm.inference import criterion
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.scales import Scales
from pymc_dm.optimise.newton import minimise
from pymc_dm.solver.budget import EACH_K, HOPELESS_K, Budget
from pymc_dm.solver.labels import mismatch
from pymc_dm.solver.multistart import Multistart
from pymc_dm.solver.part import Part
from pymc_dm.solver.prepare import prepare, resmoothed
from pymc_dm.solver.problem import Problem
from pymc_dm.solver.scaling import around
from pymc_dm.solver.search import Found, search
from pymc_dm.solver.starts.from_partitions import grown, robust_responsibilities


class Candidate(NamedTuple):
    """What need be found out only once about an order, for any part of the data."""

    base_point: Array
    scales: Scales
    holds_the_one_below: bool
    n_parameters: int
    unused: Array

    @classmethod
    def of(cls, problem: Problem, below: Problem | None) -> "Candidate":
        subsample, base_point = problem.subsample, problem.base_point
        is_nested = below is not None and _is_nested(below, problem)
        structure = criterion.structure(subsample, base_point.x, base_point)
        return cls(base_point.x, base_point.scales, is_nested, *structure)

    def prepare(
        self, compiled: CompiledModel, groups: list[Group], other: Problem | None
    ) -> Problem:
        """This order's problem, with no prior, on another order's density if that will do."""
        variable, part = compiled.variables[0], other and other.parts[0]
        if not part or groups[0].density == "rows" or variable.flattened:
            return prepare(compiled.variables, groups, self.base_point)
        # Cells at point masses say which components own them.
        if part.density.cells.log_volume.shape[1] > 1:
            return prepare(compiled.variables, groups, self.base_point)
        objective = OnCells(variable.function, part.density.cells, self.scales)
        own = Part.of(
            variable.mixture,
            part.table,
            part.density,
            objective,
            self.base_point,
            is_chosen_by_evidence=part.is_chosen_by_evidence,
        )
        return Problem.of([own])


class KFit(NamedTuple):
    """One order's best fit, and what the next order needs of it."""

    x: Array
    divergence: float
    # What GDIC adds its penalty to: D, or minus the mean score.
    value: float
    # The subsample's values.
    points: Array
    # (value, component): the shares of the subsample's values that the fit keeps.
    shares: Array
    # (value, component): log(pi_k h_k) at the same values.
    log_joint: Array
    # The groups with a kernel, if this fit shows their frequencies to be too sparse.
    resmoothed: list[Group] | None


def check_one_density(problems: Sequence[Problem], least: int) -> None:
    """Refuse orders whose divergences would be measured from different density estimates."""
    if problems[0].is_by_rows:
        return
    first = problems[0].parts[0].density.cells
    for k, problem in enumerate(problems, start=least):
        cells = problem.parts[0].density.cells
        if not np.array_equal(cells.values, first.values) or not np.allclose(
            cells.mass, first.mass
        ):
            raise UnsupportedModelError(
                f"build({k}, data) gives {problem.mixture.name!r} another support than "
                f"build({least}, data) does, so their divergences cannot be compared. Give all the "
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

    def climb(
        self,
        groups: Sequence[list[Group]],
        given: Sequence[Array],
        starts: int | None,
        rng: np.random.Generator,
    ) -> Iterator[KFit]:
        """Each order's best fit to its `groups`, from given and fresh starts and the one below."""
        below: KFit | None = None
        problem, criteria = None, [np.inf]
        n = sum(each.table.n_observations for each in groups[0])
        for index, penalty in enumerate(self.penalties(n)):
            compiled, candidate = self.specs[index].compiled, self.candidates[index]
            with compiled.in_use():
                problem = candidate.prepare(compiled, groups[index], problem)
                if problem.is_scored:
                    # Two orders in a row have not paid for themselves.
                    can_win = index - int(np.argmin(criteria)) < 2
                else:
                    # No D is below 0. An order that loses even then gets few starts.
                    can_win = (
                        penalty < min(criteria) or problem.parts[0].density.cells.baseline != 0
                    )
                budget = EACH_K if can_win else HOPELESS_K
                points = list(given[index : index + 1])
                lower = below if below is not None and _is_next(below, problem) else None
                if lower is not None:
                    starter = problem.partition_fitter()
                    more = islice(grown(starter, lower.shares), None if can_win else 1)
                    points += map(starter.fitted_to, more)
                fresh = starts if can_win or starts == 0 else budget.starts
                budget = budget._replace(starts=None if fresh is None else len(points) + fresh)
                found = search(Multistart(problem, budget), points, rng, self.divergence_name)
                k_fit = _summarised(found, budget, lower, compiled.is_likelihood)
                if not compiled.is_likelihood:
                    smoothed = resmoothed(groups[index], found.problem, found.solution)
                    k_fit = k_fit._replace(resmoothed=smoothed)
            # The fit below is one of this order's, even where a search cannot quite reproduce it.
            if below is not None and candidate.holds_the_one_below:
                # The score can choose a minimum that is not the lowest in D.
                is_lower = below.divergence < k_fit.divergence and not problem.is_by_rows
                if below.value < k_fit.value or is_lower:
                    value = min(below.value, k_fit.value)
                    k_fit = k_fit._replace(value=value, divergence=below.divergence)
            criteria.append(k_fit.value + penalty)
            yield (below := k_fit)


def _is_next(below: KFit, problem: Problem) -> bool:
    """Whether a problem has one component more than a fit, and the same subsample."""
    is_alike = len(problem.parts) == 1 and np.array_equal(below.points, problem.subsample.points)
    return is_alike and below.shares.shape[1] == problem.mixture.n_components - 1


def _summarised(found: Found, budget: Budget, below: KFit | None, is_likelihood: bool) -> KFit:
    problem, at = found.problem, found.solution.run.at
    if not problem.is_scored:
        at = _or_doubled(problem, budget, at, below)
        value = at.value
    elif problem.n_collapsed(at.x) and problem.mixture.n_components > 1:
        # A collapse raises the score at will, which means nothing.
        value = np.inf
    else:
        value = -found.assessed(is_likelihood=is_likelihood).score / problem.n_observations
    rough = problem.subsample.divergence(at.x)
    shares = robust_responsibilities(rough, problem.subsample.mass)
    return KFit(at.x, at.value, value, problem.subsample.points, shares, rough.log_joint, None)


def _or_doubled(problem: Problem, budget: Budget, at: Evaluation, below: KFit | None) -> Evaluation:
    """A minimum, or the order below with a component doubled if that is better."""
    # A component that has collapsed onto a value lowers D at will, which means nothing.
    value = np.inf if problem.n_collapsed(at.x) else at.value
    if below is None or value <= below.value:
        return at
    multistart = Multistart(problem, budget._replace(maxiter=0))
    twin = multistart.finish_best(multistart.short_runs([_doubled(problem, below)], is_alone=True))
    return twin.run.at if twin.run.at.value < value else at


def _doubled(problem: Problem, below: KFit) -> Array:
    """The density of the order below, with its heaviest component as two equal halves."""
    heaviest = int((problem.subsample.mass @ below.shares).argmax())
    shares = np.column_stack([below.shares, below.shares[:, heaviest]])
    shares[:, [heaviest, -1]] /= 2
    return _matched(
        problem, problem.partition_fitter().fitted_to(shares), below.log_joint, heaviest
    ).x


def _is_nested(below: Problem, problem: Problem) -> bool:
    """Whether an order can copy the one below, which it cannot if, say, its weights are fixed."""
    log_joint = below.base_point.log_joint
    if problem.objective.is_wide or not np.array_equal(
        below.subsample.points, problem.subsample.points
    ):
        return False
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
