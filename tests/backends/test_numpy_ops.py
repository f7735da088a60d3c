"""The interpreter's shortcuts give what PyTensor's own Python implementations give."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode

from pymc_dm.backends.functions import interpret
from pymc_dm.backends.numpy_ops import numpy_function, with_quick_draws

X, N = pt.tensor("x", shape=(None, 1, None)), pt.tensor("n", dtype="int64", shape=(None, 1, None))
REALS = np.array([-np.inf, -800, -40, -0.7, -1e-20, 0, 1e-20, 2, 20, 40, 800, np.inf, np.nan, 1])
ARGUMENTS = REALS.reshape(7, 1, 2), np.arange(-4, 10).reshape(7, 1, 2)

GRAPHS = {
    "softplus": pt.softplus(X),
    "log1mexp": pt.log1mexp(-pt.abs(X)),
    "trigamma": pt.tri_gamma(pt.abs(X) + 0.1),
    "of integers": pt.gammaln(N),
    "of both kinds": pt.maximum(X, N),
    "sum of integers": pt.add(N.astype("int8"), N > 1, N),
    "difference of integers": 1 - N,
    "is infinite": pt.isinf(X),
    "is NaN": pt.isnan(X),
    "filled": pt.second(X, N[0, 0, 1]),
    "shuffled": X.dimshuffle(2, "x", 0),
    "padded number": N[0, 0, 1].dimshuffle("x", "x"),
    "sum": X.sum(axis=(1, 2)),
    "sum of all": pt.tanh(N).sum(),
    "max": X.max(axis=2),
    "all": (X > 0).all(axis=2),
    "any": (N > 8).any(),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_shortcut_equals_pytensor(name):
    graph = GRAPHS[name]
    assert numpy_function(graph.owner) is not None
    own = pytensor.function([X, N], graph, mode=Mode("py", None), on_unused_input="ignore")
    with np.errstate(all="ignore"):
        expected = own(*ARGUMENTS)
    (found,) = interpret([X, N], [graph])(*ARGUMENTS)
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("size", [None, (7, 50)])
def test_categorical_draws_are_pytensors_own(size):
    op, p = pt.random.categorical, np.random.default_rng(0).dirichlet(np.ones(4), 50)
    ours, theirs = (e.rng_fn(np.random.default_rng(1), p, size) for e in (with_quick_draws(op), op))
    np.testing.assert_array_equal(ours, theirs, strict=True)
