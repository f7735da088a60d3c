"""The robust estimate's objective on rows."""

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.objective.base import Evaluation, Objective
from pymc_dm.objective.on_rows import OnRows


class RobustRows(OnRows):
    """``D = -mean(rho(log f))``, with g - f held. Its Hessian includes the slope of the weights."""

    def __init__(self, rows: OnRows, log_excess: Array) -> None:
        """`log_excess` is log(g - f) at each row, as a density."""
        super().__init__(rows.compiled, rows.cells, rows.scales)
        self.log_excess, self._row_loss = log_excess, rows.compiled.row_loss

    def divergence(self, x: Array) -> Evaluation:
        model = self.model_at(x)
        if not model.value < np.inf:
            return model
        log_f = self.log_density(model)
        weights = self._row_loss.weight(log_f, self.log_excess)
        omega = (self.mass * weights)[:, None] * np.exp(model.log_responsibility)
        at = self.weighted_loss(x, omega)
        value = -float(self.mass @ self._row_loss.rho(log_f, self.log_excess))
        is_valid = at.value < np.inf and abs(value) < -LOG_ZERO * 1e-25
        at = replace(at, value=value if is_valid else np.inf, adjustment_slope=weights)
        return self._with_hessian(
            at, lambda: -self.mass * self._row_loss.slope(log_f, self.log_excess)
        )

    def losses(self, at: Evaluation) -> Array:
        return -self._row_loss.rho(self.log_density(at), self.log_excess)

    def log_target(self, given: Evaluation) -> Array:
        return np.asarray(np.log(given.omega))

    def surrogate(self, x: Array, log_target: Array) -> Evaluation:
        omega = np.exp(log_target)
        kept = omega.sum(axis=1)
        at = self.weighted_loss(x, omega)
        entropy = xlogy(omega, omega / (kept[:, None] + 1e-300)).sum()
        offset = self.mass @ self._row_loss.tangent_offset(kept / self.mass, self.log_excess)
        volumes = kept @ self.cells.log_volume.max(axis=1)
        return replace(at, value=at.value + float(entropy + volumes - offset))

    def _sampled(self, rows: Array, mass: Array) -> Objective:
        return RobustRows(self.subset(rows, mass), self.log_excess[rows])
