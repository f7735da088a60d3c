"""The families, the user's own generators, and the cost of an empty cell."""

import numpy as np
import oracle
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import python_fit

import pymc_dm as dm

# Slightly overdispersed, with an empty cell at 8, so that the divergences disagree.
DATA = np.repeat(np.arange(10), [14, 30, 41, 40, 30, 20, 12, 7, 0, 2])


def one_poisson(data=DATA):
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("lam", 1, 0.1), observed=data)
    return model


def density(theta):
    return stats.poisson.pmf(oracle.SUPPORT, theta[0])


def written_as(generator, **keywords):
    """A user's divergence with this generator."""
    methods = {"generator": lambda self, delta: generator(delta)}
    return type("Mine", (dm.Divergence,), methods)(**keywords)


class NEDTurnedPearson(dm.NED):
    def generator(self, delta):
        return delta**2 / 2


def pearson(u):
    return (u - 1) ** 2 / 2


def neyman(u):
    return (u - 1) ** 2 / (2 * u)


HELLINGER, KL, NED = (oracle.GENERATORS[name] for name in ("hellinger", "kl", "ned"))

CASES = {
    "power 0 is kl": (dm.PowerDivergence(0), KL),
    "power near 0 is kl": (dm.PowerDivergence(1e-12), KL),
    "power -1/2 is hellinger": (dm.CressieRead(-0.5), HELLINGER),
    "power 1 is pearson": (dm.PowerDivergence(1), pearson),
    "power 2/3": (dm.PowerDivergence(2 / 3), oracle.power(2 / 3)),
    "power -1": (dm.PowerDivergence(-1, empty_cell_weight=1), lambda u: u - 1 - np.log(u)),
    "power -2 is neyman": (dm.PowerDivergence(-2, empty_cell_weight=1), neyman),
    "blend 0 is pearson": (dm.BlendedHellinger(0), pearson),
    "blend 1/2 is hellinger": (dm.BlendedHellinger(0.5), HELLINGER),
    "blend 1 is neyman": (dm.BlendedHellinger(1, empty_cell_weight=0.5), neyman),
    "penalised hellinger": (dm.Hellinger(empty_cell_weight=1), HELLINGER),
    "free empty cells": (dm.NED(empty_cell_weight=0), NED),
    "own, 0 log 0 at an empty cell": (written_as(lambda d: (1 + d) * pt.log1p(d)), KL),
    "own, not calibrated": (written_as(lambda d: 3 * pt.exp(-d) + 5 * d + 7), NED),
    "own, penalised": (written_as(lambda d: d**2 / (1 + d), empty_cell_weight=2), neyman),
    "own, overriding a built-in": (NEDTurnedPearson(), pearson),
}


@pytest.mark.parametrize(("divergence", "generator"), CASES.values(), ids=CASES)
def test_fit_is_scipys(divergence, generator):
    weight = divergence.empty_cell_weight
    theta, minimum = oracle.fit(generator, DATA, density, [3.0], weight)
    *_, covariance = oracle.godambe(generator, DATA, density, theta, weight)
    idata = python_fit(divergence, model=one_poisson(), starts=1, draws=0)
    assert float(idata["fit"]["divergence"]) == pytest.approx(minimum, abs=1e-10)
    assert_allclose(idata["estimate"]["lam"], theta[0], rtol=1e-6)
    assert_allclose(idata["standard_error"]["lam"], covariance[0, 0] ** 0.5, rtol=1e-4)


@pytest.mark.parametrize(
    "built_in",
    [
        dm.KL(),
        dm.Hellinger(),
        dm.NED(),
        dm.VNED(),
        dm.PowerDivergence(-0.1),
        dm.BlendedHellinger(0.3),
    ],
    ids=repr,
)
def test_generator_alone_gives_the_closed_form_even_at_extremes(built_in):
    model = one_poisson(np.append(DATA, [40, 10**9]))
    closed, derived = (
        dm.DMFit(each, model=model, density="empirical", backend="python")
        for each in (built_in, written_as(built_in.generator))
    )
    for rate in (1e-3, 1, 3, 40, 1e4):
        point = {"lam_log__": np.array(np.log(rate))}
        assert derived.objective(point) == pytest.approx(closed.objective(point), rel=1e-8)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dm.PowerDivergence(-1), "empty_cell_weight"),
        (lambda: dm.BlendedHellinger(1), "empty_cell_weight"),
        (lambda: dm.BlendedHellinger(1.5), "tau must be between 0 and 1"),
        (lambda: dm.PowerDivergence(np.nan), "alpha must be a finite number"),
        (lambda: dm.PowerDivergence("0.5"), "alpha must be a finite number"),
        (lambda: dm.NED(empty_cell_weight=-1), "cannot be negative"),
    ],
)
def test_bad_setting_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        (lambda d: d - pt.log1p(d), "empty_cell_weight"),
        (lambda d: -(d**2), "positive second derivative"),
        (lambda d: 2 * d, "positive second derivative"),
        (pt.abs, "positive second derivative"),
        (lambda d: 1 - pt.cos(d), "convex"),
        (lambda d: (d**2).sum(), "one value for each delta"),
    ],
)
def test_bad_generator_is_refused(generator, message):
    with pytest.raises(ValueError, match=message):
        dm.DMFit(written_as(generator), model=one_poisson(), backend="python")
