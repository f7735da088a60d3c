"""What a fit has found, before it is laid out for the user."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.cells import Cells, Density
from pymc_dm.inference.delta import Reported
from pymc_dm.inference.godambe import Godambe
from pymc_dm.model.mixture import Mixture
from pymc_dm.objective.base import Evaluation
from pymc_dm.solver.multistart import Solution


class FittedGroup(NamedTuple):
    """A fit, as one table sees it."""

    mixture: Mixture
    density: Density
    cells: Cells
    at: Evaluation
    collapsed: Array

    @property
    def name(self) -> str:
        return self.mixture.name


class Fitted(NamedTuple):
    """Everything that a fit has found out."""

    density: Density
    solution: Solution
    # The solution's point, relabelled.
    at: Evaluation
    godambe: Godambe
    n_parameters: int
    unused: Array
    # A mask of the components that have narrowed onto next to no values.
    collapsed: Array
    variables: dict[str, Reported]
    # Those of each group.
    mixtures: list[Mixture]
    densities: list[Density]

    @property
    def cells(self) -> Cells:
        return self.solution.objective.cells

    @property
    def groups(self) -> list[FittedGroup]:
        whole = self.solution.objective
        parts, ends = whole.parts, np.cumsum([each.n_components for each in self.mixtures])
        evaluations = [self.at if each is whole else each.divergence(self.at.x) for each in parts]
        cells, collapsed = [each.cells for each in parts], np.split(self.collapsed, ends[:-1])
        return list(map(FittedGroup, self.mixtures, self.densities, cells, evaluations, collapsed))
