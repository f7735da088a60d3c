"""Finds the slot on which each entry depends, by trial, however the model is written."""

from collections.abc import Callable, Sequence

import numpy as np

from pymc_dm.arrays import Array

# In place of a slot.
NONE, SEVERAL = -1, -2


def owners_of(evaluate: Callable[[Array], Sequence[Array]], n_slots: int) -> list[Array]:
    """For each entry of some arrays, the one slot that changes it.

    `evaluate` takes a mask of the slots whose latent values are to change. Each trial changes
    those with one binary digit set, so an entry that follows one slot spells out its number.
    """
    slots = np.arange(n_slots)
    before, after = (evaluate(np.full(n_slots, each)) for each in (False, True))
    found = [np.zeros(each.shape, dtype=np.int64) for each in before]
    is_mixed = [np.zeros(each.shape, dtype=bool) for each in before]
    for digit in range((n_slots - 1).bit_length()):
        for place, now in enumerate(evaluate((slots >> digit) % 2 == 1)):
            is_changed = _equal(now, after[place])
            found[place] += is_changed * 2**digit
            is_mixed[place] |= ~(is_changed | _equal(now, before[place]))
    return [
        np.select([mixed, _equal(old, new), own >= n_slots], [SEVERAL, NONE, SEVERAL], own)
        for own, mixed, old, new in zip(found, is_mixed, before, after, strict=True)
    ]


def merged(first: Array, second: Array) -> Array:
    """What two trials show together."""
    agreed = np.where((first == NONE) | (first == second), second, SEVERAL)
    return np.where(second == NONE, first, agreed)


def completed(owners: Array, n_slots: int, arrays: Sequence[Array]) -> Array:
    """The same with a slot for each entry that no latent value changes, as at a time of zero.

    Any slot gives the same likelihood. It is that of the model's own subject labels, if some array
    of its data agrees with the other entries.
    """
    is_known = owners != NONE
    if is_known.all():
        return owners
    labels = [each for each in arrays if each.dtype.kind == "i" and each.shape == owners.shape]
    for each in (*labels, *np.indices(owners.shape)):
        is_valid = each.min() >= 0 and each.max() < n_slots
        if is_valid and np.array_equal(each[is_known], owners[is_known]):
            return np.asarray(each)
    return np.where(is_known, owners, np.arange(owners.size).reshape(owners.shape) % n_slots)


def _equal(first: Array, second: Array) -> Array:
    return np.asarray((first == second) | (np.isnan(first) & np.isnan(second)))
