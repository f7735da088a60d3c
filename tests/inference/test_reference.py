"""Fits of real data, from default starts, against published and separately computed values."""

import json
from functools import cache

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.datasets import randhie
from support import QUIET, REFERENCE_DATA, needs_reference_data, shared_fitter, theta_of

import pymc_dm as dm

NAMES = ["kl", "hellinger", "ned", "vned"]

# Days with 0 to 9 death notices in The Times (Hasselblad, 1969).
DEATH_NOTICES = [162, 267, 271, 185, 111, 61, 27, 8, 3, 1]


def table(name):
    frame = pd.read_csv(REFERENCE_DATA / f"{name}.csv")
    return {"data": frame["value"], "frequencies": frame["frequency"]}


def visits():
    return randhie.load_pandas().data["mdvis"].to_numpy(dtype=int)


@cache
def doctor_visits_fit(name):
    with pm.Model():
        w = pm.Dirichlet("w", [1, 1])
        alpha = pm.Gamma("alpha", 1, 0.1, shape=2)
        beta = pm.Gamma("beta", 1, 0.1, shape=2)
        components = pm.NegativeBinomial.dist(mu=alpha / beta, alpha=alpha)
        pm.Mixture("y", w, components, observed=visits())
        return dm.fit(name, **QUIET)


@needs_reference_data
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("data", ["death_notices", "children", "doctor_visits"])
def test_reference_fit(data, name):
    expected = json.loads((REFERENCE_DATA / "reference.json").read_text())[data][name]
    if data == "doctor_visits":
        idata = doctor_visits_fit(name)
    else:
        idata = shared_fitter(name).fit(**table(data), **QUIET)
    assert float(idata["fit"]["divergence"]) == pytest.approx(expected["divergence"], abs=1e-8)
    for group, tolerance in (("estimate", 1e-3), ("standard_error", 1e-2)):
        for variable, values in expected[group].items():
            assert_allclose(idata[group][variable], values, rtol=tolerance)


@needs_reference_data
@pytest.mark.parametrize(
    ("weights", "probabilities", "divergence"),
    [
        ([0.31321, 0.68679], [0.0640, 0.6141], None),
        ([0.20937, 0.37582, 0.41481], [0.0490, 0.2903, 0.8406], 0.00641),
    ],
    ids=["two", "three"],
)
def test_published_shakespeare_fit(weights, probabilities, divergence):
    with pm.Model():
        w = pm.Dirichlet("w", np.ones(len(weights)))
        p = pm.Beta("p", 1, 1, shape=len(weights))
        pm.Mixture("y", w, pm.Geometric.dist(p), observed=[1])
        idata = dm.fit("hellinger", **table("shakespeare"), **QUIET)
    assert_allclose(idata["estimate"]["w"], weights, rtol=1e-3)
    assert_allclose(idata["estimate"]["p"], probabilities, rtol=1e-3)
    if divergence is not None:
        assert float(idata["fit"]["divergence"]) == pytest.approx(divergence, abs=5e-6)


def test_doctor_visits_fit_is_scipys():
    def density(x):
        w, shape, rate = x[0], x[1:3], x[3:]
        return stats.nbinom.pmf(np.arange(1000)[:, None], shape, rate / (1 + rate)) @ [w, 1 - w]

    g = np.bincount(visits(), minlength=1000) / len(visits())
    x = oracle.minimise(
        lambda x: oracle.divergence(oracle.GENERATORS["ned"], g, density(x)),
        [0.2, 0.4, 1, 0.1, 0.4],
    )
    estimate = doctor_visits_fit("ned")["estimate"]
    found = [estimate["w"].values[0], *estimate["alpha"].values, *estimate["beta"].values]
    assert_allclose(found, x, rtol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_auto_is_quick_where_em_crawls(name):
    data = np.repeat(np.arange(10), DEATH_NOTICES)
    idata = shared_fitter(name).fit(data, **QUIET)
    assert idata["optimizer_result"]["success"]
    assert idata["optimizer_result"]["nit"] < 100
    theta, _ = oracle.fit(oracle.GENERATORS[name], data, oracle.poisson_mixture, [0.4, 1.2, 2.6])
    assert_allclose(theta_of(idata), theta, rtol=1e-4)


def test_slow_em_is_not_taken_for_converged():
    with pytest.warns(dm.ConvergenceWarning, match="did not converge in 100 iterations"):
        idata = shared_fitter("kl", "joint").fit(
            range(10), frequencies=DEATH_NOTICES, maxiter=100, **QUIET
        )
    assert not idata["optimizer_result"]["success"]
    assert idata["optimizer_result"]["nit"] == 100
