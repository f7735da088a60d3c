"""Densities with a kink that a parameter moves, where second differences must be wide."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ALGORITHMS, QUIET, within_errors

import pymc_dm as dm
from pymc_dm.model.reader import read_mixtures

N = 4001
LAPLACE = np.random.default_rng(0).laplace(3, 2, N)


def laplace_model(data=LAPLACE):
    with pm.Model() as model:
        pm.Laplace("y", pm.Normal("mu"), pm.HalfNormal("b"), observed=data)
    return model


@cache
def fitter(divergence):
    return dm.DMFit(divergence, model=laplace_model())


def fit(model, divergence="ned", **keywords):
    return dm.fit(divergence, model=model, backend="python", starts=1, **QUIET, **keywords)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_likelihood_gives_the_median_and_the_mean_deviation(algorithm):
    idata = fit(laplace_model(), "kl", algorithm=algorithm)
    median = np.median(LAPLACE)
    within_errors(idata, {"mu": median, "b": np.abs(LAPLACE - median).mean()}, 0.02)
    assert idata["optimizer_result"]["success"]
    assert (np.diff(idata["optimizer_result"]["history"]) <= 0).all()


@pytest.mark.parametrize("divergence", ["kl", "ned"])
@pytest.mark.parametrize("n", [1000, 50_000])
def test_location_has_the_standard_error_of_a_median(divergence, n):
    samples = np.random.default_rng(1).laplace(3, 2, (5, n))
    fits = [fitter(divergence).fit(each, starts=1, **QUIET) for each in samples]
    errors = [float(each["standard_error"]["mu"]) for each in fits]
    # The peak is averaged over a width that shrinks as n grows.
    assert_allclose(errors, 2 / np.sqrt(n), rtol=3 / np.cbrt(n))
    for each in fits:
        within_errors(each, {"mu": 3, "b": 2})


def test_standard_error_holds_when_the_data_are_not_laplace():
    data = np.random.default_rng(0).normal(3, 2, 50_000)
    idata = fitter("kl").fit(data, starts=1, **QUIET)
    expected = 1 / (2 * stats.norm.pdf(0, scale=2) * np.sqrt(len(data)))
    assert_allclose(idata["standard_error"]["mu"], expected, rtol=0.06)


def test_tests_and_bootstrap_agree_with_the_standard_error():
    model = laplace_model()
    idata = dm.fit(model=model, starts=1, **QUIET)
    mu, error = (float(idata[group]["mu"]) for group in ("estimate", "standard_error"))
    wilks = dm.wilks_test(idata, {"mu": mu + 2 * error}, model=model)
    assert_allclose(stats.norm.isf(wilks.pvalue / 2), 2, rtol=0.1)
    b, b_error = (float(idata[group]["b"]) for group in ("estimate", "standard_error"))
    assert_allclose(b_error, b / N**0.5, rtol=0.075)
    wilks = dm.wilks_test(idata, {"b": b * 1.03}, model=model)
    assert_allclose(wilks.statistic, (np.log(1.03) * b / b_error) ** 2, rtol=0.15)
    boot = dm.bootstrap(idata, replicates=50, model=model, **QUIET)
    assert_allclose(boot["posterior"]["mu"].std(), error, rtol=0.3)


def test_groups_pool_their_observations():
    group = np.arange(N) % 2
    with pm.Model() as model:
        mu = pm.Normal("mu") + pm.Normal("gap") * group
        pm.Laplace("y", mu, pm.HalfNormal("b"), observed=LAPLACE + 5 * group)
    idata = fit(model, "kl")
    within_errors(idata, {"mu": 3, "gap": 5, "b": 2})
    errors = [idata["standard_error"][name] for name in ("mu", "gap")]
    assert_allclose(errors, 2 * np.sqrt([2 / N, 4 / N]), rtol=0.25)


def check_loss(value, mu, scale):
    return (
        np.log(3 / 16) - pt.log(scale) - pt.switch(value < mu, -0.75, 0.25) * (value - mu) / scale
    )


def two_piece_normal(value, mu, scale):
    spread = pt.switch(value < mu, scale, 2 * scale)
    return pm.logp(pm.Normal.dist(), (value - mu) / spread) - pt.log(1.5 * scale)


@pytest.mark.parametrize(
    ("family", "expected"),
    [
        (pm.Laplace.dist, [True, False]),
        (lambda mu, s: pm.AsymmetricLaplace.dist(mu=mu, b=s, kappa=2), [True, False]),
        (lambda mu, s: pm.Triangular.dist(-5, 5 + s, mu), [True, False]),
        (lambda mu, s: pm.CustomDist.dist(mu, s, logp=check_loss), [True, False]),
        (lambda mu, s: pm.Laplace.dist(0, s), [False, False]),
        (lambda mu, s: pm.CustomDist.dist(mu, s, logp=two_piece_normal), [False, False]),
        (lambda mu, s: pm.Censored.dist(pm.Normal.dist(mu, s), -3, 3), [False, False]),
        (lambda mu, s: pm.ExGaussian.dist(mu, s, nu=1), [False, False]),
        (lambda mu, s: pm.SkewNormal.dist(mu=mu, sigma=s, alpha=2), [False, False]),
    ],
)
def test_only_parameters_that_move_a_kink_are_marked(family, expected):
    with pm.Model() as model:
        components = [family(pm.Normal("mu"), pm.HalfNormal("s")), pm.Normal.dist()]
        pm.Mixture("y", [0.5, 0.5], components, observed=[0.5, 1.0])
    assert read_mixtures(model)[0].kinked_coordinates.tolist() == expected
