"""Levels with few rows or none, and regressions with no residual."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import QUIET

import pymc_dm as dm
from pymc_dm.data.rare import rare_rows, sampled_rows


def regression(x, y):
    with pm.Model() as model:
        mean = pm.Data("x", x) @ pm.Normal("b", 0, 9, shape=x.shape[1])
        pm.Normal("y", mean, pm.HalfNormal("s", 9), observed=y)
    return model


def with_level(n, size):
    rng = np.random.default_rng(size)
    x = np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n) < size])
    return x, x @ [1, 2, 10] + rng.normal(size=n)


@cache
def fitter(divergence="ned"):
    return dm.DMFit(divergence, model=regression(*with_level(20, 2)))


LEVEL = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [7, 30_000, 20_000]))


@pytest.mark.parametrize(
    "covariates",
    [
        LEVEL[:, None] + 1.0,
        np.eye(3)[LEVEL],
        np.eye(3)[LEVEL, 1:],
        1e-6 * np.eye(3)[LEVEL, 1:] + 1,
    ],
    ids=["label", "dummies", "reference level", "other units"],
)
def test_a_rare_level_is_found_however_it_is_coded(covariates):
    covariates = np.column_stack([covariates, np.random.default_rng(1).normal(size=len(LEVEL))])
    assert np.array_equal(rare_rows(covariates, 0.02), LEVEL == 0)
    rows, weights = sampled_rows(covariates, np.ones(len(LEVEL)), 1000)
    assert_allclose(np.bincount(LEVEL[rows], weights), np.bincount(LEVEL), rtol=0.1)


@pytest.mark.parametrize(
    ("n", "size", "divergence"),
    [(200, 1, "ned"), (200, 1, "kl"), *((100_000, size, "ned") for size in (1, 3, 50))],
)
def test_a_rare_level_is_estimated(n, size, divergence):
    x, y = with_level(n, size)
    idata = fitter(divergence).fit({"x": x, "y": y}, **QUIET)
    assert_allclose(idata["estimate"]["b"], np.linalg.lstsq(x, y)[0], atol=0.02)
    assert_allclose(idata["standard_error"]["b"][2], size**-0.5, rtol=0.3)


def test_a_rare_label_is_estimated():
    y = np.array([10, 0, 1])[LEVEL] + np.random.default_rng(2).normal(size=len(LEVEL))
    x = np.random.default_rng(3).normal(size=len(LEVEL))
    with pm.Model():
        mean = pm.Normal("a", 0, 9, shape=3)[LEVEL] + pm.Normal("b", 0, 9) * x
        pm.Normal("y", mean, pm.HalfNormal("s", 9), observed=y)
        idata = dm.fit(backend="python", **QUIET)
    assert_allclose(idata["estimate"]["a"][0], y[LEVEL == 0].mean(), atol=0.02)


def test_a_level_with_no_rows_spoils_no_other_prediction():
    x, y = with_level(100, 0)
    with regression(x, y):
        with pytest.warns(dm.IdentifiabilityWarning, match=r"determine b\[2\].*draws mean nothing"):
            idata = dm.fit(backend="python", draws=200, **QUIET)
        replicated = dm.bootstrap(idata, replicates=10, **QUIET)
        pm.set_data({"x": np.column_stack([x[:, :2], np.arange(100) == 0])})
        # PyTensor divides by zero in comparing the new covariates with the old.
        with np.errstate(invalid="ignore"):
            drawn = pm.sample_posterior_predictive(
                idata, compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET
            )["posterior_predictive"]["y"].values[0]
    assert np.isnan(idata["estimate"]["b"][2])
    assert np.isfinite(replicated["standard_error"]["b"][:2]).all()
    assert_allclose(drawn.mean(axis=0)[1:], x[1:, :2] @ [1, 2], atol=0.8)
    assert drawn[:, 0].std() > 1e20


@pytest.mark.parametrize("error", [0, 2, 10])
def test_an_exact_line_gives_one_message(error):
    x, _ = with_level(30, 10)
    y = x @ [1, 2, 3] + error * (np.arange(30) == 15)
    with pytest.warns(dm.IdentifiabilityWarning, match="passes exactly") as caught:
        idata = fitter().fit({"x": x, "y": y}, **QUIET)
    assert len(caught) == 1
    assert_allclose(idata["estimate"]["b"], [1, 2, 3], rtol=1e-8)
    assert list(dm.outliers(idata)["row"]) == [15] * (error > 0)


def test_censored_rows_are_not_taken_for_an_exact_fit():
    x, y = with_level(30, 10)
    with pm.Model():
        mean = pm.Data("x", x) @ pm.Normal("b", 0, 9, shape=3)
        normal = pm.Normal.dist(mean, pm.HalfNormal("s", 9))
        pm.Censored("y", normal, 0, None, observed=y.clip(0))
        compiled = dm.DMFit("kl", backend="python")
    for seed in range(4):
        y = x @ [1, 2, 3] + np.random.default_rng(seed).normal(size=30)
        assert np.isfinite(compiled.fit(y.clip(0), **QUIET)["standard_error"]["b"]).all()
