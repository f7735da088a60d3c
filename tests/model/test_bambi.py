"""A Bambi model in place of a PyMC one, with results that Bambi reads rightly."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from support import QUIET

import pymc_dm as dm

bambi = pytest.importorskip("bambi")
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:bambi")

PYTHON = {"backend": "python", **QUIET}
FORMULA = "y ~ x * site + sex"


def rows(n, seed, family="gaussian"):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "x": rng.normal(30, 2, n),
            "site": rng.choice(list("abc"), n),
            "sex": rng.choice(list("fm"), n),
        }
    )
    eta = (frame["x"] - 30) * (0.2 + 0.1 * (frame["site"] == "b")) + 0.5 * (frame["sex"] == "m")
    draws = {
        "gaussian": rng.normal(eta),
        "bernoulli": rng.binomial(1, expit(eta)),
        "poisson": rng.poisson(np.exp(eta)),
    }
    return frame.assign(y=draws[family])


@pytest.mark.parametrize(
    ("family", "theirs", "mean"),
    [
        ("gaussian", sm.families.Gaussian, "mu"),
        ("bernoulli", sm.families.Binomial, "p"),
        ("poisson", sm.families.Poisson, "mu"),
    ],
)
def test_predictions_are_those_of_statsmodels(family, theirs, mean):
    frame, new = rows(500, 0, family), rows(20, 1).drop(columns="y")
    expected = smf.glm(FORMULA, frame, family=theirs()).fit(cov_type="HC0")
    model = bambi.Model(FORMULA, frame, family=family)
    idata = dm.fit("kl", model=model, draws=4000, **PYTHON)
    assert not model.built
    assert_allclose(idata["estimate"]["Intercept"], expected.params["Intercept"], rtol=1e-4)
    assert_allclose(idata["standard_error"]["Intercept"], expected.bse["Intercept"], rtol=0.05)
    model.predict(idata, data=new)
    predicted = expected.get_prediction(new)
    found = idata["posterior"][mean].mean(("chain", "draw")).values
    assert (abs(found - predicted.predicted_mean) < predicted.se_mean / 5).all()


@pytest.fixture(scope="module")
def spoilt():
    """A model of rows with outliers, its robust fit, and least squares without them."""
    frame = rows(200, 0)
    expected = smf.ols("y ~ x + site", frame[10:]).fit()
    frame.loc[:9, "y"] = np.linspace(30, 300, 10)
    model = bambi.Model("y ~ x + site", frame)
    return model, dm.fit(model=model, **PYTHON), expected


def test_interpret_reads_a_robust_fit(spoilt):
    model, idata, expected = spoilt
    found = bambi.interpret.predictions(
        model, idata, conditional={"x": [26.0, 33.0], "site": ["b"]}
    )
    table = getattr(found, "summary", found)
    predicted = expected.get_prediction(table[["x"]].assign(site="b"))
    assert (abs(table["estimate"] - predicted.predicted_mean) < predicted.se_mean / 2).all()


def test_other_calls_take_the_model(spoilt):
    model, idata, expected = spoilt
    true, error = expected.params["Intercept"], expected.bse["Intercept"]
    boot = dm.bootstrap(idata, replicates=10, model=model, **QUIET)
    assert abs(boot["posterior"]["Intercept"].mean() - true) < 1.5 * error
    assert dm.wilks_test(idata, {"x": 0}, model=model).pvalue < 1e-4
    fitter = pickle.loads(pickle.dumps(dm.DMFit(model=model, backend="python")))
    assert_allclose(fitter.fit(**QUIET)["estimate"]["Intercept"], idata["estimate"]["Intercept"])
    (moved,) = dm.fit_many({0: model.data["y"] + 100}, model=model, **PYTHON).values()
    assert abs(moved["estimate"]["Intercept"] - idata["estimate"]["Intercept"] - 100) < error / 10
    with pytest.raises(dm.InvalidDataError, match=r"make a bambi\.Model of them"):
        fitter.fit(rows(200, 1))


def test_the_prior_stays_on_the_centred_intercept():
    frame = rows(50, 0)
    priors = {"Intercept": bambi.Prior("Normal", mu=3, sigma=0.1), "sigma": 1.0}
    model = bambi.Model("y ~ x", frame, priors=priors)
    found = dm.fit("kl", model=model, priors=True, **PYTHON)["estimate"]
    at_means = (frame["y"].sum() + 3 * 100) / (50 + 100)
    assert_allclose(found["Intercept"] + found["x"] * frame["x"].mean(), at_means, rtol=1e-5)


def test_each_intercept_is_uncentred():
    frame = rows(200, 0)
    model = bambi.Model("site ~ x + sex", frame, family="categorical")
    model.set_alias({"Intercept": "a", "x": "b"})
    with pm.Model() as other:
        idata = dm.fit("kl", model=model, **PYTHON)
    assert not other.named_vars
    expected = smf.mnlogit("code ~ x + sex", frame.assign(code=frame["site"].map(ord))).fit(disp=0)
    assert_allclose(idata["estimate"]["a"], expected.params.loc["Intercept"], rtol=1e-4)

    formula = bambi.Formula("y ~ x", "sigma ~ x")
    centred, plain = (
        dm.fit("kl", model=bambi.Model(formula, frame, center_predictors=each), **PYTHON)[
            "estimate"
        ]
        for each in (True, False)
    )
    for name in ("Intercept", "sigma_Intercept"):
        assert_allclose(centred[name], plain[name], rtol=1e-4)


def test_the_inner_model_gives_a_warning():
    frame = rows(50, 0)
    model, plain = (bambi.Model("y ~ x", frame, center_predictors=each) for each in (True, False))
    model.build()
    plain.build()
    dm.fit("kl", model=plain.backend.model, **PYTHON)
    with pytest.warns(UserWarning, match="Pass the Bambi model itself"):
        idata = dm.fit("kl", model=model.backend.model, **PYTHON)
    assert_allclose(idata["estimate"]["Intercept"], frame["y"].mean(), rtol=1e-5)
    pm.Potential("pull", -(model.backend.model["x"] ** 2), model=model.backend.model)
    with pytest.raises(dm.UnsupportedModelError, match="'pull' was added"):
        dm.fit(model=model)


def test_counts_of_rows_are_frequencies():
    frame = rows(50, 0).assign(n=np.arange(50) % 4 + 1)
    with pytest.raises(dm.UnsupportedModelError, match="`frequencies`"):
        dm.fit(model=bambi.Model("weighted(y, n) ~ x", frame))
    idata = dm.fit("kl", model=bambi.Model("y ~ x", frame), frequencies=frame["n"], **PYTHON)
    expected = smf.wls("y ~ x", frame, weights=frame["n"]).fit().params
    assert_allclose(idata["estimate"]["Intercept"], expected["Intercept"], rtol=1e-5)
