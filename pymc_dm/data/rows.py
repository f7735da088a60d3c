"""Counts and finds rows by a hash, which is quick for any number of columns."""

from dataclasses import replace
from itertools import chain

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table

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


def distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """The place of one of each kind of row, and each row's kind, in no order of the rows' own."""
    _, first, kind = np.unique(hashes(matrix), return_index=True, return_inverse=True)
    return first, kind


def tabulate_rows(sample: Sample) -> Table:
    """Count each distinct pair of a value and its covariates, whatever order they came in."""
    if sample.weights is not None:
        sample = sample[sample.counts > 0]
        table = tabulate_rows(replace(sample, weights=None))
        return table.weighted(places_in(table, sample.values, sample.covariates), sample.counts)
    values, covariates, counts = sample.values, sample.covariates, sample.frequencies
    _, first, kind = np.unique(hashes(values, covariates), return_index=True, return_inverse=True)
    totals = np.zeros(len(first), dtype=np.int64)
    np.add.at(totals, kind, 1 if counts is None else counts)
    leading = values.reshape(len(values), -1)[first, 0]
    order = np.argsort(leading, kind="stable")
    if (leading[order[1:]] == leading[order[:-1]]).any():
        order = np.lexsort([_unit_free_key(values, covariates)[first], leading])
    order = order[totals[order] > 0]
    rows, dtype = first[order], np.float64 if values.dtype.kind == "f" else np.int64
    return Table(
        values[rows].astype(dtype), totals[order], None if covariates is None else covariates[rows]
    )


def _unit_free_key(*arrays: Array | None) -> Array:
    """A key whose order no change of units alters, as that of a hash would. Starts follow it."""
    key, rng = np.zeros(1), np.random.default_rng(0)
    for each in (e.reshape(len(e), -1) for e in arrays if e is not None):
        columns = np.nan_to_num(each.astype(float), copy=False, posinf=0, neginf=0)
        columns -= columns.min(axis=0)
        key = key + columns @ (rng.random(columns.shape[1]) / (columns.max(axis=0) + 1e-300))
    return key


def places_in(table: Table, values: Array, covariates: Array | None) -> Array:
    """Where each row is in the table, or -1."""
    known, wanted = hashes(table.values, table.covariates), hashes(values, covariates)
    order = np.argsort(known)
    found = order[np.searchsorted(known[order], wanted).clip(max=len(known) - 1)]
    return np.where(known[found] == wanted, found, -1)
