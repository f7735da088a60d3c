"""Outliers of any size leave a robust fit where it was."""

import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from support import COUNTS, QUIET, TRUTH, point_of, poisson_model, shared_fitter, theta_of

import pymc_dm as dm

# The limit of G(u) / u, which is what a unit of the data's mass costs at an outlier.
OUTLIER_COST = {
    "hellinger": 2,
    "ned": 1,
    "vned": np.e - 2,
    "power": 1 / 0.3,
    "blended": 1 / (2 * 0.7**2),
    "custom": 1,
}


@pytest.fixture(scope="module")
def default_fitter():
    return dm.DMFit(model=poisson_model())


@pytest.mark.parametrize("outlier", [50, 10**9])
@pytest.mark.parametrize("percent", [10, 20, 30])
def test_default_fit_stays_near_the_truth(default_fitter, outlier, percent):
    for seed in range(5):
        data = oracle.two_poissons(2000, seed)
        data[: 20 * percent] = outlier
        idata = default_fitter.fit(data, draws=0, **QUIET)
        errors = theta_of(idata, "standard_error")
        assert (np.abs(theta_of(idata) - TRUTH) < 4 * errors).all()
        # A huge standard error would pass the line above.
        assert (errors < [0.02, 0.05, 0.2]).all()


@pytest.mark.parametrize("name", OUTLIER_COST)
def test_value_at_an_outlier_of_1e9_is_the_limit(name):
    g = oracle.frequencies(COUNTS) * 2000 / 2100

    def objective(theta):
        rest = oracle.divergence(oracle.GENERATORS[name], g, oracle.poisson_mixture(theta))
        return rest + OUTLIER_COST[name] * 100 / 2100

    theta = oracle.minimise(objective, TRUTH)
    idata = shared_fitter(name).fit(np.append(COUNTS, [10**9] * 100), **QUIET)
    assert float(idata["fit"]["divergence"]) == pytest.approx(objective(theta), abs=1e-10)
    assert_allclose(theta_of(idata), theta, rtol=1e-5)
    assert np.isfinite(theta_of(idata, "standard_error")).all()
    assert idata["cells"]["weight"].values[-1] < 1e-12


def test_size_of_an_outlier_does_not_matter():
    near, far = (shared_fitter().fit(np.append(COUNTS, each), **QUIET) for each in (1e3, 1e300))
    for group in ("estimate", "standard_error"):
        assert_allclose(theta_of(far, group), theta_of(near, group), rtol=1e-6)


def test_likelihood_gives_the_outliers_a_component():
    idata = shared_fitter("kl").fit(np.append(COUNTS, np.arange(990, 1011).repeat(10)), **QUIET)
    assert_allclose(theta_of(idata), [210 / 2210, 1000, COUNTS.mean()], rtol=1e-6)


def test_objective_is_finite_far_from_the_data():
    # No mass of the model is on the data, so D is G(0) plus the cost of an outlier.
    far = point_of(np.array([0.5, 1e6, 1e9]))
    assert shared_fitter().objective(far) == pytest.approx(np.e - 2 + 1)


def test_impossible_value_is_an_outlier_of_weight_zero():
    with pytest.warns(dm.DataWarning, match=r"3 value\(s\) of 'y'.*-999"):
        idata = shared_fitter().fit(np.append(COUNTS, [-999] * 3), **QUIET)
    assert idata["cells"]["weight"].values[0] == 0
    possible = shared_fitter().fit(np.append(COUNTS, [999] * 3), **QUIET)
    assert_allclose(theta_of(idata), theta_of(possible), rtol=1e-6)


def test_impossible_value_is_an_error_under_kl():
    with pytest.raises(dm.InvalidDataError, match="-999"):
        shared_fitter("kl").fit(np.append(COUNTS, -999), **QUIET)
