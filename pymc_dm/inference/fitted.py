"""What a fit has found, before it is laid out for the user."""

from typing import Any, NamedTuple

from pymc_dm.arrays import Array
from pymc_dm.density.cells import Cells
from pymc_dm.inference.ambiguity import Ambiguity
from pymc_dm.inference.delta import Reported
from pymc_dm.inference.godambe import Godambe
from pymc_dm.inference.misfit import Misfit
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.solver.evidence import Assessed
from pymc_dm.solver.multistart import Solution
from pymc_dm.solver.part import Part
from pymc_dm.solver.problem import Problem


class FittedGroup(NamedTuple):
    """A fit, as one table sees it."""

    part: Part
    objective: Any
    at: Evaluation
    # A mask of the components that have narrowed onto next to no values.
    collapsed: Array

    @property
    def name(self) -> str:
        return self.part.mixture.name

    @property
    def cells(self) -> Cells:
        cells: Cells = self.objective.cells
        return cells


class Fitted(NamedTuple):
    """Everything that a fit has found out."""

    problem: Problem
    solution: Solution
    # The solution's point, relabelled.
    at: Evaluation
    godambe: Godambe
    n_parameters: int
    unused: Array
    variables: dict[str, Reported]
    groups: list[FittedGroup]
    assessed: Assessed
    ambiguity: Ambiguity
    misfits: list[Misfit]

    @property
    def has_collapsed(self) -> bool:
        return any(each.collapsed.any() for each in self.groups)


def fitted_groups(problem: Problem, objective: Objective, at: Evaluation) -> list[FittedGroup]:
    found = zip(problem.by_part(objective, at), problem.collapsed(at.x), strict=True)
    return [FittedGroup(part, own, own_at, narrow) for (part, own, own_at), narrow in found]
