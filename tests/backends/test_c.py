"""The generated C, beside NumPy and beside PyTensor's own Python."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytensor.compile.mode import Mode
from scipy import special
from support import COUNTS, poisson_model

import pymc_dm as dm
from pymc_dm.backends import cache
from pymc_dm.backends.c import module
from pymc_dm.backends.c.kernels import Kernel, in_order
from pymc_dm.backends.c.workspace import Workspace

pytestmark = pytest.mark.skipif(not pytensor.config.cxx, reason="there is no C++ compiler")

EDGES = [
    0.0,
    -0.0,
    1,
    -1,
    np.inf,
    -np.inf,
    np.nan,
    5e-324,
    1e-310,
    1.7e308,
    709.7,
    709.8,
    -745,
    -746,
]


def test_exponentials_and_logarithms_are_right_to_the_last_digits():
    rng, x = np.random.default_rng(0), pt.dvector()
    functions = {
        pt.exp: np.exp,
        pt.expm1: np.expm1,
        pt.log: np.log,
        pt.log1p: np.log1p,
        pt.sigmoid: lambda each: 1 / (1 + np.exp(-each)),
        pt.softplus: lambda each: np.logaddexp(0, each),
    }
    sizes = 10 ** np.concatenate([rng.uniform(-320, 308, 50_000), rng.uniform(-17, 3, 200_000)])
    values = np.concatenate([EDGES, sizes, -sizes, 1 + sizes, rng.uniform(-1, 3, 100_000)])
    found = module.in_c([x], [each(x) for each in functions])(values)
    with np.errstate(all="ignore"):
        for reference, own in zip(functions.values(), found, strict=True):
            assert_allclose(own, reference(values), rtol=8e-16, atol=1e-323)


def test_gamma_functions_equal_scipys():
    rng, x = np.random.default_rng(0), pt.dvector()
    parts = [np.arange(1.0, 2000).repeat(2), 10 ** rng.uniform(-300, 300, 9000), [0, np.nan]]
    values = np.concatenate([*parts, rng.uniform(-1, 30, 9000), rng.uniform(-9, 0, 100)])
    log_gamma, digamma = module.in_c([x], [pt.gammaln(x), pt.psi(x)])(values)
    assert_allclose(log_gamma, special.gammaln(values), rtol=1e-14, atol=1e-14)
    assert_allclose(digamma, special.psi(values), rtol=1e-12, atol=1e-14)


def test_error_functions_equal_scipys():
    rng, x = np.random.default_rng(0), pt.dvector()
    sizes = 10 ** rng.uniform(-300, 300, 9000)
    values = np.concatenate([EDGES, sizes, -sizes, rng.uniform(-26, 30, 90_000)])
    found = module.in_c([x], [pt.erf(x), pt.erfc(x), pt.erfcx(x)])(values)
    # SciPy rounds the square in exp(x^2), which costs it three digits at the ends.
    for own, reference in zip(found, [special.erf, special.erfc, special.erfcx], strict=True):
        assert_allclose(own, reference(values), rtol=2e-13, atol=1e-307)


P, ROWS, COUNT = pt.tensor(shape=(6,)), pt.tensor(shape=(None, 3)), pt.lvector()
OTHERS = pt.dvector()
MATRIX, PLACES = P.reshape((3, 2)), np.array([2, 0, 2])
# Each has a list of graphs, and the Ops that may be left to NumPy.
GRAPHS = {
    "reductions": (
        [
            *(f(ROWS, axis=axis) for f in (pt.sum, pt.prod) for axis in (0, 1, None)),
            pt.max(ROWS * P[:3], axis=1),
            pt.all(ROWS > -2, axis=0),
            pt.any(ROWS > 1, axis=1),
            MATRIX.max(axis=0),
            (COUNT > 1).sum(),
            ROWS - ROWS.sum(axis=0),
        ],
        set(),
    ),
    "products": (
        [
            pt.math._dot(ROWS, MATRIX),
            pt.math._dot(MATRIX.T, pt.exp(ROWS).T),
            pt.math._dot(ROWS.T, ROWS**2),
            pt.math._dot(MATRIX, MATRIX.T),
        ],
        set(),
    ),
    "rearrangements": (
        [
            pt.concatenate([ROWS[:, ::-1], pt.exp(ROWS)[:, 1:]], axis=1),
            (ROWS[:, :, None] * MATRIX).dimshuffle(2, 0, 1),
            pt.exp(P)[PLACES],
            pt.exp(P)[1:3].inc(P[4]),
            pt.exp(P)[PLACES[:2]].set(P[:2]),
            pt.diag(pt.exp(P)),
        ],
        {"Shape", "Subtensor"},
    ),
    "moves between rows": (
        [
            pt.exp(ROWS)[::-1] + ROWS,
            pt.exp(ROWS)[:40].sum(axis=0),
            pt.concatenate([pt.exp(ROWS), ROWS]) * 2,
            pt.exp(pt.exp(P)[COUNT]) * ROWS[:, 0],
            pt.exp(P)[COUNT].inc(ROWS[:, 1] ** 2),
            pt.exp(P)[PLACES].inc(P[:3]),
            pt.exp(ROWS[:, :1] - OTHERS).sum(axis=1) + OTHERS.sum(),
            pt.exp(ROWS).cumsum(axis=1) + 1,
        ],
        None,
    ),
    "scalars": (
        [
            pt.switch((COUNT > 1) | ~(ROWS[:, 0] < 0), COUNT * 3 - 1, abs(-COUNT)),
            pt.maximum(pt.log(ROWS), 0) + pt.minimum(0, pt.sqrt(ROWS + 1)),
            pt.clip(ROWS, -1, P[0]),
            ROWS ** P[0] + P[1] ** COUNT[:, None] + pt.sqrt(P[2]) * pt.gammaln(P[3]),
            pt.isnan(pt.log(ROWS)) & pt.isinf(1 / COUNT)[:, None],
            (3 * ROWS).astype("int64") // 2 & 3,
            ROWS.astype("float32") * np.float32(0.1),
            pt.psi(COUNT + P[1])
            + pt.erfcx(ROWS[:, 0])
            + pt.erfc(P[2])
            + pt.arctan(P[3]) * pt.tanh(ROWS[:, 1]),
            pt.grad(pt.gammaincc(P[0], abs(ROWS[:3])).sum(), P),
            ROWS,
            pt.constant(2.5),
        ],
        None,
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_c_equals_pytensors_python(name):
    (graphs, may_be_left), inputs = GRAPHS[name], [P, ROWS, COUNT, OTHERS]
    reference = pytensor.function(inputs, graphs, mode=Mode("py", None), on_unused_input="ignore")
    function, rng = module.in_c(inputs, graphs), np.random.default_rng(0)
    # About the ends of a vector and of a block, and long before short to show any stale slot.
    for n in (100, 33, 32, 31, 9, 1, 0):
        arguments = rng.uniform(0.5, 2, 6), rng.normal(size=(3, n)).T, rng.integers(4, size=n)
        arguments = (*arguments, rng.normal(size=5))
        with np.errstate(all="ignore"):
            for own, expected in zip(function(*arguments), reference(*arguments), strict=True):
                assert_allclose(own, expected, rtol=1e-11, atol=1e-13, strict=True)
                assert not any(np.shares_memory(own, each) for each in arguments)
    if may_be_left is not None:
        steps = in_order(inputs, graphs, Workspace())
        left = {type(each.op).__name__ for each in steps if not isinstance(each, Kernel)}
        assert left <= may_be_left


def test_arrays_of_unequal_lengths_are_refused_and_results_are_not_reused():
    function = module.in_c([ROWS, OTHERS], [ROWS[:, 0] + OTHERS])
    with pytest.raises(ValueError, match="do not match"):
        function(np.ones((5, 3)), np.ones(4))
    first, second = (function(np.ones((2, 3)), np.full(2, each))[0] for each in (1.0, 2.0))
    assert_array_equal([first, second], [[2, 2], [3, 3]])


@pytest.mark.parametrize(
    "layout",
    [
        np.ascontiguousarray,
        np.asfortranarray,
        lambda each: each[::-1, ::-1],
        lambda each: np.repeat(each, 2, axis=0)[::2],
        lambda each: np.broadcast_to(each[:, :1], each.shape),
        lambda each: np.broadcast_to(each[:1], each.shape),
    ],
    ids=["C", "Fortran", "reversed", "every other", "equal components", "equal rows"],
)
def test_arrays_may_have_any_layout(layout):
    vectors = pt.tensor(shape=(None, 3, 2))
    function = module.in_c([vectors], [vectors * 2, vectors.sum(axis=0), (vectors + 1).T])
    values = layout(np.random.default_rng(0).normal(size=(70, 3, 2)))
    for own, expected in zip(
        function(values), [values * 2, values.sum(0), values.T + 1], strict=True
    ):
        assert_allclose(own, expected, rtol=1e-13, atol=1e-13)


def regression(n_coefficients):
    design = np.random.default_rng(0).normal(size=(len(COUNTS), n_coefficients))
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(design @ pm.Normal("b", shape=n_coefficients)), observed=COUNTS)
    return model


@pytest.mark.parametrize("build", [lambda k: poisson_model(k=k), regression], ids=["K", "columns"])
def test_models_of_other_sizes_share_their_modules(build, monkeypatch):
    texts, original = [], module._built
    monkeypatch.setattr(module, "_built", lambda e, dirs: texts.append(e) or original(e, dirs))
    for size in (3, 5):
        monkeypatch.setattr(cache, "_KEPT", {})
        dm.DMFit(model=build(size), backend="c")
    assert texts
    assert texts[: len(texts) // 2] == texts[len(texts) // 2 :]
