"""The Wald and Wilks tests, and the bootstrap."""

import pickle
from concurrent.futures import Executor, Future

import numpy as np
import oracle
import pymc as pm
import pytest
from inference_support import NUMBERS, fit, normals, poissons, saved_and_read
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from support import COUNTS, QUIET, TRUTH, expected_fit

import pymc_dm as dm
from pymc_dm.analysis.chi_square import weighted_tail

NED = oracle.GENERATORS["ned"]
LABELS = ["w[0]", "lam[0]", "lam[1]"]


@pytest.fixture(scope="module")
def idata(tmp_path_factory):
    return saved_and_read(fit(poissons(2)), tmp_path_factory.mktemp("saved"))


def scipy_wilks(restricted, start):
    """The statistic, where `restricted` maps the free parameters to all three."""
    _, lowest = oracle.fit(NED, COUNTS, lambda t: oracle.poisson_mixture(restricted(t)), start)
    return 2 * len(COUNTS) * (lowest - expected_fit()[1])


@pytest.mark.parametrize("df", [1, 2, 5, 40])
@pytest.mark.parametrize("p", [1 - 1e-6, 0.5, 0.05, 1e-12, 1e-200])
def test_tail_with_equal_weights(df, p):
    assert_allclose(weighted_tail(3 * stats.chi2.isf(p, df), np.full(df, 3.0)), p, rtol=1e-8)


@pytest.mark.parametrize("small", [0.5, 1e-2, 1e-7])
@pytest.mark.parametrize("x", [0.1, 4, 60])
def test_tail_with_unequal_weights(x, small):
    def given_the_angle(angle):
        return np.exp(-x / (2 * (np.cos(angle) ** 2 + small * np.sin(angle) ** 2)))

    expected = integrate.quad(given_the_angle, 0, np.pi / 2, epsabs=0)[0] * 2 / np.pi
    assert_allclose(weighted_tail(x, np.array([1, small])), expected, rtol=1e-7)


@pytest.mark.parametrize("tested", [[0, 1, 2], [1], [0, 2]])
def test_wald_matches_scipy(idata, tested):
    theta, _ = expected_fit()
    *_, covariance = oracle.godambe(NED, COUNTS, oracle.poisson_mixture, theta)
    gap = (theta - TRUTH)[tested]
    statistic = gap @ np.linalg.solve(covariance[np.ix_(tested, tested)], gap)
    found = dm.wald_test(idata, {LABELS[each]: TRUTH[each] for each in tested})
    expected = statistic, len(tested), stats.chi2.sf(statistic, len(tested))
    assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("rate", [10.2, 13])
def test_wilks_on_one_parameter_matches_scipy(idata, rate):
    h, _, covariance = oracle.godambe(NED, COUNTS, oracle.poisson_mixture, expected_fit()[0])
    weight = len(COUNTS) * covariance[2, 2] / np.linalg.inv(h)[2, 2]
    found = dm.wilks_test(idata, {"lam[1]": rate}, model=poissons(2))
    assert_allclose(found.statistic, scipy_wilks(lambda t: [*t, rate], TRUTH[:2]), rtol=1e-5)
    assert_allclose(stats.chi2.isf(found.pvalue, 1), found.statistic / weight, rtol=1e-3)


def test_null_that_another_component_meets(idata):
    with pytest.warns(dm.IdentifiabilityWarning, match="change places"):
        dm.wilks_test(idata, {"lam[0]": 10}, model=poissons(2))


def test_full_point_counts_the_weights_once(idata):
    null = {"w": [0.4, 0.6], "lam": [0.5, 10]}
    at_null = oracle.divergence(NED, oracle.frequencies(COUNTS), oracle.poisson_mixture(TRUTH))
    found = dm.wilks_test(idata, null, model=poissons(2))
    assert_allclose(found.statistic, 4000 * (at_null - expected_fit()[1]), rtol=1e-6)
    assert found.df == dm.wald_test(idata, null).df == 3


def test_deterministic_of_a_model_with_a_redundant_parameter():
    with pm.Model() as model:
        sizes = pm.math.exp(pm.Normal("logits", shape=2))
        w = pm.Deterministic("w", sizes / sizes.sum())
        lam = pm.Gamma("lam", 1, 0.1, shape=2)
        pm.Deterministic("mean", (w * lam).sum())
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=COUNTS)
        with pytest.warns(dm.IdentifiabilityWarning, match="logits"):
            idata = fit(model, backend="python", starts=2)
        found = dm.wilks_test(idata, {"mean": 6.4})
        boot = dm.bootstrap(idata, replicates=3, **QUIET)["posterior"]
    expected = scipy_wilks(lambda t: [*t, (6.4 - t[0] * t[1]) / (1 - t[0])], TRUTH[:2])
    assert_allclose(found.statistic, expected, rtol=1e-5)
    assert np.isnan(boot["logits"]).all()
    assert np.isfinite(boot["w"]).all()
    assert_allclose(dm.diagnostics(idata).iloc[0], dm.diagnostics(fit(poissons(2))).iloc[0], 1e-3)


@pytest.mark.filterwarnings("ignore::pymc_dm.MisfitWarning")
@pytest.mark.parametrize("setting", ["outliers", "misspecified"])
def test_p_values_are_uniform_under_the_null(setting):
    values, theta = oracle.SUPPORT, TRUTH
    g = 0.9 * oracle.poisson_mixture(TRUTH) + 0.1 * (values == 50)
    if setting == "misspecified":
        g = 0.4 * stats.poisson.pmf(values, 0.5) + 0.6 * stats.nbinom.pmf(values, 10, 0.5)
        theta = oracle.minimise(
            lambda t: oracle.divergence(NED, g, oracle.poisson_mixture(t)), theta
        )
    null, rng, rows = dict(zip(LABELS, theta, strict=True)), np.random.default_rng(0), []
    for _ in range(30):
        idata = fit(poissons(2), values, rng.multinomial(2000, g), starts=1, draws=0)
        rows.append([dm.wald_test(idata, null), dm.wilks_test(idata, null, model=poissons(2))])
    assert (stats.kstest(np.array(rows)[..., 2], "uniform").pvalue > 0.01).all()


@pytest.mark.parametrize(
    ("null", "message"),
    [
        ({}, "must map summary labels"),
        ({"lam[2]": 1}, r"no quantity 'lam\[2\]'"),
        ({"lam": [1, 2, 3]}, r"shape \(2,\)"),
        ({"lam[0]": np.nan}, "finite number"),
        ({"w[0]": 0}, "strictly between 0 and 1"),
        ({"w[0]": 0.4, "w[1]": 0.5}, r"follows from w\[0\]"),
    ],
)
def test_bad_nulls(idata, null, message):
    with pytest.raises(ValueError, match=message):
        dm.wald_test(idata, null)


def test_bootstrap_agrees_with_godambe(idata, tmp_path):
    boot = saved_and_read(dm.bootstrap(idata, model=poissons(2), **QUIET), tmp_path)
    assert boot["posterior"]["lam"].shape == (1, 500, 2)
    assert idata["posterior"]["lam"].shape == (1, 1000, 2)
    for name in ("w", "lam"):
        spread = boot["posterior"][name].std(("chain", "draw"))
        assert_allclose(spread, idata["standard_error"][name], rtol=0.1)


def test_bootstrap_keeps_labels_where_the_weights_cross():
    idata = fit(poissons(2), np.arange(100), np.round(300 * oracle.poisson_mixture([0.5, 1, 10])))
    draws = dm.bootstrap(idata, replicates=30, model=poissons(2), **QUIET)["posterior"]
    assert 0 < (draws["w"][0, :, 0] > 0.5).sum() < 30
    assert_allclose(draws["lam"][0], np.tile(idata["estimate"]["lam"], (30, 1)), rtol=0.4)


def test_continuous_data():
    idata = fit(normals(2), NUMBERS)
    draws = dm.bootstrap(idata, replicates=40, model=normals(2), **QUIET)["posterior"]
    assert_allclose(draws["mu"].std(("chain", "draw")), idata["standard_error"]["mu"], rtol=0.35)
    # So far apart, each component is a normal sample by itself.
    t_test = stats.ttest_1samp(NUMBERS[NUMBERS < 5], 0.1)
    found = dm.wilks_test(idata, {"mu[1]": 0.1}, model=normals(2))
    assert_allclose(stats.norm.isf(found.pvalue / 2), abs(t_test.statistic), rtol=0.1)


class PicklingExecutor(Executor):
    """Passes every task and outcome through pickle, as a process pool does."""

    def submit(self, *task):
        function, *arguments = pickle.loads(pickle.dumps(task))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


def test_bootstrap_does_not_depend_on_the_executor(idata):
    here, there = (
        dm.bootstrap(idata, replicates=25, model=poissons(2), executor=executor, **QUIET)
        for executor in (None, PicklingExecutor())
    )
    assert_array_equal(here["posterior"]["lam"], there["posterior"]["lam"])
