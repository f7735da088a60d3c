"""What a fit has found, before it is laid out for the user."""

from typing import NamedTuple

from pymc_dm.arrays import Array
from pymc_dm.density.cells import Cells, Density
from pymc_dm.inference.delta import Reported
from pymc_dm.inference.godambe import Godambe
from pymc_dm.objective import Evaluation
from pymc_dm.solver.multistart import Solution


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

    @property
    def cells(self) -> Cells:
        return self.solution.objective.cells
