"""Data and arguments: the forms that work, and the message for each mistake."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    COUNTS,
    QUIET,
    TRUTH,
    expected_fit,
    initvals_of,
    point_of,
    poisson_model,
    shared_fitter,
    theta_of,
)

import pymc_dm as dm

CONTAINERS = {
    "list": COUNTS.tolist(),
    "tuple": tuple(COUNTS.tolist()),
    "read-only": COUNTS,
    "series": pd.Series(COUNTS, index=np.arange(len(COUNTS))[::-1]),
    "nullable": pd.Series(COUNTS, dtype="Int64"),
    "frame": pd.DataFrame({"y": COUNTS}),
    "xarray": xr.DataArray(COUNTS),
    "column": COUNTS[:, None],
    "strided": COUNTS.repeat(2)[::2],
    "uint8": COUNTS.astype("uint8"),
    "int16": COUNTS.astype("int16"),
    "float": COUNTS.astype(float),
    "float32": COUNTS.astype("float32"),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_container_does_not_matter(kind):
    idata = shared_fitter().fit(CONTAINERS[kind], **QUIET)
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)


def test_booleans_are_counts():
    with pm.Model():
        pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=COUNTS > 3)
        fitter = dm.DMFit(backend="python")
    for data, share in [(None, (COUNTS > 3).mean()), (COUNTS > 9, (COUNTS > 9).mean())]:
        assert_allclose(fitter.fit(data, **QUIET)["estimate"]["p"], share, rtol=1e-6)


@pytest.mark.parametrize(
    "data",
    [
        np.append(COUNTS, [np.nan, np.nan]),
        pd.Series([*COUNTS, pd.NA, pd.NA], dtype="Int64"),
        np.ma.masked_equal(np.append(COUNTS, [77, 77]), 77),
    ],
    ids=["nan", "pd.NA", "masked"],
)
def test_missing_values_are_dropped_with_one_warning(data):
    with pytest.warns(dm.DataWarning, match="Dropped 2 missing") as caught:
        idata = shared_fitter().fit(data, **QUIET)
    assert [each.filename for each in caught] == [__file__]
    assert idata["fit"]["n_observations"] == len(COUNTS)
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)


def test_frequencies_may_repeat_be_zero_and_be_huge():
    values, counts = np.unique(COUNTS, return_counts=True)
    frequencies = np.concatenate([counts * 3 * 10**7, [0], counts * 7 * 10**7])
    idata = shared_fitter().fit([*values, -5, *values], frequencies=frequencies, **QUIET)
    rows = shared_fitter().fit(**QUIET)
    assert idata["fit"]["n_observations"] == len(COUNTS) * 10**8
    assert_allclose(theta_of(idata), theta_of(rows), rtol=1e-6)
    errors = theta_of(rows, "standard_error") / 1e4
    assert_allclose(theta_of(idata, "standard_error"), errors, rtol=1e-4)


@pytest.mark.parametrize(
    ("data", "frequencies", "message"),
    [
        ([1, 2.5, 3], None, "whole numbers.*position 1"),
        ([1, 2, np.inf], None, "finite.*position 2"),
        ([1, "two", 3], None, "numbers.*position 1"),
        ([], None, "no observations"),
        (np.ones((4, 3)), None, "shape"),
        ([[1, 2], [3]], None, "ragged"),
        ({"z": [1, 2]}, None, "unknown key 'z'"),
        ([1, 2], [1, -1], "negative.*position 1"),
        ([1, 2], [1, 0.5], "whole numbers.*position 1"),
        ([1, 2], [1, np.nan], "missing.*position 1"),
        ([1, 2], [1, 2, 3], "3 frequencies for 2 values"),
        ([1, 2], [0, 0], "no observations"),
        ([-1, -2], None, "cannot produce any"),
    ],
)
def test_bad_data_are_refused(data, frequencies, message):
    with pytest.raises(dm.InvalidDataError, match=message):
        shared_fitter().fit(data, frequencies=frequencies, **QUIET)


@pytest.mark.parametrize("value", [0, 4])
def test_constant_data_do_not_identify_a_mixture(value):
    with pytest.warns(dm.IdentifiabilityWarning):
        idata = shared_fitter("kl").fit([value] * 50, **QUIET)
    assert np.isnan(idata["standard_error"]["w"]).all()
    estimate = idata["estimate"]
    assert_allclose(estimate["lam"].values @ estimate["w"].values, value, atol=1e-6)


@pytest.mark.parametrize(
    "data",
    [[0] * 30 + [1] * 20, [7], np.repeat(np.arange(7), [50, 200, 300, 250, 130, 50, 20])],
    ids=["two values", "one row", "underdispersed"],
)
@pytest.mark.filterwarnings("ignore::pymc_dm.DataWarning")
def test_data_that_support_one_component_say_so(data):
    with pytest.warns(dm.IdentifiabilityWarning):
        idata = shared_fitter("kl").fit(data, **QUIET)
    estimate = idata["estimate"]
    assert_allclose(estimate["lam"].values @ estimate["w"].values, np.mean(data), rtol=1e-5)


def test_fit_that_stops_early_gives_its_best_point():
    start = initvals_of([0.5, 3, 6])
    with pytest.warns(dm.ConvergenceWarning, match="maxiter"):
        idata = shared_fitter().fit(initvals=start, starts=1, maxiter=3, **QUIET)
    run = idata["optimizer_result"]
    assert not run["success"]
    reached = shared_fitter().objective(point_of(theta_of(idata)))
    assert reached == pytest.approx(float(run["history"].min()))
    assert reached < run["history"][0]


def test_failed_start_does_not_fail_the_fit():
    starts = [initvals_of([0.5, 1e308, 1e308]), initvals_of([0.5, 1, 8])]
    idata = shared_fitter("kl").fit(initvals=starts, starts=2, **QUIET)
    assert_allclose(theta_of(idata), expected_fit("kl")[0], rtol=1e-5)


def test_sparse_table_warns():
    rng = np.random.default_rng(0)
    data = rng.poisson(rng.choice([5000, 20000], 200))
    with pytest.warns(dm.DataWarning, match="sparse"):
        shared_fitter().fit(data, **QUIET)


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        ("divergence", "helinger"),
        ("divergence", dm.NED),
        ("density", "histogram"),
        ("algorithm", "em"),
        ("backend", "jax"),
        ("starts", 0),
        ("starts", "many"),
        ("draws", -1),
        ("draws", 1.5),
        ("tol", -1),
        ("tol", np.nan),
        ("maxiter", -1),
        ("random_seed", "one"),
        ("initvals", 3),
    ],
)
def test_bad_argument_is_named(keyword, value):
    with pytest.raises(ValueError, match=keyword):
        dm.fit(model=poisson_model(), **{keyword: value})


def test_unknown_keyword_is_named():
    with pytest.raises(TypeError, match="'chains'"):
        dm.fit(model=poisson_model(), chains=4)


def test_model_is_required():
    with pytest.raises(TypeError, match="model"):
        dm.fit()


@pytest.mark.parametrize("initvals", [initvals_of([0.3, 2, 7]), point_of(np.array([0.3, 2, 7]))])
def test_initvals_are_the_only_start_when_asked(initvals):
    fitter = shared_fitter()
    run = fitter.fit(initvals=initvals, starts=1, **QUIET)["optimizer_result"]
    assert run["start_fun"].size == 1
    start = fitter.objective(point_of(np.array([0.3, 2, 7])))
    assert run["history"].values[0] == pytest.approx(start)


def test_other_starts_rescue_bad_initvals():
    data = np.append(COUNTS, [50] * 200)
    bad = initvals_of([0.2, 50, 10])
    # Alone, this start lets the weight of the component on the outliers fall to zero.
    with (
        pytest.warns(dm.AmbiguityWarning),
        pytest.warns(dm.IdentifiabilityWarning, match=r"lam\[0\]"),
    ):
        alone = shared_fitter().fit(data, initvals=bad, starts=1, **QUIET)
    helped = shared_fitter().fit(data, initvals=bad, **QUIET)
    assert alone["estimate"]["lam"].max() > 45
    assert_allclose(theta_of(helped), TRUTH, rtol=0.2)


@pytest.mark.parametrize(
    ("initvals", "message"),
    [
        ({"rate": [1, 2]}, "unknown key 'rate'"),
        ({"lam": [1.0, 2.0, 3.0]}, "lam"),
        ({"lam": [-1.0, 2.0]}, "'lam'.*support"),
    ],
)
def test_bad_initvals_are_refused(initvals, message):
    with pytest.raises(ValueError, match=message):
        shared_fitter().fit(initvals=initvals, **QUIET)


def test_seed_decides_the_draws():
    first, again, other = (
        shared_fitter().fit(random_seed=seed, progressbar=False)["posterior"]["lam"]
        for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_set_data_is_seen_by_a_compiled_fitter():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("lam", 1, 1), observed=pm.Data("counts", [1, 2, 3]))
        fitter = dm.DMFit("kl", density="empirical", backend="python")
        before = fitter.fit(**QUIET)
        pm.set_data({"counts": [4, 5, 6, 7, 9]})
        after = fitter.fit(**QUIET)
    assert float(before["estimate"]["lam"]) == pytest.approx(2)
    assert float(after["estimate"]["lam"]) == pytest.approx(6.2)
    assert_array_equal(before["observed_data"]["y"], [1, 2, 3])
    assert_array_equal(after["observed_data"]["y"], [4, 5, 6, 7, 9])
