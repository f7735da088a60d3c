"""Finds values among the cells."""

from collections.abc import Callable

import numpy as np
import scipy

from pymc_dm.arrays import Array
from pymc_dm.data.table import Table
from pymc_dm.density.cells import Cells
from pymc_dm.density.smoother import Matrix

# A kernel's shares for this many values fit in memory.
_CHUNK = 20_000


def positions(known: Array, values: Array) -> Array:
    """Where each value (a number or a row) is among the known ones, or -1."""
    axis = None if values.ndim == 1 else 0
    _, group = np.unique(np.concatenate([known, values]), return_inverse=True, axis=axis)
    group, place = group.ravel(), np.full(len(group), -1)
    place[group[: len(known)]] = np.arange(len(known))
    return place[group[len(known) :]]


def kernel_average(
    spread: Callable[[Array], Matrix], cells: Cells, by_cell: Array, values: Array
) -> Array:
    """(value, column): the average of (cell, column) numbers around each value, 0 off the cells."""
    parts = []
    for chunk in np.array_split(values, len(values) // _CHUNK + 1):
        shares = spread(chunk)
        n_exact = len(by_cell) - shares.shape[1]
        parts.append(np.asarray(shares @ by_cell[n_exact:]))
        if n_exact:
            cell = positions(cells.values[:n_exact], chunk)
            parts[-1][cell >= 0] = by_cell[cell[cell >= 0]]
    return np.concatenate(parts)


def nearest(known: Array, table: Table) -> Array:
    """The nearest of the known rows to each of the table's, in standard units."""
    centre, spread = table.centre_and_spread()
    cells, rows = (((each - centre) / spread).clip(-1e100, 1e100) for each in (known, table.values))
    return np.asarray(scipy.spatial.KDTree(cells).query(rows)[1])
