"""Latent labels, missing values, point masses and limits."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import COUNTS, QUIET, expected_fit, poisson_model, python_fit, theta_of, within_errors

import pymc_dm as dm

N = len(COUNTS)


def rates():
    return pm.Gamma("lam", 1, 0.1, shape=2)


def categorical(size=N):
    return pm.Categorical("z", pm.Dirichlet("w", [1, 1]), shape=size)


def bernoulli():
    chance = pm.Beta("chance", 1, 1)
    pm.Deterministic("w", pt.stack([1 - chance, chance]))
    return pm.Bernoulli("z", chance, shape=N)


@pytest.mark.parametrize(
    ("label", "rate"),
    [
        (categorical, lambda z, lam: pm.Deterministic("own", lam[z])),
        (bernoulli, lambda z, lam: pm.math.switch(z, lam[1], lam[0])),
        (bernoulli, lambda z, lam: z * lam[1] + (1 - z) * lam[0]),
    ],
)
def test_latent_label_is_summed_out(label, rate):
    with pm.Model():
        pm.Poisson("y", rate(label(), rates()), observed=COUNTS)
        idata = python_fit(starts=2)
        shares = dm.responsibilities(idata, [3])
    joint = oracle.poisson_joint(expected_fit()[0])[3]
    assert_allclose(shares[0], joint / joint.sum(), rtol=1e-4)
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)
    assert idata["fit"]["n_parameters"] == 3
    assert {"z", "own"}.isdisjoint(idata["estimate"].data_vars)


@pytest.mark.parametrize(
    ("rate", "density"),
    [
        (lambda: rates()[categorical().cumsum() % 2], "auto"),
        (lambda: rates()[(z := categorical())] + z.mean(), "auto"),
        (lambda: rates()[categorical(1)], "auto"),
        (lambda: rates()[categorical()] * np.linspace(1, 2, N), "empirical"),
        (
            lambda: rates()[pm.Bernoulli("z", pm.Beta("p", 1, 1) * np.linspace(0.1, 1, N))],
            "empirical",
        ),
    ],
    ids=["chain", "shared", "one", "exposure", "covariate"],
)
def test_other_uses_of_a_label_are_refused(rate, density):
    with pm.Model() as model:
        pm.Poisson("y", rate(), observed=COUNTS)
    with pytest.raises(dm.UnsupportedModelError, match=r"'[zy]'"):
        dm.fit(model=model, density=density, backend="python")


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_imputed_values_are_dropped():
    data = np.ma.masked_equal(np.append(COUNTS, [77] * 3), 77)
    with pm.Model() as plain:
        pm.Poisson("y", pm.Gamma("lam", 1, 0.1), observed=data)
    with pytest.warns(dm.DataWarning, match=r"Dropped 3 missing value\(s\) of 'y'"):
        assert_allclose(python_fit("kl", model=plain)["estimate"]["lam"], COUNTS.mean())
    model = poisson_model(data)
    with pytest.warns(dm.DataWarning, match="Dropped 3 missing") as caught:
        idata = python_fit(model=model, starts=2)
    assert len(caught) == 1
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)


@pytest.mark.parametrize("divergence", ["kl", "ned"])
def test_hurdle_is_a_cell_of_its_own(divergence):
    data = np.append(np.random.default_rng(0).gamma(3, 2, 35), np.zeros(15))
    with pm.Model():
        shape, rate = pm.HalfNormal("shape"), pm.HalfNormal("rate")
        pm.HurdleGamma("y", pm.Beta("psi", 1, 1), alpha=shape, beta=rate, observed=data)
        idata = dm.fit(divergence, backend="python", starts=1, **QUIET)
    alpha, _, scale = stats.gamma.fit(data[:35], floc=0)
    limit = 1e-4 if divergence == "kl" else 0.5
    within_errors(idata, {"psi": 0.7, "shape": alpha, "rate": 1 / scale}, limit)
    assert_allclose(idata["cells"]["observed"][0], 0.3)


@pytest.mark.parametrize("divergence", ["kl", "ned"])
def test_censored_values_are_point_masses(divergence):
    data = np.random.default_rng(0).normal(1, 2, 1000).clip(0, 4)

    def loss(theta):
        normal, inside = stats.norm(*theta), data[(data > 0) & (data < 4)]
        ends = (data == 0).sum() * normal.logcdf(0) + (data == 4).sum() * normal.logsf(4)
        return -(normal.logpdf(inside).sum() + ends) / len(data)

    with pm.Model():
        normal = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sigma"))
        pm.Censored("y", normal, lower=0, upper=4, observed=data)
        idata = dm.fit(divergence, backend="python", starts=1, **QUIET)
    expected = dict(zip(["mu", "sigma"], oracle.minimise(loss, [1, 2]), strict=True))
    within_errors(idata, expected, 1e-4 if divergence == "kl" else 0.3)


def test_limits_are_stated():
    with pytest.raises(dm.UnsupportedModelError, match="101 components, and the limit is 100"):
        dm.fit(model=poisson_model(k=101))
    with pm.Model() as model:
        pm.Poisson(
            "y", pm.Gamma("own", 1, 1, shape=5001)[np.arange(6000) % 5001], observed=np.ones(6000)
        )
    with pytest.raises(dm.UnsupportedModelError, match=r"'own'.*limit is 5000"):
        dm.fit(model=model)
