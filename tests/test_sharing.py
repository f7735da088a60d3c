"""Compiled functions are shared between equal models and between threads, and never wrongly."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import COUNTS, QUIET, poisson_model, shared_fitter, theta_of

import pymc_dm as dm
from pymc_dm.backends import functions


def scaled_rate(factor, **prior):
    with pm.Model():
        rate = pm.HalfNormal("rate", **prior)
        pm.Poisson("y", rate * (factor() if callable(factor) else factor), observed=COUNTS)
        idata = dm.fit("kl", backend="python", starts=1, **QUIET)
    return float(idata["estimate"]["rate"]), float(idata["fit"]["mean_vector"][0])


def test_models_that_differ_share_no_result():
    mean, memory = COUNTS.mean(), np.array([2.0])
    array = memory[0, ...]
    assert_allclose(scaled_rate(array), [mean / 2, np.log(mean / 2)])
    memory += 1
    assert_allclose(scaled_rate(np.array(2.0))[0], mean / 2)
    assert_allclose(scaled_rate(array)[0], mean / 3)
    assert_allclose(scaled_rate(array, default_transform=None), [mean / 3, mean / 3])
    for value in (4.0, 5.0):
        assert_allclose(scaled_rate(lambda v=value: pm.Data("factor", v))[0], mean / value)


def test_equal_model_is_not_compiled_again(monkeypatch):
    dm.DMFit(model=poisson_model())
    monkeypatch.setattr(functions, "_compile_c", lambda *graph: pytest.fail("compiled"))
    assert dm.fit(model=poisson_model(COUNTS[:777]), **QUIET)["fit"]["n_observations"] == 777


def test_threads_get_their_own_results():
    fitters = [shared_fitter(), dm.DMFit(model=poisson_model())]
    jobs = [(fitters[index % 2], COUNTS[index::6]) for index in range(6)]

    def run(job):
        return theta_of(job[0].fit(job[1], **QUIET))

    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(list(pool.map(run, jobs)), list(map(run, jobs)))
