"""Fits with priors, K as an upper bound, and the widths of the divergence posterior."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from support import QUIET, within_errors

import pymc_dm as dm

PYTHON = {"backend": "python", **QUIET}
SAMPLING = {"chains": 1, "tune": 400, "compute_convergence_checks": False, **QUIET}
RNG = np.random.default_rng(0)
X, GROUP, LABEL = RNG.normal(size=120), np.arange(120) % 10, RNG.binomial(1, 0.6, 120)
NOISE, TIMES = RNG.normal(size=120), RNG.exponential(10, 120)
EFFECTS = RNG.normal(0, 2, 10)


def spoilt(y, errors):
    """With a ninth more values, far from the others, which then are a tenth."""
    return np.append(y, np.round(np.linspace(3, 30, len(y) // 9) * np.ptp(y))) if errors else y


def longer(x, errors):
    return np.append(x, x[: len(x) // 9]) if errors else x


def counts(errors=False):
    y = np.random.default_rng(1).poisson(np.array([1, 9])[LABEL])
    lam = pm.Gamma("lam", [4, 40], [2, 5])
    pm.Mixture("y", pm.Dirichlet("w", [10, 10]), pm.Poisson.dist(lam), observed=spoilt(y, errors))


def normals(errors=False):
    mu, sd = pm.Normal("mu", [-1, 3], 0.3), pm.Gamma("sd", 20, 15)
    pm.NormalMixture(
        "y", pm.Dirichlet("w", [5, 5]), mu, sd, observed=spoilt(4 * LABEL + NOISE, errors)
    )


def regression(errors=False):
    mean = pm.Normal("a", 0, 0.2) + pm.Normal("b", 1, 0.1) * longer(X, errors)
    pm.Normal("y", mean, pm.InverseGamma("sd", 10, 10), observed=spoilt(1 + 2 * X + NOISE, errors))


def intercepts(errors=False):
    effects = pm.Normal("effects", 0, pm.Gamma("tau", 10, 5), shape=10)
    y = spoilt(EFFECTS[GROUP] + NOISE, errors)
    pm.Normal("y", effects[longer(GROUP, errors)], pm.HalfNormal("sd", 1), observed=y)


def censored_in_a_potential(errors=False):
    lifetime = pm.Exponential.dist(rate := pm.Gamma("rate", 20, 100))
    pm.Potential("cut", (TIMES > 15).sum() * pm.math.log1mexp(pm.logcdf(lifetime, 15)))
    pm.Exponential("y", rate, observed=spoilt(TIMES[TIMES <= 15], errors * 1) * 1.0)


MODELS = [counts, normals, regression, intercepts, censored_in_a_potential]


def model_of(build, errors=False):
    with pm.Model() as model:
        build(errors)
    return model


@pytest.mark.filterwarnings("ignore:PyTensor could not link to a BLAS", "ignore:`find_MAP` will")
@pytest.mark.parametrize("build", MODELS)
def test_likelihood_with_priors_is_the_posterior_mode(build):
    model = model_of(build)
    idata = dm.fit("kl", model=model, priors=True, **PYTHON)
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        mode = pm.find_MAP(model=model, progressbar=False, options={"ftol": 1e-15, "gtol": 1e-9})
    for name, estimate in idata["estimate"].items():
        assert_allclose(estimate, mode[name], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("build", MODELS)
def test_outliers_move_it_by_less_than_a_standard_error(build):
    clean = dm.fit("kl", model=model_of(build), priors=True, **PYTHON)
    robust = dm.fit(model=model_of(build, errors=True), priors=True, **PYTHON)
    within_errors(clean, {name: each.values for name, each in robust["estimate"].items()}, 1)


def test_covariance_is_that_of_the_conjugate_posterior():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 1, 0.1), 1, observed=NOISE)
        idata = dm.fit("kl", priors=True, **PYTHON)
    mean = (100 + NOISE.sum()) / 220
    assert float(idata["estimate"]["mu"]) == pytest.approx(mean)
    assert float(idata["standard_error"]["mu"]) == pytest.approx(220**-0.5, rel=1e-5)
    assert float(idata["fit"]["divergence"]) == pytest.approx(
        -stats.norm.logpdf(NOISE, mean).mean()
    )
    assert dm.wilks_test(idata, {"mu": 0.3}, model=model).statistic == pytest.approx(
        220 * (mean - 0.3) ** 2
    )


def test_a_scale_whose_mode_is_zero_points_to_sampling():
    with pm.Model():
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau", 1), shape=10)
        pm.Normal("y", effects[GROUP], 1, observed=0.3 * NOISE)
        with pytest.warns(dm.IdentifiabilityWarning, match=r"'tau' at zero.*dm\.sample"):
            dm.fit("kl", priors=True, **PYTHON)


def test_a_potential_that_is_left_out_is_said_to_bias():
    with pytest.warns(UserWarning, match=r"'cut'.*biased.*priors=True"):
        dm.fit("kl", model=model_of(censored_in_a_potential), **PYTHON)


def sticks(y, k=30):
    """As in PyMC's example of a Dirichlet process."""
    with pm.Model() as model:
        beta = pm.Beta("beta", 1, pm.Gamma("alpha", 1, 1), shape=k)
        w = pm.Deterministic("w", beta * pt.concatenate([[1], pt.cumprod(1 - beta)[:-1]]))
        tau = pm.Gamma("tau", 1, 1, shape=k) * pm.Gamma("lambda_", 10, 1, shape=k)
        pm.NormalMixture("y", w, pm.Normal("mu", 0, tau=tau, shape=k), tau=tau, observed=y)
    return model


@pytest.mark.parametrize("priors", [False, True])
def test_thirty_sticks_use_two_components(priors):
    rng = np.random.default_rng(2)
    y = rng.normal(np.repeat([-1.2, 0.7], [97, 175]), 0.43)
    idata = dm.fit(model=sticks(y), priors=priors, **QUIET)
    w, mu = (idata["estimate"][name].values for name in ("w", "mu"))
    assert w[2:].sum() < 1e-4
    assert_allclose(np.sort(w[:2]), [97 / 272, 175 / 272], atol=0.03)
    assert_allclose(np.sort(mu[:2]), [y[:97].mean(), y[97:].mean()], atol=0.05)
    assert np.isfinite(idata["standard_error"]["mu"][:2]).all()
    assert np.isfinite(idata["posterior"]["mu"]).all()
    assert dm.responsibilities(idata, [0.0], model=sticks(y)).shape == (1, 2)


def test_a_few_sticks_that_sum_to_less_than_one():
    y = np.random.default_rng(1).poisson(np.array([1, 9])[LABEL])
    with pm.Model():
        beta = pm.Beta("beta", 1, 1, shape=2)
        w = pm.Deterministic("w", beta * pt.stack([1, 1 - beta[0]]))
        pm.Mixture("y", w, pm.Poisson.dist(pm.Gamma("lam", 1, 0.1, shape=2)), observed=y)
        with pytest.warns(dm.IdentifiabilityWarning, match=r"beta\[1\]"):
            idata = dm.fit("kl", **PYTHON)

    def loss(theta):
        return -np.log(stats.poisson.pmf(y[:, None], theta[1:]) @ [theta[0], 1 - theta[0]]).sum()

    best = optimize.minimize(loss, [0.4, 1, 9], method="Nelder-Mead", tol=1e-9).x
    assert_allclose(np.sort(idata["estimate"]["lam"]), best[1:], rtol=1e-4)


@pytest.mark.parametrize("errors", [False, True])
def test_posterior_of_a_mean_and_a_spread_is_the_conjugate_one(errors):
    y = stats.norm.ppf((np.arange(120) + 0.5) / 120)
    with pm.Model():
        sd = pm.Deterministic("sd", pm.InverseGamma("variance", 2, 2) ** 0.5)
        pm.Normal("y", pm.Normal("mu", 0, 10 * sd), sd, observed=spoilt(y, errors))
        posterior = dm.sample(1000, **SAMPLING)["posterior"]
    variance = stats.invgamma(62, scale=2 + 60 * y.var())
    assert float(posterior["variance"].std()) == pytest.approx(variance.std(), rel=0.15)
    assert float(posterior["variance"].mean()) == pytest.approx(variance.mean(), rel=0.05)
    assert float(posterior["mu"].std()) == pytest.approx((variance.mean() / 120) ** 0.5, rel=0.15)


def test_latent_labels_are_summed_out_of_the_posterior():
    y = 5 * LABEL + NOISE
    with pm.Model() as model:
        label = pm.Categorical("label", pm.Dirichlet("w", [1, 1]), shape=120)
        pm.Normal("y", pm.Normal("mu", [0, 5], 3)[label], 1, observed=y)
        trace = dm.sample(600, **SAMPLING)
    assert set(trace["posterior"].data_vars) == {"w", "mu"}
    assert_allclose(trace["posterior"]["mu"].std("draw")[0], np.bincount(LABEL) ** -0.5, rtol=0.2)
    assert_allclose(trace["observed_data"]["y"], y)
    assert [each.name for each in model.free_RVs] == ["w", "label", "mu"]


def test_sampling_censored_components_after_predictions():
    y = np.minimum(5 * LABEL + NOISE, 5.5)
    with pm.Model():
        components = pm.Censored.dist(pm.Normal.dist(pm.Normal("mu", [0, 5], 3), 1), None, 5.5)
        pm.Mixture("y", pm.Dirichlet("w", [1, 1]), components, observed=y)
        idata = dm.fit("kl", draws=5, **QUIET)
        pm.sample_posterior_predictive(idata, compile_kwargs={"mode": "FAST_COMPILE"}, **QUIET)
        trace = dm.sample(200, **SAMPLING)
    within_errors(idata, {"mu": trace["posterior"]["mu"].mean(("chain", "draw")).values}, 0.5)


@pytest.mark.filterwarnings("ignore")
def test_nutpie_samples_the_weighted_likelihood():
    pytest.importorskip("nutpie")
    model = model_of(regression, errors=True)
    trace = dm.sample(1000, model=model, nuts_sampler="nutpie", **SAMPLING)
    table = dm.compare_to_mcmc(dm.fit(model=model, priors=True, **QUIET), trace)
    assert (table["z"].abs() < 0.5).all()
    assert_allclose(table["mcmc_sd"], table["se"], rtol=0.15)
