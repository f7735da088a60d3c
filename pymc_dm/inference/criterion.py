"""The generalised divergence information criterion, and the parameter count that it needs."""

import math
from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.cells import Cells
from pymc_dm.objective.base import Evaluation
from pymc_dm.objective.on_cells import Objective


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
    count = 2 * len(base_point) // len(objective.parts)
    values = [_wide_values(each.cells.points, count, rng) for each in objective.parts]
    wide = objective.on_each(list(map(Cells.at, values)))
    rank, used = 0, np.zeros(len(base_point), dtype=bool)
    unit = objective.scales.unit
    near = [(base_point, unit), (estimate.x, 0.3 * estimate.scales.unit)]
    for centre, spread in [*near, (base_point, 2 * unit), (base_point, 0.1 * unit)] * 2:
        x = centre + spread * rng.uniform(-1, 1, len(centre))
        # A custom log-probability may be NaN outside its support, which spoils the wide table.
        table = wide if wide.model_at(x).value < np.inf else objective
        at = table.model_at(x)
        if at.value < np.inf:
            # The scores of far outliers have too few correct digits to tell a rank by.
            scores = np.nan_to_num(table.exact_scores(x) * unit)[at.log_fitted > -1e4]
            used |= (np.abs(scores) > 0).any(axis=0)
            rank = max(rank, _rank(scores))
        if rank == len(base_point):
            break
    return Structure(rank, ~used)


def _wide_values(seen: Array, count: int, rng: np.random.Generator) -> Array:
    """Some of the values seen, and others, since too few distinct values would lower the rank."""
    sampled = seen[np.linspace(0, len(seen) - 1, max(count, 40)).astype(int)]
    if seen.dtype.kind == "f":
        middle = np.median(sampled, axis=0)
        spread = np.median(np.abs(sampled - middle), axis=0) + 1e-3 * np.abs(middle) + 1e-300
        others = middle + 2 * spread * rng.standard_normal(sampled.shape)
    elif seen.ndim == 1:
        others = np.concatenate([np.arange(-3, 40), 2 ** np.arange(6, 12)])
    else:
        others = rng.permuted(sampled, axis=1)
    return np.unique(np.concatenate([sampled, others]), axis=0)


def _rank(scores: Array) -> int:
    if not scores.size:
        return 0
    # Only large rows and columns are scaled: scaling up would turn rounding error into rank.
    scores = scores / np.maximum(np.abs(scores).max(axis=1, keepdims=True), 1)
    scores = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-3)
    return int((np.linalg.svd(scores, compute_uv=False) > 1e-9).sum())
