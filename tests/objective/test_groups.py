"""Parameters indexed by a group label, and several observed variables."""

import pickle
from functools import cache

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import (
    ALGORITHMS,
    GROUP,
    GROUPED_COUNTS,
    GROUPED_TRUTH,
    QUIET,
    grouped_fitter,
    grouped_model,
    python_fit,
    shared_fitter,
    within_errors,
)

import pymc_dm as dm

NED = oracle.GENERATORS["ned"]
Y = GROUPED_COUNTS


def theta_of(idata, group="estimate"):
    return np.array([idata[group]["w"].values[0], *idata[group]["lam"].values.ravel()])


def densities(theta):
    return [oracle.poisson_mixture(np.r_[theta[0], rates]) for rates in theta[1:].reshape(-1, 2)]


@cache
def expected():
    """SciPy's minimum of the average of the groups' divergences, weighted by size."""
    tables, shares = (
        [oracle.frequencies(Y[g == GROUP]) for g in (0, 1)],
        np.bincount(GROUP) / len(Y),
    )

    def objective(theta):
        return shares @ [
            oracle.divergence(NED, *each) for each in zip(tables, densities(theta), strict=True)
        ]

    theta = oracle.minimise(objective, GROUPED_TRUTH)
    return theta, objective(theta)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_divergence_is_the_average_weighted_by_size(algorithm):
    # The light component is the low one in one group, and the high one in the other.
    fitter = dm.DMFit(model=grouped_model(), algorithm=algorithm)
    idata = fitter.fit(**QUIET)
    assert_allclose(theta_of(idata), expected()[0], rtol=1e-5)
    assert_allclose(idata["fit"]["divergence"], expected()[1], rtol=1e-8)
    assert (idata["fit"]["n_parameters"], idata["fit"]["n_observations"]) == (5, len(Y))
    assert (np.diff(idata["optimizer_result"]["history"]) <= 0).all()


def test_covariance_is_the_sandwich_of_the_averages():
    shares = np.bincount(GROUP) / len(Y)
    terms = [
        oracle.sandwich(NED, Y[g == GROUP], lambda theta, g=g: densities(theta)[g], expected()[0])
        for g in (0, 1)
    ]
    sensitivity, variability = np.tensordot(shares, terms, 1)
    inverse = np.linalg.inv(sensitivity)
    errors = np.sqrt(np.diag(inverse @ variability @ inverse) / len(Y))
    assert_allclose(theta_of(grouped_fitter().fit(**QUIET), "standard_error"), errors, rtol=1e-3)


def test_groups_with_nothing_in_common_are_separate_fits():
    with pm.Model():
        w, lam = pm.Dirichlet("w", np.ones((2, 2))), pm.Gamma("lam", 1, 0.1, shape=(2, 2))
        pm.Mixture("y", w[GROUP], pm.Poisson.dist(lam[GROUP]), observed=Y)
        idata = python_fit()
    for g in (0, 1):
        alone = shared_fitter().fit(Y[g == GROUP], **QUIET)
        # V is not centred within a group, which adds the square of a mean of order 1 / sqrt(n).
        for group, tolerance in (("estimate", 1e-4), ("standard_error", 1 / sum(g == GROUP))):
            for name in ("w", "lam"):
                assert_allclose(idata[group][name][g], alone[group][name], rtol=tolerance)


def rates():
    return pm.Gamma("lam", 1, 0.1, shape=(2, 2))


def weights():
    return pm.Dirichlet("w", [1, 1])


def listed():
    lam = rates()
    pm.Mixture("y", weights(), [pm.Poisson.dist(lam[GROUP, k]) for k in (0, 1)], observed=Y)


def latent_label():
    pm.Poisson("y", rates()[GROUP, pm.Categorical("z", weights(), shape=len(Y))], observed=Y)


def dummy_coded():
    pm.Mixture("y", weights(), pm.Poisson.dist(np.eye(2)[GROUP] @ rates()), observed=Y)


def centred_indicator():
    treated, lam = pm.Data("treated", GROUP * 1.0), rates()
    rate = pt.switch((treated - treated.mean() > 0)[:, None], lam[1], lam[0])
    pm.Mixture("y", weights(), pm.Poisson.dist(rate), observed=Y)


def two_variables():
    w, lam = weights(), rates()
    for g, name in enumerate("ab"):
        pm.Mixture(name, w, pm.Poisson.dist(lam[g]), observed=Y[g == GROUP])


def truncated_far_out():
    components = pm.Truncated.dist(pm.Poisson.dist(rates()[GROUP]), upper=500)
    pm.Mixture("y", weights(), components, observed=Y)


@pytest.mark.parametrize(
    "form", [listed, latent_label, dummy_coded, centred_indicator, two_variables, truncated_far_out]
)
def test_form_gives_the_same_fit(form):
    with pm.Model():
        form()
        idata = python_fit(starts=2)
    assert_allclose(theta_of(idata), expected()[0], rtol=1e-5)


def test_shared_components_are_found_when_no_group_has_them_all():
    rng, group = np.random.default_rng(0), np.arange(1500) % 3
    w = np.array([[0.3, 0.7, 0], [0, 0.4, 0.6], [0.2, 0, 0.8]])
    y = rng.poisson(np.array([2, 15, 40])[[rng.choice(3, p=w[g]) for g in group]])
    with pm.Model():
        components = pm.Poisson.dist(pm.Gamma("lam", 1, 0.1, shape=3))
        pm.Mixture("y", pm.Dirichlet("w", np.ones((3, 3)))[group], components, observed=y)
        with pytest.warns(dm.IdentifiabilityWarning, match=r"w\[0, 2\]"):
            idata = python_fit()
    within_errors(idata, {"lam": [2, 15, 40]})
    assert_allclose(idata["estimate"]["w"], w, atol=0.07)


@pytest.mark.parametrize("divergence", ["kl", "ned"])
def test_counts_and_measurements_share_a_parameter(divergence):
    rng = np.random.default_rng(0)
    counts, sizes = rng.poisson(4, 300), np.append(rng.normal(4, 0.5, 100), rng.normal(9, 0.5, 200))

    def loss(theta):
        joint = [theta[3], 1 - theta[3]] * stats.norm.pdf(sizes[:, None], theta[:2], theta[2])
        return -stats.poisson.logpmf(counts, theta[0]).sum() - np.log(joint.sum(axis=1)).sum()

    with pm.Model():
        mu, sigma = pm.HalfNormal("mu", 10, shape=2), pm.HalfNormal("sigma")
        pm.Poisson("counts", mu[0], observed=counts)
        pm.NormalMixture("sizes", weights(), mu, sigma, observed=sizes)
        spoilt = {"counts": [*counts, *[60] * 30], "sizes": [*sizes, *[1e9] * 30]}
        idata = python_fit(divergence, density="auto", data=spoilt if divergence == "ned" else None)
    theta = oracle.minimise(lambda theta: loss(theta) / 600, [4, 9, 0.5, 0.3])
    truth = {"mu": theta[:2], "sigma": theta[2], "w": [theta[3], 1 - theta[3]]}
    within_errors(idata, truth, 1e-4 if divergence == "kl" else 0.5)
    if divergence == "ned":
        assert dm.outliers(idata).query("count == 30")["group"].tolist() == ["counts", "sizes"]


def test_set_data_changes_groups_and_length():
    model = grouped_model()
    fitter = dm.DMFit(model=model)
    with model:
        pm.set_data({"group": np.tile(1 - GROUP, 2), "counts": np.tile(Y, 2)})
    idata = fitter.fit(**QUIET)
    assert_allclose(theta_of(idata), expected()[0][[0, 3, 4, 1, 2]], rtol=1e-5)
    with model:
        pm.set_data({"group": np.ones(300, dtype=int), "counts": Y[GROUP == 0][:300]})
    with pytest.warns(dm.IdentifiabilityWarning, match=r"does not determine lam\[0, 0\]"):
        idata = fitter.fit(**QUIET)
    alone = shared_fitter().fit(Y[GROUP == 0][:300], **QUIET)
    assert_allclose(idata["estimate"]["lam"][1], alone["estimate"]["lam"], rtol=1e-5)
    with model:
        pm.set_data({"group": GROUP + 1, "counts": Y})
    with pytest.raises(dm.InvalidDataError, match=r"'group'.*beyond the end"):
        fitter.fit(**QUIET)


def test_frequency_table_with_groups():
    (group, values), counts = np.unique([GROUP, Y], axis=1, return_counts=True)
    idata = dm.fit(model=grouped_model(group, values), frequencies=counts, **QUIET)
    assert_allclose(theta_of(idata), expected()[0], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("how", ["data", "mixture", "label"])
def test_missing_values_keep_the_labels_in_step(how):
    group, y = np.append([1, 0, 1], GROUP), np.ma.masked_equal(np.append([77] * 3, Y), 77)
    with pm.Model(), pytest.warns(dm.DataWarning, match=r"Dropped 3 missing value\(s\) of 'y'"):  # noqa: PT031
        if how == "label":
            z = pm.Categorical("z", weights(), shape=len(y))
            pm.Poisson("y", rates()[group, z], observed=y)
        else:
            observed = y.data if how == "data" else y
            pm.Mixture("y", weights(), pm.Poisson.dist(rates()[group]), observed=observed)
        idata = python_fit(starts=2, data=y if how == "data" else None)
    assert_allclose(theta_of(idata), expected()[0], rtol=1e-5)


def test_data_must_match_the_labels():
    with pytest.raises(dm.InvalidDataError, match=r"500 observations.*pm\.set_data"):
        grouped_fitter().fit(Y[:500], **QUIET)
    with pm.Model():
        two_variables()
        with pytest.raises(dm.InvalidDataError, match="must be a dict"):
            python_fit(data=Y)
        with pytest.raises(dm.InvalidDataError, match=r"unknown key 'c'.*'a', 'b'"):
            python_fit(data={"c": Y})


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (
            lambda: pm.Gamma("lam", 1, 1, shape=2)[(np.arange(len(Y)) < 5) * 1],
            r"'y\[1\]' is too small",
        ),
        (
            lambda: pm.Gamma("lam", 1, 1, shape=len(Y) // 2)[np.arange(len(Y)) // 2],
            r"'y\[0\]' is too small.*'rows'",
        ),
        (lambda: pm.Gamma("lam", 1, 1, shape=2)[GROUP].cumsum(), "'y'.*other observations"),
        (lambda: (lam := pm.Gamma("lam", 1, 1, shape=2)[GROUP]) / lam.mean(), "other observations"),
        (
            lambda: 1 + pm.Bernoulli("x", pm.Beta("p", 1, 1), observed=GROUP),
            "observed variable 'x'",
        ),
    ],
    ids=["one small", "all small", "running sum", "normalised", "on an observed"],
)
def test_model_is_refused(rate, message):
    with pm.Model() as model:
        pm.Poisson("y", rate(), observed=Y)
    with pytest.raises(dm.UnsupportedModelError, match=message):
        python_fit(model=model)


def test_label_shared_by_two_variables_mixes_their_product():
    with pm.Model() as model:
        lam, z = rates(), pm.Categorical("z", weights(), shape=len(Y))
        for g, name in enumerate("ab"):
            pm.Poisson(name, lam[g, z], observed=Y)
    idata = dm.fit("kl", model=model, backend="python", **QUIET)
    lam, w = (idata["estimate"][name].values for name in ("lam", "w"))
    products = stats.poisson.pmf(Y[:, None, None], lam).prod(axis=1)
    assert_allclose(idata["fit"]["score"], np.log(products @ w).sum(), rtol=1e-8)
    assert_allclose(lam @ w, [Y.mean()] * 2, rtol=1e-4)


def test_fitter_with_groups_pickles():
    idata = pickle.loads(pickle.dumps(grouped_fitter())).fit(**QUIET)
    assert_allclose(theta_of(idata), expected()[0], rtol=1e-5)


def test_deterministic_by_row_follows_a_frequency_table():
    group, values, counts = np.repeat([0, 1], 5), np.tile(np.arange(5), 2), 5 + 10 * np.arange(10)
    with pm.Model():
        rate = pm.Deterministic("rate", pm.Gamma("lam", 1, 1, shape=2)[group])
        pm.Poisson("y", rate, observed=values)
        idata = python_fit("kl", frequencies=counts)
    means = np.bincount(group, values * counts) / np.bincount(group, counts)
    assert_allclose(idata["estimate"]["rate"], means[group], rtol=1e-6)
