"""Rows on Dask give what the same rows give in memory."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from support import QUIET

import pymc_dm as dm

da, dd = pytest.importorskip("dask.array"), pytest.importorskip("dask.dataframe")
N, TRUTH = 150_000, [1.0, 0.5]


@pytest.fixture(scope="module")
def clean():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(TRUTH[0] + TRUTH[1] * x)), "other": "a"})


@pytest.fixture(scope="module")
def spoilt(clean):
    rng = np.random.default_rng(1)
    is_error = rng.random(N) < 0.05
    return clean.assign(y=np.where(is_error, rng.integers(100, 1000, N), clean["y"]))


def regression(rows, centred=False):
    with pm.Model() as model:
        x, beta = pm.Data("x", rows["x"].values[:100]), pm.Normal("beta", 0, 5, shape=2)
        x = x - x.mean() if centred else x
        pm.Poisson("y", pm.math.exp(beta[0] + beta[1] * x), observed=rows["y"].values[:100])
    return model


def glm(rows):
    design = sm.add_constant(rows["x"].values)
    return sm.GLM(rows["y"].values, design, sm.families.Poisson()).fit(cov_type="HC0")


def on_dask(rows, model, divergence="ned", **keywords):
    frame = dd.from_pandas(rows, npartitions=4)
    return dm.fit(divergence, model=model, data=frame, **keywords, **QUIET)


@pytest.fixture(scope="module")
def robust(spoilt):
    return on_dask(spoilt, regression(spoilt))


def test_likelihood_is_the_glm(clean):
    idata, peer = on_dask(clean, regression(clean), "kl"), glm(clean)
    assert_allclose(idata["estimate"]["beta"], peer.params, atol=1e-7)
    assert_allclose(idata["standard_error"]["beta"], peer.bse, rtol=1e-3)
    assert float(idata["fit"]["score"]) == pytest.approx(peer.llf, abs=0.01)
    assert dm.outliers(idata).empty
    assert "150,000 observations of y" in str(dm.report(idata))


def test_gross_errors_are_as_if_removed(spoilt, robust):
    peer = glm(spoilt[spoilt["y"] < 100])
    assert (abs(robust["estimate"]["beta"] - peer.params) < 0.2 * peer.bse).all()
    assert_allclose(robust["standard_error"]["beta"], peer.bse, rtol=0.01)
    assert robust["optimizer_result"]["success"]


def test_result_keeps_the_ignored_rows_alone(spoilt, robust, tmp_path):
    import arviz as az

    robust.to_netcdf(tmp_path / "fit.nc")
    table, errors = dm.outliers(az.from_netcdf(tmp_path / "fit.nc")), spoilt["y"] >= 100
    assert set(np.flatnonzero(errors)) <= set(table["row"])
    assert len(table) == robust["cells"].sizes["cell"] <= errors.sum() + 5
    assert_array_equal(table["value"], spoilt["y"].values[table["row"]])
    assert float(robust["fit"]["ignored_share"]) == len(table) / N
    assert dm.wald_test(robust, {"beta[1]": 0}).pvalue < 1e-9
    assert dm.diagnostics(robust).notna().any()
    assert set(dm.initvals(robust)) == {"beta"}


@pytest.mark.parametrize(
    "call",
    [
        lambda idata, model: dm.bootstrap(idata, model=model),
        lambda idata, model: dm.responsibilities(idata, model=model),
        lambda idata, model: dm.plot_fit(idata, model=model),
        lambda idata, _: dm.plot_residuals(idata),
        lambda idata, _: dm.compare({"a": idata, "b": idata}),
    ],
)
def test_calls_that_need_all_rows_say_so(spoilt, robust, call):
    with pytest.raises(ValueError, match="keeps only those that it ignored"):
        call(robust, regression(spoilt))


def test_arrays_with_frequencies_gaps_and_an_empty_chunk(clean):
    y, counts = clean["y"].values.astype(float), np.arange(N) % 3
    y[:10] = np.nan
    data = {"y": da.from_array(y, ((10, 0, N - 10),)), "x": da.from_array(clean["x"].values, 999)}
    with pytest.warns(dm.DataWarning, match="Dropped 10 missing"):
        idata = dm.fit(
            "kl", model=regression(clean), data=data, frequencies=da.from_array(counts), **QUIET
        )
    peer = glm(clean[10:].loc[clean.index[10:].repeat(counts[10:])])
    assert_allclose(idata["estimate"]["beta"], peer.params, atol=1e-7)
    assert_allclose(idata["standard_error"]["beta"], peer.bse, rtol=1e-3)


def test_few_rows_are_collected(spoilt):
    rows, model = spoilt[:2000], regression(spoilt)
    in_memory = dm.fit(model=model, data=rows, **QUIET)
    pd.testing.assert_frame_equal(dm.outliers(on_dask(rows, model)), dm.outliers(in_memory))


def test_what_cannot_be_summed_is_refused(clean):
    with pytest.raises(dm.UnsupportedModelError, match="from all rows together"):
        on_dask(clean, regression(clean, centred=True))
    with pytest.raises(dm.InvalidDataError, match="'y' is not one"):
        on_dask(clean.rename(columns={"y": "count"}), regression(clean))
    with pytest.raises(dm.InvalidDataError, match=r"In partition 3: .* must be finite"):
        on_dask(clean.assign(x=np.append(clean["x"][:-1], np.nan)), regression(clean))
