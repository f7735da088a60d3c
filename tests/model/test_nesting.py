"""Mixtures inside mixtures, whose inner components must come apart as well as the outer ones."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import COUNTS, QUIET, expected_fit, python_fit, within_errors

import pymc_dm as dm

WEIGHTS, RATES = np.array([0.1, 0.2, 0.3, 0.4]), np.array([1, 10, 30, 70])


def draw(rates, weights, size, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(rng.choice(rates, size, p=weights))


def listed(inner, lam):
    return [pm.Mixture.dist(inner[each], pm.Poisson.dist(lam[each])) for each in range(2)]


def batched(inner, lam):
    return pm.Mixture.dist(inner, pm.Poisson.dist(lam))


@pytest.mark.parametrize("components", [listed, batched])
def test_two_pairs_are_fitted_as_four_components(components):
    data = draw(RATES, WEIGHTS, 2000)
    with pm.Model():
        outer, inner = pm.Dirichlet("outer", [1, 1]), pm.Dirichlet("inner", np.ones((2, 2)))
        pm.Deterministic("whole", outer[:, None] * inner)
        lam = pm.Gamma("lam", 1, 0.1, shape=(2, 2))
        pm.Mixture("y", outer, components(inner, lam), observed=data)
        estimate = python_fit("kl", starts=2)["estimate"]

    values, counts = np.unique(data, return_counts=True)

    def loss(theta):
        weights = np.append(theta[:3], 1 - theta[:3].sum())
        return -counts @ np.log(stats.poisson.pmf(values[:, None], theta[3:]) @ weights) / len(data)

    expected = oracle.minimise(loss, [*WEIGHTS[:3], *RATES])
    rates, weights = (estimate[name].values.ravel() for name in ("lam", "whole"))
    assert_allclose([*weights[rates.argsort()][:3], *np.sort(rates)], expected, rtol=1e-4)


def test_censored_mixture_has_both_components():
    rng = np.random.default_rng(0)
    data = rng.normal(rng.choice([0, 5], 1500, p=[0.3, 0.7])).clip(max=6)
    with pm.Model():
        w, mu = pm.Dirichlet("w", [1, 1]), pm.Normal("mu", shape=2)
        inner = pm.NormalMixture.dist(w, mu, pm.HalfNormal("sigma"))
        pm.Censored("y", inner, lower=None, upper=6, observed=data)
        idata = dm.fit("kl", backend="python", starts=1, **QUIET)
    within_errors(idata, {"w": [0.3, 0.7], "mu": [0, 5], "sigma": 1})


def test_mixture_written_as_a_logp_leaves_its_saddle():
    def logp(value, w, lam):
        terms = (pt.log(w[k]) + pm.logp(pm.Poisson.dist(lam[k]), value) for k in range(2))
        return pt.logaddexp(*terms)

    def scalar_logp(value, chance, first, second):
        return logp(value, [chance, 1 - chance], [first, second])

    with pm.Model():
        chance, lam = pm.Beta("chance", 1, 1), pm.Gamma("lam", 1, 0.1, shape=2)
        pm.CustomDist("y", chance, lam[0], lam[1], logp=scalar_logp, dtype="int64", observed=COUNTS)
        rates = python_fit()["estimate"]["lam"]
    assert_allclose(np.sort(rates), expected_fit()[0][1:], rtol=1e-5)


def test_groups_of_an_inflated_mixture():
    shares, group = np.array([0.2, 0.5]), np.repeat([0, 1], 600)
    is_zero = np.random.default_rng(1).random(len(group)) < shares[group]
    data = np.where(is_zero, 0, draw([20, 256], [0.4, 0.6], len(group)))
    with pm.Model():
        outer, inner = pm.Dirichlet("outer", np.ones((2, 2))), pm.Dirichlet("inner", [1, 1])
        counts = pm.Mixture.dist(inner, pm.Poisson.dist(pm.Gamma("lam", 1, 0.1, shape=2)))
        pm.Mixture("y", outer[group], [pm.DiracDelta.dist(0), counts], observed=data)
        idata = python_fit("kl")
    assert_allclose(idata["estimate"]["outer"][:, 0], is_zero.reshape(2, -1).mean(1), rtol=1e-4)
    means = [data[(data > low) & (data < high)].mean() for low, high in [(0, 100), (100, 999)]]
    assert_allclose(np.sort(idata["estimate"]["lam"]), means, rtol=1e-5)


def test_point_mass_is_not_taken_for_a_count_that_overflows_its_dtype():
    data = np.append(np.zeros(300, dtype=int), draw([256], [1], 700))
    assert (data == 256).any()
    with pm.Model():
        components = [pm.DiracDelta.dist(0), pm.Poisson.dist(pm.Gamma("lam", 1, 0.1))]
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), components, observed=data)
        estimate = python_fit("kl", starts=1)["estimate"]
    assert_allclose(estimate["w"], [0.3, 0.7], rtol=1e-6)
    assert_allclose(estimate["lam"], data[300:].mean(), rtol=1e-6)
