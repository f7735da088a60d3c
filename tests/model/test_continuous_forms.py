"""Continuous mixtures as people write them, each against SciPy's maximum likelihood."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import QUIET, within_errors

import pymc_dm as dm

RNG = np.random.default_rng(0)
VALUES = RNG.normal(RNG.choice([1, 6], 1500, p=[0.35, 0.65]), 0.8)
POSITIVE = np.where(RNG.random(1500) < 0.2, 0, RNG.lognormal(RNG.choice([0, 2], 1500), 0.3))


def weights():
    share = pm.Beta("share", 1, 1)
    return pt.stack([share, 1 - share])


def means():
    return pt.stack([pm.Normal("low", 1, 3), pm.Normal("high", 6, 3)])


def normals(y, share, low, high, sigma=0.8, part="pdf"):
    each = getattr(stats.norm([[low], [high]], sigma), part)(y)
    return [share, 1 - share] @ each


def shared_sigma(y):
    pm.NormalMixture("y", weights(), means(), sigma=pm.HalfNormal("sigma"), observed=y)


def shared_tau(y):
    pm.NormalMixture("y", weights(), means(), tau=pm.Gamma("tau", 1, 1), observed=y)


def fixed_scale(y):
    pm.NormalMixture("y", weights(), means(), sigma=0.8, observed=y)


def truncated(y):
    w = weights()
    parts = [pm.Truncated.dist(pm.Normal.dist(each, 0.8), lower=0.5) for each in means()]
    pm.Mixture("y", w, parts, observed=y)


def truncated_density(y, share, low, high):
    normal = stats.norm([[low], [high]], 0.8)
    return [share, 1 - share] @ (normal.pdf(y) / normal.sf(0.5))


def truncated_normals(y):
    pm.Mixture("y", weights(), pm.TruncatedNormal.dist(means(), 0.8, lower=0.5), observed=y)


def censored(y):
    w = weights()
    pm.Mixture("y", w, pm.Censored.dist(pm.Normal.dist(means(), 0.8), 0.5, 6.5), observed=y)


def censored_density(y, *theta):
    below, above = (normals(y, *theta, part=part) for part in ("cdf", "sf"))
    return np.select([y == 0.5, y == 6.5], [below, above], normals(y, *theta))


def generative(y):
    def shifted(centre, size):
        return centre + 0.8 * pm.Normal.dist(size=size)

    w = weights()
    pm.Mixture("y", w, [pm.CustomDist.dist(each, dist=shifted) for each in means()], observed=y)


def nested(y):
    inner = pm.NormalMixture.dist(weights(), means(), 0.8)
    pm.Mixture("y", [0.98, 0.02], [inner, pm.StudentT.dist(3, mu=4, sigma=2)], observed=y)


def nested_density(y, *theta):
    return 0.98 * normals(y, *theta) + 0.02 * stats.t.pdf(y, 3, 4, 2)


def zero_inflated(y):
    w, centres, zero = weights(), means(), pm.Beta("zero", 1, 1)
    parts = [pm.HurdleLogNormal.dist(1 - zero, each, 0.3) for each in centres]
    pm.Mixture("y", w, parts, observed=y)


def zero_inflated_density(y, share, low, high, zero):
    each = stats.lognorm.pdf(y, 0.3, scale=np.exp([[low], [high]]))
    return np.where(y == 0, zero, (1 - zero) * ([share, 1 - share] @ each))


START = {"share": 0.35, "low": 1, "high": 6}
FORMS = [
    (shared_sigma, normals, VALUES, START | {"sigma": 0.8}),
    (shared_tau, lambda *x: normals(*x[:-1], x[-1] ** -0.5), VALUES, START | {"tau": 1.5}),
    (fixed_scale, normals, VALUES, START),
    (truncated, truncated_density, VALUES[VALUES > 0.5], START),
    (truncated_normals, truncated_density, VALUES[VALUES > 0.5], START),
    (censored, censored_density, VALUES.clip(0.5, 6.5), START),
    (generative, normals, VALUES, START),
    (nested, nested_density, VALUES, START),
    (
        zero_inflated,
        zero_inflated_density,
        POSITIVE,
        {"share": 0.5, "low": 0.1, "high": 2, "zero": 0.2},
    ),
]


@pytest.mark.parametrize(
    ("form", "density", "data", "start"), FORMS, ids=[each[0].__name__ for each in FORMS]
)
def test_form_is_fitted_as_scipy_fits_it(form, density, data, start):
    best = oracle.minimise(lambda x: -np.log(density(data, *x)).mean(), list(start.values()))
    with pm.Model():
        form(data)
        exact, robust = (dm.fit(d, backend="python", starts=1, **QUIET) for d in ("kl", "ned"))
    assert_allclose([exact["estimate"][name] for name in start], best, atol=1e-6)
    # On clean data the two are equivalent to first order.
    within_errors(robust, dict(zip(start, best, strict=True)), 0.5)
    assert exact["fit"]["n_parameters"] == robust["fit"]["n_parameters"] == len(start)


def test_heavy_tail_that_rounds_to_zero_is_no_bound():
    data = stats.jf_skew_t.rvs(3, 5, 2, 1.5, size=1000, random_state=0)
    with pm.Model():
        pm.SkewStudentT("y", 3, 5, mu=pm.Normal("mu"), sigma=pm.HalfNormal("s"), observed=data)
        idata = dm.fit("kl", backend="python", starts=1, **QUIET)
    _, _, mu, scale = stats.jf_skew_t.fit(data, fa=3, fb=5)
    within_errors(idata, {"mu": mu, "s": scale}, 0.01)
