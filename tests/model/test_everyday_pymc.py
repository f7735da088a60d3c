"""Models that have been copied, frozen, oddly named or built by other programs."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform import optimization
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import wrap_py
from scipy import optimize, stats
from support import COUNTS, QUIET, expected_fit, python_fit, shared_fitter, theta_of, within_errors

import pymc_dm as dm

IN_PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}, **QUIET}


def with_data(labels=("low", "high"), dim="kind", name="lam"):
    with pm.Model(coords={dim: labels, "row": range(len(COUNTS))}) as model:
        lam = pm.Gamma(name, 10, 0.1, dims=dim)
        w, counts = pm.Dirichlet("w", [1, 1], dims=dim), pm.Data("counts", COUNTS, dims="row")
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=counts, dims="row")
    return model


def assert_same(idata):
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)


@pytest.mark.parametrize("how", ["copy", "freeze_dims_and_data", "freeze_model"])
def test_copied_and_frozen_models(how):
    if (change := pm.Model.copy if how == "copy" else getattr(optimization, how, None)) is None:
        pytest.skip("this PyMC has no freeze_model")
    idata = python_fit(model=change(with_data()))
    assert_same(idata)
    for model in (with_data(), change(with_data())):
        assert dm.wilks_test(idata, {"lam[high]": 12}, model=model).pvalue < 1e-6


def test_an_observed_clipped_variable_is_censored():
    y = np.random.default_rng(0).normal(1, 2, 400).clip(0, 4)
    with pm.Model() as model:
        raw = pm.Normal.dist(pm.Normal("mu", 0, 5), pm.HalfNormal("sd", 5), shape=400)
        pm.Deterministic("y", pt.clip(raw, 0, 4))
    idata = dm.fit("kl", model=pm.observe(model, {"y": y}), backend="python", **QUIET)
    censored = stats.CensoredData(y[(y > 0) & (y < 4)], left=y[y == 0], right=y[y == 4])
    mu, sd = stats.norm.fit(censored)
    within_errors(idata, {"mu": mu, "sd": sd}, 0.01)


@pytest.mark.filterwarnings("ignore:The `pymc.dims` module is experimental")
def test_dims_variables():
    import pymc.dims as pmd

    y = np.random.default_rng(0).normal(3, 2, (200, 2)) + np.array([0, 5])
    with pm.Model(coords={"row": range(400), "site": ["a", "b"]}):
        site = pmd.Data("index", np.tile([0, 1], 200), dims="row")
        mu, sd = pmd.Normal("mu", 0, 10, dims="site"), pmd.HalfNormal("sd", 5)
        pmd.Normal("y", mu.isel(site=site), sd, observed=pmd.as_xtensor(y.ravel(), dims=("row",)))
        idata = dm.fit("kl", backend="python", **QUIET)
    assert_allclose(idata["estimate"]["mu"].sel(site=["a", "b"]), y.mean(axis=0), rtol=1e-6)
    assert float(idata["estimate"]["sd"]) == pytest.approx(y.var(axis=0).mean() ** 0.5)


@pytest.mark.parametrize("backend", ["python", "c"])
def test_ifelse_in_a_parameter(backend):
    with pm.Model():
        lam = pm.Gamma("lam", 1, 0.1, shape=2)
        rates = pytensor.ifelse(lam.sum() > 0, lam, 2 * lam)
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), pm.Poisson.dist(rates), observed=COUNTS)
        assert_same(python_fit(backend=backend))


@pytest.mark.parametrize("backend", ["python", "c"])
def test_a_rounded_normal(backend):
    y = np.random.default_rng(0).normal(3.3, 0.8, 500).round()

    def rounded(mu, sd, size):
        return pt.round(pm.Normal.dist(mu, sd, size=size))

    with pm.Model():
        pm.CustomDist("y", pm.Normal("mu", 0, 5), pm.HalfNormal("sd", 5), dist=rounded, observed=y)
        plain, robust = (dm.fit(each, backend=backend, **QUIET) for each in ("kl", "ned"))
    mu, sd = stats.norm.fit(stats.CensoredData.interval_censored(y - 0.5, y + 0.5))
    within_errors(plain, {"mu": mu, "sd": sd}, 0.01)
    within_errors(robust, {"mu": 3.3, "sd": 0.8})


def test_nothing_is_inferred_from_a_name():
    with pm.Model():
        lam = pm.Gamma("lam", 1, 0.1, shape=2)
        pm.Deterministic("lam_log", pt.log(lam))
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), pm.Poisson.dist(lam), observed=COUNTS)
        assert set(dm.initvals(python_fit())) == {"lam", "w"}
    with pm.Model():
        lam = pm.Gamma("rate_unobserved", 1, 0.1, shape=2)
        pm.Mixture(
            "rate_observed", pm.Dirichlet("w", [1, 1]), pm.Poisson.dist(lam), observed=COUNTS
        )
        assert_allclose(
            python_fit()["estimate"]["rate_unobserved"], expected_fit()[0][1:], rtol=1e-5
        )


def test_a_name_that_cannot_be_stored_is_refused_before_the_fit():
    if hasattr(shared_fitter().fit(**QUIET), "add_groups"):
        # An InferenceData can hold it.
        assert_same(python_fit(model=with_data(dim="km/h")))
        return
    with pytest.raises(dm.UnsupportedModelError, match=r"'km/h'.*[Rr]ename"):
        dm.DMFit(model=with_data(dim="km/h"), backend="python")


unusual_labels = pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-01-01", periods=2),
        pd.date_range("2020-01-01", periods=2, tz="Europe/Paris"),
        pd.date_range("2020-01-01", periods=2).date,
        pd.period_range("2020-01", periods=2, freq="M"),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)]),
    ],
    ids=["times", "zoned", "dates", "periods", "intervals", "several levels"],
)


@unusual_labels
def test_zarr_keeps_the_summary_whatever_the_coords(labels, tmp_path):
    idata, path = python_fit(model=with_data(labels), draws=20), str(tmp_path / "fit.zarr")
    with warnings.catch_warnings():
        # Zarr warns that its own format for text is not final.
        warnings.simplefilter("ignore")
        # ArviZ 0 writes only an old Zarr, which xarray has dropped. It advises this way instead.
        (idata if isinstance(idata, xr.DataTree) else idata.to_datatree()).to_zarr(path)
        saved = xr.open_datatree(path, engine="zarr")
        saved = saved if isinstance(idata, xr.DataTree) else az.from_datatree(saved)
    pd.testing.assert_frame_equal(dm.summary(saved), dm.summary(idata))
    pd.testing.assert_frame_equal(dm.outliers(saved), dm.outliers(idata))


@unusual_labels
def test_predictions_follow_the_fit_whatever_the_coords(labels, tmp_path):
    model = with_data(labels)
    idata = python_fit(model=model, draws=20)
    with warnings.catch_warnings():
        # PyMC has its own trouble with some of these.
        warnings.simplefilter("ignore")
        draws = pm.sample_posterior_predictive(
            idata, model, var_names=["y"], return_inferencedata=False, **IN_PYTHON
        )
    assert draws["y"].mean() == pytest.approx(COUNTS.mean(), rel=0.05)
    idata.to_netcdf(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        dm.summary(az.from_netcdf(tmp_path / "fit.nc")), dm.summary(idata)
    )


@pytest.mark.parametrize("inside", ["plain", "blockwise", "inner graph"])
def test_a_python_function_is_never_taken_for_its_earlier_self(inside):
    y, captured = np.random.default_rng(0).normal(6, 1, 200), {}

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def scaled(x):
        return np.asarray(x * captured["factor"])

    one = pt.constant(1.0, dtype="float64")
    for captured["factor"] in (2, 3):
        x = pt.dscalar()
        factor = {
            "plain": lambda: scaled(one),
            "blockwise": lambda: pt.vectorize(scaled, "()->()")(one[None])[0],
            "inner graph": lambda x=x: OpFromGraph([x], [scaled(x)])(one),
        }[inside]()
        with pm.Model():
            pm.Normal("y", pm.Normal("mu") * factor, 1, observed=y)
            idata = dm.fit("kl", backend="python", **QUIET)
        assert float(idata["estimate"]["mu"]) == pytest.approx(y.mean() / captured["factor"])


def test_a_divergence_with_a_private_parameter_is_not_taken_for_another():
    class Private(dm.Divergence):
        def __init__(self, a):
            self._a = a

        def generator(self, delta):
            return delta**2 / (2 + self._a * delta)

    model = with_data()
    fits = {a: python_fit(Private(a), model=model) for a in (0.5, 1.5)}
    assert float(fits[0.5]["fit"]["divergence"]) != float(fits[1.5]["fit"]["divergence"])
    with pytest.raises(ValueError, match="divergence differs"):
        dm.compare(fits)
    assert len(dm.compare({"a": fits[0.5], "b": python_fit(Private(0.5), model=model)})) == 2


def test_angles_must_be_wrapped():
    with pm.Model():
        angles = np.random.default_rng(0).vonmises(2.5, 3, 300) % (2 * np.pi)
        pm.VonMises(
            "y", pm.Uniform("mu", -np.pi, np.pi), pm.HalfNormal("kappa", 5), observed=angles
        )
        with pytest.raises(dm.InvalidDataError, match="Wrap"):
            dm.fit(backend="python", **QUIET)


def test_labels_on_the_last_axis():
    rng = np.random.default_rng(0)
    label = rng.binomial(1, 0.7, 237)
    y = rng.normal(np.array([[0, 5], [1, 7], [2, -4]])[:, label])
    with pm.Model():
        z = pm.Categorical("z", pm.Dirichlet("w", [1, 1]), shape=237)
        pm.Normal("y", pm.Normal("mu", 0, 9, shape=(3, 2))[:, z], 1, observed=y)
        idata = dm.fit("kl", backend="python", **QUIET)
    assert_allclose(
        idata["estimate"]["mu"].T, [y[:, label == k].mean(axis=1) for k in (0, 1)], atol=1e-4
    )


def test_a_parameter_of_the_wrong_shape_is_named():
    with pm.Model():
        lam = pm.Gamma("lam", 1, 1, shape=(3, 2))
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), pm.Poisson.dist(lam), observed=np.ones((40, 3)))
        with pytest.raises(dm.UnsupportedModelError, match=r"'lam' has shape \(3, 2\)"):
            python_fit()


def test_ten_count_vectors_are_near_the_likelihood():
    rng, ratios = np.random.default_rng(0), []
    with pm.Model():
        a = pm.HalfNormal("total", 10) * pm.Dirichlet("p", np.ones(5))
        pm.DirichletMultinomial("y", 50, a, observed=np.full((10, 5), 10))
        fitter = dm.DMFit()
    for _ in range(5):
        y = rng.multinomial(50, rng.dirichlet(np.full(5, 1.2), 10))
        best = optimize.minimize(
            lambda x, y=y: -stats.dirichlet_multinomial.logpmf(y, np.exp(x), 50).sum(), np.zeros(5)
        )
        ratios.append(float(fitter.fit(y, **QUIET)["estimate"]["total"]) / np.exp(best.x).sum())
    assert_allclose(ratios, 1, atol=0.1)


@pytest.mark.parametrize("keyword", ["draws", "starts"])
def test_absurd_amounts_of_work_are_refused(keyword):
    with pytest.raises(ValueError, match=f"{keyword}.*at most"):
        shared_fitter().fit(**{keyword: 10**10})


def test_absurd_numbers_of_replicates_are_refused():
    with pytest.raises(ValueError, match=r"replicates.*at most"):
        dm.bootstrap(shared_fitter().fit(**QUIET), replicates=10**10)


def test_a_variable_and_a_delayed_array():
    import dask

    assert_same(shared_fitter().fit(xr.Variable("row", COUNTS), **QUIET))
    with pytest.raises(dm.InvalidDataError, match=r"from_delayed|compute"):
        shared_fitter().fit(dask.delayed(np.copy)(COUNTS), **QUIET)
