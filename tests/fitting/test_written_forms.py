"""Common ways to write a model that need care: listed components, and non-centred effects."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import QUIET

import pymc_dm as dm

PYTHON = {"backend": "python", "draws": 0, **QUIET}
RNG = np.random.default_rng(0)
GROUP, X = np.arange(120) % 12, RNG.normal(size=120)
Y = RNG.normal(X + RNG.normal(0, 2, 12)[GROUP])
VECTORS = RNG.normal([1, 5], size=(80, 2))


@pytest.mark.parametrize(
    ("component", "data", "expected"),
    [
        (lambda mu: pm.MvNormal.dist(mu, np.eye(2)), VECTORS, VECTORS.mean(axis=0)),
        (lambda mu: pm.Normal.dist(mu[0] * X + mu[1], 3), Y, np.polyfit(X, Y, 1)),
    ],
    ids=["vectors", "regressions"],
)
def test_a_list_of_one_component(component, data, expected):
    def build(k, data):
        with pm.Model() as model:
            listed = [component(pm.Flat(f"mu{j}", shape=2)) for j in range(k)]
            pm.Mixture("y", pm.Dirichlet("w", np.ones(k)), listed, observed=data)
        return model

    before = pm.Mixture.dist
    idata = dm.select_components(build, data, max_components=2, splits=0, divergence="kl", **PYTHON)
    assert int(idata["selection"]["selected"]) == 1
    assert_allclose(idata["estimate"]["mu0"], expected, rtol=1e-5)
    assert pm.Mixture.dist == before


def standard(name="z", shape=12):
    return pm.Normal(name, shape=shape)


def correlated():
    chol, *_ = pm.LKJCholeskyCov("s", n=2, eta=2, sd_dist=pm.HalfNormal.dist(10))
    effects = standard(shape=(12, 2)) @ chol.T
    return effects[GROUP, 0] + effects[GROUP, 1] * X


def fit_of(effects):
    with pm.Model():
        pm.Normal("y", pm.Normal("a", 0, 5) + effects(), pm.HalfNormal("sigma", 5), observed=Y)
        return dm.fit("kl", priors=True, starts=1, **PYTHON)


@pytest.mark.parametrize(
    "effects",
    [
        lambda: (pm.HalfNormal("s", 10) * standard())[GROUP],
        lambda: np.exp(pm.Normal("s", 0, 2)) * standard()[GROUP],
        lambda: pm.HalfNormal("s", 10) * (standard()[GROUP] + standard("slopes")[GROUP] * X),
        correlated,
    ],
)
def test_non_centred_effects_give_a_warning(effects):
    with pytest.warns(dm.IdentifiabilityWarning, match=r"determine 's' only.*dm\.sample"):
        fit_of(effects)


def test_centred_effects_and_identified_products_do_not():
    spread = np.std([Y[each == GROUP].mean() for each in range(12)])
    with pm.Model():
        effects = pm.Normal("u", 0, pm.Gamma("s", 4, 2), shape=12)
        pm.Normal("y", effects[GROUP], 1, observed=Y)
        idata = dm.fit("kl", priors=True, **PYTHON)
    assert_allclose(idata["estimate"]["s"], spread, rtol=0.2)
    fit_of(lambda: pm.HalfNormal("s", 10) * X + standard()[GROUP])
