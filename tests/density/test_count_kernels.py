"""Smoothed counts: the paper's kernels, and the default on a sparse table."""

from functools import cache
from math import comb, exp, factorial

import numpy as np
import oracle
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import COUNTS, QUIET, TRUTH, poisson_model, theta_of, within_errors

import pymc_dm as dm

# K(x | y) with bandwidth c, as the paper prints them. The triangular kernel has arm 2.
KERNELS = {
    "triangular": lambda x, y, c: max(3**c - abs(x - y) ** c, 0) / (5 * 3**c - 2 - 2 * 2**c),
    "poisson": lambda x, y, c: (y + c) ** x * exp(-y - c) / factorial(x),
    "binomial": lambda x, y, c: (
        comb(y + 1, x) * ((y + c) / (y + 1)) ** x * ((1 - c) / (y + 1)) ** (y + 1 - x)
    ),
    "negative_binomial": lambda x, y, c: (
        comb(y + x, x) * ((y + c) / (2 * y + 1 + c)) ** x * ((y + 1) / (2 * y + 1 + c)) ** (y + 1)
    ),
}


def kernel_matrix(name, c, lowest=0):
    """(target, observation)"""
    return np.array([[KERNELS[name](x, y, c) for x in range(100)] for y in range(lowest, 100)])


def fit(density, data=COUNTS):
    return dm.fit(model=poisson_model(), data=data, density=density, **QUIET)


@pytest.mark.parametrize("smooth_model", [True, False])
@pytest.mark.parametrize("name", KERNELS)
def test_fit_matches_the_printed_kernel(name, smooth_model):
    matrix = kernel_matrix(name, 0.3, -2 if smooth_model and name == "triangular" else 0)
    if smooth_model:
        matrix /= matrix.sum(axis=0)
    g = matrix @ oracle.frequencies(COUNTS)

    def divergence(theta):
        f = oracle.poisson_mixture(theta)
        f = matrix @ f if smooth_model else f
        return oracle.divergence(oracle.GENERATORS["ned"], g / g.sum(), f + 1e-300)

    expected = oracle.minimise(divergence, TRUTH)
    idata = fit(dm.DiscreteKernel(name, 0.3, arm=2, smooth_model=smooth_model))
    assert_allclose(sorted(theta_of(idata)[1:]), sorted(expected[1:]), rtol=1e-5)
    assert_allclose(idata["fit"]["divergence"], divergence(expected), atol=1e-8)


@pytest.mark.parametrize("bandwidth", ["moment", "cv"])
@pytest.mark.parametrize("name", KERNELS)
def test_smoothed_model_has_no_bias(name, bandwidth):
    idata = fit(dm.DiscreteKernel(name, bandwidth), oracle.two_poissons(20_000, seed=1))
    within_errors(idata, {"w": [0.4, 0.6], "lam": [0.5, 10]})


@pytest.mark.parametrize("smooth_model", [True, False])
def test_standard_errors_match_the_jackknife(smooth_model):
    density = dm.DiscreteKernel("poisson", 0.3, smooth_model=smooth_model)
    fitter = dm.DMFit(model=poisson_model(), density=density)
    values, counts = np.unique(COUNTS, return_counts=True)
    counts, options = 100 * counts, {"starts": 1, "draws": 0, **QUIET}
    left_out = [
        theta_of(fitter.fit(values, frequencies=counts - one, **options))
        for one in np.eye(len(values), dtype=int)
    ]
    variance = np.diag(np.cov(left_out, rowvar=False, fweights=counts)) * counts.sum()
    idata = fitter.fit(values, frequencies=counts, **options)
    assert_allclose(theta_of(idata, "standard_error"), np.sqrt(variance), rtol=0.01)


@pytest.mark.parametrize(
    ("name", "smooth_model"), [("poisson", True), ("poisson", False), ("triangular", False)]
)
def test_influence_matches_refits(name, smooth_model):
    model = poisson_model()
    fitter = dm.DMFit(model=model, density=dm.DiscreteKernel(name, 0.3, smooth_model=smooth_model))
    values, counts = np.unique(COUNTS, return_counts=True)
    counts, probes = 1000 * counts, [0, 1, 9]

    def refit(added):
        return fitter.fit(values, frequencies=counts + added, starts=1, draws=0, **QUIET)

    steps = 1000 * (values == np.c_[probes])
    ahead, behind = (
        np.array([refit(sign * step)["estimate"]["lam"] for step in steps]) for sign in (1, -1)
    )
    found = dm.influence(refit(0), probes, model=model)["lam"]
    assert_allclose(found, (ahead - behind) * counts.sum() / 2000, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("name", KERNELS)
def test_integrated_squared_error(name):
    g, pmf = kernel_matrix(name, 0.2) @ oracle.frequencies(COUNTS[:50]), stats.poisson(6).pmf
    expected = ((g / g.sum() - pmf(oracle.SUPPORT)) ** 2).sum()
    kernel = dm.DiscreteKernel(name, 0.2, arm=2)
    assert kernel.integrated_squared_error(COUNTS[:50], pmf) == pytest.approx(expected, rel=1e-6)


def test_bandwidth_rules():
    data = COUNTS[:60]

    def left_out_score(c):
        matrix = kernel_matrix("triangular", c)
        g = matrix @ oracle.frequencies(data)
        others = [matrix[x, np.delete(data, i)].mean() for i, x in enumerate(data)]
        return (g @ g / g.sum() - 2 * np.mean(others)) / g.sum()

    chosen = fit(dm.DiscreteKernel("triangular", "cv", arm=2), data)["fit"].attrs["bandwidth"]
    assert left_out_score(chosen) <= min(map(left_out_score, [chosen / 2, chosen * 2]))
    spread = stats.mstats.winsorize(COUNTS, (0.1, 0.1)).std()
    moment = fit(dm.DiscreteKernel("triangular"))["fit"].attrs["bandwidth"]
    assert moment == pytest.approx(spread / len(COUNTS) ** 0.5)


@cache
def negative_binomial(density="auto"):
    with pm.Model():
        pm.NegativeBinomial("y", pm.HalfNormal("mean"), pm.HalfNormal("shape"), observed=[1, 2])
        return dm.DMFit(density=density)


def spread_counts(mean, seed=0):
    return np.random.default_rng(seed).negative_binomial(6, 6 / (6 + mean), 200)


@pytest.mark.parametrize("mean", [50, 5000, 5e8])
def test_default_smooths_a_sparse_table(mean):
    fits = [negative_binomial().fit(spread_counts(mean, seed), **QUIET) for seed in range(15)]
    assert 5 < np.median([each["estimate"]["shape"] for each in fits]) < 7.5
    within_errors(fits[0], {"mean": mean, "shape": 6})
    assert fits[0]["fit"].attrs["density"].startswith("KDE")


@pytest.mark.parametrize(("size", "rate", "others"), [(60, 1e5, 5000), (10, 60, 40)])
def test_default_smooths_a_light_sparse_component(size, rate, others):
    rng = np.random.default_rng(0)
    data = np.append(rng.poisson(3, others), rng.poisson(rate, size))
    idata = fit("auto", data)
    assert idata["fit"].attrs["density"].startswith("KDE")
    within_errors(idata, {"w": np.array([size, others]) / len(data), "lam": [rate, 3]})


def test_default_keeps_dense_frequencies():
    assert fit("auto")["fit"].attrs["density"] == "empirical"


def test_explicit_frequencies_warn_when_sparse():
    with pytest.warns(dm.DataWarning, match="sparse"):
        negative_binomial("empirical").fit(spread_counts(5000), **QUIET)


@pytest.mark.parametrize("density", ["auto", dm.DiscreteKernel("poisson", 0.1)])
def test_large_counts_with_outliers(density):
    rng = np.random.default_rng(0)
    clean = rng.poisson(np.where(rng.random(500) < 0.4, 2, 1e6))
    with pytest.warns(dm.DataWarning, match="-999"):
        idata = fit(density, np.append(clean, [1e9] * 30 + [1e300, -999]))
    within_errors(idata, {"w": [0.4, 0.6], "lam": [2, 1e6]})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["normal"], "'triangular', 'poisson'"),
        (["binomial", 1.5], "at most 1"),
        (["poisson", -1], "positive"),
        (["poisson", "auto"], "'moment', 'cv'"),
        (["triangular", 0.1, 0], "arm"),
    ],
)
def test_bad_kernel_names_its_fault(arguments, message):
    with pytest.raises(ValueError, match=message):
        dm.DiscreteKernel(*arguments)
