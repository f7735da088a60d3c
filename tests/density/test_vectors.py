"""Mixtures of vectors. They run in Python, where they take no longer than their compile would."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from sklearn.mixture import GaussianMixture
from support import QUIET, within_errors

import pymc_dm as dm

MEANS = np.array([[0.0, 0], [6, 0], [0, 7]])
COVARIANCES = np.array([np.eye(2), [[1, 0.7], [0.7, 1]], 1.5 * np.eye(2)])


def normal_mixture(data, k, batched=False):
    d = np.shape(data)[1]
    with pm.Model() as model:
        mu, sd = pm.Normal("mu", 0, 10, shape=(k, d)), pm.HalfNormal.dist(3)
        packed = [
            pm.LKJCholeskyCov(f"packed{j}", n=d, eta=2, sd_dist=sd, compute_corr=False)
            for j in range(k)
        ]
        roots = pt.stack([pm.math.expand_packed_triangular(d, each) for each in packed])
        pm.Deterministic("covariance", (roots[:, :, None] * roots[:, None]).sum(axis=-1))
        listed = [
            pm.MvNormal.dist(mu[j], chol=pm.math.expand_packed_triangular(d, packed[j]))
            for j in range(k)
        ]
        components = pm.MvNormal.dist(mu, chol=roots) if batched else listed
        pm.Mixture("y", pm.Dirichlet("w", np.ones(k)), components, observed=data)
    return model


def clusters(sizes, means, covariances):
    rng = np.random.default_rng(0)
    return [rng.multivariate_normal(*each) for each in zip(means, covariances, sizes, strict=False)]


def moments(parts):
    covariances = [np.cov(part.T, bias=True) for part in parts]
    return {"mu": np.array([part.mean(axis=0) for part in parts]), "covariance": covariances}


def test_three_normals_in_uniform_noise():
    parts = clusters([180, 270, 450], MEANS, COVARIANCES)
    data = np.concatenate([*parts, np.random.default_rng(1).uniform(-10, 16, (100, 2))])
    idata = dm.fit(model=normal_mixture(data, 3, batched=True), backend="python", **QUIET)
    within_errors(idata, {"w": [0.2, 0.3, 0.5], "mu": MEANS, "covariance": COVARIANCES})
    assert_allclose(idata["estimate"]["covariance"], moments(parts)["covariance"], atol=0.25)
    assert idata["cells"]["value"].shape[1] == 2


PAIR = clusters([150, 350], 2 * MEANS, COVARIANCES)


@cache
def pair_fitter(divergence="ned"):
    return dm.DMFit(divergence, model=normal_mixture(np.concatenate(PAIR), 2), backend="python")


def test_kl_gives_the_sample_moments():
    idata = pair_fitter("kl").fit(starts=1, **QUIET)
    for name, expected in moments(PAIR).items():
        assert_allclose(idata["estimate"][name], expected, atol=1e-6)


def with_a_total(error):
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(400, 2)) + 5 * (rng.random((400, 1)) < 0.4)
    return np.column_stack([parts, parts.sum(axis=1) + rng.normal(0, error, 400)])


@pytest.mark.filterwarnings("ignore::pymc_dm.IdentifiabilityWarning")
def test_a_total_that_stalls_the_search_is_named():
    with pytest.warns(dm.ConvergenceWarning, match="Entry 2 of .* is all but a linear function"):
        dm.fit(model=normal_mixture(with_a_total(1e-5), 2), backend="python", **QUIET)


def test_a_column_that_is_nearly_a_total_leaves_the_score_at_the_likelihoods():
    rows = with_a_total(1e-3)
    idata = dm.fit(model=normal_mixture(rows, 2), backend="python", **QUIET)
    peer = GaussianMixture(2, reg_covar=0, tol=1e-9, random_state=0).fit(rows)
    assert float(idata["fit"]["score"]) == pytest.approx(400 * peer.score(rows), abs=0.1)


def test_far_rows_and_columns_in_any_units():
    shift, scale = np.array([1e9, 0]), np.array([1e6, 1e-3])
    data = np.concatenate([*PAIR, np.full((50, 2), 50), [[1e9, 0], [1e290, -1e290]]])
    idata = pair_fitter().fit(shift + scale * data, starts=1, **QUIET)
    expected = moments([shift + scale * part for part in PAIR])
    within_errors(idata, expected, limit=1)
    plain_errors = np.sqrt(np.diagonal(expected["covariance"], axis1=1, axis2=2) / [[150], [350]])
    assert_allclose(idata["standard_error"]["mu"], plain_errors, rtol=0.15)


def test_five_dimensions_on_the_c_backend():
    (clean,) = clusters([600], [np.arange(5)], [0.5 + 0.5 * np.eye(5)])
    data = np.concatenate([clean, np.random.default_rng(1).uniform(-10, 15, (60, 5))])
    with pm.Model():
        root, _, _ = pm.LKJCholeskyCov("root", n=5, eta=2, sd_dist=pm.HalfNormal.dist(3))
        pm.Deterministic("covariance", root @ root.T)
        pm.MvNormal("y", pm.Normal("mu", shape=5), chol=root, observed=data)
        idata = dm.fit(starts=1, **QUIET)
    within_errors(idata, {name: value[0] for name, value in moments([clean]).items()}, limit=2)


CHANCES = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])


@pytest.mark.parametrize(("trials", "density"), [(8, "empirical"), (500, "rows")])
def test_vectors_of_counts(trials, density):
    rng = np.random.default_rng(0)
    data = rng.multinomial(trials, CHANCES[(rng.random(1000) < 0.7).astype(int)])
    data[:50] = [0, trials, 0]
    with pm.Model():
        components = pm.Multinomial.dist(trials, pm.Dirichlet("p", np.ones((2, 3))))
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), components, observed=data)
        idata = dm.fit(backend="python", **QUIET)
    within_errors(idata, {"w": [0.3, 0.7], "p": CHANCES})
    assert idata["fit"].attrs["density"].startswith(density)


def test_proportions():
    with pm.Model():
        data = np.random.default_rng(0).dirichlet([14, 4, 2], 1000)
        pm.Dirichlet("y", pm.HalfNormal("a", shape=3), observed=data)
        within_errors(dm.fit(backend="python", starts=1, **QUIET), {"a": [14, 4, 2]})


def test_too_many_dimensions_are_refused():
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu", shape=9), np.eye(9), observed=np.zeros((20, 9)))
    with pytest.raises(dm.UnsupportedModelError, match=r"9 dimensions.*limit of dm.KDE is 8"):
        dm.fit(model=model, density=dm.KDE())


def test_rows_of_the_wrong_length_are_refused():
    with pytest.raises(dm.InvalidDataError, match=r"2 columns; got shape \(5, 3\)"):
        pair_fitter().fit(np.zeros((5, 3)))


def test_an_explicit_kernel_still_fits_vectors():
    data = np.concatenate([*PAIR, np.full((50, 2), 50)])
    idata = dm.fit(
        model=normal_mixture(data, 2),
        density=dm.KDE("gaussian"),
        starts=1,
        backend="python",
        **QUIET,
    )
    assert idata["fit"].attrs["density"].startswith("KDE")
    within_errors(idata, moments(PAIR), limit=1)
    assert dm.outliers(idata)["count"].max() == 50
