"""Ways of writing covariates: each fits as its plain form does, or is refused with its cause."""

import numpy as np
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace
from scipy import optimize, sparse, special, stats
from support import QUIET

import pymc_dm as dm
from pymc_dm.model.reader import read_mixtures
from pymc_dm.model.row_axis import row_axes

N = 1000
_rng = np.random.default_rng(0)
X, KIND = _rng.normal(0, 3, N), _rng.integers(2, size=N)
Y = 1 + 2 * X + _rng.normal(size=N)
IS_EVENT = KIND == 1
IS_AFFECTED = (np.arange(N) >= 100) & (np.arange(N) < 125)
DESIGN = np.column_stack([np.ones(N), X])


def fit(model, **keywords):
    return dm.fit("kl", model=model, backend="python", draws=0, **QUIET, **keywords)


def least_squares(y, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(y)), *columns]), y)[0]


def line(mean, y=Y, size=2, x=X):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("b", shape=size), pm.Data("x", x)), 1, observed=y)
    return model


def dot(b, x):
    return b[0] + b[1] * x


@pytest.mark.parametrize(
    ("mean", "column"),
    [
        (lambda b, x: b[0] + b[1] * x / x.std(), lambda x: x / x.std()),
        (lambda b, x: b[0] + b[1] / x.std() * x, lambda x: x / x.std()),
        (lambda b, x: b[0] + b[1] * x / x.shape[0], lambda x: x / len(x)),
        (lambda b, x: dot(b, x) - b[1] * x.mean(), lambda x: x - x.mean()),
    ],
    ids=["sd", "sd first", "length", "mean"],
)
def test_a_summary_is_that_of_the_fitted_rows(mean, column):
    fitter = dm.DMFit("kl", model=line(mean), backend="python")
    assert_allclose(fitter.fit(**QUIET)["estimate"]["b"], least_squares(Y, column(X)), 1e-5)
    x, y = 5 * X[:300] + 1, Y[:300]
    other = fitter.fit({"x": x, "y": y}, **QUIET)
    assert_allclose(other["estimate"]["b"], least_squares(y, column(x)), 1e-5)


def test_a_summary_in_c():
    idata = dm.fit("kl", model=line(lambda b, x: b[0] + b[1] * x / x.std()), backend="c", **QUIET)
    assert_allclose(idata["estimate"]["b"], least_squares(Y, X / X.std()), 1e-5)


@pytest.mark.parametrize(
    "product",
    [
        lambda b, design: ps.dot(design, b),
        lambda b, design: ps.structured_dot(design, b[:, None])[:, 0],
        lambda b, design: ps.dot(b, design.T),
    ],
    ids=["dot", "structured", "transposed"],
)
def test_sparse_design(product):
    design = ps.as_sparse_variable(sparse.csr_matrix(DESIGN))
    idata = fit(line(lambda b, _: product(b, design)))
    assert_allclose(idata["estimate"]["b"], least_squares(Y, X), 1e-5)


@pytest.mark.parametrize("rows", [IS_EVENT, np.s_[1:], np.s_[::-1]], ids=["mask", "slice", "back"])
def test_subset_of_the_rows(rows):
    idata = fit(line(lambda b, x: (b[0] + b[1] * x / x.std())[rows], Y[rows]))
    assert_allclose(idata["estimate"]["b"], least_squares(Y[rows], X[rows] / X.std()), 1e-5)


def test_subset_follows_the_given_mask():
    model = line(lambda b, x: dot(b, x)[pm.Data("kind", KIND) > 0], Y[IS_EVENT])
    kept = ~IS_EVENT[:400]
    idata = fit(model, data={"x": X[:400], "kind": kept * 1, "y": Y[:400][kept]})
    assert_allclose(idata["estimate"]["b"], least_squares(Y[:400][kept], X[:400][kept]), 1e-5)


def test_each_row_picks_its_own_column():
    idata = fit(line(lambda b, x: (b[0] + b[1:] * x[:, None])[np.arange(N), KIND], size=3))
    assert_allclose(idata["estimate"]["b"], least_squares(Y, X * ~IS_EVENT, X * IS_EVENT), 1e-5)


@pytest.mark.parametrize(
    ("mean", "x"),
    [
        (lambda b, x: pt.inc_subtensor(dot(b, x)[100:125], b[2]), X),
        (lambda b, x: pt.inc_subtensor(dot(b, x)[101], b[2]), X + 1.7e12),
        (lambda b, x: (mu := dot(b, x)) + b[2] * pt.eq(pt.arange(mu.shape[0]), 101), X),
        (lambda b, x: (mu := dot(b, x)) + b[2] * pt.eq(mu, mu.max()), X),
        (lambda b, x: pt.minimum(mu := dot(b, x), mu.mean() + 2.5 * mu.std()), X),
    ],
    ids=["slice", "one row of large numbers", "by number", "largest", "capped"],
)
def test_a_tie_between_few_rows_is_refused(mean, x):
    with pytest.raises(dm.UnsupportedModelError, match=r"its position.*`d \* is_affected`"):
        fit(line(mean, size=3, x=x))


@pytest.mark.parametrize(
    "mean",
    [
        lambda b, x: dot(b, x) + b[2] * IS_AFFECTED,
        lambda b, x: pt.inc_subtensor(dot(b, x)[IS_AFFECTED], b[2]),
    ],
    ids=["as advised", "by mask"],
)
def test_an_effect_on_some_rows(mean):
    y = Y + 5 * IS_AFFECTED
    idata = fit(line(mean, y, 3))
    assert_allclose(idata["estimate"]["b"], least_squares(y, X, IS_AFFECTED), 1e-5)


def test_a_tie_that_only_the_given_rows_show_is_refused():
    def mean(b, x):
        return (mu := dot(b, x)) + b[2] * pt.eq(pt.arange(mu.shape[0]), 777)

    fitter = dm.DMFit("kl", model=line(mean, Y[:50], 3, X[:50]), backend="python")
    with pytest.raises(dm.UnsupportedModelError, match="its position"):
        fitter.fit({"x": X, "y": Y})


_M, _V = pt.dmatrix("m"), pt.lvector("v")
_TABLE = pt.constant(np.arange(36.0).reshape(6, 6) ** 1.5)
PROVEN = {
    "elementwise": lambda: pt.exp(_M) * _V[:, None] + _TABLE[0],
    "transposed": lambda: (_M.T + _V)[1:],
    "product": lambda: _M @ _TABLE,
    "product from the left": lambda: pt.dot(_TABLE, _M.T),
    "sum": lambda: _M.sum(axis=-1) + _M[:, 2],
    "softmax": lambda: pt.special.softmax(_M, axis=1).cumsum(axis=1),
    "stacked": lambda: pt.stack([_V, pt.ones(_M.shape[0])], axis=1) / _M.shape[1],
    "label": lambda: _TABLE[_V],
    "label of a column": lambda: _TABLE[:, _V],
    "two labels": lambda: _TABLE[_V, _V] + _TABLE[1, _V],
    "binned": lambda: pt.searchsorted(np.array([1.5, 3.5]), _V),
    "columns": lambda: _M[:, [1, 0]],
    "column": lambda: _V.reshape((-1, 1)),
}
UNPROVEN = {
    "centred": lambda: _M - _M.mean(axis=0),
    "crossed": lambda: _M + _M.T,
    "outer": lambda: _M @ _M.T,
    "mixed": lambda: _TABLE @ _M,
    "running": lambda: _M.cumsum(axis=0),
    "softmax": lambda: pt.special.softmax(_M, axis=0),
    "reversed": lambda: _M[::-1],
    "reordered": lambda: _M[_V],
    "joined": lambda: pt.concatenate([_M, _M]),
    "by a constant": lambda: _M + _TABLE,
    "by a constant label": lambda: _TABLE[_V, np.arange(6)],
    "length": lambda: _V / _M.shape[0],
    "filled with the length": lambda: pt.full(_V.shape, _V.shape[0]),
    "reshaped": lambda: _M.T.reshape(_M.shape),
    "ranked": lambda: pt.searchsorted(_V, _V),
    "sorted": lambda: pt.sort(_V),
}


@pytest.mark.parametrize("name", PROVEN)
def test_the_proven_axis_holds_each_row_alone(name):
    graph, rng = PROVEN[name](), np.random.default_rng(0)
    m, v = rng.normal(size=(6, 6)), rng.permutation(6)

    def value(rows):
        given = {_M: pt.constant(m[rows]), _V: pt.constant(v[rows])}
        return graph_replace(graph, given, strict=False).eval(mode=Mode("py", None))

    axis = row_axes([graph], {_M: 0, _V: 0})[graph]
    assert axis >= 0
    assert_allclose(value(np.s_[:]).take([4, 1], axis), value([4, 1]))


@pytest.mark.parametrize("name", UNPROVEN)
def test_what_mixes_rows_is_not_proven(name):
    graph = UNPROVEN[name]()
    assert row_axes([graph], {_M: 0, _V: 0})[graph] < 0


def shifted_normal(mu, sigma, size):
    return mu + sigma * pm.Normal.dist(size=size)


FAMILIES = {
    "logit": lambda mu, y: pm.LogitNormal("y", mu, 1, observed=special.expit(y)),
    "custom": lambda mu, y: pm.CustomDist("y", mu, 1.0, dist=shifted_normal, observed=y),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_derived_family_with_a_covariate(family):
    with pm.Model() as model:
        FAMILIES[family](dot(pm.Normal("b", shape=2), X / 3), Y / 3)
    assert_allclose(fit(model)["estimate"]["b"], least_squares(Y / 3, X / 3), 1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_derived_family_with_a_label(family):
    kind = KIND[:200]
    y = 14 * kind - 7 + (Y - 1 - 2 * X)[:200]
    with pm.Model() as model:
        z = pm.Categorical("z", pm.Dirichlet("w", [1, 1]), shape=len(y))
        FAMILIES[family](pm.Normal("mu", shape=2)[z], y)
    found = np.sort(fit(model, density="rows")["estimate"]["mu"])
    assert_allclose(found, [y[kind == k].mean() for k in (0, 1)], 1e-4)


def test_interpolated_component():
    rng, grid, background = (
        np.random.default_rng(1),
        np.linspace(-9, 9, 7),
        stats.triang(0.5, -9, 18),
    )
    y = np.append(rng.normal(3, 1, 150), background.rvs(150, rng))
    with pm.Model() as model:
        parts = [pm.Normal.dist(pm.Normal("mu"), 1), pm.Interpolated.dist(grid, 9 - abs(grid))]
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), parts, observed=y)

    def loss(at):
        return -np.log(at[0] * stats.norm.pdf(y, at[1]) + (1 - at[0]) * background.pdf(y)).sum()

    best = optimize.minimize(loss, [0.5, 3], method="Nelder-Mead", tol=1e-9).x
    found = fit(model)["estimate"]
    assert_allclose([found["w"][0], found["mu"]], best, 1e-4)


def test_custom_vectors_with_no_random():
    def logp(value, mu):
        return pm.logp(pm.Normal.dist(mu, 1), value).sum(axis=-1)

    y = np.random.default_rng(2).normal([1, 2], 1, (200, 2))
    with pm.Model() as model:
        mu = pm.Normal("mu", shape=2)
        pm.CustomDist("y", mu, logp=logp, signature="(d)->(d)", observed=np.vstack([y, [40, 40]]))
    idata = dm.fit(model=model, backend="python", **QUIET)
    assert_allclose(idata["estimate"]["mu"], y.mean(axis=0), atol=0.01)
    assert dm.outliers(idata)["row"].tolist() == [200]


def normal(value, mu):
    return pm.logp(pm.Normal.dist(mu, 1), value)


def custom(logp):
    pm.CustomDist("y", pm.Normal("b") * X, logp=logp, observed=Y)


def other_length():
    pm.Normal("y", pm.Normal("b") * pm.Data("x", X), observed=Y)
    pm.set_data({"x": X[:50]})


def walk():
    pm.Normal("y", pm.GaussianRandomWalk("u", init_dist=pm.Normal.dist(), shape=N), observed=Y)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: custom(lambda y, mu: normal(y, mu - mu.mean())), "ties the observations"),
        (lambda: custom(lambda y, mu: normal(y, pt.inc_subtensor(mu[7:9], 5))), "ties the obs"),
        (lambda: custom(lambda y, mu: normal(y, mu + pt.roll(y, 1))), "ties the observations"),
        (lambda: custom(lambda y, mu: normal(y, mu).sum()), "not their sum"),
        (lambda: custom(lambda y, mu: normal(y, mu + X)), "each covariate as a parameter"),
        (lambda: pm.Normal("y", pm.Normal("m", shape=2), observed=DESIGN), "one long column"),
        (lambda: pm.Normal("y", pm.Normal("m", shape=2).repeat(N // 2), observed=Y), "position"),
        (lambda: pm.MvNormal("y", pm.Normal("m"), np.eye(3), observed=Y[:3]), "a single vector"),
        (other_length, r"shape \(1000,\), 'x' has shape \(50,\)"),
        (walk, "'u' is a latent time series"),
    ],
)
def test_refusal_names_its_cause(build, cause):
    with pm.Model() as model:
        build()
    with pytest.raises(dm.UnsupportedModelError, match=cause):
        read_mixtures(model)
