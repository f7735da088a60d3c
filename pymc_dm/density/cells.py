"""The frequency table that a fit works on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.density.data import Sample

# Log-probabilities take int64 values and add to them, so larger counts are evaluated here.
LARGEST_COUNT = 2**62


@dataclass(frozen=True)
class Cells:
    """The distinct values in increasing order, each seen at least once."""

    values: Array
    counts: Array

    @cached_property
    def n_observations(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def mass(self) -> Array:
        """The density estimate g."""
        return self.counts / self.n_observations

    @cached_property
    def points(self) -> Array:
        """Where the model is evaluated."""
        return np.clip(self.values, -LARGEST_COUNT, LARGEST_COUNT).astype(np.int64)


def tabulate(sample: Sample) -> Cells:
    """Count each distinct value."""
    if sample.frequencies is None:
        return Cells(*np.unique(sample.values, return_counts=True))
    values, cell = np.unique(sample.values, return_inverse=True)
    counts = np.zeros(len(values), dtype=np.int64)
    np.add.at(counts, cell, sample.frequencies)
    return Cells(values[counts > 0], counts[counts > 0])
