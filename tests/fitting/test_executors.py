"""`fit_many`, and the calls that take an executor, on threads, processes and a Dask cluster."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask.array as da
import numpy as np
import oracle
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from inference_support import fit, poissons
from numpy.testing import assert_allclose, assert_array_equal
from support import COUNTS, QUIET, TRUTH, theta_of

import pymc_dm as dm
from pymc_dm.results.container import read_group

DATASETS = {
    "even": COUNTS[::2],
    ("site", 2): [1, 2.5, 3],
    "gaps": [np.nan, *COUNTS[1::2]],
    "lazy": da.from_array(COUNTS, chunks=500),
    "table": np.arange(25),
    "unsendable": threading.Lock(),
    "nothing": None,
}
FREQUENCIES = {"table": np.bincount(COUNTS, minlength=25)[:25]}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            host="127.0.0.1", n_workers=1, threads_per_worker=2, dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    if request.param == "dask":
        yield request.getfixturevalue("client")
        return
    spawn = multiprocessing.get_context("spawn")
    with (
        ThreadPoolExecutor(3)
        if request.param == "threads"
        else ProcessPoolExecutor(1, spawn) as pool
    ):
        yield pool


def fit_all(executor=None):
    with pytest.warns(dm.DataWarning) as caught:
        results = dm.fit_many(
            DATASETS, frequencies=FREQUENCIES, model=poissons(2), executor=executor, **QUIET
        )
    assert {each.filename for each in caught} == {__file__}
    bad, gaps, unsendable, nothing = (str(each.message) for each in caught)
    assert "('site', 2) could not be fitted" in bad
    assert "position 1 holds 2.5" in bad
    assert gaps == "Data set 'gaps': Dropped 1 missing value(s) of 'y'."
    assert "'unsendable' could not be fitted" in unsendable
    assert "'nothing' could not be fitted" in nothing
    assert list(results) == ["even", "gaps", "lazy", "table"]
    return results


@pytest.fixture(scope="module")
def results():
    return fit_all()


def test_each_data_set_gets_its_own_fit(results):
    table = np.repeat(DATASETS["table"], FREQUENCIES["table"])
    for key, data in {"even": COUNTS[::2], "gaps": COUNTS[1::2], "table": table}.items():
        expected, _ = oracle.fit(oracle.GENERATORS["ned"], data, oracle.poisson_mixture, TRUTH)
        assert_allclose(theta_of(results[key]), expected, rtol=1e-5)
    draws = [results[key]["posterior"]["lam"].values[0, :, 1] for key in ("lazy", "table")]
    assert abs(np.corrcoef(draws)[0, 1]) < 0.15


def test_results_do_not_depend_on_the_executor(results, executor):
    for key, found in fit_all(executor).items():
        for group in ("posterior", "fit", "cells", "observed_data"):
            xr.testing.assert_identical(read_group(found, group), read_group(results[key], group))

    idata, calls = fit(poissons(2)), []
    for each in (None, executor):
        boot = dm.bootstrap(idata, replicates=12, model=poissons(2), executor=each, **QUIET)
        chosen = dm.select_components(
            lambda k, _: poissons(k), COUNTS, max_components=2, splits=2, executor=each, **QUIET
        )
        calls.append([boot["posterior"]["lam"], chosen["selection"]["gdic"]])
    for here, there in zip(*calls, strict=True):
        assert_array_equal(here, there)


def test_each_worker_builds_one_compiled_model(client):
    def count_engines():
        from pymc_dm.backends import cache
        from pymc_dm.fitting import model_spec as spec

        cache._KEPT.clear()
        compiled, spec.built = spec.compile_model, []

        def counted(*arguments, **keywords):
            spec.built.append(None)
            return compiled(*arguments, **keywords)

        spec.compile_model = counted

    client.run(count_engines)
    datasets = {k: COUNTS[k:] for k in range(8)}
    assert len(dm.fit_many(datasets, model=poissons(2), executor=client, **QUIET)) == 8
    built = client.run(lambda: len(__import__("pymc_dm").fitting.model_spec.built))
    assert list(built.values()) == [1]


@pytest.mark.parametrize(
    ("datasets", "keywords", "error", "message"),
    [
        ([COUNTS], {}, TypeError, "dict of data sets"),
        ({"a": COUNTS}, {"data": COUNTS}, TypeError, "no keyword 'data'"),
        ({"a": COUNTS}, {"frequencies": [1, 2]}, TypeError, "frequencies must be a dict"),
        ({"a": COUNTS}, {"frequencies": {"b": [1]}}, ValueError, "lacks: 'b'"),
        ({"a": COUNTS}, {"executor": 2}, TypeError, "executor"),
        ({"a": [0.5], "b": []}, {}, dm.InvalidDataError, "No data set.*'a'.*whole"),
    ],
)
def test_bad_arguments(datasets, keywords, error, message):
    with pytest.raises(error, match=message):
        dm.fit_many(datasets, model=poissons(2), **keywords)
