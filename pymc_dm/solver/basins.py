"""Tells when a run has come so near a known minimum that its last steps would show nothing new."""

from dataclasses import replace

import numpy as np

from pymc_dm.objective.base import Evaluation
from pymc_dm.optimise.newton import Iterate

# A run has found a minimum if the step left is this short.
_SETTLED = 1e-4
_LARGEST_RISE = 0.02
# The mean change in each component's log-probability, however light that component is.
_LARGEST_CHANGE = 0.2
# The share of its distance by which Newton's step may miss the minimum.
_LARGEST_MISS = 0.2


def is_minimum(iterate: Iterate) -> bool:
    return iterate.curvature is not None and iterate.distance_left < _SETTLED


def is_in_basin(bottom: Iterate, at: Evaluation) -> bool:
    """Whether `at` is just above a minimum on the same cells, and Newton's step leads there."""
    if not 0 <= at.value - bottom.at.value < _LARGEST_RISE:
        return False
    assert bottom.curvature is not None
    away = bottom.at.step_to(at)
    predicted = bottom.curvature.dot(away)
    slope, plain = bottom.at.scales.slope(at.gradient), bottom.at.scales._replace(axes=None)
    missed = replace(bottom.at, gradient=slope - predicted, scales=plain)
    surprise = Iterate(missed, bottom.curvature)
    surprise.max_step = bottom.max_step
    if not surprise.distance_left**2 < _LARGEST_MISS**2 * away.dot(predicted):
        return False
    weight = np.abs(bottom.at.omega)
    change = np.einsum("ck,ck->k", weight, np.abs(at.log_joint - bottom.at.log_joint))
    return bool((change < _LARGEST_CHANGE * weight.sum(axis=0)).all())
