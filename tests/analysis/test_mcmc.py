"""The divergence posterior, starts for MCMC, and the comparison with it."""

import pickle

import arviz as az
import cloudpickle
import numpy as np
import oracle
import pymc as pm
import pytensor
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support import COUNTS, QUIET, TRUTH, poisson_model, python_fit, shared_fitter, theta_of

import pymc_dm as dm
from pymc_dm.analysis.mcmc.posterior import LogPosterior, compiled_for

SAMPLING = {"chains": 2, "cores": 1, "compute_convergence_checks": False, **QUIET}
CLEAN = COUNTS[:400]
DIRTY = np.where(np.arange(400) < 40, 50, CLEAN)


def theta_draws(trace):
    """(chain, draw, parameter), as in TRUTH."""
    posterior = trace["posterior"]
    return np.concatenate([posterior["w"].values[..., :1], posterior["lam"].values], axis=-1)


def moments_on_a_grid(generator, data):
    """The mean and sd of prior * exp(-n D), for `poisson_model`, summed in NumPy."""
    axes = np.linspace([0.25, 0.2, 8.5], [0.6, 0.9, 11.5], 21).T
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    w, rates = grid[:, :1], stats.poisson.pmf(oracle.SUPPORT, grid[:, 1:, None])
    g, models = oracle.frequencies(data), w * rates[:, 0] + (1 - w) * rates[:, 1]
    d = np.array([oracle.divergence(generator, g, f) for f in models])
    mass = special.softmax(-0.1 * grid[:, 1:].sum(axis=1) - len(data) * d)
    return mass @ grid, np.sqrt(mass @ (grid - mass @ grid) ** 2)


def assert_has_moments(trace, mean, sd):
    draws = theta_draws(trace)
    size = np.array([az.ess(each) for each in np.moveaxis(draws, -1, 0)])
    assert (np.abs(draws.mean(axis=(0, 1)) - mean) < 4 * sd / np.sqrt(size)).all()
    assert_allclose(draws.std(axis=(0, 1)), sd, rtol=0.1)


@pytest.fixture(scope="module")
def robust_trace():
    return dm.sample(1000, tune=300, model=poisson_model(DIRTY), **SAMPLING)


def test_draws_follow_the_divergence_posterior(robust_trace):
    assert_has_moments(robust_trace, *moments_on_a_grid(oracle.GENERATORS["ned"], DIRTY))
    assert robust_trace["posterior"].attrs["divergence"] == "ned"
    assert_array_equal(robust_trace["observed_data"]["y"], DIRTY)


def test_outliers_pull_the_ordinary_posterior_and_not_the_robust_one(robust_trace):
    low, high = np.quantile(theta_draws(robust_trace), [0.005, 0.995], axis=(0, 1))
    assert ((low < TRUTH) & (high > TRUTH)).all()
    assert max(az.rhat(each) for each in np.moveaxis(theta_draws(robust_trace), -1, 0)) < 1.01
    idata = shared_fitter().fit(DIRTY, **QUIET)
    assert dm.compare_to_mcmc(idata, robust_trace)["z"].abs().max() < 1
    plain = dm.sample(50, tune=50, divergence="kl", model=poisson_model(DIRTY), **SAMPLING)
    assert dm.compare_to_mcmc(idata, plain)["z"].abs().max() > 10


def test_kl_gives_the_ordinary_posterior():
    keywords = {"divergence": "kl", "target_accept": 0.85, **SAMPLING}
    trace = dm.sample(700, tune=200, model=poisson_model(CLEAN), **keywords)
    assert_has_moments(trace, *moments_on_a_grid(oracle.GENERATORS["kl"], CLEAN))


@pytest.fixture(scope="module")
def hierarchy():
    """Continuous data, a Potential, a hyperparameter, and a prior whose bounds depend on it."""
    with pm.Model() as model:
        top = pm.Gamma("top", 5, pm.Data("rate", 1.0))
        sigma = pm.Uniform("sigma", 0.1, 2 + top)
        pm.Potential("belief", -((sigma - 2) ** 2))
        pm.Normal(
            "y", pm.Normal("mu", 0, top), sigma, observed=np.random.default_rng(0).normal(size=50)
        )
    compiled = compiled_for("kl", model, "python")
    with compiled.in_use():
        return model, LogPosterior(
            compiled,
            compiled.read().groups,
            [compiled.prepare(compiled.read().groups).parts[0].density.cells],
        )


def test_log_posterior_under_kl_is_pymcs(hierarchy):
    model, posterior = hierarchy
    logp = model.compile_logp(mode="FAST_COMPILE")

    def expected(x):
        return logp({each.name: value for each, value in zip(model.value_vars, x, strict=True)})

    for x in np.random.default_rng(1).normal(size=(3, 3)):
        value, gradient = posterior(x)
        assert value == pytest.approx(expected(x), rel=1e-9)
        assert_allclose(gradient, oracle.derivative(expected, x), rtol=1e-5)
    assert posterior(np.array([np.nan, 0, 0]))[0] == -np.inf


def test_log_posterior_can_be_sent_to_another_process(hierarchy):
    _, posterior = hierarchy
    x = np.array([0.3, -0.2, 0.1])
    value, gradient = pickle.loads(cloudpickle.dumps(posterior.for_nuts()))(x, extra_vars={})
    assert_allclose([value, *gradient], [posterior(x)[0], *posterior(x)[1]])


def test_chains_start_off_a_boundary_and_a_seed_repeats_them():
    # The first rate's estimate is zero, where its prior has next to no mass on the log scale.
    model = poisson_model(np.where(CLEAN < 4, 0, CLEAN))
    first, second = (dm.sample(5, tune=0, model=model, **SAMPLING) for _ in range(2))
    assert (first["posterior"]["lam"] > 1e-5).all()
    assert_array_equal(theta_draws(first), theta_draws(second))


@pytest.mark.filterwarnings("ignore:A C.. compiler")
def test_single_precision_gives_the_conjugate_posterior_under_the_users_names():
    with (
        pytensor.config.change_flags(floatX="float32", cxx="", mode="FAST_COMPILE"),
        pm.Model(coords={"site": ["north"]}),
    ):
        lam = pm.Gamma("lam", 1, 0.1, dims="site")
        pm.Poisson("y", pm.Deterministic("rate", lam[0]), observed=CLEAN)
        posterior = dm.sample(150, tune=50, divergence="kl", **SAMPLING)["posterior"]
    draws = posterior["lam"].sel(site="north").values
    assert_array_equal(posterior["rate"], draws)
    exact = stats.gamma(1 + CLEAN.sum(), scale=1 / (0.1 + len(CLEAN)))
    assert draws.mean() == pytest.approx(exact.mean(), abs=4 * exact.std() / az.ess(draws) ** 0.5)
    assert draws.std() == pytest.approx(exact.std(), rel=0.25)


@pytest.mark.filterwarnings("ignore::pymc_dm.MisfitWarning")
def test_initvals_in_a_poor_minimum_are_warned_about():
    start = {"w": np.array([0.2, 0.8]), "lam": np.array([50.0, 10.0])}
    with (
        pytest.warns(dm.AmbiguityWarning),
        pytest.warns(dm.ConvergenceWarning, match="initvals lead"),
    ):
        trace = dm.sample(5, tune=0, model=poisson_model(DIRTY), initvals=start, **SAMPLING)
    assert (trace["posterior"]["lam"][:, 0] > 2).all(), "that minimum misses the rate of 0.5"


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"step": object()}, ValueError, "'step'"),
        ({"nuts_sampler": "nutpie"}, ValueError, "'nuts_sampler'"),
        ({"init": "jitter+adapt_diag"}, ValueError, "'init'"),
        ({"tuning": 5}, TypeError, "'tuning'"),
        ({"nuts": {"depth": 5}}, TypeError, "'depth'"),
        ({"chains": 0}, ValueError, "chains"),
        ({"divergence": "l2"}, ValueError, "divergence"),
    ],
)
def test_sample_names_its_mistakes(keywords, error, message):
    with pytest.raises(error, match=message):
        dm.sample(model=poisson_model(), **keywords)


def test_flat_prior_is_refused():
    with pm.Model():
        pm.Poisson("y", pm.HalfFlat("lam"), observed=CLEAN)
        with pytest.raises(dm.UnsupportedModelError, match="'lam' is flat"):
            dm.sample()


def test_pm_sample_starts_at_initvals():
    idata = shared_fitter().fit(**QUIET)
    with poisson_model():
        # One iteration ends at the minimum only if it began there.
        step = dm.DMFit(algorithm="joint")
        trace = pm.sample(3, tune=0, step=step, initvals=dm.initvals(idata), **SAMPLING)
    assert_allclose(theta_draws(trace)[0, 0], theta_of(idata), rtol=1e-6)


def test_initvals_hold_only_what_can_start_a_chain():
    with pm.Model() as model:
        w = pm.Dirichlet("w", [1, 1])
        raw = pm.Gamma("lam_raw", 1, pm.HalfNormal("rate"), shape=2)
        pm.Mixture("y", w, pm.Poisson.dist(pm.Deterministic("lam", 2 * raw)), observed=CLEAN)
    with pytest.warns(dm.IdentifiabilityWarning):
        idata = python_fit(model=model, initvals={"lam_raw": [0.3, 5.0]}, starts=1)
    start = dm.initvals(idata)
    assert list(start) == ["w", "lam_raw"]
    assert_allclose(2 * start["lam_raw"], idata["estimate"]["lam"])
    start["w"][:] = 0
    assert idata["estimate"]["w"].sum() == pytest.approx(1)

    with pytest.warns(dm.IdentifiabilityWarning):
        on_boundary = shared_fitter().fit(np.where(CLEAN < 4, 0, CLEAN), **QUIET)
    assert list(dm.initvals(on_boundary)) == ["w"]


def two_chains(idata, relabel):
    """The fit's own draws, and then the same under other labels."""
    draws = {name: each.values[0] for name, each in idata["posterior"].data_vars.items()}
    other = draws | relabel(draws)
    variables = {
        name: (idata["posterior"][name].dims, np.stack([draws[name], other[name]]))
        for name in draws
    }
    return {"posterior": xr.Dataset(variables)}


def assert_aligned(table, idata):
    expected = az.summary(idata, kind="stats", round_to="none")
    assert list(table.columns) == ["estimate", "se", "mcmc_mean", "mcmc_sd", "z"]
    assert_allclose(table["mcmc_mean"], expected.loc[table.index, "mean"], rtol=1e-9)
    assert_allclose(table["mcmc_sd"], expected.loc[table.index, "sd"], rtol=0.01)
    assert_allclose(table["z"] * table["se"], table["mcmc_mean"] - table["estimate"])


@pytest.mark.parametrize("k", [3, 6])
def test_each_chain_is_aligned_with_or_without_the_model(k):
    rng, rates = np.random.default_rng(k), 10.0 * np.arange(1, k + 1) ** 2
    model = poisson_model(rng.poisson(rng.choice(rates, 1000)), k)
    idata = python_fit("kl", model=model, initvals={"lam": rates}, starts=1, draws=100)
    trace = two_chains(idata, lambda d: {name: np.roll(d[name], 1, axis=1) for name in d})
    assert_aligned(dm.compare_to_mcmc(idata, trace), idata)
    assert_aligned(dm.compare_to_mcmc(idata, trace, model=model), idata)


def test_listed_components_are_aligned_by_the_model():
    with pm.Model() as model:
        p, a, b = pm.Beta("p", 1, 1), pm.Gamma("a", 1, 0.1), pm.Gamma("b", 1, 0.1)
        pm.Deterministic("gap", b - a)
        pm.Mixture("y", [p, 1 - p], [pm.Poisson.dist(a), pm.Poisson.dist(b)], observed=CLEAN)
    idata = python_fit(model=model, draws=100, initvals={"a": 0.5, "b": 10.0}, starts=1)
    trace = two_chains(
        idata, lambda d: {"p": 1 - d["p"], "a": d["b"], "b": d["a"], "gap": -d["gap"]}
    )
    with model:
        assert_aligned(dm.compare_to_mcmc(idata, trace), idata)
    with pytest.warns(UserWarning, match="Pass model="):
        dm.compare_to_mcmc(idata, trace)


def test_unlike_components_are_never_swapped():
    with pm.Model() as model:
        w, lam = pm.Dirichlet("w", [1, 1]), pm.Gamma("lam", 1, 0.1, shape=2)
        components = [pm.Geometric.dist(1 / (1 + lam[0])), pm.Poisson.dist(lam[1])]
        pm.Mixture("y", w, components, observed=CLEAN + 1)
    idata = python_fit(model=model, draws=100, initvals={"lam": [0.5, 10.0]}, starts=1)
    trace = two_chains(idata, lambda d: {name: d[name][:, ::-1] for name in d})
    assert dm.compare_to_mcmc(idata, trace, model=model)["z"].abs().max() > 10


def test_comparison_names_its_mistakes():
    idata = shared_fitter().fit(**QUIET)
    draws = two_chains(idata, dict)["posterior"]
    for trace, message in [
        (None, "no 'posterior'"),
        ({"posterior": draws.rename(w="a", lam="b")}, "share no variable"),
        ({"posterior": draws.isel(lam_dim_0=[0])}, "'lam' has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            dm.compare_to_mcmc(idata, trace)
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=CLEAN)
        with pytest.raises(ValueError, match="own model"):
            dm.compare_to_mcmc(idata, idata)
