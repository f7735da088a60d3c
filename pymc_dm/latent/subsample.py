"""Cuts a family down to some of its units, on which starts can be compared cheaply."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.latent.family import Family
from pymc_dm.model.substitution import SHAPE_ERRORS

# A long chain is sampled in this many stretches, and a batch by series if it has as many.
_STRETCHES = 20


def subsample(family: Family, n_rows: int, x: Array) -> tuple[Family, Array]:
    """A family of about `n_rows` rows, and its slots' places among all.

    Each array of data is cut by the length of its axes. That is a guess, so the family itself is
    returned unless the cut one gives the same log-probabilities near the valid point `x`.
    """
    shape, every = family.label_shape, np.arange(family.n_slots)
    axis = 0 if shape[0] >= _STRETCHES else len(shape) - 1
    count = max(shape[axis] * n_rows // family.n_rows, _STRETCHES)
    if 2 * count > shape[axis]:
        return family, every
    is_time = family.conditional.ties.has_chain and axis == len(shape) - 1
    if is_time:
        length = count // _STRETCHES
        firsts = np.linspace(0, shape[axis] - length, _STRETCHES).astype(int)
        chosen = (firsts[:, None] + np.arange(length)).ravel()
    else:
        chosen = np.sort(np.random.default_rng(0).choice(shape[axis], count, replace=False))
    slots = every.reshape(shape).take(chosen, axis).ravel()
    with suppress(*SHAPE_ERRORS):
        smaller = _cut(family, axis, chosen, slots, is_time)
        if _agrees(family, smaller, slots, x):
            return smaller, slots
    return family, every


def _cut(family: Family, axis: int, chosen: Array, slots: Array, is_time: bool) -> Family:
    length = family.label_shape[axis]
    # What is kept of an axis of each length, and the arrays that name the entries along `axis`.
    kept = {length - 1: chosen[1:] - 1} if is_time else {}
    labels = [np.arange(length)]
    for owners in family.owners:
        along = np.unravel_index(owners, family.label_shape)[axis]
        for own_axis, own_length in enumerate(owners.shape):
            lines = np.moveaxis(along, own_axis, 0).reshape(own_length, -1)
            if np.ptp(lines[:, 0]) and (lines == lines[:, :1]).all():
                kept[own_length] = np.flatnonzero(np.isin(lines[:, 0], chosen))
                labels.append(lines[:, 0])
    kept[length] = chosen

    def cut(array: Array) -> Array:
        for own_axis, own_length in enumerate(array.shape):
            array = array.take(kept[own_length], own_axis) if own_length in kept else array
        return array

    def resized(shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(len(kept[each]) if each in kept else each for each in shape)

    arrays = []
    for array, is_index in zip(family.arrays, family.conditional.is_index, strict=True):
        is_label = is_index and any(np.array_equal(array.ravel(), each) for each in labels)
        arrays.append(np.searchsorted(chosen, cut(array)) if is_label else cut(array))
    return replace(
        family,
        values=list(map(cut, family.values)),
        arrays=arrays,
        is_whole=False,
        label_shape=resized(family.label_shape),
        effect_shapes=list(map(resized, family.effect_shapes)),
        owners=[np.searchsorted(slots, cut(each)) for each in family.owners],
    )


def _agrees(family: Family, smaller: Family, slots: Array, x: Array) -> bool:
    rng = np.random.default_rng(0)
    x = x + rng.uniform(0, 1e-3, len(x))
    labels = rng.integers(family.n_classes, size=family.n_slots)
    effects = family.base_effects + rng.uniform(0, 1e-3, (family.n_slots, family.n_effects))
    totals = []
    for each, own in ((family, slice(None)), (smaller, slots)):
        latents = [labels[own].reshape(each.label_shape), *each.latents(0, effects[own])[1:]]
        log_h, of_label = each.log_h(x, latents)
        totals.append(each.by_slot(log_h))
    # A label's weights must suit the new slots too.
    lengths = {1, family.n_classes, *smaller.label_shape, smaller.label_shape[-1] - 1}
    is_cut = all(lengths.issuperset(each.shape) for each in of_label)
    return is_cut and np.allclose(totals[0][slots], totals[1], rtol=1e-10, atol=0)
