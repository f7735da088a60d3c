"""What the solver and the covariance know of the function that is minimised."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import LOG_ZERO, Array
from pymc_dm.objective.scales import Scales


class Evaluation(NamedTuple):
    """A function of the parameters at `x`. Its value is infinite where they are invalid."""

    x: Array
    value: float
    gradient: Array
    scales: Scales
    # (cell, component): log(pi_k h_k), with LOG_ZERO for -inf.
    log_joint: Array
    # (cell, component): the weights for which gradient = -sum(omega * grad log_joint).
    omega: Array
    # (cell,): log f, and the slope A'(u) of the residual adjustment function.
    log_fitted: Array
    adjustment_slope: Array

    @property
    def max_step(self) -> Array:
        return self.scales.max_step(self.x)

    @property
    def is_impossible(self) -> Array:
        """A mask of the cells that no component can produce."""
        return self.log_fitted <= LOG_ZERO

    @property
    def log_responsibility(self) -> Array:
        shifted = self.log_joint - self.log_joint.max(axis=1, keepdims=True)
        return shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True))
