"""Makes the table of a fit by rows, and finds rows in it."""

from dataclasses import replace

import numpy as np

from pymc_dm.arrays import Array
from pymc_dm.data.hashing import distinct_rows, hashes
from pymc_dm.data.sample import Sample
from pymc_dm.data.table import Table


def tabulate_rows(sample: Sample) -> Table:
    """Count each distinct pair of a value and its covariates, whatever order they came in."""
    if sample.weights is not None:
        sample = sample[sample.counts > 0]
        table = tabulate_rows(replace(sample, weights=None))
        return table.weighted(places_in(table, sample.values, sample.covariates), sample.counts)
    values, covariates, counts = sample.values, sample.covariates, sample.frequencies
    first, kind = distinct_rows(values, covariates)
    totals = np.zeros(len(first), dtype=np.int64)
    np.add.at(totals, kind, 1 if counts is None else counts)
    leading = values.reshape(len(values), -1)[first, 0]
    order = np.argsort(leading)
    if (leading[order[1:]] == leading[order[:-1]]).any():
        order = np.argsort(_unit_free_key(values, covariates)[first])
        order = order[np.argsort(leading[order], kind="stable")]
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
    (known, places), wanted = table.hashes_in_order, hashes(values, covariates)
    found = np.empty(len(wanted), dtype=np.intp)
    # Taking them in order keeps a long table in the processor's cache.
    order = np.argsort(wanted)
    found[order] = np.searchsorted(known, wanted[order]).clip(max=len(known) - 1)
    return np.where(known[found] == wanted, places[found], -1)
