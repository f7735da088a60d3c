"""Scores, Hessians and leverages from derivatives by row equal those from differences."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.gradient import disconnected_grad
from support import QUIET

import pymc_dm as dm
from pymc_dm.data.table import Table
from pymc_dm.density.cells import Cells
from pymc_dm.divergences.resolve import log_form
from pymc_dm.model.reader import read_mixtures
from pymc_dm.objective.on_rows import OnRows
from pymc_dm.objective.robust_rows import RobustRows
from pymc_dm.objective.row_graph import CompiledRows
from pymc_dm.objective.scales import Scales
from pymc_dm.optimise.curvature import hessian

N, P, LEVELS = 60, 32, 33
_rng = np.random.default_rng(0)
X, GROUP = _rng.normal(size=(N, P)) / np.sqrt(P), _rng.permutation(N) % LEVELS
REALS, COUNTS = _rng.normal(size=N), _rng.poisson(2, N)


def product(name="b"):
    return pm.Data(f"x_{name}", X) @ pm.Normal(name, shape=P)


def transposed():
    return pm.Normal("a") + pm.math.dot(pm.Normal("b", shape=P), pm.Data("x", X.T))


def groups():
    return pm.Normal("u", shape=LEVELS)[pm.Data("g", GROUP)] + pm.Normal("b") * pm.Data(
        "x", X[:, 0]
    )


def non_centred():
    effects = pm.Normal("mean") + pm.HalfNormal("tau") * pm.Normal("z", shape=LEVELS)
    return effects[pm.Data("g", GROUP)] * pm.math.exp(product() / 4)


def spread():
    return pm.HalfNormal("spread")


def normal(eta):
    pm.Normal("y", eta, spread(), observed=REALS)


def unequal_spread(eta):
    pm.StudentT("y", nu=spread() + 2, mu=eta, sigma=pm.math.exp(product("c")), observed=REALS)


def censored(eta):
    pm.Censored("y", pm.Normal.dist(eta, spread()), -0.5, None, observed=REALS.clip(-0.5))


def logistic(eta):
    pm.Bernoulli("y", logit_p=eta, observed=COUNTS % 2)


def poisson(eta):
    pm.Poisson("y", pm.math.exp(eta), observed=COUNTS)


def negative_binomial(eta):
    pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=spread(), observed=COUNTS)


def zero_inflated(eta):
    pm.ZeroInflatedPoisson("y", pm.math.sigmoid(product("c")), pm.math.exp(eta), observed=COUNTS)


def batch(eta):
    pm.NormalMixture(
        "y", pm.Dirichlet("w", np.ones(3)), eta, pm.HalfNormal("s", shape=3), observed=REALS
    )


def shared_spread(eta):
    pm.NormalMixture("y", pm.Dirichlet("w", np.ones(3)), eta, spread(), observed=REALS)


def experts(eta):
    weights = pm.math.softmax(pm.Data("z", X[:, :4]) @ pm.Normal("c", shape=(4, 3)), axis=1)
    pm.Mixture("y", weights, pm.Poisson.dist(pm.math.exp(eta)), observed=COUNTS)


def listed(eta):
    sigma = spread()
    parts = [pm.Normal.dist(eta, sigma), pm.Logistic.dist(eta + pm.Normal("shift"), 2 * sigma)]
    pm.Mixture("y", pm.Dirichlet("w", np.ones(2)), parts, observed=REALS)


def products():
    return pm.Data("x", X[:, :11]) @ pm.Normal("b", shape=(3, 11)).T


def groups_by_component():
    return pm.Normal("u", shape=(LEVELS, 3))[pm.Data("g", GROUP)]


def shared_slopes():
    return product()[:, None] + pm.Normal("a", shape=3)


CASES = [
    (normal, non_centred),
    (unequal_spread, product),
    (censored, transposed),
    (logistic, groups),
    (poisson, product),
    (negative_binomial, groups),
    (zero_inflated, product),
    (batch, products),
    (batch, shared_slopes),
    (shared_spread, groups_by_component),
    (experts, products),
    (listed, product),
]


@cache
def on_rows(family, design):
    with pm.Model() as model:
        family(design())
    return rows_of(model)


def rows_of(model):
    (mixture,) = read_mixtures(model)
    compiled = CompiledRows(mixture, log_form(dm.NED()), "python")
    values = model.rvs_to_values[model["y"]].eval()
    covariates = mixture.covariates and mixture.covariates.matrix({})
    table = Table(values, 1 + np.resize(COUNTS, len(values)), covariates)
    cells = Cells.of(table, discrete=mixture.kind.discrete)
    return OnRows(compiled, cells, Scales.standard(mixture.parameters.size))


def difference(function, x, step, size=1e-5):
    return (function(x + size * step) - function(x - size * step)) / (2 * size)


@pytest.mark.parametrize(("family", "design"), CASES)
@pytest.mark.parametrize("seed", range(3))
def test_derivatives_equal_differences(family, design, seed):
    rows, rng = on_rows(family, design), np.random.default_rng(seed)
    x, step = rng.normal(0, 0.4, (2, rows.compiled.n_coordinates))
    log_noise = rng.normal(-3, 2, N)
    omega = rng.uniform(size=(N, rows.n_components)) / N * ~(rows.model_at(x).log_joint < -1e9)
    for function in (
        rows.weighted(rng.uniform(size=N)).divergence,
        partial(rows.weighted_loss, omega=omega),
        partial(rows.with_noise, log_noise=log_noise),
        RobustRows(rows, log_noise).divergence,
    ):
        expected = difference(lambda x, of=function: of(x).gradient, x, step)
        assert_allclose(function(x).exact_hessian() @ step, expected, rtol=1e-6, atol=1e-8)

    def along_step(x):
        return rows.scores(rows.model_at(x)) @ step

    assert_allclose(
        along_step(x), difference(lambda x: rows.model_at(x).log_fitted, x, step), atol=1e-7
    )
    # A curved source's part of this is itself a difference, over a hundredth of the step.
    traces = rows.traces(x, step[:, None] / 100) * 100**2
    assert_allclose(traces, -difference(along_step, x, step), rtol=1e-5, atol=1e-6)


def vectors(component):
    rng = np.random.default_rng(2)
    y = rng.normal(3 * rng.integers(2, size=(8000, 1)), [1, 2, 0.5])
    y[:3] = [[1e6], [-40], [1e200]]
    with pm.Model() as model:
        mu, sd = pm.Normal("mu", shape=(2, 3)), pm.HalfNormal("sd", shape=(2, 3))
        below = pt.zeros((3, 3))[np.tril_indices(3, -1)].set(pm.Normal("below", shape=3))
        parts = [component(mu=mu[k], chol=below + pt.diag(sd[k])) for k in (0, 1)]
        pm.Mixture("y", pm.Dirichlet("w", np.ones(2)), parts, observed=y)
    return rows_of(model)


@np.errstate(all="ignore")
def test_normal_vectors_equal_differences():
    rows, rng = vectors(pm.MvNormal.dist), np.random.default_rng(0)
    x, step = rng.normal(0.3, 0.4, (2, rows.compiled.n_coordinates))
    log_noise = np.full(len(rows.mass), -9.0)
    for function in (
        partial(rows.weighted_loss, omega=rows.with_noise(x, log_noise).omega),
        partial(rows.with_noise, log_noise=log_noise),
        RobustRows(rows, log_noise).divergence,
    ):
        expected = difference(lambda x, of=function: of(x).gradient, x, step)
        assert_allclose(function(x).exact_hessian() @ step, expected, rtol=1e-6, atol=1e-7)
    expected = difference(lambda x: rows.model_at(x).log_fitted, x, step)
    assert_allclose(rows.scores(rows.model_at(x)) @ step, expected, rtol=1e-6, atol=1e-6)


@np.errstate(all="ignore")
def test_a_component_of_few_vectors_keeps_its_exact_hessian():
    rows, rng = vectors(pm.MvNormal.dist), np.random.default_rng(0)
    x, step = rng.normal(0.3, 0.4, (2, rows.compiled.n_coordinates))
    omega = rows.with_noise(x, np.full(len(rows.mass), -9.0)).omega
    omega[:, 1] *= omega[:, 1] >= np.sort(omega[:, 1])[-20]
    # The likeliest of them has the most weight, and so could crowd out the others.
    omega[rows.model_at(x).log_joint[:, 1].argmax(), 1] = 2 * omega.max()
    loss = partial(rows.weighted_loss, omega=omega)
    expected = difference(lambda x: loss(x).gradient, x, step)
    assert_allclose(loss(x).exact_hessian() @ step, expected, rtol=1e-6, atol=1e-7)


def test_heavy_tailed_vectors_are_not_taken_for_normal():
    assert vectors(partial(pm.MvStudentT.dist, 500)).derivatives is None


def by_hand(eta):
    """The value and the slope of a Poisson's log-probability, with no curvature."""
    held = disconnected_grad(eta)

    def logp(y, eta, held):
        return y * eta - pt.exp(held) * (1 + eta - held) - pt.gammaln(y + 1)

    pm.CustomDist("y", eta, held, logp=logp, observed=COUNTS, dtype="int64")


def kinked(eta):
    pm.Laplace("y", eta, spread(), observed=REALS)


def test_a_gradient_that_is_written_by_hand_gets_its_true_curvature():
    function, x = on_rows(by_hand, product).divergence, np.linspace(-1, 1, P)
    expected = on_rows(poisson, product).divergence(x).exact_hessian()
    assert_allclose(hessian(function, function(x), central=True), expected, atol=1e-8)


def test_kinks_keep_their_differences():
    assert on_rows(kinked, product).divergence(np.zeros(P + 1)).exact_hessian is None


def test_a_copy_with_another_gradient_has_no_hessian():
    at = on_rows(poisson, product).divergence(np.zeros(P))
    assert replace(at, value=0.0).exact_hessian is not None
    assert replace(at, gradient=at.gradient + 1).exact_hessian is None


@pytest.mark.parametrize("offset", [0, 2000, 1e6])
def test_wide_regression_has_least_squares_and_its_sandwich(offset):
    rng = np.random.default_rng(1)
    centred = np.column_stack([np.ones(400), rng.normal(size=(400, 39))])
    y, x = rng.normal(centred[:, 1]), centred + offset * (np.arange(40) == 1)
    with pm.Model():
        pm.Normal("y", pm.Data("x", x) @ pm.Normal("b", shape=40), spread(), observed=y)
        idata = dm.fit("kl", backend="python", **QUIET)
    solver = np.linalg.pinv(centred)
    errors = np.linalg.norm(solver * (y - centred @ solver @ y), axis=1)
    assert (np.abs(idata["estimate"]["b"] - solver @ y) < errors / 1000)[1:].all()
    assert_allclose(idata["standard_error"]["b"][1:], errors[1:], rtol=1e-4)
