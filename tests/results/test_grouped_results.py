"""The calls that take a result, on a model with groups."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    GROUP,
    GROUPED_COUNTS,
    QUIET,
    grouped_fitter,
    grouped_model,
    python_fit,
    shared_fitter,
)

import pymc_dm as dm

# Twelve outliers, in group 1 alone.
Y = GROUPED_COUNTS.copy()
Y[np.flatnonzero(GROUP)[:12]] = 70


@pytest.fixture(scope="module")
def model():
    return grouped_model(data=Y)


@pytest.fixture(scope="module")
def idata(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("groups") / "fit.nc"
    dm.fit(model=model, **QUIET).to_netcdf(path)
    return az.from_netcdf(path)


def joint(idata, group):
    estimate = idata["estimate"]
    return oracle.poisson_joint(np.r_[estimate["w"].values[0], estimate["lam"].values[group]])


def test_each_group_has_its_table(idata):
    tables, cells = idata["tables"], idata["cells"]
    assert tables["group"].values.tolist() == ["y[0]", "y[1]"]
    assert tables["n_observations"].values.tolist() == [700, 500]
    assert_array_equal(tables["membership"], GROUP)
    assert_allclose(np.average(tables["divergence"], weights=[7, 5]), idata["fit"]["divergence"])
    own = cells["group"].values == "y[1]"
    values, counts = np.unique(Y[GROUP == 1], return_counts=True)
    assert_allclose(cells["observed"].values[own], counts / 500)
    assert_allclose(cells["fitted"].values[own], joint(idata, 1).sum(axis=1)[values])


def test_outliers_name_their_group(idata):
    found = dm.outliers(idata).query("count > 3")
    assert found[["group", "value", "count"]].values.tolist() == [["y[1]", 70, 12]]
    rows = tuple(np.flatnonzero(Y == 70))
    assert found[["row", "rows"]].values.tolist() == [[rows[0], rows]]


def test_responsibilities_follow_the_rows(idata, model):
    expected = np.array([joint(idata, 0), joint(idata, 1)])
    expected /= expected.sum(axis=2, keepdims=True)
    found = dm.responsibilities(idata)
    assert_allclose(found, expected[GROUP, Y], atol=1e-12)
    assert_array_equal(found["group"], np.array(["y[0]", "y[1]"])[GROUP])
    assert_allclose(dm.responsibilities(idata, [9, 12], model=model, group=1), expected[1, [9, 12]])
    with pytest.raises(ValueError, match=r"one of 'y\[0\]', 'y\[1\]'; got None"):
        dm.responsibilities(idata, [9], model=model)
    with pytest.raises(ValueError, match="has no groups"):
        dm.responsibilities(shared_fitter().fit(**QUIET), group=0)


def test_influence_is_the_effect_of_moving_one_observation(idata, model):
    moved = Y.copy()
    moved[np.flatnonzero((GROUP == 1) & (Y == 3))[0]] = 5
    change = grouped_fitter().fit(moved, **QUIET)["estimate"]["lam"] - idata["estimate"]["lam"]
    before, after = dm.influence(idata, [3, 5], model=model, group="y[1]")["lam"].values
    assert_allclose((after - before) / len(Y), change, atol=0.05 * abs(change.values).max())


def test_contamination_is_of_one_group(idata, model):
    curve = dm.contamination_curve(idata, 6, [0, 1 / 6], model=model, group=1, **QUIET)
    refit = dm.fit(model=grouped_model(np.r_[GROUP, [1] * 100], np.r_[Y, [6] * 100]), **QUIET)
    assert_allclose(curve["lam"], [idata["estimate"]["lam"], refit["estimate"]["lam"]], rtol=1e-5)


def test_bootstrap_and_tests_agree_with_the_standard_errors(idata, model):
    draws = dm.bootstrap(idata, replicates=100, model=model, **QUIET)["posterior"]["lam"]
    # The standard deviation of 100 draws has an error of 7%.
    assert_allclose(draws.std(("chain", "draw")), idata["standard_error"]["lam"], rtol=0.28)
    null = {"lam[0, 1]": float((idata["estimate"]["lam"] + idata["standard_error"]["lam"])[0, 1])}
    assert dm.wald_test(idata, null).statistic == pytest.approx(1)
    assert dm.wilks_test(idata, null, model=model).pvalue == pytest.approx(0.317, abs=0.02)
    assert 0 < dm.diagnostics(idata)["contraction_factor"] < 1


def test_result_keeps_its_own_groups_after_set_data(idata):
    other = grouped_model(GROUP[::-1][:100], Y[:100])
    assert dm.influence(idata, [5], model=other, group=0)["lam"].notnull().all()


def test_only_fits_with_the_same_groups_are_compared(idata):
    with pm.Model():
        lam = pt.tile(pm.Gamma("lam", 1, 0.1, shape=2), (2, 1))[GROUP]
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), pm.Poisson.dist(lam), observed=Y)
        alike = python_fit(starts=1)
    table = dm.compare({"alike": alike, "apart": idata})
    assert table["n_parameters"].to_dict() == {"apart": 5, "alike": 3}
    assert table.index[0] == "apart"
    with pytest.raises(ValueError, match="2 and 1 tables"):
        dm.compare({"apart": idata, "pooled": shared_fitter().fit(Y, **QUIET)})
    with pytest.raises(dm.UnsupportedModelError, match="compared by rows"):
        dm.select_components(lambda k, data: grouped_model(data=data), Y, density="empirical")


def test_plots_show_one_group(idata, model):
    curve = dm.plot_fit(idata, model=model, group=1).lines[0]
    assert_allclose(curve.get_ydata(), joint(idata, 1).sum(axis=1)[curve.get_xdata()])
    assert dm.plot_residuals(idata, group="y[0]").get_xlabel() == "y[0]"
    plt.close("all")


def test_sampler_is_centred_on_the_fit(idata, model):
    trace = dm.sample(
        150, tune=100, chains=1, model=model, compute_convergence_checks=False, **QUIET
    )
    table = dm.compare_to_mcmc(idata, trace, model=model)
    assert table["z"].abs().max() < 0.5
    assert_allclose(table["mcmc_sd"], table["se"], rtol=0.35)


def test_each_group_of_a_chain_is_relabelled_by_itself():
    with pm.Model():
        w, lam = pm.Dirichlet("w", np.ones((2, 2))), pm.Gamma("lam", 1, 0.1, shape=(2, 2))
        pm.Mixture("y", w[GROUP], pm.Poisson.dist(lam[GROUP]), observed=Y)
        idata = python_fit(starts=1, draws=100)
        swapped = xr.Dataset({name: idata["posterior"][name].copy() for name in ("w", "lam")})
        for each in swapped.values():
            each.values[:, :, 1] = each.values[:, :, 1, ::-1].copy()
        assert dm.compare_to_mcmc(idata, {"posterior": swapped})["z"].abs().max() < 0.5
