"""The generalised divergence information criterion, and the parameter count that it needs."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.objective.base import Evaluation, Objective


class Structure(NamedTuple):
    """What the model can identify with any data, whatever happened in this fit."""

    n_parameters: int
    # A mask of the coordinates that the density does not depend on.
    unused: Array


def penalty(n_parameters: int, n_observations: int, b: float | None = None) -> float:
    """What GDIC adds to D: ``p b / n``, by default with ``b = log(n) / 2``."""
    return n_parameters * (math.log(n_observations) / 2 if b is None else b) / n_observations


def structure(objective: Objective, base_point: Array, estimate: Evaluation) -> Structure:
    """The largest rank of the scores over some generic points and a wide range of values."""
    rng = np.random.default_rng(0)
    wide = objective.widened(2 * len(base_point), rng)
    rank, used = 0, np.zeros(len(base_point), dtype=bool)
    unit = objective.scales.unit
    near = [(base_point, unit), (estimate.x, 0.3 * estimate.scales.unit)]
    for centre, spread in [*near, (base_point, 2 * unit), (base_point, 0.1 * unit)] * 2:
        x = centre + objective.scales.move(spread * rng.uniform(-1, 1, len(centre)))
        # A custom log-probability may be NaN outside its support, which spoils the wide table.
        table = wide if wide.model_at(x).value < np.inf else objective
        if table.model_at(x).value < np.inf and (scores := table.score_span(x)) is not None:
            used |= (np.abs(np.nan_to_num(scores)) > 0).any(axis=0)
            rank = max(rank, _rank(np.nan_to_num(objective.scales.slope(scores) * unit)))
        if rank == len(base_point):
            break
    return Structure(rank, ~used)


def _rank(scores: Array) -> int:
    if not scores.size:
        return 0
    # Only large rows and columns are scaled: scaling up would turn rounding error into rank.
    scores = scores / np.maximum(np.abs(scores).max(axis=1, keepdims=True), 1)
    scores = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-3)
    return int((np.linalg.svd(scores, compute_uv=False) > 1e-9).sum())
