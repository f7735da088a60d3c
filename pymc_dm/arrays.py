"""Array types, limits and helpers shared by every stage."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Point: TypeAlias = dict[str, Array]

EPS = float(np.finfo(float).eps)

# Stands in for log(0), so that a difference of two log-densities is never inf - inf.
LOG_ZERO = -1e300

# For a starting coordinate. PyMC treats a beta's shape of exactly 1 apart, with a wrong gradient.
NEARLY_ZERO = 4 * EPS


def for_each_component(by_row: Array, k: int) -> Array:
    """A copy of (row, 1 or component, ...) values as (row, component, ...).

    Its rows lie next to each other in memory, as do those of a compiled function's results.
    """
    found = np.empty((len(by_row), k, *by_row.shape[2:]), by_row.dtype, order="F")
    found[...] = by_row
    return found


def ragged_range(sizes: Array) -> tuple[Array, Array]:
    """For `arange(size)` of each size, end to end: which size an entry is of, and the entry."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]


def end_to_end(lengths: Sequence[int]) -> list[slice]:
    """The places of arrays with these lengths in their concatenation."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *lengths]).tolist())]


def slices(weights: Array, room: Array, count: int) -> tuple[Array, Array]:
    """Cut places into `count` runs with equal `room`; give each run's middle and its weight.

    A run that has no place of its own gets the heaviest place, and no weight.
    """
    run = ((np.cumsum(room) - room / 2) * (count / (room.sum() + 1e-300))).astype(int)
    totals = np.bincount(run.clip(max=count - 1), weights, count)
    middle = np.searchsorted(np.cumsum(weights), np.cumsum(totals) - totals / 2)
    return np.where(totals > 0, middle.clip(max=len(weights) - 1), weights.argmax()), totals
