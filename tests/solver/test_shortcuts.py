"""What saves time must lead to the same minimum as the long way round."""

from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.mixture import GaussianMixture
from support import QUIET, expected_fit, shared_fitter, theta_of

import pymc_dm as dm
from benchmarks import designs, models
from benchmarks.validation.defaults import draw, fitter


@pytest.mark.parametrize("seed", range(4))
def test_screened_starts_reach_the_minimum_of_many_unscreened_ones(seed):
    y = draw(3, 500, 40, seed)
    screened, plain = fitter(2).fit(y, **QUIET), fitter(2).fit(y, starts=14, **QUIET)
    assert screened["optimizer_result"].sizes["start"] < 14
    gap = abs(screened["estimate"]["mu"] - plain["estimate"]["mu"])
    assert (gap < 0.1 * plain["standard_error"]["mu"]).all()


@cache
def line_fitter(k, family):
    with pm.Model():
        x, beta = pm.Data("x", np.ones((5, 3))), pm.Normal("beta", shape=(k, 3))
        components = family.dist(x @ beta.T, pm.HalfNormal("sigma", shape=k))
        pm.Mixture("y", models.weights(k), components, observed=np.ones(5))
        return dm.DMFit()


@pytest.mark.parametrize(("k", "family"), [(1, pm.Normal), (2, pm.Normal), (2, pm.LogNormal)])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_screened_lines_reach_the_fit_of_unscreened_ones(k, family, unit):
    rng = np.random.default_rng(k)
    x = np.column_stack([np.ones(400), rng.normal(2000, 10, 400) * unit, rng.random(400) < 0.2])
    slope = rng.choice([0.3, -0.2][:k], 400)
    y = rng.normal(slope * (x[:, 1] / unit - 2000) + x[:, 2])
    y[:30] = rng.uniform(-40, 40, 30)
    data = {"x": x, "y": np.exp(y) if family is pm.LogNormal else y}
    screened, plain = (line_fitter(k, family).fit(data, starts=e, **QUIET) for e in ("auto", 20))
    assert screened["optimizer_result"].sizes["start"] < 14
    gap = abs(screened["estimate"]["beta"] - plain["estimate"]["beta"])
    assert (gap < 0.02 * plain["standard_error"]["beta"]).all()


def test_a_curve_is_not_screened_as_a_line():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 2, 300)
    y = rng.normal(np.exp(1.5 * x), 0.3)
    with pm.Model():
        b = pm.Normal("b", shape=2)
        pm.Normal("y", pm.math.exp(b[0] + b[1] * pm.Data("x", x)), pm.HalfNormal("sd"), observed=y)
        idata = dm.fit("kl", backend="python", **QUIET)
    peer = sm.GLM(y, sm.add_constant(x), sm.families.Gaussian(sm.families.links.Log())).fit()
    assert idata["optimizer_result"].sizes["start"] > 10
    assert_allclose(idata["estimate"]["b"], peer.params, atol=1e-5)


def test_ten_components_are_those_of_em_from_the_truth():
    y = designs.separated(10).sample(3000)
    truth = 6.0 * np.arange(10)[:, None]
    peer = GaussianMixture(10, means_init=truth, tol=1e-9, random_state=0).fit(y[:, None])
    idata = dm.fit(model=models.scalars("normal", 10, y), backend="python", **QUIET)
    assert_allclose(np.sort(idata["estimate"]["mu"]), peer.means_.ravel(), atol=0.02)


def test_a_constraint_is_not_screened_away():
    """The working model would fit both groups exactly, which these bounded means cannot."""
    rng = np.random.default_rng(0)
    y = rng.normal(rng.choice([0, 8, 30], 900, p=[0.3, 0.3, 0.4]))
    with pm.Model():
        mu, sd = pm.Uniform("mu", -5, 12, shape=2), pm.Uniform("sd", 0.1, 3, shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", [1, 1]), mu, sd, observed=y)
        idata = dm.fit(backend="python", **QUIET)
    assert_allclose(np.sort(idata["estimate"]["mu"]), [0, 8], atol=0.25)


def test_clear_counts_stop_early_at_scipys_minimum():
    idata = shared_fitter().fit(**QUIET)
    assert idata["optimizer_result"].sizes["start"] <= 5
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)


def test_binned_likelihood_is_ems_and_serves_later_calls():
    rng = np.random.default_rng(0)
    y = rng.normal(4 * (rng.random(100_000) < 0.6))
    idata, model = fitter(2, "kl").fit(y, **QUIET), models.scalars("normal", 2, [0.0])
    peer = GaussianMixture(2, tol=1e-12, max_iter=1000, reg_covar=0, random_state=0).fit(y[:, None])
    assert idata["fit"].attrs["binned"]
    assert_allclose(idata["estimate"]["mu"], np.sort(peer.means_.ravel()), atol=2e-5)
    shares = dm.responsibilities(idata, model=model).values
    assert_allclose(shares, peer.predict_proba(y[:, None])[:, peer.weights_.argsort()], atol=1e-4)
    assert dm.wilks_test(idata, {"mu[0]": 0.1}, model=model).pvalue < 1e-9
    assert dm.outliers(idata).empty
    plt.close(dm.plot_fit(idata, model=model).figure)


def test_binned_robust_fit_lists_the_values_themselves():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(4 * (rng.random(100_000) < 0.6)), far := rng.uniform(50, 90, 500))
    idata = fitter(2).fit(y, **QUIET)
    assert set(far) <= set(dm.outliers(idata)["value"])
    assert len(dm.outliers(idata)) < 510
    assert idata["observed_data"]["y"].size == len(y)


def test_rows_in_blocks_sum_to_the_glm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=450_001)
    y = rng.poisson(np.exp(1 + x / 2))
    with pm.Model():
        beta = pm.Normal("beta", 0, 5, shape=2)
        pm.Poisson("y", pm.math.exp(beta[0] + beta[1] * pm.Data("x", x)), observed=y)
        idata = dm.fit("kl", **QUIET)
    peer = sm.GLM(y, sm.add_constant(x), sm.families.Poisson()).fit(cov_type="HC0")
    assert_allclose(idata["estimate"]["beta"], peer.params, atol=1e-7)
    assert_allclose(idata["standard_error"]["beta"], peer.bse, rtol=1e-3)
