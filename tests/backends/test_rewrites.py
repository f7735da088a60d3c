"""The package's own rewrites change no value and no gradient."""

import tracemalloc

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors
from scipy import optimize, special, stats

from pymc_dm.backends.functions import in_numpy
from pymc_dm.backends.rewrites import before_gradient

PACKED = pt.dvector("packed", shape=(6,))
ROWS = np.random.default_rng(0).normal(size=(4, 3))


def lower(packed):
    return pm.math.expand_packed_triangular(3, packed)


# Each factor, and whether it is plainly its square's own Cholesky factor, up to signs.
FACTORS = {
    "lower": (lower(PACKED), True),
    "stack": (pt.stack([lower(PACKED), lower(PACKED[::-1])] * 2), True),
    "upper": (pm.math.expand_packed_triangular(3, PACKED, lower=False), False),
    "over ones": (pt.ones((3, 3))[np.tril_indices(3)].set(PACKED), False),
    "mixed stack": (pt.stack([lower(PACKED), lower(PACKED).T] * 2), False),
}


def log_density(factor):
    """Its log-density and that one's gradient, and whether they still take a root."""
    # From a covariance, since PyMC marks any `chol` as triangular, whether it is or not.
    normal = pm.MvNormal.dist(np.zeros(3), cov=factor @ factor.mT)
    (total,) = before_gradient([pm.logp(normal, ROWS).sum()])
    takes_root = any("Cholesky" in str(each.owner.op) for each in ancestors([total]) if each.owner)
    return in_numpy([PACKED], [total, pt.grad(total, PACKED)]), takes_root


@pytest.mark.parametrize("name", FACTORS)
def test_a_normal_given_by_a_factor_equals_scipys(name):
    factor, is_root = FACTORS[name]
    # Without the marks that PyTensor's own rewrite would trust, as in a model that was read.
    vars(factor.tag).clear()
    (function, takes_root), factors = log_density(factor), in_numpy([PACKED], [factor])

    def expected(packed):
        each_row = np.broadcast_to(factors(packed)[0], (4, 3, 3))
        pairs = zip(each_row @ each_row.mT, ROWS, strict=True)
        return sum(stats.multivariate_normal(cov=cov).logpdf(row) for cov, row in pairs)

    packed = np.array([1.2, 0.4, -0.9, 0.7, -0.5, 2.0])
    value, gradient = function(packed)
    assert takes_root != is_root
    assert value == pytest.approx(expected(packed), rel=1e-10)
    assert_allclose(gradient, optimize.approx_fprime(packed, expected), rtol=1e-4, atol=1e-4)


def test_entries_that_are_nearly_collinear_keep_their_digits():
    packed, root = np.array([1, 1, 1e-9, 0, 0, 1]), np.array([[1, 0, 0], [1, 1e-9, 0], [0, 0, 1]])
    standard = np.linalg.solve(root, ROWS.T)
    expected = stats.norm.logpdf(standard).sum() - len(ROWS) * np.log(1e-9)
    factor = lower(PACKED)
    vars(factor.tag).clear()
    assert log_density(factor)[0](packed)[0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("axis", [0, -1, None])
def test_a_softmax_equals_scipys(axis):
    x, values = pt.dmatrix(), np.array([[1000.0, 999, -5], [0.3, -1, 2]])
    shares, slopes = special.softmax(values, axis), np.arange(6.0).reshape(2, 3)
    graphs = [pt.special.softmax(x, axis), pt.log(pt.special.softmax(x, axis))]
    found = in_numpy([x], [*graphs, pt.grad((graphs[0] * slopes).sum(), x)])(values)
    gradient = shares * (slopes - (shares * slopes).sum(axis, keepdims=True))
    for ours, expected in zip(
        found, [shares, special.log_softmax(values, axis), gradient], strict=True
    ):
        assert_allclose(ours, expected, atol=1e-12)


def test_truncated_draws_keep_no_room_for_each_step_of_rejection():
    rates = pt.dvector("rates")
    function = in_numpy([rates], [pm.Truncated.dist(pm.Poisson.dist(rates), lower=1)])
    function(np.full(2, 3.0))
    tracemalloc.start()
    try:
        (draws,) = function(np.full(2000, 3.0))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert draws.min() == 1
    # Room for all 10,000 steps would take 160 MB.
    assert peak < 5e6
