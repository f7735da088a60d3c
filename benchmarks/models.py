"""The models of the validation scripts, written as a user would write them."""

from typing import Any

import numpy as np
import pymc as pm


def weights(k: int) -> Any:
    return pm.Dirichlet("w", np.ones(k)) if k > 1 else np.ones(1)


def scalars(family: str, k: int, data: Any) -> pm.Model:
    """A mixture of k members of one family, each with a location `mu` and a `spread`."""
    with pm.Model() as model:
        is_real = family in ("normal", "lognormal")
        mu = pm.Normal("mu", 0, 100, shape=k) if is_real else pm.HalfNormal("mu", 100, shape=k)
        spread = pm.HalfNormal("spread", 100, shape=k)
        components = {
            "normal": lambda: pm.Normal.dist(mu, spread),
            "lognormal": lambda: pm.LogNormal.dist(mu, spread),
            "gamma": lambda: pm.Gamma.dist(spread, spread / mu),
            "negative binomial": lambda: pm.NegativeBinomial.dist(mu, spread),
        }
        pm.Mixture("y", weights(k), components[family](), observed=data)
    return model


def lines(k: int, design: Any, y: Any) -> pm.Model:
    """Normal regressions. The design holds any column of ones."""
    with pm.Model() as model:
        x = pm.Data("x", np.asarray(design, dtype=float))
        beta = pm.Normal("beta", 0, 10, shape=(k, np.shape(design)[1]))
        sigma = pm.HalfNormal("sigma", 10, shape=k)
        pm.NormalMixture("y", weights(k), x @ beta.T, sigma, observed=y)
    return model


def poisson_lines(k: int, design: Any, exposure: Any, y: Any) -> pm.Model:
    with pm.Model() as model:
        x, exposure = pm.Data("x", design), pm.Data("exposure", exposure)
        beta = pm.Normal("beta", 0, 10, shape=(k, np.shape(design)[1]))
        rates = exposure[:, None] * pm.math.exp(x @ beta.T)
        pm.Mixture("y", weights(k), pm.Poisson.dist(rates), observed=y)
    return model


def zero_inflated(design: Any, y: Any) -> pm.Model:
    with pm.Model() as model:
        x, beta = pm.Data("x", design), pm.Normal("beta", 0, 10, shape=np.shape(design)[1])
        pm.ZeroInflatedPoisson("y", pm.Beta("psi", 1, 1), pm.math.exp(x @ beta), observed=y)
    return model


def gaussians(k: int, data: Any) -> pm.Model:
    """Normal vectors, each with a full covariance."""
    d = np.shape(data)[1]
    with pm.Model() as model:
        mu, components = pm.Normal("mu", 0, 100, shape=(k, d)), []
        for index in range(k):
            packed = pm.LKJCholeskyCov(
                f"root{index}", n=d, eta=1, sd_dist=pm.HalfNormal.dist(10), compute_corr=False
            )
            components.append(
                pm.MvNormal.dist(mu[index], chol=pm.math.expand_packed_triangular(d, packed))
            )
        if k == 1:
            pm.MvNormal("y", mu[0], chol=pm.math.expand_packed_triangular(d, packed), observed=data)
        else:
            pm.Mixture("y", weights(k), components, observed=data)
    return model


def latent_classes(k: int, answers: Any) -> pm.Model:
    with pm.Model() as model:
        p = pm.Beta("p", 1, 1, shape=(k, np.shape(answers)[1]))
        label = pm.Categorical("label", weights(k), shape=len(answers))
        pm.Bernoulli("y", p[label], observed=answers)
    return model
