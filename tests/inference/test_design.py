"""Sampling weights and clusters."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from inference_support import saved_and_read
from numpy.testing import assert_allclose
from support import COUNTS, GROUP, QUIET, grouped_model, poisson_model

import pymc_dm as dm

N = 2000
_rng = np.random.default_rng(0)
SITE = _rng.integers(100, size=N)
_x = _rng.normal(size=N) + _rng.normal(size=100)[SITE]
FRAME = pd.DataFrame(
    {
        "x": _x,
        "y": 1 + 2 * _x + _rng.normal(size=N) + _rng.normal(size=100)[SITE],
        "w": _rng.lognormal(size=N),
        "site": [f"site {each}" for each in SITE],
    }
)
W = FRAME["w"].to_numpy()


@cache
def line():
    with pm.Model() as model:
        b, x = pm.Normal("b", 0, 10, shape=2), pm.Data("x", FRAME["x"])
        pm.Normal("y", b[0] + b[1] * x, pm.HalfNormal("sd", 5), observed=FRAME["y"])
    return model


counts = cache(poisson_model)


def fit(model, divergence="kl", **keywords):
    return dm.fit(divergence, model=model, backend="python", draws=0, **QUIET, **keywords)


def table(idata):
    return dm.summary(idata)[["estimate", "se"]]


@pytest.mark.parametrize(("weights", "clusters"), [("w", None), (None, "site"), ("w", "site")])
def test_the_likelihood_agrees_with_statsmodels(weights, clusters, tmp_path):
    frame = FRAME.assign(y=FRAME["y"].mask(FRAME.index % 50 == 0))
    with pytest.warns(dm.DataWarning, match="Dropped 40"):
        idata = fit(line(), data=frame, weights=weights, clusters=clusters)
    idata, kept = saved_and_read(idata, tmp_path), frame.dropna()
    peer = sm.WLS(kept["y"], sm.add_constant(kept["x"]), kept["w"] if weights else 1.0)
    by_site = {"cov_type": "cluster", "cov_kwds": {"groups": SITE[kept.index]}, "use_t": True}
    peer = peer.fit(**by_site if clusters else {"cov_type": "HC0"})
    ours = dm.summary(idata, "b")
    assert_allclose(ours["estimate"], peer.params, rtol=1e-6)
    assert_allclose(ours["se"], peer.bse, rtol=1e-3)
    assert_allclose(ours["upper"] - ours["lower"], np.ptp(peer.conf_int(), axis=1), rtol=1e-3)
    assert idata["fit"]["n_observations"] == len(kept)
    null = {"b[1]": peer.params["x"] + 1.5 * peer.bse["x"]}
    expected = float(peer.t_test(([0, 1], null["b[1]"])).pvalue)
    assert_allclose(dm.wald_test(idata, null).pvalue, expected, rtol=5e-3)
    assert_allclose(dm.wilks_test(idata, null, model=line()).pvalue, expected, rtol=2e-2)
    if weights:
        boot = dm.bootstrap(idata, replicates=50, model=line(), **QUIET)
        assert_allclose(boot["posterior"]["b"].std(("chain", "draw")), peer.bse, rtol=0.3)


def test_a_covariate_of_few_clusters_has_fewer_degrees_of_freedom(tmp_path):
    labels = SITE % 10
    frame = FRAME.assign(x=1.0 * (labels < 2))
    idata = saved_and_read(fit(line(), data=frame, clusters=labels), tmp_path)
    intercept, slope, _ = idata["fit"]["degrees_of_freedom"].values
    # The intercept rests on eight clusters, and the slope mostly on the other two.
    assert 6 < intercept <= 7
    assert 1 < slope < 3
    end = dm.summary(idata).loc["b[1]", "upper"]
    assert_allclose(dm.wald_test(idata, {"b[1]": end}).pvalue, 0.05)


def test_a_robust_fit_ignores_bad_rows_and_no_heavy_ones():
    clean = fit(line(), "ned", weights=W)
    assert dm.outliers(clean).empty
    assert_allclose(table(clean), table(fit(line(), weights=1e6 * W)), rtol=0.05)
    errors = (SITE < 5) * np.resize([-1, 1], N) * np.geomspace(20, 200, N)
    spoilt = fit(line(), "ned", data=FRAME.assign(y=FRAME["y"] + errors), weights="w")
    assert set(dm.outliers(spoilt)["row"]) >= set(np.flatnonzero(SITE < 5))
    assert (abs(table(spoilt) - table(clean))["estimate"] < 2 * table(clean)["se"]).all()


def test_weights_on_a_table():
    assert table(fit(counts(), "ned", weights=np.full(N, 0.3))).equals(table(fit(counts(), "ned")))
    times = 1 + (COUNTS > 4) + np.arange(N) % 2
    by_row = fit(counts(), "ned", weights=times / 7)
    repeated = fit(counts(), "ned", frequencies=times)
    assert_allclose(table(by_row)["estimate"], table(repeated)["estimate"], rtol=1e-6)
    rows = pd.DataFrame({"y": COUNTS, "times": times}).value_counts().reset_index()
    tallied = fit(counts(), "ned", data=rows, frequencies="count", weights="times")
    assert_allclose(table(tallied), table(by_row), rtol=1e-5)
    with pytest.raises(ValueError, match="different sampling weights"):
        dm.compare({"weighted": by_row, "plain": repeated})


def _two_outcomes(times):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        pm.Normal("a", mu, 2, observed=np.tile(FRAME["x"][:300], times))
        pm.Poisson("c", pm.math.exp(mu), observed=np.tile(COUNTS[COUNTS < 3][:300], times))
    return model


def _groups(times):
    model = grouped_model()
    with model:
        pm.set_data({"group": np.tile(GROUP, times)})
        pm.set_data({"counts": np.tile(model["counts"].get_value(), times)})
    return model


@pytest.mark.parametrize(("build", "n"), [(_groups, len(GROUP)), (_two_outcomes, 300)])
def test_copies_in_one_cluster_add_nothing(build, n):
    once = fit(build(1), clusters=np.arange(n))
    assert_allclose(table(fit(build(2), clusters=np.tile(np.arange(n), 2))), table(once), rtol=1e-4)


def test_clusters_of_one_row_change_nothing_under_a_kernel():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sd"), observed=FRAME["y"])
    alone = fit(model, "ned", clusters=np.arange(N))
    assert alone["fit"].attrs["density"].startswith("KDE")
    assert_allclose(table(alone), table(fit(model, "ned")), rtol=0.01)


def test_weights_skip_the_values_that_pymc_imputes():
    y = FRAME["y"].mask(FRAME.index % 9 == 0)
    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        pm.Normal("y", pm.Normal("mu"), 1, observed=y)
    with pytest.warns(dm.DataWarning, match="Dropped"):
        idata = fit(model, weights=W)
    assert_allclose(idata["estimate"]["mu"], np.average(y.dropna(), weights=W[y.notna()]))


def test_a_parameter_of_one_cluster_is_warned_of():
    with pytest.warns(dm.IdentifiabilityWarning, match="one cluster alone"):
        fit(_own_means(), clusters=SITE % 3)


def _own_means():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", shape=3)[SITE % 3], 1, observed=FRAME["y"])
    return model


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"weights": np.where(np.arange(N) == 7, -1, W)}, "negative, but position 7"),
        ({"weights": np.where(np.arange(N) == 7, np.nan, W)}, "missing, but position 7"),
        ({"weights": np.where(np.arange(N) == 7, np.inf, W)}, "finite, but position 7"),
        ({"weights": W[1:]}, "1999 weights for 2000 rows"),
        ({"weights": 0 * W}, "are zero"),
        ({"weights": "wt", "data": FRAME}, "names a column of data, which has 'x'"),
        ({"weights": FRAME["w"][::-1], "data": FRAME}, "different orders"),
        ({"clusters": [None, *SITE[1:]]}, "missing, but position 0"),
        ({"clusters": np.zeros(N)}, "one cluster"),
        ({"frequencies": W}, "pass them as `weights`"),
        ({"clusters": SITE, "priors": True}, "cannot take weights or clusters"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(ValueError, match=message):
        fit(line(), **keywords)


def test_other_calls_take_them_or_refuse():
    keywords = {"weights": "w", "clusters": "site"}
    many = dm.fit_many({0: FRAME}, model=line(), divergence="kl", backend="python", **keywords)
    assert_allclose(table(many[0]), table(fit(line(), data=FRAME, **keywords)), rtol=1e-5)
    with pytest.raises(TypeError, match="no keyword 'weights'"):
        dm.select_components(lambda k, data: poisson_model(data, k), COUNTS, weights=W)
    with pytest.raises(TypeError, match="'clusters'"):
        dm.sample(model=line(), clusters=SITE)
    frame = pytest.importorskip("dask.dataframe").from_pandas(FRAME, npartitions=2)
    with pytest.raises(dm.InvalidDataError, match="in memory"):
        fit(line(), data=frame, weights="w")
