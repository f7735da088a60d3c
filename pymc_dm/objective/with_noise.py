"""The likelihood of the model plus some noise that is held."""

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.on_cells import OnCells
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.wrapper import Wrapper


class WithNoise(Wrapper):
    """``-mean(log(f + noise))`` on unsmoothed cells, up to a constant. Its surrogate is EM's."""

    of: OnCells | OnRows
    log_noise: Array

    def __init__(self, of: OnCells | OnRows, log_noise: Array) -> None:
        """`log_noise` is a density at each cell."""
        super().__init__(of)
        self.cells, self._log_density = of.cells, log_noise
        self.log_noise = log_noise.clip(2 * LOG_ZERO) + of.cells.log_volume.max(axis=1)

    @property
    def sample(self) -> Objective:
        if not isinstance(self.of, OnRows) or self.of.sample_rows is None:
            return self
        rows, mass = self.of.sample_rows
        return WithNoise(self.of.subset(rows, mass), self._log_density[rows])

    def divergence(self, x: Array) -> Evaluation:
        return self.of.with_noise(x, self.log_noise)

    def log_target(self, given: Evaluation) -> Array:
        return np.asarray(np.log(given.omega))

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        return self.weighted_loss(x, np.exp(log_target))
