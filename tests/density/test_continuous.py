"""Continuous data, against closed forms, SciPy and the truth."""

from functools import cache

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ALGORITHMS, QUIET, REFERENCE_DATA, needs_reference_data, within_errors

import pymc_dm as dm

TRUTH = {"w": [0.3, 0.7], "mu": [10, 0], "sigma": [1, 1]}


def draw(light, heavy, n, seed=0):
    rng = np.random.default_rng(seed)
    is_light = rng.random(n) < 0.3
    return np.where(is_light, light.rvs(n, random_state=rng), heavy.rvs(n, random_state=rng))


DATA = draw(stats.norm(10), stats.norm(), 200)


def mixture(family, data, **priors):
    with pm.Model() as model:
        parameters = {name: prior(name, sigma=10, shape=2) for name, prior in priors.items()}
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), family.dist(**parameters), observed=data)
    return model


@cache
def fitter(divergence="ned", density="auto", algorithm="auto"):
    model = mixture(pm.Normal, DATA, mu=pm.Normal, sigma=pm.HalfNormal)
    return dm.DMFit(divergence, model=model, density=density, algorithm=algorithm)


def theta(idata, group="estimate"):
    values = idata[group]
    return np.concatenate([values["w"].values[:1], values["mu"].values, values["sigma"].values])


def normal_mixture(y, theta, blur=0.0):
    heights = stats.norm.pdf(y[:, None], theta[1:3], np.hypot(theta[3:], blur))
    return heights @ [theta[0], 1 - theta[0]]


@pytest.mark.parametrize("smooth_model", [True, False])
def test_gaussian_kernel_matches_its_closed_form(smooth_model):
    grid, h = np.arange(-8, 18, 0.05), 0.6
    kernels = stats.norm.pdf(grid, DATA[:, None], h) * 0.05

    def model(theta):
        return normal_mixture(grid, theta, h * smooth_model) * 0.05

    def divergence(theta):
        return oracle.divergence(oracle.GENERATORS["ned"], kernels.mean(axis=0), model(theta))

    expected = oracle.minimise(divergence, [0.3, 10, 0, 1, 1])
    u = kernels.mean(axis=0) / model(expected)
    scores = oracle.derivative(lambda x: np.log(model(x)), expected)
    psi = kernels @ ((u * np.exp(1 - u))[:, None] * scores)
    hessian = oracle.derivative(lambda x: oracle.derivative(divergence, x, 1e-4), expected, 1e-4)
    errors = (psi @ np.linalg.inv(hessian)).std(axis=0) / np.sqrt(len(DATA))

    idata = fitter(density=dm.KDE("gaussian", h, smooth_model)).fit(**QUIET)
    # Binning widens the kernel's variance by 1/6 of a panel's square, which is 1.4%.
    assert_allclose(theta(idata), expected, atol=1e-3)
    assert_allclose(theta(idata, "standard_error"), errors, rtol=0.01)
    assert_allclose(idata["fit"]["divergence"], divergence(expected), rtol=0.03)
    assert idata["fit"].attrs["bandwidth"] == pytest.approx(h)


@pytest.mark.parametrize(("smooth_model", "variance"), [(True, 1), (False, 1 + 3**2 / 5)])
def test_only_an_unsmoothed_model_takes_on_the_kernels_variance(smooth_model, variance):
    quantiles = [stats.norm.ppf((np.arange(n) + 0.5) / n, mu) for n, mu in [(3000, 30), (7000, 0)]]
    idata = fitter(density=dm.KDE(bandwidth=3, smooth_model=smooth_model)).fit(
        np.concatenate(quantiles), **QUIET
    )
    assert_allclose(idata["estimate"]["sigma"], variance**0.5, rtol=0.002 if smooth_model else 0.03)


def test_default_is_as_good_as_the_likelihood_on_clean_samples():
    samples = [draw(stats.norm(10), stats.norm(), 200, seed) for seed in range(40)]
    ours = np.array([theta(fitter().fit(y, starts=1, draws=0, **QUIET)) for y in samples])
    parts = [(y[y > 5], y[y < 5]) for y in samples]
    best = np.array([[len(a) / 200, a.mean(), b.mean(), a.std(), b.std()] for a, b in parts])
    assert_allclose(ours.mean(axis=0), best.mean(axis=0), atol=0.015)
    assert ((ours - best).std(axis=0) < 0.39 * best.std(axis=0)).all()  # 0.39**2 is 15% more


@pytest.mark.parametrize("divergence", ["ned", "hellinger"])
@pytest.mark.parametrize("outliers", [[50.0] * 22, [1e9] * 80, [-1e300, 1e300]])
def test_outliers_leave_the_fit_alone(divergence, outliers):
    clean = fitter(divergence).fit(**QUIET)
    spoilt = fitter(divergence).fit(np.append(DATA, outliers), **QUIET)
    assert (np.abs(theta(spoilt) - theta(clean)) < 0.5 * theta(clean, "standard_error")).all()
    assert spoilt["cells"]["weight"][-1] < 1e-3


@pytest.mark.parametrize("divergence", ["ned", "kl"])
@pytest.mark.parametrize(("shift", "scale"), [(1e9, 1), (0, 1e-9), (-1e12, 1e9)])
def test_fit_follows_a_shift_and_a_scale(divergence, shift, scale):
    plain = fitter(divergence).fit(**QUIET)
    moved = fitter(divergence).fit(shift + scale * DATA, **QUIET)
    units, origin = np.array([1, *[scale] * 4]), np.array([0, shift, shift, 0, 0])
    assert_allclose((theta(moved) - origin) / units, theta(plain), atol=1e-5)
    errors = theta(plain, "standard_error")
    assert_allclose(theta(moved, "standard_error") / units, errors, rtol=1e-3)


@pytest.mark.parametrize("light", [(0, 0.01), (5, 100), (1e6, 1), (3, 1)])
def test_components_of_any_scale_and_distance(light):
    idata = fitter().fit(draw(stats.norm(*light), stats.norm(), 2000), **QUIET)
    within_errors(idata, {"w": [0.3, 0.7], "mu": [light[0], 0], "sigma": [light[1], 1]})


@pytest.mark.parametrize("divergence", ["ned", "kl"])
@pytest.mark.parametrize("step", [0.1, 1, 2])
def test_no_component_collapses_onto_a_tie(divergence, step):
    rounded = step * np.round(DATA / step)
    idata = fitter(divergence).fit(rounded, **QUIET)
    expected = [rounded[rounded > 5].std(), rounded[rounded < 5].std()]
    assert_allclose(idata["estimate"]["sigma"], expected, rtol=0.1)


def test_cells_are_few_however_many_values_there_are():
    idata = fitter().fit(draw(stats.norm(10), stats.norm(), 300_000), **QUIET)
    within_errors(idata, TRUTH)
    assert idata["cells"].sizes["cell"] < 300


def test_equal_values_are_called_a_collapse():
    with pytest.warns(dm.IdentifiabilityWarning) as caught:
        fitter().fit(np.ones(50), starts=1, **QUIET)
    assert "narrowed onto one value" in str(caught[0].message)


def test_kl_is_the_exact_likelihood():
    data = draw(stats.norm(3), stats.norm(), 1000)

    def loss(theta):
        return -np.log(normal_mixture(data, theta)).mean()

    expected = oracle.minimise(loss, [0.3, 3, 0, 1, 1])
    idata = fitter("kl").fit(data, **QUIET)
    assert_allclose(theta(idata), expected, atol=1e-5)
    assert_allclose(idata["fit"]["divergence"], loss(expected), rtol=1e-12)


def test_kl_heeds_a_far_value_through_a_kernel():
    data = np.append(np.random.default_rng(0).normal(size=5000), 200)
    with pm.Model():
        pm.Normal("y", pm.Normal("mu"), 1, observed=data)
        idata = dm.fit("kl", density=dm.KDE("gaussian", 3.0), backend="python", **QUIET)
    assert idata["estimate"]["mu"] > data[:-1].mean() + 0.9 * 200 / 5001


@needs_reference_data
def test_acidity_gives_the_published_fit():
    data = pd.read_csv(REFERENCE_DATA / "acidity.csv").iloc[:, -1]
    published = [0.40381, 6.24919, 4.33017, 0.5196, 0.3726]
    assert_allclose(theta(fitter("kl").fit(data, **QUIET)), published, rtol=2e-4)


@pytest.mark.parametrize("algorithm", ALGORITHMS[1:])
def test_every_algorithm_descends_to_the_same_minimum(algorithm):
    start = {"w": [0.5, 0.5], "mu": [9.0, 1.0], "sigma": [2.0, 2.0]}
    idata = fitter(algorithm=algorithm).fit(initvals=start, starts=1, **QUIET)
    assert (np.diff(idata["optimizer_result"]["history"]) <= 0).all()
    assert_allclose(theta(idata), theta(fitter().fit(**QUIET)), atol=1e-5)


def test_surrogate_lies_above_the_smoothed_divergence():
    rng = np.random.default_rng(0)
    for _ in range(5):
        given, other = (
            {
                "w_simplex__": rng.normal(size=1),
                "mu": rng.normal([10, 0]),
                "sigma_log__": rng.normal(0, 0.3, 2),
            }
            for _ in range(2)
        )
        assert fitter().surrogate(other, given) >= fitter().objective(other) - 1e-12
        assert fitter().surrogate(given, given) == pytest.approx(fitter().objective(given))


@pytest.mark.parametrize("kernel", ["epanechnikov", "gaussian"])
def test_cross_validation_is_near_the_best_bandwidth_for_a_normal(kernel):
    data = np.append(np.random.default_rng(0).normal(size=5000), 1e9)
    with pm.Model():
        pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=data)
        idata = dm.fit(density=dm.KDE(kernel, "cv"), backend="python", starts=1, **QUIET)
    best = {"epanechnikov": 2.34, "gaussian": 1.06}[kernel] * 5000**-0.2
    assert 0.5 < idata["fit"].attrs["bandwidth"] / best < 1.5
    within_errors(idata, {"mu": 0, "sigma": 1})


POSITIVE = {"alpha": pm.HalfNormal, "beta": pm.HalfNormal}
FAMILIES = {
    "gamma": (pm.Gamma, POSITIVE, stats.gamma(20), stats.gamma(0.3), [20, 0.3], [1, 1]),
    "tiny gamma": (
        *(pm.Gamma, POSITIVE, stats.gamma(20, scale=1e-9), stats.gamma(2, scale=1e-9)),
        *([20, 2], [1e9, 1e9]),
    ),
    "beta": (pm.Beta, POSITIVE, stats.beta(20, 3), stats.beta(0.7, 5), [20, 0.7], [3, 5]),
    "cauchy": (
        *(pm.Cauchy, {"alpha": pm.Normal, "beta": pm.HalfNormal}),
        *(stats.cauchy(20), stats.cauchy(0, 0.5), [20, 0], [1, 0.5]),
    ),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_half_line_interval_and_heavy_tails(name):
    family, priors, light, heavy, alpha, beta = FAMILIES[name]
    model = mixture(family, draw(light, heavy, 2000), **priors)
    idata = dm.fit(model=model, backend="python", starts=2, **QUIET)
    within_errors(idata, {"w": [0.3, 0.7], "alpha": alpha, "beta": beta})


def test_components_with_different_supports():
    with pm.Model():
        components = [pm.Normal.dist(pm.Normal("mu"), 0.5), pm.Exponential.dist(pm.HalfNormal("r"))]
        data = draw(stats.norm(3, 0.5), stats.expon(), 2000)
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), components, observed=data)
        idata = dm.fit(backend="python", starts=2, **QUIET)
    within_errors(idata, {"w": [0.3, 0.7], "mu": 3, "r": 1})


def test_value_outside_the_support_is_an_outlier():
    data = np.append(np.random.default_rng(0).exponential(size=500), [0, -999])
    with pm.Model():
        pm.Exponential("y", pm.HalfNormal("rate"), observed=data)
        with pytest.warns(dm.DataWarning, match=r"1 value\(s\).*\(-999"):
            within_errors(dm.fit(backend="python", starts=1, **QUIET), {"rate": 1})
        with pytest.raises(dm.InvalidDataError, match="-999"):
            dm.fit("kl", backend="python", **QUIET)


def test_moving_bound_is_refused():
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.HalfNormal("top", 10), observed=np.linspace(0.1, 3, 50))
    with pytest.raises(dm.UnsupportedModelError, match="bound that depends"):
        dm.fit(model=model, backend="python", **QUIET)


def test_unnormalised_density_is_refused():
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("mu"), logp=lambda y, mu: -((y - mu) ** 2) / 2, observed=DATA)
    with pytest.raises(dm.UnsupportedModelError, match=r"integrates to 2\.507"):
        dm.fit(model=model, backend="python", starts=1, **QUIET)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dm.KDE("box"), "'epanechnikov', 'gaussian'"),
        (lambda: dm.KDE(bandwidth=0), "positive"),
        (lambda: dm.KDE(bandwidth="moment"), "'auto', 'cv'"),
        (lambda: dm.KDE(smooth_model="no"), "True or False"),
        (lambda: fitter(density="empirical"), "continuous"),
        (lambda: fitter(density=dm.DiscreteKernel("poisson")), "scalar counts"),
        (lambda: fitter(density=dm.KDE(bandwidth=1e-14)).fit(), "precision"),
    ],
)
def test_bad_density_names_its_fault(make, message):
    with pytest.raises(ValueError, match=message):
        make()
