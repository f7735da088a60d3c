"""The score, as an objective: a likelihood that gives no credit for explaining a row thinly."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.wrapper import Wrapper


class Floor(NamedTuple):
    """The level c q below which a row counts as not explained."""

    c: float
    # The most by which q may exceed the data's own density.
    most: float = np.inf


# The low one lets a pilot find a thin class, and the high one lets it leave much noise alone.
LOW_FLOOR, USUAL_FLOOR, HIGH_FLOOR = Floor(0.003, 50), Floor(0.03), Floor(0.3)
NO_FLOOR = Floor(1e-12)


class Score(Wrapper):
    """``-mean(log(f + c q))`` on unsmoothed cells, up to a constant. Its surrogate is EM's."""

    of: OnCells | OnRows

    def __init__(self, of: OnCells | OnRows, log_floor: Array) -> None:
        """`log_floor` is log(c q) at each cell, as a density."""
        super().__init__(of)
        self.cells, self.log_floor = of.cells, log_floor + of.cells.log_volume.max(axis=1)

    def divergence(self, x: Array) -> Evaluation:
        return self.of.score(x, self.log_floor)

    def log_target(self, given: Evaluation) -> Array:
        return np.asarray(np.log(given.omega))

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        return self.weighted_loss(x, np.exp(log_target))
