"""Tells rows apart by a hash, which is quick for any number of columns."""

from itertools import chain

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.counting import run_starts

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
# This many rows stay in the processor's cache while their columns are taken in turn.
_BLOCK = 8192


def hashes(*arrays: Array | None) -> Array:
    """A number for each row of the arrays side by side. Unequal rows all but never share one."""
    given = [each for each in arrays if each is not None]
    if len(given[0]) > _BLOCK:
        starts = range(0, len(given[0]), _BLOCK)
        return np.concatenate([hashes(*(e[at : at + _BLOCK] for e in given)) for at in starts])
    found = np.zeros(len(given[0]), dtype=np.uint64)
    for column in chain.from_iterable(np.atleast_2d(each.T) for each in given):
        # Adding zero makes -0.0 into 0.0.
        found ^= np.add(column, 0.0, dtype=np.float64).view(np.uint64)
        for _ in range(2):
            found ^= found >> np.uint64(32)
            found *= _MULTIPLIER
    return found


def distinct_rows(*arrays: Array | None) -> tuple[Array, Array]:
    """The place of one of each kind of row, and each row's kind, in no order of the rows' own."""
    order = np.argsort(keys := hashes(*arrays))
    starts, kind = run_starts(keys[order]), np.empty(len(keys), dtype=np.intp)
    kind[order] = np.arange(len(starts)).repeat(np.diff(starts, append=len(keys)))
    return order[starts], kind
