"""Predictions against closed forms, and the user's names in a result."""

from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import special, stats
from support import COUNTS, QUIET, shared_fitter

import pymc_dm as dm

IN_PYTHON = {"backend": "python", "draws": 0, **QUIET}
Z = stats.norm.ppf(0.975)
RNG = np.random.default_rng(0)
X = RNG.uniform(0, 4, 200)
NEW = pd.DataFrame({"x": [0.5, 2, 6]}, index=list("abc"))

DOSES = pd.DataFrame({"x": np.repeat([1.0, 2, 4], 60)}, index=[f"well {i}" for i in range(180)])
DOSES["y"] = RNG.poisson(DOSES["x"] * RNG.choice([2, 12], 180, p=[0.3, 0.7]))
DOSES.loc[["well 7", "well 9"], "y"] = 400


def regression(family, y, transform=lambda x: x):
    with pm.Model() as model:
        family(pm.Normal("a") + pm.Normal("b") * transform(pm.Data("x", X)), y)
    return model


@cache
def doses():
    with pm.Model() as model:
        mu = pm.Gamma("lam", 1, 0.1, shape=2) * pm.Data("x", DOSES["x"])[:, None]
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), pm.Poisson.dist(mu), observed=DOSES["y"])
    return model, dm.fit(model=model, data=DOSES, **IN_PYTHON)


def linear_predictor(idata, x):
    """Its estimate and its limits."""
    fit, design = idata["fit"], np.column_stack([np.ones(len(x)), x])
    se = np.sqrt(np.diag(design @ fit["covariance_matrix"].values[:2, :2] @ design.T))
    return (design @ fit["mean_vector"].values[:2])[:, None] + np.outer(se, [0, -Z, Z])


def test_a_line_keeps_the_centre_and_scale_of_the_fitted_rows():
    y = np.random.default_rng(1).normal(1 + 2 * X)
    model = regression(
        lambda mu, y: pm.Normal("y", mu, pm.HalfNormal("sd"), observed=y),
        y,
        lambda x: (x - x.mean()) / x.std(),
    )
    idata = dm.fit("kl", model=model, **IN_PYTHON)
    table = dm.predict(idata, NEW, model=model)
    assert list(table.index) == list("abc")
    assert_allclose(table["mean"], np.polyval(np.polyfit(X, y, 1), NEW["x"]), rtol=1e-6)
    expected = linear_predictor(idata, (NEW["x"] - X.mean()) / X.std())
    assert_allclose(table.iloc[:, :3], expected, rtol=1e-6)
    reach = np.hypot(expected[:, 2] - expected[:, 0], Z * float(idata["estimate"]["sd"]))
    assert_allclose(table.iloc[:, 3:], expected[:, :1] + np.outer(reach, [-1, 1]), atol=0.05)


@pytest.mark.parametrize(
    ("family", "inverse_link", "y"),
    [
        (lambda e, y: pm.Poisson("y", np.exp(e), observed=y), np.exp, RNG.poisson(X)),
        (
            lambda e, y: pm.Bernoulli("y", logit_p=e, observed=y),
            special.expit,
            RNG.random(200) < X / 4,
        ),
    ],
    ids=["log", "logit"],
)
def test_limits_are_those_of_the_link_scale(family, inverse_link, y):
    idata = dm.fit(model=(model := regression(family, y)), **IN_PYTHON)
    expected = inverse_link(linear_predictor(idata, NEW["x"]))
    assert_allclose(dm.predict(idata, NEW, model=model).iloc[:, :3], expected, rtol=1e-5)


def test_means_for_which_pymc_has_no_formula():
    def censored(mu, y):
        pm.Censored("y", pm.Normal.dist(mu), lower=0, upper=None, observed=y)

    def truncated(eta, y):
        pm.Truncated("y", pm.Poisson.dist(np.exp(eta)), lower=1, observed=y)

    rng = np.random.default_rng(2)
    for family, y, mean in [
        (censored, rng.normal(X - 1).clip(0), lambda m: m * special.ndtr(m) + stats.norm.pdf(m)),
        (truncated, 1 + rng.poisson(X), lambda e: np.exp(e) / -np.expm1(-np.exp(e))),
    ]:
        idata = dm.fit("kl", model=(model := regression(family, y)), starts=1, **IN_PYTHON)
        table, expected = dm.predict(idata, NEW, model=model), linear_predictor(idata, NEW["x"])
        centre, low, high = mean(expected).T
        assert_allclose(table["mean"], centre, rtol=0.005)
        assert_allclose(table["upper"] - table["lower"], high - low, rtol=0.02)


def test_a_mixture_of_replicated_doses():
    model, idata = doses()
    w, lam = (idata["estimate"][name].values for name in ("w", "lam"))
    table = dm.predict(idata, model=model)
    assert table.index.equals(DOSES.index)
    assert_allclose(table["mean"], DOSES["x"] * (w @ lam))
    below = (
        stats.poisson.cdf(table["predictive_upper"].to_numpy()[:, None], np.outer(DOSES["x"], lam))
        @ w
    )
    assert ((below > 0.96) & (below < 0.99)).all()

    assert_allclose(dm.responsibilities(idata, NEW, model=model), [w] * 3)
    shares = dm.responsibilities(idata, NEW.assign(y=[3, np.nan, 30]), model=model)
    joint = w * stats.poisson.pmf([[3], [30]], [0.5 * lam, 6 * lam])
    assert_allclose(shares, np.insert(joint / joint.sum(1, keepdims=True), 1, w, axis=0))


def test_the_index_labels_the_outliers_of_a_saved_result(tmp_path):
    doses()[1].to_netcdf(tmp_path / "fit.nc")
    table = dm.outliers(az.from_netcdf(tmp_path / "fit.nc")).query("value == 400")
    assert sorted(table["rows"].explode()) == [7, 9]
    assert sorted(table["labels"].explode()) == ["well 7", "well 9"]
    assert table[["row", "label"]].values.tolist()[0] == [7, "well 7"]


def test_a_frames_names_survive_for_vectors():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.normal([0, 5], size=(80, 2)), np.arange(80) + 100, ["low", "high"])
    frame.loc[103], frame.loc[101] = 50, np.nan
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu", shape=2), np.eye(2), observed=np.ones((3, 2)))
    with pytest.warns(dm.DataWarning, match="Dropped"):
        idata = dm.fit(model=model, data=frame, starts=1, **IN_PYTHON)
    table = dm.predict(idata, model=model)
    assert dm.outliers(idata)[["row", "label"]].values.tolist() == [[3, 103]]
    assert_allclose(table["upper", "high"], dm.summary(idata).loc["mu[1]", "upper"])


def test_new_rows_that_cannot_be_read_are_refused():
    level = np.arange(200) % 3
    with pm.Model() as model:
        mu = pm.Normal("a", shape=4)[pm.Data("level", level)] + pm.Normal("b") * pm.Data("x", X)
        pm.Normal("y", mu, pm.Data("sd", 1.0), observed=np.random.default_rng(4).normal(X))
    with pytest.warns(dm.IdentifiabilityWarning):
        idata = dm.fit(model=model, **IN_PYTHON)
    table = dm.predict(idata, {"level": [2, 3], "x": [1, 1]}, model=model)
    assert table.isna().sum(axis=1).tolist() == [0, 5]
    for data, message in [
        (NEW, "no 'level'"),
        (NEW.assign(level=-1), "negative label"),
        (NEW.assign(level=4), "beyond the end"),
        (NEW.assign(level=0, x=np.nan), "must be finite"),
        ({"level": [0], "x": [1], "sd": 2}, "keeps the value"),
        (X, "DataFrame or a dict"),
    ]:
        with pytest.raises(dm.InvalidDataError, match=message):
            dm.predict(idata, data, model=model)
    with pm.Model():
        pm.Normal("y", pm.Normal("a") * X + pm.Normal("b") * pm.Data("x", X**2), observed=X)
        with pytest.raises(dm.UnsupportedModelError, match="plain array"):
            dm.predict(dm.fit("kl", **IN_PYTHON), {"x": X})


def test_a_formula_takes_new_factors_offsets_and_trials():
    bmb = pytest.importorskip("bambi")
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"x": X, "kind": rng.choice(list("uvw"), 200), "n": 20, "o": X % 0.3})
    successes = rng.binomial(20, special.expit(np.log(X) + frame["o"]))
    frame = frame.assign(y=successes).set_axis(np.arange(200) * 2)
    formula = bmb.Model("p(y, n) ~ log(x) + kind + offset(o)", frame, family="binomial")
    idata = dm.fit(model=formula, **IN_PYTHON)
    new, at = NEW.assign(kind=list("wuw"), n=[1, 5, 9], o=0.5), dm.summary(idata)["estimate"]
    eta = at["Intercept"] + at["log(x)"] * np.log(new["x"]) + at["kind[w]"] * np.r_[1, 0, 1] + 0.5
    assert_allclose(dm.predict(idata, new, model=formula)["mean"], new["n"] * special.expit(eta))
    assert dm.predict(idata, model=formula).index.equals(frame.index)


def test_replicated_doses_are_drawn_and_reported_as_a_regression():
    model, idata = doses()
    ax = dm.plot_fit(idata, model=model)
    assert ax.get_xlabel() == "x"
    for line, rate in zip(ax.lines, idata["estimate"]["lam"].values, strict=True):
        assert_allclose(line.get_ydata(), rate * line.get_xdata())
    kept, *_, far = dm.plot_residuals(idata, kind="qq", model=model).collections
    assert np.abs(np.diff(kept.get_offsets())).mean() < 0.15
    assert len(far.get_offsets()) == 2
    plt.close("all")

    text = str(dm.report(idata, model=model))
    assert "2 regressions" in text
    assert "well 7" in text
    with pytest.warns(dm.IdentifiabilityWarning):
        likelihood = dm.fit("kl", model=model, **IN_PYTHON)["estimate"]["lam"].values
    assert all(f"{each:.4g}" in text for each in likelihood)


def test_an_index_labels_the_outliers_of_a_table():
    counts = pd.Series(1.0 * COUNTS.clip(max=15), [f"id{i}" for i in range(len(COUNTS))])
    counts.iloc[[0, 4, 6, 9]] = np.nan, 900, 70, 900
    with pytest.warns(dm.DataWarning, match="Dropped"):
        table = dm.outliers(shared_fitter().fit(counts, draws=0, **QUIET))
    assert table[["value", "rows", "labels"]].values.tolist() == [
        [70, (6,), ("id6",)],
        [900, (4, 9), ("id4", "id9")],
    ]
