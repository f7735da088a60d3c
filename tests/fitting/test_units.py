"""A fit does not depend on the scale or the offset of any column."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from support import QUIET

import pymc_dm as dm
from benchmarks import models

N = 200
RNG = np.random.default_rng(0)
X, GROUP = RNG.normal(size=(N, 2)), np.arange(N) % 2
LABEL, ERROR = RNG.random(N) < 0.4, RNG.normal(size=N)
# A twentieth of the rows are far from any component.
FAR = np.where(np.arange(N) < 10, RNG.choice([-1, 1], N) * RNG.uniform(15, 60, N), 0)
LINE = 1 + X @ [2, -1]


def predictor(x, shape=()):
    """Its last axis has any components."""
    return pm.Normal("a", 0, 9, shape=shape) + pm.Data("x", x) @ pm.Normal(
        "b", 0, 9, shape=(x.shape[1], *shape)
    )


def line(x, y):
    pm.Normal("y", predictor(x), pm.HalfNormal("s", 9), observed=y)


def log_spread(x, y):
    data = pm.Data("x", x)
    log_s = pm.Normal("c", 0, 9) + data[:, 0] * pm.Normal("d", 0, 9)
    mean = pm.Normal("a", 0, 9) + data @ pm.Normal("b", 0, 9, shape=2)
    pm.Normal("y", mean, pm.math.exp(log_s), observed=y)


def lines(x, y):
    w, s = pm.Dirichlet("w", [1, 1]), pm.HalfNormal("s", 9, shape=2)
    pm.NormalMixture("y", w, predictor(x, (2,)), s, observed=y)


def counts(x, y):
    pm.Poisson("y", pm.math.exp(predictor(x)), observed=y)


def ordinal(x, y):
    cuts = pm.Normal("cuts", [-1, 1], 9, transform=pm.distributions.transforms.ordered)
    eta = pm.Data("x", x) @ pm.Normal("b", 0, 9, shape=2)
    pm.OrderedLogistic("y", eta, cuts, compute_p=False, observed=y)


def groups(x, y):
    w, b = pm.Dirichlet("w", [1, 1]), pm.Normal("b", 0, 9, shape=(2, 2))
    pm.NormalMixture("y", w, b[GROUP], pm.HalfNormal("s", 9, shape=2), observed=y)


def separate_entries(x, y):
    b, s = pm.Normal("b", 0, 9, shape=(2, 3)), pm.HalfNormal("s", 9, shape=(2, 3))
    label = pm.Categorical("label", pm.Dirichlet("w", [1, 1]), shape=N)
    pm.Normal("y", b[label], s[label], observed=y)


VECTORS = np.column_stack([X @ [[1, 0.8], [0, 0.6]], ERROR + FAR]) + 4 * LABEL[:, None]
WIDE = RNG.normal(size=(N, 32))
# The model, its covariates and its outcome.
CASES = {
    "line": (line, X, LINE + ERROR + FAR),
    "wide": (line, WIDE, WIDE.sum(axis=1) + ERROR + FAR),
    "log spread": (log_spread, X, LINE + ERROR * np.exp(0.3 * X[:, 0]) + FAR),
    "lines": (lines, X, np.where(LABEL, LINE + 3, -LINE) + 0.5 * ERROR + FAR),
    "counts": (counts, X, RNG.poisson(np.exp(LINE / 3) + 5 * np.abs(FAR))),
    "ordinal": (ordinal, X, np.digitize(LINE / 2 + RNG.logistic(size=N), [-0.5, 1.5])),
    "groups": (groups, None, GROUP + 6 * LABEL + ERROR + FAR),
    "separate entries": (separate_entries, None, VECTORS),
    "vectors": (None, None, VECTORS),
}


@cache
def fitter(name, divergence):
    build, x, y = CASES[name]
    if build is None:
        return dm.DMFit(divergence, model=models.gaussians(2, y), backend="python")
    with pm.Model():
        build(x, y)
        return dm.DMFit(divergence, backend="auto" if build in (line, groups) else "python")


def in_plain_units(name, divergence, seed):
    """The slopes or means and their errors, back in the first units; and how many are ignored."""
    _, x, y = CASES[name]

    def units(shape):
        if seed is None:
            return np.ones(shape), np.zeros(shape)
        return 10 ** rng.uniform(-6, 6, shape), 10 ** rng.uniform(0, 6, shape)

    rng, data = np.random.default_rng(seed), {"y": y}
    scale, shift = units(y.shape[1:]) if y.dtype.kind == "f" else (1, 0)
    data["y"] = (y + shift) * scale
    if x is not None:
        per_column, offset = units(x.shape[1])
        data["x"] = (x + offset) * per_column
    idata = fitter(name, divergence).fit(data, draws=0, **QUIET)
    key = "mu" if name == "vectors" else "b"
    estimate, error = (idata[each][key].values for each in ("estimate", "standard_error"))
    if x is None:
        estimate, error = estimate / scale - shift, error / scale
    else:
        estimate, error = (each.T * per_column / scale for each in (estimate, error))
    # Equal priors may label the components in another order.
    order = np.argsort(estimate.ravel())
    return estimate.ravel()[order], error.ravel()[order], len(dm.outliers(idata))


@pytest.mark.parametrize(
    ("name", "divergence"), [*((each, "ned") for each in CASES), ("line", "kl"), ("counts", "kl")]
)
def test_any_units_give_the_same_fit(name, divergence):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dm.AmbiguityWarning)
        estimate, error, ignored = in_plain_units(name, divergence, None)
        for seed in range(3):
            found = in_plain_units(name, divergence, seed)
            assert np.abs((found[0] - estimate) / error).max() < 0.01
            assert_allclose(found[1], error, rtol=0.01)
            assert found[2] == ignored


YEAR = RNG.integers(1990, 2021, N).astype(float)
SECONDS = 1.7e9 + RNG.uniform(0, 3600, N)


@pytest.mark.parametrize(
    "columns", [(YEAR, YEAR**2), (SECONDS, X[:, 0]), (1000 * SECONDS, X[:, 0])]
)
def test_nearly_collinear_columns_give_least_squares(columns):
    x = np.column_stack(columns)
    design = np.column_stack([np.ones(N), (x - x.mean(axis=0)) / x.std(axis=0)])
    y, solver = design.sum(axis=1) + ERROR, np.linalg.pinv(design)
    errors = np.linalg.norm(solver * (y - design @ solver @ y), axis=1)
    idata = fitter("line", "kl").fit({"x": x, "y": y}, **QUIET)
    assert_allclose(idata["estimate"]["b"], (solver @ y)[1:] / x.std(axis=0), rtol=1e-5)
    assert_allclose(idata["standard_error"]["b"], errors[1:] / x.std(axis=0), rtol=1e-3)


@pytest.mark.parametrize("offset", [2000, 1e6])
def test_replicated_years_give_the_same_errors_in_tables(offset):
    year = np.arange(600) % 3 - 1.0
    y = np.random.default_rng(0).poisson(np.exp(1 + 0.5 * year))
    with pm.Model():
        counts(year[:, None], y)
        compiled = dm.DMFit(backend="python")
    first, second = (compiled.fit({"x": year[:, None] + e, "y": y}, **QUIET) for e in (0, offset))
    assert second["fit"].attrs["density"] == "empirical"
    for each in ("estimate", "standard_error"):
        assert_allclose(second[each]["b"], first[each]["b"], rtol=1e-3)


def test_fitted_values_and_tests_do_not_depend_on_centring():
    found = []
    for year in (YEAR - 2005, YEAR):
        with pm.Model():
            mean = pm.Deterministic("mean", predictor(np.column_stack([year, year**2])))
            pm.Normal("y", mean, pm.HalfNormal("s", 9), observed=YEAR / 10 + ERROR + FAR)
            idata = dm.fit(backend="python", **QUIET)
            verdict = dm.wilks_test(idata, {"b[1]": 0.001})
        found.append([*verdict, *idata["standard_error"]["mean"].values])
    assert_allclose(*found, rtol=2e-3)


def test_a_redundant_column_is_still_named_among_nearly_collinear_ones():
    with pm.Model() as model:
        line(np.column_stack([X[:, 0], YEAR, 2 * X[:, 0]]), LINE + ERROR)
    with pytest.warns(dm.IdentifiabilityWarning, match=r"identify b\[0\], b\[2\], so"):
        dm.fit(model=model, backend="python", **QUIET)
