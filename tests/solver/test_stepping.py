"""A DMFit as a step method, as an object that is pickled, and in threads."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    COUNTS,
    QUIET,
    TRUTH,
    expected_fit,
    initvals_of,
    point_of,
    poisson_model,
    shared_fitter,
    theta_at,
    theta_of,
)

import pymc_dm as dm

START = np.array([0.6, 1.5, 8])


def sample_path(divergence, algorithm, draws, **keywords):
    with poisson_model():
        return pm.sample(
            draws,
            step=dm.DMFit(divergence, algorithm=algorithm),
            tune=0,
            chains=1,
            initvals=initvals_of(START),
            compute_convergence_checks=False,
            random_seed=0,
            **keywords,
        )


def test_sample_records_the_path_of_em():
    trace, theta = sample_path("kl", "joint", 5, progressbar=False), START
    for draw in range(5):
        theta = oracle.em_step(COUNTS, theta)
        assert_allclose(trace["posterior"]["lam"][0, draw], theta[1:], rtol=1e-7)
        d = oracle.divergence(
            oracle.GENERATORS["kl"], oracle.frequencies(COUNTS), oracle.poisson_mixture(theta)
        )
        assert float(trace["sample_stats"]["objective"][0, draw]) == pytest.approx(d, abs=1e-8)


def test_sample_with_its_progress_bar_ends_at_the_minimum():
    trace = sample_path("ned", "auto", 30)
    assert_allclose(trace["posterior"]["lam"][0, -1], expected_fit()[0][1:], rtol=1e-5)


def test_step_leaves_its_argument_alone():
    point = point_of(START)
    moved, _ = shared_fitter().step(point)
    assert_allclose(theta_at(point), START)
    assert not np.allclose(theta_at(moved), START)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        (initvals_of(TRUTH), "no 'w_simplex__'"),
        ({**point_of(TRUTH), "lam_log__": np.zeros(3)}, "shape"),
        ({**point_of(TRUTH), "lam_log__": np.full(2, np.nan)}, "invalid"),
    ],
)
def test_bad_point_is_refused(point, message):
    for method in (shared_fitter().step, shared_fitter().objective):
        with pytest.raises(ValueError, match=message):
            method(point)


def test_fitter_can_be_pickled():
    fitter = shared_fitter("custom", "joint")
    idata = pickle.loads(pickle.dumps(fitter)).fit(**QUIET)
    assert idata["fit"].attrs["algorithm"] == "joint"
    assert_allclose(theta_of(idata), expected_fit("custom")[0], rtol=1e-5)


def test_threads_can_share_a_fitter():
    fitter, samples = shared_fitter(), [oracle.two_poissons(500, seed) for seed in range(6)]

    def estimate(data):
        return theta_of(fitter.fit(data, **QUIET))

    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(estimate, samples)), list(map(estimate, samples)))
