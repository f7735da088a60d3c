"""The compound distributions against closed forms and SciPy, and as parts of PyMC models."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.distribution import support_point
from pymc.logprob.utils import ParameterValueError
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.mode import Mode
from scipy import integrate, optimize, special, stats

import pymc_dm as dm

# No C is compiled, except by the one test that asks for it.
PYTHON = Mode("py", "merge")
COMPILER = pytensor.config.cxx
COUNTS = np.array([0, 1, 2, 5, 50, 1000, 10_000])
REALS = np.array([-30, 0, 0.3, 5, 1000, 1e9])
QUIET = {"random_seed": 0, "progressbar": False}


@pytest.fixture(autouse=True)
def _python_mode():
    with pytensor.config.change_flags(mode=PYTHON, cxx=""), np.errstate(all="ignore"):
        yield


def evaluate(graph):
    return pytensor.function([], graph, mode=PYTHON)()


def logp(distribution, values):
    return evaluate(pm.logp(distribution, values))


def compound_gamma(alpha, beta, **keywords):
    return dm.Compound.dist(pm.Poisson.dist, pm.Gamma.dist(alpha, beta), **keywords)


def compound_lognormal(mu, sigma, **keywords):
    return dm.Compound.dist(pm.Poisson.dist, pm.LogNormal.dist(mu, sigma), **keywords)


def noncentred_lognormal(mu, sigma, **keywords):
    return dm.Compound.dist(
        lambda z: pm.Poisson.dist(pt.exp(mu + sigma * z)), pm.Normal.dist(0, 1), **keywords
    )


def beta_binomial(n, alpha, beta):
    return dm.Compound.dist(lambda p: pm.Binomial.dist(n, p), pm.Beta.dist(alpha, beta))


def gamma_reference(count, alpha, beta):
    return stats.nbinom.logpmf(count, alpha, beta / (1 + beta))


@np.vectorize
def lognormal_reference(count, mu, sigma):
    """Adaptive quadrature over the log rate, on each side of the integrand's peak."""

    def height(x):
        return count * x - np.exp(x) - ((x - mu) / sigma) ** 2 / 2

    peak = optimize.brentq(lambda x: count - np.exp(x) - (x - mu) / sigma**2, -200, 50)
    top = height(peak)
    ends = [optimize.brentq(lambda x: height(x) - top + 40, peak, peak + d) for d in (-200, 50)]
    area, _ = integrate.quad(
        lambda x: np.exp(height(x) - top), *ends, points=[peak], epsabs=0, epsrel=1e-9
    )
    return top + np.log(area / (sigma * np.sqrt(2 * np.pi))) - special.gammaln(count + 1)


REFERENCES = {
    dm.PoissonGamma.dist: gamma_reference,
    compound_gamma: gamma_reference,
    dm.PoissonLogNormal.dist: lognormal_reference,
    compound_lognormal: lognormal_reference,
    noncentred_lognormal: lognormal_reference,
}
LOGNORMALS = [family for family, each in REFERENCES.items() if each is lognormal_reference]
GAMMAS = [family for family, each in REFERENCES.items() if each is gamma_reference]


def over(families):
    return pytest.mark.parametrize("family", families, ids=lambda each: each.__qualname__)


@over(LOGNORMALS)
def test_lognormal_mass_matches_adaptive_quadrature(family):
    rows = set()
    for mu in (-3, 0, 1, 3, 6, 9):
        for sigma in (0.05, 0.1, 0.25, 0.5, 1, 1.5, 2):
            # Five standard deviations of the count, and of the log rate.
            mean = np.exp(mu + sigma**2 / 2)
            z = np.linspace(-5, 5, 11)
            sd = np.sqrt(mean + mean**2 * np.expm1(sigma**2))
            counts = np.concatenate([mean + sd * z, np.exp(mu + sigma * z), COUNTS])
            rows |= {(count, mu, sigma) for count in np.clip(counts, 0, 10_000).round()}
    count, mu, sigma = np.array(sorted(rows)).T
    error = np.expm1(logp(family(mu, sigma), count) - lognormal_reference(count, mu, sigma))
    print(f"{len(rows)} masses, largest relative error {np.abs(error).max():.1e}")
    assert_allclose(error, 0, atol=1e-6)


@over(GAMMAS)
def test_gamma_mass_is_negative_binomial(family):
    alpha, mean, z = np.meshgrid(
        [0.001, 0.1, 0.5, 1, 6, 100, 1e4], [0.05, 0.5, 10, 300, 5000], np.linspace(-5, 5, 11)
    )
    central = np.clip(mean + z * np.sqrt(mean + mean**2 / alpha), 0, 10_000).round()
    count = np.stack([central, *(np.full_like(z, each) for each in COUNTS)])
    beta = alpha / mean
    error = np.expm1(logp(family(alpha, beta), count) - gamma_reference(count, alpha, beta))
    print(f"largest relative error {np.abs(error).max():.1e}")
    assert_allclose(error, 0, atol=1e-6)


def test_gamma_logcdf():
    values = np.array([-1, 0, 3, 40])
    for alpha, beta, expected in [(3, 0.5, stats.nbinom(3, 1 / 3)), (4e14, 1e14, stats.poisson(4))]:
        actual = evaluate(pm.logcdf(dm.PoissonGamma.dist(alpha, beta), values))
        assert_allclose(actual, expected.logcdf(values), atol=1e-9)


@over(REFERENCES)
def test_no_overdispersion_gives_the_poisson(family):
    parameters = (4e14, 1e14) if family in GAMMAS else (np.log(4), 1e-7)
    actual = logp(family(*parameters), COUNTS[:5])
    assert_allclose(actual, stats.poisson.logpmf(COUNTS[:5], 4), atol=1e-6)


@pytest.mark.parametrize(
    ("n", "alpha", "beta"),
    [(20, 2, 3), (10, 0.05, 0.02), (1000, 500, 300), (100_000, 2.3, 0.01), (10**7, 0.7, 0.2)],
)
def test_binomial_beta(n, alpha, beta):
    values = np.array([-1, 0, 1, n // 2, n - 1, n, n + 1])
    actual = logp(beta_binomial(n, alpha, beta), values)
    assert_allclose(actual, stats.betabinom.logpmf(values, n, alpha, beta), atol=1e-6, rtol=0)


def test_narrow_beta_gives_the_binomial():
    values = np.arange(21)
    actual = logp(beta_binomial(20, 3e13, 7e13), values)
    assert_allclose(actual, stats.binom.logpmf(values, 20, 0.3), atol=1e-6, rtol=0)


def normal_kernel(sigma):
    return lambda mu: pm.Normal.dist(mu, sigma)


@pytest.mark.parametrize(
    ("kernel", "mixing", "expected"),
    [
        (normal_kernel(4), pm.Normal.dist(1, 3), stats.norm(1, 5).logpdf),
        (normal_kernel(0.01), pm.Normal.dist(5, 100), stats.norm(5, np.hypot(100, 0.01)).logpdf),
        (normal_kernel(10), pm.Normal.dist(5, 0.001), stats.norm(5, np.hypot(10, 0.001)).logpdf),
        (normal_kernel(1), pm.Cauchy.dist(0, 1), lambda y: np.log(special.voigt_profile(y, 1, 1))),
        (lambda tau: pm.Normal.dist(0, tau=tau), pm.Gamma.dist(2, 2), stats.t(4).logpdf),
        (lambda tau: pm.Normal.dist(0, tau=tau), pm.Gamma.dist(0.05, 0.05), stats.t(0.1).logpdf),
        (pm.Exponential.dist, pm.Gamma.dist(2, 3), stats.lomax(2, scale=3).logpdf),
    ],
    ids=["normal", "narrow kernel", "narrow mixing", "voigt", "t", "heavy t", "lomax"],
)
def test_continuous_pairs(kernel, mixing, expected):
    actual = logp(dm.Compound.dist(kernel, mixing), REALS)
    assert_allclose(actual, expected(REALS), atol=1e-6, rtol=1e-12)


@pytest.mark.parametrize(("lower", "upper"), [(0, 10), (3, 8)])
def test_poisson_uniform(lower, upper):
    values = COUNTS[:5]
    mass = special.gammainc(values + 1, upper) - special.gammainc(values + 1, lower)
    actual = logp(dm.Compound.dist(pm.Poisson.dist, pm.Uniform.dist(lower, upper)), values)
    assert_allclose(actual, np.log(mass / (upper - lower)), atol=1e-6, rtol=0)


def value_and_gradient(family):
    a, b, value = pt.dscalar(), pt.dscalar(), pt.lscalar()
    graph = rewrite_pregrad(pm.logp(family(a, b), value))
    return pytensor.function([value, a, b], [graph, *pt.grad(graph, [a, b])], mode=PYTHON)


def differences(reference, count, point, step=1e-5):
    return [
        (reference(count, *(point + each)) - reference(count, *(point - each))) / (2 * step)
        for each in step * np.eye(2)
    ]


@over(REFERENCES)
def test_gradients_and_a_far_outlier(family):
    function, point = value_and_gradient(family), np.array([1.0, 0.5])
    for count in (0, 3, 1000):
        expected = differences(REFERENCES[family], count, point)
        assert_allclose(function(count, *point)[1:], expected, rtol=1e-5, atol=1e-6)

    count, (a, b) = 10**9, point
    if family in GAMMAS:
        slope = special.digamma(a + count) - special.digamma(a) + np.log(b / (1 + b))
        expected = [gamma_reference(count, a, b), slope, a / b - (a + count) / (1 + b)]
    else:
        # So large a count reveals its rate, and has the lognormal's density.
        z = (np.log(count) - a) / b
        expected = [stats.lognorm.logpdf(count, b, scale=np.exp(a)), z / b, (z**2 - 1) / b]
    actual = function(count, *point)
    assert np.isfinite(actual).all()
    # The derivative of a kernel's own parameter carries the rounding of PyMC's Poisson at 1e9.
    exact = slice(1 if family is noncentred_lognormal else 3)
    assert_allclose(actual[exact], expected[exact], rtol=1e-5)


def test_gradient_at_a_uniform_beta():
    function = value_and_gradient(lambda a, b: beta_binomial(20, a, b))
    expected = differences(lambda k, a, b: stats.betabinom.logpmf(k, 20, a, b), 3, np.ones(2))
    assert_allclose(function(3, 1.0, 1.0)[1:], expected, rtol=1e-6)


@over([*GAMMAS, dm.PoissonLogNormal.dist, compound_lognormal])
def test_impossible_values_and_invalid_parameters(family):
    assert logp(family(1, 2), -1) == -np.inf
    with pytest.raises(ParameterValueError):
        logp(family(1, -2), 1)


@over(REFERENCES)
def test_draws_follow_the_mass(family):
    a, b, size = np.array([1.0, 2.0]), 0.5, 20_000
    draws = pm.draw(family(a, b, shape=(size, 2)), random_seed=0, mode=PYTHON)
    values = np.arange(10)[:, None]
    mass = np.exp(REFERENCES[family](values, a, b))
    seen = (draws[:, None] == values).sum(axis=0)
    assert np.abs(stats.norm.ppf(stats.binom.cdf(seen, size, mass))).max() < 4.5


def test_each_value_has_its_own_latent_draw():
    # Only the kernel has a shape here.
    variable = dm.Compound.dist(normal_kernel(np.full(5000, 3.0)), pm.Normal.dist(0, 4))
    draws = pm.draw(variable, random_seed=0, mode=PYTHON)
    assert stats.kstest(draws, stats.norm(0, 5).cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("family", "expected"),
    [(dm.PoissonGamma.dist, [2, 6]), (compound_gamma, [2, 6]), (dm.PoissonLogNormal.dist, [2, 20])],
)
def test_support_point(family, expected):
    actual = evaluate(support_point(family(np.array([1.0, 3.0]), 0.5, shape=(3, 2))))
    assert_array_equal(actual, np.tile(expected, (3, 1)))


def test_a_free_compound_keeps_to_its_kernels_support():
    with pm.Model() as model:
        dm.Compound("x", pm.Exponential.dist, pm.Gamma.dist(2, 3))
    actual = model.compile_logp(mode=PYTHON)({"x_log__": np.array(1.0)})
    assert_allclose(actual, stats.lomax.logpdf(np.e, 2, scale=3) + 1, atol=1e-6)


def mixture_model(family, data, listed=False):
    with pm.Model() as model:
        w = pm.Dirichlet("w", [1, 1])
        a, b = pm.Gamma("a", 4, 2, shape=2), pm.Gamma("b", 4, 8, shape=2)
        components = [family(a[k], b[k]) for k in range(2)] if listed else family(a, b)
        pm.Mixture("y", w, components, observed=data)
    return model


@pytest.mark.parametrize("listed", [False, True], ids=["batched", "listed"])
@over([dm.PoissonGamma.dist, dm.PoissonLogNormal.dist, noncentred_lognormal])
def test_in_a_mixture(family, listed):
    w, a, b = np.array([0.3, 0.7]), np.array([1.0, 3.0]), np.array([0.5, 0.25])
    # With no rewrites PyMC's own sum over the components underflows beyond these.
    data = COUNTS[:6]
    model = pm.do(mixture_model(family, data, listed), {"w": w, "a": a, "b": b})
    expected = special.logsumexp(np.log(w) + REFERENCES[family](data[:, None], a, b), axis=1)
    assert_allclose(evaluate(model.logp(sum=False))[0], expected, atol=1e-6, rtol=0)

    with model:
        prior = pm.sample_prior_predictive(200, random_seed=0, compile_kwargs={"mode": PYTHON})
    means = a / b if family in GAMMAS else np.exp(a + b**2 / 2)
    draws = prior["prior_predictive"]["y"].values
    assert abs(draws.mean() - w @ means) < 4.5 * stats.sem(draws, axis=None)


@pytest.mark.filterwarnings("ignore:.*BLAS")
def test_nuts_and_posterior_predictive():
    data, grid = np.array([3, 9, 4, 14, 7]), np.linspace(0, 4, 81)
    log_posterior = lognormal_reference(data[:, None], grid, 0.5).sum(axis=0) - (grid - 1) ** 2 / 2
    weights = special.softmax(log_posterior)
    keywords = {"compile_kwargs": {"mode": PYTHON}, **QUIET}
    with pm.Model():
        dm.PoissonLogNormal("y", pm.Normal("mu", 1, 1), 0.5, observed=data)
        trace = pm.sample(300, tune=100, chains=1, compute_convergence_checks=False, **keywords)
        predictive = pm.sample_posterior_predictive(trace, **keywords)
    # The posterior's sd is 0.27, so these are over four standard errors for 100 effective draws.
    assert_allclose(trace["posterior"]["mu"].mean(), weights @ grid, atol=0.12)
    expected = weights @ np.exp(grid + 0.125)
    assert_allclose(predictive["posterior_predictive"]["y"].mean(), expected, rtol=0.15)


def check_fit(family, a, b, listed, backend):
    """Fit the exact mass with a fifth of the data moved to 1e9, and expect the truth back."""
    values = np.arange(150)
    mass = np.exp(REFERENCES[family](values[:, None], a, b)) @ [0.3, 0.7]
    idata = dm.DMFit(
        model=mixture_model(family, values, listed), density="empirical", backend=backend
    ).fit(
        np.append(values, 10**9),
        frequencies=np.append(8e6 * mass, 2e6).round().astype(int),
        initvals={"a": 1.2 * a, "b": 0.8 * b},
        starts=1,
        draws=0,
        **QUIET,
    )
    for name, truth in {"w": [0.3, 0.7], "a": a, "b": b}.items():
        assert_allclose(idata["estimate"][name], truth, rtol=2e-3)


def test_fit_of_gamma_components():
    check_fit(dm.PoissonGamma.dist, np.array([10.0, 1]), np.array([1.0, 2]), True, "python")


@pytest.mark.skipif(not COMPILER, reason="there is no C++ compiler")
@pytest.mark.parametrize(
    ("family", "a", "b"),
    [(compound_gamma, [10.0, 1], [1.0, 2]), (dm.PoissonLogNormal.dist, [3.0, 1], [0.4, 0.4])],
    ids=["Compound", "PoissonLogNormal"],
)
def test_fit_by_quadrature_in_c(family, a, b):
    with pytensor.config.change_flags(cxx=COMPILER):
        check_fit(family, np.array(a), np.array(b), False, "c")


@pytest.mark.parametrize(
    ("kernel", "mixing", "message"),
    [
        (pm.Poisson.dist, pm.Poisson.dist(3), "discrete"),
        (pm.Poisson.dist, pm.HalfFlat.dist(), "proper family"),
        (pm.Poisson.dist, pm.Dirichlet.dist([1, 1]), "multivariate"),
        (pm.Poisson.dist, pm.Truncated.dist(pm.Gamma.dist(2, 1), upper=3), "proper family"),
        (pm.Bernoulli.dist, pm.Kumaraswamy.dist(2, 0.1), "digits"),
        (normal_kernel(1), pm.Laplace.dist(0, 1), "kink"),
        (lambda x: pm.Laplace.dist(x, 1), pm.Normal.dist(), "kink"),
        (lambda x: pm.Uniform.dist(0, x), pm.Gamma.dist(2, 1), "jump"),
        (lambda x: dm.PoissonLogNormal.dist(x, 0.3), pm.Normal.dist(), "itself a quadrature"),
        (lambda x: pm.Poisson.dist(pt.switch(x > 1, 10, 1)), pm.Normal.dist(), "branches"),
        (lambda x: pm.Poisson.dist(pt.ceil(x)), pm.Gamma.dist(2, 1), "rounds"),
        (lambda x: pm.Poisson.dist(pt.stack([x, x]).sum()), pm.Gamma.dist(2, 1), "elementwise"),
        (lambda x: pm.Poisson.dist(3), pm.Gamma.dist(2, 1), "does not use"),
    ],
)
def test_refuses_what_it_cannot_integrate(kernel, mixing, message):
    with pytest.raises(dm.UnsupportedModelError, match=message):
        dm.Compound.dist(kernel, mixing)


def test_refuses_arguments_of_the_wrong_kind():
    with pytest.raises(TypeError, match="must be a function"):
        dm.Compound.dist(pm.Poisson.dist(3), pm.Gamma.dist(2, 1))
    with pytest.raises(TypeError, match="made with"):
        dm.Compound.dist(pm.Poisson.dist, 3.0)
    with pm.Model(), pytest.raises(ValueError, match="already registered"):
        dm.Compound("y", pm.Poisson.dist, pm.Gamma("rate", 2, 1))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [(lambda x: pm.Normal.dist(x**2, 0.01), "second peak"), (pm.Poisson.dist, "mu >= 0")],
)
def test_a_failed_quadrature_gives_no_number(kernel, message):
    with pytest.raises(ParameterValueError, match=message):
        logp(dm.Compound.dist(kernel, pm.Normal.dist(2, 1)), 1)
