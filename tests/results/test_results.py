"""The layout of a result, and what ArviZ and PyMC can do with it."""

import pickle

import arviz as az
import numpy as np
import oracle
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support import COUNTS, QUIET, expected_fit, python_fit, shared_fitter, theta_of

import pymc_dm as dm
from pymc_dm.results.summary import shifted

GROUPS = {
    "posterior",
    "estimate",
    "standard_error",
    "fit",
    "optimizer_result",
    "cells",
    "observed_data",
    "constant_data",
}


def groups_of(idata):
    if isinstance(idata, xr.DataTree):
        return {name: group.to_dataset() for name, group in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"kind": ["rare", "often"]}) as model:
        w = pm.Dirichlet("w", [1, 1], dims="kind")
        lam = pm.Gamma("lam", 1, pm.Data("prior_rate", 0.1), dims="kind")
        pm.Deterministic("mean", (w * lam).sum())
        pm.Deterministic("gap", lam[0] - lam[1])
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=COUNTS)
    return model


@pytest.fixture(scope="module")
def idata(model):
    return python_fit(model=model, draws=4000)


def test_container_is_native_to_the_stack(idata):
    assert isinstance(idata, az.InferenceData if az.__version__ < "1" else xr.DataTree)
    assert set(groups_of(idata)) == GROUPS
    assert_array_equal(idata["observed_data"]["y"], COUNTS)
    assert idata["constant_data"]["prior_rate"] == 0.1


def test_variables_keep_their_names_and_coords(idata):
    for group in ("estimate", "standard_error", "posterior"):
        assert set(idata[group].data_vars) == {"w", "lam", "mean", "gap"}
        assert list(idata[group]["lam"]["kind"].values) == ["rare", "often"]
    assert idata["posterior"]["lam"].shape == (1, 4000, 2)


def test_deterministic_has_a_delta_method_error(idata):
    theta, _ = expected_fit()
    *_, covariance = oracle.godambe(oracle.GENERATORS["ned"], COUNTS, oracle.poisson_mixture, theta)
    w, first, second = theta
    gradient = np.array([first - second, w, 1 - w])
    assert_allclose(idata["estimate"]["mean"], w * first + (1 - w) * second, rtol=1e-6)
    error = np.sqrt(gradient @ covariance @ gradient)
    assert_allclose(idata["standard_error"]["mean"], error, rtol=1e-4)


def test_draws_follow_the_normal_approximation(idata):
    posterior, fit = idata["posterior"], idata["fit"]
    w, lam = posterior["w"].values[0], posterior["lam"].values[0]
    assert_allclose(w.sum(axis=1), 1)
    assert_allclose(posterior["mean"].values[0], (w * lam).sum(axis=1))
    centred = np.column_stack([special.logit(w[:, 0]) / 2, np.log(lam)]) - fit["mean_vector"].values
    white = np.linalg.solve(np.linalg.cholesky(fit["covariance_matrix"].values), centred.T)
    # Five standard errors, for 4,000 draws.
    assert_allclose(white.mean(axis=1), 0, atol=0.08)
    assert_allclose(np.cov(white), np.eye(3), atol=0.11)


def test_no_draws_means_no_posterior():
    assert "posterior" not in groups_of(shared_fitter().fit(draws=0, **QUIET))


def test_fit_group_records_the_score_and_the_settings(idata):
    fit, run = idata["fit"], idata["optimizer_result"]
    assert float(fit["gdic"]) == pytest.approx(expected_fit()[1] + 3 * np.log(2000) / 4000)
    assert run["history"].size == run["nit"] + 1
    assert run["fun"] == run["history"][-1] == fit["divergence"]
    recorded = {
        "divergence": "ned",
        "density": "empirical",
        "algorithm": "auto",
        "backend": "python",
        "package_version": dm.__version__,
        "format_version": 3,
    }
    assert {key: fit.attrs[key] for key in recorded} == recorded


def test_cells_follow_their_definitions():
    data = np.append(COUNTS, [40] * 20)
    idata = shared_fitter().fit(data, **QUIET)
    cells, values = idata["cells"], np.unique(data)
    joint = oracle.poisson_joint(theta_of(idata))[values]
    g, f = oracle.frequencies(data)[values], joint.sum(axis=1)
    u = g / f
    adjustment = 2 - (1 + u) * np.exp(1 - u)
    assert_array_equal(cells["value"], values)
    assert_allclose(cells["observed"], g)
    assert_allclose(cells["fitted"], f)
    assert_allclose(cells["pearson_residual"], u - 1)
    assert_allclose(cells["weight"], np.where(u > 1, (adjustment + 1) / u, 1))
    assert_allclose(cells["responsibility"], joint / f[:, None])


def test_summary_is_indexed_as_arviz_is(idata):
    ours, theirs = dm.summary(idata), az.summary(idata, kind="stats", round_to="none")
    assert list(ours.columns) == ["estimate", "se", "lower", "upper"]
    assert list(ours.index) == list(theirs.index)
    assert_allclose(theirs["mean"], ours["estimate"], rtol=0.01)
    assert_allclose(theirs["sd"], ours["se"], rtol=0.06)


def test_intervals_are_symmetric_on_each_quantitys_own_scale(idata):
    table, z = dm.summary(idata, level=0.9), stats.norm.ppf([0.05, 0.95])
    (w, w_se, *w_ends), (lam, lam_se, *lam_ends), (gap, gap_se, *gap_ends) = table.loc[
        ["w[rare]", "lam[rare]", "gap"]
    ].to_numpy()
    assert_allclose(w_ends, special.expit(special.logit(w) + z * w_se / (w * (1 - w))))
    assert_allclose(lam_ends, lam * np.exp(z * lam_se / lam))
    assert_allclose(gap_ends, gap + z * gap_se)


def test_summary_selects_variables(idata):
    assert list(dm.summary(idata, "mean").index) == ["mean"]
    assert list(dm.summary(idata, ["~w", "~lam"]).index) == ["mean", "gap"]


def test_summary_names_its_mistakes(idata):
    with pytest.raises(ValueError, match="no variable 'rate'"):
        dm.summary(idata, "rate")
    with pytest.raises(ValueError, match="level"):
        dm.summary(idata, level=95)
    with pytest.raises(ValueError, match="not a result"):
        dm.summary(xr.DataTree())


def through_netcdf(idata, path):
    idata.to_netcdf(str(path))
    return az.from_netcdf(str(path))


def through_pickle(idata, path):
    return pickle.loads(pickle.dumps(idata))


@pytest.mark.parametrize("round_trip", [through_netcdf, through_pickle])
def test_result_survives(round_trip, idata, tmp_path):
    restored = round_trip(idata, tmp_path / "fit.nc")
    assert set(groups_of(restored)) == GROUPS
    for name, group in groups_of(idata).items():
        xr.testing.assert_identical(groups_of(restored)[name], group)
    assert dm.summary(restored).equals(dm.summary(idata))


def test_posterior_predictive_uses_the_fit(model, idata):
    # With constant_data, or PyMC 5 takes prior_rate for changed and redraws lam from its prior.
    few = idata.isel(draw=slice(20))
    drawn = pm.sample_posterior_predictive(
        few, model=model, compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET
    )
    zeros = (drawn["posterior_predictive"]["y"] == 0).mean()
    assert float(zeros) == pytest.approx((COUNTS == 0).mean(), abs=0.02)


def test_rounding_gives_a_constant_at_its_bound_no_interval():
    ones, errors = np.ones(2), np.array([4e-13, np.nan])
    upper = shifted(ones, errors, ones - 2e-16, np.full(2, np.inf))
    np.testing.assert_array_equal(upper, [1, np.nan])
