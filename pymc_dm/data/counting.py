"""Counts the distinct values of a block, and adds such counts together."""

from typing import NamedTuple

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.blocks import CACHED_ROWS

# Whole numbers that span no more than this, or than their number, need no sorting.
_NARROW_RANGE = 2**12


class Tally(NamedTuple):
    """The distinct values (numbers or rows) in increasing order, each seen at least once."""

    values: Array
    counts: Array

    @classmethod
    def of(cls, values: Array, frequencies: Array | None) -> "Tally":
        """Count finite values. They come out as int64 or float64."""
        if values.dtype.kind != "f" and values.ndim == 1 and frequencies is None and len(values):
            if values.dtype == np.int8 and len(values) >= 4 * CACHED_ROWS:
                return _count_bytes(values)
            low, high = int(values.min()), int(values.max())
            if high - low <= max(_NARROW_RANGE, len(values) // 16) and high < 2**63:
                return _bincount(values, low, high)
        if values.ndim == 1 and frequencies is None:
            values = np.sort(values)
            if len(first := run_starts(values)) == len(values):
                return cls(_widened(values), np.ones(len(values), dtype=np.int64))
            return cls(_widened(values[first]), np.diff(first, append=len(values)))
        if frequencies is None:
            frequencies = np.ones(len(values), dtype=np.int64)
        elif not frequencies.all():
            values, frequencies = values[frequencies > 0], frequencies[frequencies > 0]
        columns = np.atleast_2d(values.T)
        order = np.argsort(columns[0])
        if len(columns) > 1 and len(run_starts(columns[0, order])) < len(order):
            order = np.lexsort(columns[::-1])
        first = run_starts(values := values[order])
        counts = np.add.reduceat(frequencies[order], first, dtype=np.int64)
        return cls(_widened(values[first]), counts)

    def merged(self, other: "Tally") -> "Tally":
        return Tally.of(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def run_starts(values: Array) -> Array:
    """Where each run of equal numbers or rows begins."""
    differs = np.ones(len(values), dtype=bool)
    changes = values[1:] != values[:-1]
    differs[1:] = changes if values.ndim == 1 else changes.any(axis=1)
    return np.flatnonzero(differs)


def _bincount(values: Array, low: int, high: int) -> Tally:
    origin = 0 if 0 <= low <= high <= _NARROW_RANGE else low
    counts = np.zeros(high - origin + 1, dtype=np.int64)
    step = max(CACHED_ROWS, 4 * len(counts))
    for start in range(0, len(values), step):
        part = values[start : start + step].astype(np.int64, copy=False)
        counts += np.bincount(part - origin if origin else part, minlength=len(counts))
    seen = np.flatnonzero(counts)
    return Tally(seen + origin, counts[seen])


def _count_bytes(values: Array) -> Tally:
    """Count pairs of neighbours, which are half as many, and then each side of the pairs."""
    even = len(values) // 2 * 2
    pairs = np.bincount(np.ascontiguousarray(values[:even]).view(np.uint16), minlength=2**16)
    square = pairs.reshape(256, 256)
    counts = square.sum(axis=0) + square.sum(axis=1)
    counts[values[even:]] += 1
    seen = np.flatnonzero(counts := np.roll(counts, 128))
    return Tally(seen - 128, counts[seen])


def _widened(values: Array) -> Array:
    """Convert an array that nothing else holds."""
    if values.dtype.kind != "f" and values.max(initial=0) <= np.iinfo(np.int64).max:
        return values.astype(np.int64, copy=False)
    values = values.astype(np.float64, copy=False)
    # Which of 0.0 and -0.0 stands for both would depend on their order.
    values += 0.0
    return values
