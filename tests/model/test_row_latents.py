"""A continuous latent value for each row is integrated out."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import integrate, special, stats

import pymc_dm as dm
from pymc_dm.backends.functions import interpret
from pymc_dm.model.given import given_model

QUICK = {"backend": "python", "draws": 0, "starts": 2, "random_seed": 0, "progressbar": False}
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.gamma(3, RNG.choice([1, 12], 400)))
Y, EXPOSURE = np.array([0, 3, 6]), np.array([0.5, 1.0, 2.0])


def poisson_gamma_mixture(form):
    with pm.Model() as model:
        w, n = pm.Dirichlet("w", [1, 1]), len(COUNTS)
        a, b = pm.Gamma("a", 2, 0.5, shape=2), pm.Gamma("b", 2, 1, shape=2)
        pm.Deterministic("mean", a / b)
        if form == "label":
            z = pm.Categorical("z", w, shape=n)
            pm.Poisson("y", pm.Gamma("lam", a[z], b[z], shape=n), observed=COUNTS)
        elif form == "mixed prior":
            lam = pm.Mixture("lam", w, pm.Gamma.dist(a, b), shape=n)
            pm.Poisson("y", pm.Deterministic("rate", lam), observed=COUNTS)
        elif form == "by component":
            pm.Mixture(
                "y", w, pm.Poisson.dist(pm.Gamma("lam", a, b, shape=(n, 2))), observed=COUNTS
            )
        else:
            pm.Mixture("y", w, dm.PoissonGamma.dist(a, b), observed=COUNTS)
    return model


@pytest.mark.parametrize(
    ("form", "divergence"), [("label", "ned"), ("mixed prior", "kl"), ("by component", "ned")]
)
def test_a_latent_rate_gives_the_poisson_gamma_fit(form, divergence):
    model = poisson_gamma_mixture(form)
    ours = dm.fit(divergence, model=model, **QUICK)
    closed = dm.fit(divergence, model=poisson_gamma_mixture("closed"), **QUICK)
    pd.testing.assert_frame_equal(dm.summary(ours), dm.summary(closed), rtol=1e-3)
    assert dm.responsibilities(ours, [1, 60], model=model).argmax(axis=1).values.tolist() in (
        [0, 1],
        [1, 0],
    )
    assert model["lam"] in model.free_RVs


def poisson(y, log_rate):
    return stats.poisson.pmf(y, np.exp(log_rate))


# Each has the observed distribution given a standard normal e, and row i's probability given e.
FORMS = {
    "non-centred": (
        lambda e: pm.Poisson.dist(EXPOSURE * pm.math.exp(1 - 0.7 * e)),
        lambda i, e: poisson(Y[i], np.log(EXPOSURE[i]) + 1 - 0.7 * e),
    ),
    "not a line": (
        lambda e: pm.Poisson.dist(EXPOSURE + pm.math.exp(e)),
        lambda i, e: poisson(Y[i], np.log(EXPOSURE[i] + np.exp(e))),
    ),
    "shared by components": (
        lambda e: pm.Mixture.dist(
            [0.3, 0.7], pm.Poisson.dist(pm.math.exp((EXPOSURE * e)[:, None] + np.array([0, 2])))
        ),
        lambda i, e: poisson(Y[i], EXPOSURE[i] * e + np.array([0, 2])) @ [0.3, 0.7],
    ),
    "censored": (
        lambda e: pm.Censored.dist(pm.Poisson.dist(pm.math.exp(e)), 0, 6),
        lambda i, e: stats.poisson.sf(5, np.exp(e)) if Y[i] == 6 else poisson(Y[i], e),
    ),
    "binomial": (
        lambda e: pm.Binomial.dist(8, logit_p=EXPOSURE + e),
        lambda i, e: stats.binom.pmf(Y[i], 8, special.expit(EXPOSURE[i] + e)),
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_has_the_integrated_probability(form):
    written, given = FORMS[form]
    with pm.Model() as model:
        model.register_rv(written(pm.Normal("e", shape=3)), "y", observed=Y)
    (logp,) = interpret([], given_model(model).logp(sum=False))()
    exact = [
        integrate.quad(lambda e, i=i: given(i, e) * stats.norm.pdf(e), -9, 9)[0] for i in range(3)
    ]
    np.testing.assert_allclose(np.exp(logp), exact, rtol=1e-6)


@pytest.mark.parametrize("form", ["indexed", "two outcomes", "columns", "potential", "ordered"])
def test_values_that_are_shared_or_tied_are_left_alone(form):
    with pm.Model() as model:
        tied = {"transform": pm.distributions.transforms.ordered} if form == "ordered" else {}
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=3, **tied)
        if form == "columns":
            pm.Normal("y", u[:, None], observed=np.ones((3, 3)))
        else:
            pm.Normal("y", u[[0, 0, 1]] if form == "indexed" else u, observed=Y)
        if form == "two outcomes":
            pm.Normal("other", u, observed=Y)
        if form == "potential":
            pm.Potential("smooth", -((u[1:] - u[:-1]) ** 2).sum())
    assert given_model(model) is model


def test_a_continuous_outcome_has_the_marginal_fit():
    y = np.random.default_rng(1).normal(2, 3, 30)
    with pm.Model():
        theta = pm.Normal("theta", pm.Normal("m"), pm.HalfNormal("tau"), shape=30)
        pm.Normal("y", theta, 1, observed=y)
        estimate = dm.summary(dm.fit("kl", **QUICK))["estimate"]
    np.testing.assert_allclose(estimate, [y.mean(), np.sqrt(y.var() - 1)], rtol=1e-4)


def test_a_prior_that_cannot_be_integrated_is_named():
    with pm.Model():
        pm.Poisson("y", pm.math.exp(pm.Laplace("e", pm.Normal("m"), 1, shape=3)), observed=Y)
        with pytest.raises(dm.UnsupportedModelError, match=r"'e' has a latent.*smooth density"):
            dm.DMFit()
