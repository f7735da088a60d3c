"""Choosing the number of components, and ranking fits."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import oracle
import pymc as pm
import pytest
import xarray as xr
from inference_support import NUMBERS, fit, normals, poissons, saved_and_read
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import COUNTS, QUIET, expected_fit, shared_fitter, theta_of

import pymc_dm as dm
from pymc_dm.data.table import Table
from pymc_dm.fitting import model_spec
from pymc_dm.fitting.selection.splits import halves
from pymc_dm.results.container import read_group

# For models that are used too little to be worth compiling.
IN_PYTHON = {"backend": "python", "starts": 2}


def select(data=COUNTS, models=poissons, **keywords):
    keywords = {"max_components": 3, **QUIET, **keywords}
    return dm.select_components(lambda k, _: models(k), data, **keywords)


def selection_of(idata):
    return read_group(idata, "selection")


@cache
def poisson_gammas(k):
    with pm.Model() as model:
        alpha, beta = pm.Gamma("alpha", 2, 0.2, shape=k), pm.Gamma("beta", 2, 1, shape=k)
        w = pm.Dirichlet("w", np.ones(k))
        pm.Mixture("y", w, pm.NegativeBinomial.dist(mu=alpha / beta, alpha=alpha), observed=[0])
    return model


@pytest.mark.parametrize(("penalty", "b"), [("bic", np.log(2000) / 2), ("aic", 1), (2.5, 2.5)])
def test_whole_sample_scores_match_scipy(penalty, b):
    idata = select(splits=0, penalty=penalty)
    _, one = oracle.fit(
        oracle.GENERATORS["ned"], COUNTS, lambda t: stats.poisson.pmf(oracle.SUPPORT, t[0]), [10.0]
    )
    theta, two = expected_fit()
    expected = [one + b / 2000, two + 3 * b / 2000]
    assert_allclose(selection_of(idata)["gdic"][0, :2], expected, atol=0.01 / 2000)
    assert_allclose(theta_of(idata), theta, rtol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_outliers_earn_no_component(seed):
    selection = selection_of(select(np.append(oracle.two_poissons(1800, seed), [50] * 200)))
    assert selection["selected"] == 2
    assert selection["votes"].sum() == 5
    assert (np.diff(selection["divergence"]) <= 0).all()


def test_normal_mixture():
    selection = selection_of(select(NUMBERS, normals, splits=2, **IN_PYTHON))
    assert selection["selected"] == 2
    assert (np.diff(selection["divergence"]) <= 0).all()
    assert_allclose(selection["mu"], [[10, 0]] * 2, atol=0.7)


def test_table_and_executor_change_nothing_and_nothing_is_compiled_again(monkeypatch):
    expected = selection_of(select())
    monkeypatch.setattr(model_spec, "CompiledModel", None)
    values, frequencies = np.unique(COUNTS, return_counts=True)
    with ThreadPoolExecutor(2) as executor:
        found = select(values, frequencies=frequencies, executor=executor)
    xr.testing.assert_identical(selection_of(found), expected)


def test_average_over_splits(tmp_path):
    idata, whole = saved_and_read(select(refit=False, splits=4), tmp_path), fit(poissons(2))
    for name in ("w", "lam"):
        assert_allclose(idata["estimate"][name], selection_of(idata)[name].mean("split"))
        errors = idata["standard_error"][name], whole["standard_error"][name] * np.sqrt(1.25)
        assert_allclose(*errors, rtol=0.1)
    tests = [dm.wilks_test(each, {"lam[1]": 10.2}, model=poissons(2)) for each in (idata, whole)]
    assert_allclose(*tests, rtol=1e-5)


def test_splits_of_different_orders_share_one_array():
    # On the verge of a second component, so that the splits disagree.
    values = np.arange(20)
    frequencies = np.round(200 * (stats.poisson.pmf(values, 3) + stats.poisson.pmf(values, 6)))
    idata = select(values, frequencies=frequencies, splits=12, max_components=2)
    selection = selection_of(idata)
    is_single = selection["choice"].values == 1
    assert 0 < is_single.sum() < 12
    assert selection["selected"] == (1 if is_single.sum() >= 6 else 2)
    assert (selection["w"].values[is_single] == [1, 0]).all()
    assert_array_equal(np.isnan(selection["lam"].values[:, 1]), is_single)
    assert_allclose(selection["mixture_weight"].sum("mixture_component"), 1)


@pytest.mark.parametrize("size", [10, 10**12])
def test_halves_share_out_a_table(size):
    counts = np.array([3, 2, 5]) * size
    first, second = halves(Table(np.arange(3), counts), np.random.default_rng(0))
    assert_array_equal(first.counts + second.counts, counts)
    assert_allclose(first.n_observations, 5 * size, rtol=1e-5)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"max_components": 0}, ValueError, "max_components"),
        ({"splits": -1}, ValueError, "splits"),
        ({"penalty": "dic"}, ValueError, "'bic', 'aic'"),
        ({"penalty": -1}, ValueError, "positive"),
        ({"refit": False, "splits": 0}, ValueError, "averages over the splits"),
        ({"executor": 4}, TypeError, "executor"),
        ({"initvals": {}}, TypeError, "no keyword 'initvals'"),
        ({"models": lambda k: None}, TypeError, "must return a pm.Model"),
        ({"models": lambda k: poissons(2)}, dm.UnsupportedModelError, "no more parameters"),
        ({"data": [3]}, dm.InvalidDataError, "cannot be split"),
    ],
)
def test_bad_arguments(keywords, error, message):
    with pytest.raises(error, match=message):
        select(**keywords)


def test_compare_ranks_by_gdic(tmp_path):
    with pytest.warns(dm.MisfitWarning, match="More components"):
        one = fit(poissons(1))
    two = saved_and_read(fit(poissons(2), COUNTS[::-1]), tmp_path)
    table = dm.compare({"one": one, "two": two})
    assert list(table.index) == ["two", "one"]
    assert_allclose(table.at["two", "gdic"], expected_fit()[1] + 3 * np.log(2000) / 4000)
    with pytest.raises(ValueError, match="different data"):
        dm.compare({"one": one, "two": fit(poissons(2), COUNTS[1:])})
    with pytest.raises(ValueError, match="divergence differs"):
        dm.compare({"one": one, "two": shared_fitter("kl").fit(**QUIET)})
    with pytest.raises(ValueError, match="probabilities, and the other a density"):
        dm.compare({"one": one, "two": fit(normals(2), COUNTS, starts=1)})
    with pytest.raises(ValueError, match="takes a dict"):
        dm.compare(one)


def test_poisson_gamma_mixture():
    rng = np.random.default_rng(0)
    first = rng.random(20_000) < 0.3
    counts = rng.poisson(rng.gamma(np.where(first, 10, 1), np.where(first, 1, 0.5)))
    assert selection_of(select(counts, poisson_gammas, splits=1, **IN_PYTHON))["selected"] == 2


def test_doctor_visits_have_two_components_and_a_third_is_degenerate():
    randhie = pytest.importorskip("statsmodels.datasets.randhie")
    visits = randhie.load_pandas().data["mdvis"].to_numpy(dtype=int)
    assert selection_of(select(visits, poisson_gammas, splits=0, **IN_PYTHON))["selected"] == 2
    with pytest.warns(dm.IdentifiabilityWarning, match=r"alpha\[0\].*shape at infinity"):
        three = fit(poisson_gammas(3), visits, backend="python")
    assert np.isnan(three["standard_error"]["alpha"].values).tolist() == [True, False, False]
    with pytest.raises(ValueError, match=r"alpha\[0\] has no standard error"):
        dm.wald_test(three, {"alpha[0]": 1})


def test_selection_keeps_a_scalar_that_the_components_share():
    def build(k, data):
        with pm.Model() as model:
            w, lam = pm.Dirichlet("w", np.ones(k)), pm.Gamma("lam", 1, 0.1, shape=k)
            pm.Deterministic("mean", (w * lam).sum())
            pm.Mixture("y", w, pm.Poisson.dist(lam), observed=data)
        return model

    found = dm.select_components(build, COUNTS, max_components=2, splits=2, **QUIET)["selection"]
    assert found["mean"].dims == ("split",)
    assert_allclose(found["mean"], (found["w"].values * found["lam"].values).sum(axis=1))


def test_nested_mixtures_get_their_inner_starts():
    rng = np.random.default_rng(0)
    data = rng.poisson(rng.choice([1, 10, 30, 70], 2000, p=[0.1, 0.2, 0.3, 0.4]))

    def pairs(k, data):
        with pm.Model() as model:
            inner, lam = pm.Dirichlet("v", np.ones((k, 2))), pm.Gamma("lam", 1, 0.1, shape=(k, 2))
            each = pm.Mixture.dist(inner, pm.Poisson.dist(lam))
            pm.Mixture("y", pm.Dirichlet("w", np.ones(k)), each, observed=data)
        return model

    idata = dm.select_components(
        pairs, data, max_components=2, splits=0, divergence="kl", **IN_PYTHON, **QUIET
    )
    alone = dm.fit("kl", model=pairs(2, data), **IN_PYTHON, **QUIET)
    assert_allclose(selection_of(idata)["divergence"][0, 1], alone["fit"]["divergence"], atol=1e-4)


def test_sparse_component_is_smoothed_as_in_a_fit():
    rng = np.random.default_rng(0)
    data = np.append(rng.poisson(3, 3000), rng.poisson(200, 30))
    alone = fit(poissons(2), data)
    assert alone["fit"].attrs["density"].startswith("KDE")
    idata = select(data, max_components=2, splits=0)
    assert idata["fit"].attrs["density"] == alone["fit"].attrs["density"]
    assert_allclose(theta_of(idata), theta_of(alone), rtol=1e-3)
