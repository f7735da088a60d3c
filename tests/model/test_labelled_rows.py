"""Rows of independent entries that share one latent label: latent classes, diagonal normals."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from support import QUIET, python_fit, within_errors

import pymc_dm as dm

N = 1500
LABEL = (np.random.default_rng(0).random(N) > 0.3).astype(int)
CHANCES = np.array([[0.9, 0.8, 0.7, 0.8], [0.1, 0.3, 0.2, 0.2]])
ANSWERS = np.random.default_rng(1).binomial(1, CHANCES[LABEL])


def label(size=N):
    return pm.Categorical("z", pm.Dirichlet("w", [1, 1]), shape=size)


def latent_classes(data=ANSWERS):
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1, shape=(2, data.shape[1]))[label()], observed=data)
    return model


def test_latent_classes_agree_with_em():
    weights, chances = np.array([0.3, 0.7]), CHANCES
    for _ in range(500):
        log_joint = stats.bernoulli.logpmf(ANSWERS[:, None], chances).sum(axis=-1) + np.log(weights)
        shares = special.softmax(log_joint, axis=1)
        weights, chances = shares.mean(axis=0), shares.T @ ANSWERS / shares.sum(axis=0)[:, None]
    model = latent_classes()
    idata = python_fit("kl", model=model, starts=2)
    within_errors(idata, {"w": weights, "p": chances}, 1e-3)
    assert idata["fit"]["n_parameters"] == 9
    assert_allclose(dm.responsibilities(idata, model=model), shares, atol=1e-4)


def test_repeated_counts_share_a_rate():
    data = np.random.default_rng(0).poisson(np.array([1, 30])[LABEL, None], (N, 3))
    with pm.Model():
        pm.Poisson("y", pm.Gamma("lam", 1, 0.1, shape=2)[label()][:, None], observed=data)
        idata = python_fit("kl", starts=2)
    expected = [data[k == LABEL].mean() for k in (0, 1)]
    within_errors(idata, {"lam": expected}, 1e-3)
    errors = np.sqrt(expected / (3 * np.bincount(LABEL)))
    assert_allclose(idata["standard_error"]["lam"], errors, rtol=0.1)


def test_diagonal_normals_ignore_outliers():
    means = np.array([[0, 0], [4, 5]])
    data = np.random.default_rng(0).normal(means[LABEL], [1, 2])
    data[:60] = np.random.default_rng(1).uniform(30, 90, (60, 2))
    with pm.Model():
        mu, sigma = pm.Normal("mu", 0, 10, shape=(2, 2)), pm.HalfNormal("sigma", shape=2)
        pm.Normal("y", mu[label()], sigma, observed=data)
        within_errors(dm.fit(**QUIET), {"mu": means, "sigma": [1, 2], "w": [0.3, 0.7]})


def censored():
    normal = pm.Normal.dist(pm.Normal("mu", shape=(2, 4))[label()])
    pm.Censored("y", normal, lower=0, upper=None, observed=ANSWERS * 1.5)


def wide():
    pm.Bernoulli("y", pm.Beta("p", 1, 1, shape=(2, 104))[label()], observed=np.tile(ANSWERS, 26))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (censored, "columns of 'y' share a label, and are censored"),
        (wide, "104 dimensions, and the limit is 100"),
    ],
)
def test_other_matrices_are_refused(build, message):
    with pm.Model() as model:
        build()
    with pytest.raises(dm.UnsupportedModelError, match=message):
        python_fit(model=model)


@pytest.mark.parametrize("seed", range(4))
def test_wilks_is_centred_on_the_estimate_when_tails_need_many_points(seed):
    data = np.random.default_rng(seed).standard_t(3, (N, 2)) + 7 * LABEL[:, None]
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=(2, 2))[label()]
        pm.StudentT("y", nu=3, mu=mu, sigma=pm.HalfNormal("sigma"), observed=data)
    idata = dm.fit(model=model, starts=1, **QUIET)
    sigma, error = (float(idata[group]["sigma"]) for group in ("estimate", "standard_error"))
    for distance in (-1, 0, 1):
        test = dm.wilks_test(idata, {"sigma": sigma + distance * error}, model=model)
        assert_allclose(stats.norm.isf(test.pvalue / 2), abs(distance), atol=0.1)


def test_quadrature_does_not_bias_the_scale_of_a_large_sample():
    n, gaps = 50_000, []
    centres = 7.0 * (np.arange(n) % 10 > 2)[:, None]
    with pm.Model():
        mu = pm.Normal("mu", shape=(2, 2))[label(n)]
        pm.Normal("y", mu, pm.HalfNormal("sd"), observed=np.zeros((n, 2)))
        fitter = dm.DMFit()
    for noise in np.random.default_rng(0).normal(size=(4, n, 2)):
        idata = fitter.fit(centres + noise, **QUIET)
        gaps.append((idata["estimate"]["sd"] - noise.std()) / idata["standard_error"]["sd"])
    # Each gap from the likelihood's estimate has a standard deviation of about a half.
    assert abs(np.mean(gaps)) < 1
