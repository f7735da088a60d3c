"""On any data, a fit is self-consistent or raises one of the package's errors.

For a longer search, set DM_EXAMPLES to the number of cases for each test.
"""

import os
import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import QUIET

import pymc_dm as dm

FAMILIES = {
    "poisson": lambda: pm.Poisson.dist(pm.HalfNormal("rate", shape=2)),
    "normal": lambda: pm.Normal.dist(pm.Normal("mu", shape=2), pm.HalfNormal("sigma", shape=2)),
    "gamma": lambda: pm.Gamma.dist(pm.HalfNormal("shape", shape=2), pm.HalfNormal("rate")),
}


@cache
def fitter(family, divergence):
    with pm.Model():
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), FAMILIES[family](), observed=[1, 2])
        return dm.DMFit(divergence)


@st.composite
def samples(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    parts = []
    for _ in range(draw(st.integers(1, 3))):
        size = draw(st.sampled_from([1, 2, 5, 30, 300]))
        centre = draw(st.sampled_from([0, 1, 10, 1e3, 1e9]))
        spread = draw(st.sampled_from([0, 1e-6, 0.1, 1, 100]))
        shape = draw(st.sampled_from([rng.normal, rng.exponential, rng.standard_cauchy]))
        parts.append(centre + spread * shape(size=size))
    strays = draw(st.lists(st.sampled_from([-999, 0, 50, 1e9, 1e300, -1e300]), max_size=3))
    return np.append(np.concatenate(parts).round(draw(st.sampled_from([0, 1, 12]))), strays)


def fit(fitter, data):
    with warnings.catch_warnings(record=True) as caught:
        for kind in (dm.DataWarning, dm.IdentifiabilityWarning, dm.ConvergenceWarning):
            warnings.simplefilter("always", kind)
        return fitter.fit(data, starts=2, draws=0, maxiter=100, **QUIET), caught


@pytest.mark.parametrize(
    ("family", "divergence"),
    [("poisson", "ned"), ("normal", "ned"), ("normal", "kl"), ("gamma", "hellinger")],
)
@settings(
    max_examples=int(os.environ.get("DM_EXAMPLES", "10")),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(data=samples())
def test_fit_is_consistent_or_refused(family, divergence, data):
    data = data // 1 if family == "poisson" else data
    try:
        idata, caught = fit(fitter(family, divergence), data)
    except dm.InvalidDataError:
        return
    run, kinds = idata["optimizer_result"], {each.category for each in caught}
    assert np.isfinite(run["history"]).all()
    assert (np.diff(run["history"]) <= 0).all()
    assert idata["fit"]["divergence"] == run["history"][-1]
    assert float(idata["estimate"]["w"].sum()) == pytest.approx(1)
    assert run["success"] or kinds & {dm.ConvergenceWarning, dm.IdentifiabilityWarning}
    table = dm.summary(idata)
    assert not table["estimate"].isna().any()
    assert np.isfinite(table["se"]).all() or dm.IdentifiabilityWarning in kinds

    backwards, _ = fit(fitter(family, divergence), data[::-1])
    assert_array_equal(dm.summary(backwards), table)
