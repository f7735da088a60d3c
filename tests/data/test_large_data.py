"""Tabulation of arrays, memory maps and Dask collections, in bounded memory."""

import tracemalloc
from functools import cache

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from inference_support import fit, normals, poissons, saved_and_read
from numpy.testing import assert_allclose, assert_array_equal
from support import COUNTS, QUIET

import pymc_dm as dm
from pymc_dm.data import reduction
from pymc_dm.data.blocks import FEW_ROWS
from pymc_dm.data.dask_blocks import first_rows
from pymc_dm.data.sample import check_sample
from pymc_dm.data.table import tabulate
from pymc_dm.model.kind import DataKind

WHOLE, REAL = DataKind(discrete=True), DataKind(discrete=False)
N = 400_000


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def table_of(data, kind, frequencies=None):
    table = tabulate(check_sample("y", data, frequencies, kind))
    return table.values, table.counts


def assert_same(table, expected):
    for ours, theirs in zip(table, expected, strict=True):
        assert_array_equal(ours, theirs)


def chunked(data, size):
    return da.from_array(data, chunks=size, name=False)


def filtered(values):
    """Chunks of unknown size, the first of them empty."""
    padded = chunked(np.append([-7] * 450, values), 300)
    return padded[padded != -7]


COLLECTIONS = {
    "array": lambda: chunked(COUNTS, 300),
    "floats": lambda: chunked(COUNTS.astype("float32"), 300),
    "column": lambda: chunked(COUNTS[:, None], 300),
    "row": lambda: chunked(COUNTS[None], 300),
    "unknown sizes": lambda: filtered(COUNTS),
    "xarray": lambda: xr.DataArray(chunked(COUNTS, 300)),
    "series": lambda: dd.from_pandas(pd.Series(COUNTS, dtype="Int64"), npartitions=3),
    "frame": lambda: dd.from_pandas(pd.DataFrame({"y": COUNTS}), npartitions=3),
}


@pytest.mark.parametrize("kind", COLLECTIONS)
def test_dask_collection_becomes_its_table(kind):
    sample = check_sample("y", COLLECTIONS[kind](), None, WHOLE)
    assert_same((sample.values, sample.frequencies), np.unique(COUNTS, return_counts=True))
    assert sample.values.dtype == np.int64
    head = first_rows(COLLECTIONS[kind](), 50)
    assert_array_equal(head, COUNTS[:50])


@pytest.mark.parametrize("frame", [False, True])
def test_vectors(frame):
    rows = COUNTS.reshape(-1, 2)
    data = dd.from_pandas(pd.DataFrame(rows), npartitions=3) if frame else chunked(rows, (300, 1))
    expected = np.unique(rows, axis=0, return_counts=True)
    assert_same(table_of(data, DataKind(True, 2)), expected)
    assert_same(table_of(rows, DataKind(True, 2)), expected)
    assert_array_equal(first_rows(data, 5), rows[:5])


def test_too_many_distinct_vectors_are_refused(monkeypatch):
    monkeypatch.setattr(reduction, "MOST_UNBINNED", 100)
    with pytest.raises(dm.InvalidDataError, match=r"distinct rows.*Round them"):
        table_of(chunked(np.arange(600.0).reshape(-1, 2), (70, 2)), DataKind(False, 2))


@pytest.mark.parametrize("wrap", [np.asarray, filtered, lambda each: chunked(each, 777)])
def test_frequencies_are_aligned_with_any_chunks(wrap):
    frequencies = np.arange(len(COUNTS)) % 5
    expected = np.unique(COUNTS.repeat(frequencies), return_counts=True)
    assert_same(table_of(filtered(COUNTS), WHOLE, wrap(frequencies)), expected)
    with pytest.raises(dm.InvalidDataError, match="1999 frequencies for 2000 values"):
        table_of(filtered(COUNTS), WHOLE, wrap(frequencies[1:]))
    frequencies[1234] = -1
    with pytest.raises(dm.InvalidDataError, match="negative, but position 1234"):
        table_of(filtered(COUNTS), WHOLE, wrap(frequencies))


@pytest.mark.parametrize(
    "data",
    [
        chunked(np.append(COUNTS, [np.nan] * 3), 1000),
        chunked(np.ma.masked_equal(np.append([77] * 3, COUNTS), 77), 1000),
        dd.from_pandas(pd.Series([pd.NA, *COUNTS, pd.NA, pd.NA], dtype="Int64"), npartitions=3),
    ],
    ids=["nan", "masked", "pd.NA"],
)
def test_missing_values_are_dropped_with_one_warning(data):
    with pytest.warns(dm.DataWarning, match="Dropped 3 missing") as caught:
        assert_same(table_of(data, WHOLE), np.unique(COUNTS, return_counts=True))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("data", "kind", "message"),
    [
        (np.array([1, 2, 3, 2.5, 4, np.inf]), WHOLE, "whole numbers, but position 3 holds 2.5"),
        (np.array([np.nan, 2, 3, 4, np.inf, 0.5]), WHOLE, "finite, but position 4 holds inf"),
        (np.array([1, 2, 3, "four", 5], dtype=object), REAL, "numbers, but position 3"),
        (np.array([[1, 2], [3, 4], [5, -np.inf]]), DataKind(False, 2), r"position \(2, 1\)"),
        (np.ones((4, 3)), REAL, r"one column; got shape \(4, 3\)"),
        (np.ones((4, 3)), DataKind(False, 2), "2 columns"),
        (np.ones(4, dtype=complex), REAL, "real numbers"),
        (np.zeros(0), REAL, "no observations"),
    ],
)
def test_errors_are_those_of_data_in_memory(data, kind, message):
    for each in (data, chunked(data, 2)):
        with pytest.raises(dm.InvalidDataError, match=message):
            table_of(each, kind)


@pytest.mark.parametrize(
    ("extremes", "dtype"),
    [([-3, 127], "i1"), ([0, 128], "i2"), ([-999, 10**9], "i4"), ([0, 1e300], "f8")],
)
def test_many_counts_are_kept_in_order_in_a_narrow_copy(extremes, dtype):
    data = np.append(np.resize(COUNTS, FEW_ROWS + 1), extremes)
    sample = check_sample("y", data, None, WHOLE)
    assert sample.values.dtype == dtype
    assert np.array_equal(sample.values, data)
    assert not np.shares_memory(sample.values, data)
    table = tabulate(sample)
    assert table.values.dtype.itemsize == 8
    assert_same((table.values, table.counts), np.unique(data, return_counts=True))


def test_memory_map_is_read_in_bounded_memory(tmp_path):
    data = np.memmap(tmp_path / "counts", dtype=float, mode="w+", shape=(5000, len(COUNTS)))
    data[:] = COUNTS
    data = data.reshape(-1)
    tracemalloc.start()
    sample = check_sample("y", data, None, WHOLE)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < data.nbytes / 4
    values, counts = np.unique(COUNTS, return_counts=True)
    assert_same((sample.values, sample.frequencies), (values, counts * 5000))
    data[[10, 5_000_001]] = np.nan, 0.5
    for each in (data, np.asarray(data)):
        with pytest.raises(dm.InvalidDataError, match=r"position 5000001 holds 0\.5"):
            table_of(each, WHOLE)


@cache
def two_normals():
    rng = np.random.default_rng(1)
    return rng.normal(3.0 * (rng.random(N) < 0.3))


def test_bins_depend_on_neither_chunks_nor_order_nor_container():
    data = np.append(two_normals() + 1e9, [1e300, 0.0, -0.0])
    expected = table_of(chunked(data, -1), REAL)
    assert len(expected[0]) < len(data) / 4
    assert_same(table_of(chunked(np.sort(data), 30_001), REAL), expected)
    many = np.tile(data, 11)
    assert_same(table_of(many, REAL), table_of(chunked(data, 99_999), REAL, np.full(len(data), 11)))


@pytest.mark.parametrize(
    ("make", "statistic"),
    [
        (lambda rng: np.append(rng.normal(1e9, 1, N), [1e9 + 50, 1e300]), lambda y: y - 1e9),
        (lambda rng: rng.normal(1e9 * (rng.random(N) < 0.5)), lambda y: (y + 50) % 1e9 - 50),
        (lambda rng: rng.normal(0, 1e-9, N), lambda y: y * 1e9),
        (lambda rng: rng.gamma(0.1, size=N), np.log),
        (lambda rng: rng.beta(0.5, 0.5, N), lambda y: np.log1p(-y)),
    ],
    ids=["shifted", "far apart", "scaled", "gamma", "beta"],
)
def test_bins_keep_the_sufficient_statistics(make, statistic):
    data = make(np.random.default_rng(2))
    values, counts = table_of(chunked(data, N // 2), REAL)
    assert counts.sum() == len(data)
    assert (values[0], values[-1]) == (data.min(), data.max())
    for power in (1, 2):
        exact, binned = (statistic(each).clip(-1e3, 1e3) ** power for each in (data, values))
        error = abs(binned @ counts / len(data) - exact.mean())
        assert error < 0.02 * exact[np.abs(exact) < 1e3].std() / N**0.5


def test_point_masses_stay_exact():
    data = two_normals().clip(-1.1, 6.7)
    data[:5], data[5:50], data[50 : N // 2] = 0, 0.7, 2.5
    found = dict(zip(*table_of(chunked(data, N // 3), REAL), strict=True))
    for atom in (-1.1, 0, 0.7, 2.5, 6.7):
        assert found[atom] == (data == atom).sum()


def test_binned_fit_is_the_fit_to_the_rows(tmp_path):
    data = np.append(two_normals(), [1e300, 50])
    rows, binned = (fit(normals(2), each) for each in (data, chunked(data, N // 2)))
    for name, error in rows["standard_error"].items():
        assert (abs(binned["estimate"][name] - rows["estimate"][name]) < 0.02 * error).all()
        assert_allclose(binned["standard_error"][name], error, rtol=0.005)
    saved = saved_and_read(binned, tmp_path)
    assert saved["observed_data"]["y_frequency"].sum() == len(data)
    assert {50, 1e300} <= set(dm.outliers(saved)["value"])


def test_result_of_dask_data_serves_later_calls():
    rows, table = (fit(poissons(2), each) for each in (COUNTS, chunked(COUNTS, 300)))
    assert_array_equal(table["observed_data"]["y"], np.unique(COUNTS))
    here, there = (
        dm.bootstrap(each, replicates=3, model=poissons(2), **QUIET) for each in (rows, table)
    )
    assert_array_equal(here["posterior"]["lam"], there["posterior"]["lam"])
