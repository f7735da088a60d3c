"""Results that earlier releases saved. Never regenerate these files: add one for a new format."""

from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import (
    GROUP,
    GROUPED_TRUTH,
    QUIET,
    TRUTH,
    grouped_model,
    poisson_model,
    theta_of,
    within_errors,
)

import pymc_dm as dm
from benchmarks import models

GROUPS = {"posterior", "estimate", "standard_error", "fit", "optimizer_result", "cells"}


@pytest.mark.parametrize("name", ["format1_pymc5.nc", "format1_pymc6.nc"])
def test_saved_result_opens_whole(name):
    """Each is a default fit of two Poisson components to 300 counts and two values of 500."""
    idata = az.from_netcdf(str(Path(__file__).parent / "saved" / name))
    assert idata["fit"].attrs["format_version"] == 1
    assert all(idata[group].data_vars for group in GROUPS)

    counts = idata["observed_data"]["y"].values
    g = np.bincount(counts[:300], minlength=len(oracle.SUPPORT)) / len(counts)
    ned = oracle.GENERATORS["ned"]
    expected = oracle.minimise(
        lambda x: oracle.divergence(ned, g, oracle.poisson_mixture(x)), TRUTH
    )
    assert_allclose(theta_of(idata), expected, rtol=1e-5)

    table = dm.summary(idata)
    assert_array_equal(table["se"][["lam[0]", "lam[1]"]], idata["standard_error"]["lam"])
    assert dm.outliers(idata)["value"].iloc[-1] == 500
    null = {"lam[1]": table["estimate"]["lam[1]"] + 2 * table["se"]["lam[1]"]}
    assert dm.wald_test(idata, null).statistic == pytest.approx(4, rel=0.1)
    joint = oracle.poisson_joint(expected)[3]
    shares = dm.responsibilities(idata, [3], model=poisson_model())
    assert_allclose(shares[0], joint / joint.sum(), rtol=1e-4)


def test_saved_result_with_groups_opens_whole():
    """A default fit of `grouped_model()`."""
    idata = az.from_netcdf(str(Path(__file__).parent / "saved" / "format1_groups.nc"))
    assert idata["fit"].attrs["format_version"] == 1
    assert all(idata[group].data_vars for group in GROUPS | {"tables"})
    assert idata["tables"]["n_observations"].values.tolist() == [700, 500]
    within_errors(idata, {"w": [0.3, 0.7], "lam": GROUPED_TRUTH[1:].reshape(2, 2)})

    w, rates = idata["estimate"]["w"].values, idata["estimate"]["lam"].values
    joint = w * stats.poisson.pmf(idata["observed_data"]["y"].values[:, None], rates[GROUP])
    assert_allclose(dm.responsibilities(idata), joint / joint.sum(axis=1)[:, None], atol=1e-12)
    joint = w * stats.poisson.pmf(9, rates[1])
    shares = dm.responsibilities(idata, [9], model=grouped_model(), group=1)
    assert_allclose(shares[0], joint / joint.sum())


def saved_rows(version):
    """A default fit of `models.lines` to two lines, with 20 scattered errors in 200 rows."""
    return az.from_netcdf(str(Path(__file__).parent / "saved" / f"format{version}_rows.nc"))


@pytest.mark.parametrize("version", [2, 3])
def test_saved_fit_by_rows_opens_whole(version):
    idata = saved_rows(version)
    assert idata["fit"].attrs["format_version"] == version
    assert all(idata[group].data_vars for group in GROUPS)
    x, y = idata["constant_data"]["x"].values, idata["observed_data"]["y"].values
    w, beta, sigma = (idata["estimate"][name].values for name in ("w", "beta", "sigma"))
    within_errors(idata, {"beta": [[0, -1.5, 1], [1, 2, -0.5]], "sigma": [1, 0.7]})
    assert 15 <= len(dm.outliers(idata)) == (dm.outliers(idata)["row"] < 20).sum()
    joint, model = w * stats.norm.pdf(y[20:, None], x[20:] @ beta.T, sigma), models.lines(2, x, y)
    shares = dm.responsibilities(idata, {"x": x[20:], "y": y[20:]}, model=model)
    assert_allclose(shares, joint / joint.sum(axis=1, keepdims=True))


def test_saved_smoothed_fit_with_a_pilot_opens_whole():
    """A default fit of two normals, 3 apart, with a tenth of 500 values uniform on (-15, 15)."""
    idata = az.from_netcdf(str(Path(__file__).parent / "saved" / "format2_smoothed.nc"))
    assert {"pilot_clusters", "noise_layers", "score", "ignored_share"} <= set(
        idata["fit"].data_vars
    )
    within_errors(idata, {"mu": [0, 3], "spread": 1})
    null = {"mu[1]": float(idata["estimate"]["mu"][1] + 2 * idata["standard_error"]["mu"][1])}
    verdict = dm.wilks_test(idata, null, model=models.scalars("normal", 2, [0.0]))
    assert verdict.pvalue == pytest.approx(2 * stats.norm.sf(2), abs=0.03)


@pytest.mark.parametrize("version", [2, 3])
def test_every_call_takes_a_saved_fit_by_rows(version):
    idata = saved_rows(version)
    model = models.lines(2, idata["constant_data"]["x"].values, idata["observed_data"]["y"].values)
    row = dm.summary(idata).loc["beta[1, 1]"]
    null = {"beta[1, 1]": row["estimate"] + 2 * row["se"]}
    assert dm.wald_test(idata, null).statistic == pytest.approx(4)
    assert dm.wilks_test(idata, null, model=model).pvalue == pytest.approx(0.0455, abs=0.015)
    boot = dm.bootstrap(idata, replicates=20, model=model, **QUIET)["posterior"]
    assert float(boot["beta"][..., 1, 1].std()) == pytest.approx(row["se"], rel=0.5)
    far = {"x": [[1, 0, 0]], "y": [500]}
    assert abs(dm.influence(idata, far, model=model)["beta"]).max() < 1e-3
    curve = dm.contamination_curve(idata, 500, [0.05], model=model, **QUIET)
    within_errors(idata, {"beta": curve["beta"].values[0]}, 1)
    assert 0 < dm.diagnostics(idata)["contraction_factor"] < 1
    assert "200 observations" in str(dm.report(idata))
    assert list(dm.compare({"a": idata, "b": idata})["gdic_diff"]) == [0, 0]
    assert len(dm.plot_fit(idata, model=model).collections) > 0
    assert sum(len(each.get_offsets()) for each in dm.plot_residuals(idata).collections) == 200
    plt.close("all")


def test_a_newer_format_is_refused_by_name():
    idata = az.from_netcdf(str(Path(__file__).parent / "saved" / "format2_rows.nc"))
    idata["fit"].attrs["format_version"] = 4
    with pytest.raises(ValueError, match=r"format version 4.*Upgrade"):
        dm.summary(idata)
