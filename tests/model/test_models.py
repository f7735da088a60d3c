"""Models as people write them, the labels that they get, and those that are refused."""

import numpy as np
import oracle
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import COUNTS, QUIET, expected_fit, poisson_model, python_fit, shared_fitter, theta_of

import pymc_dm as dm

NED = oracle.GENERATORS["ned"]
ORDERED = pm.distributions.transforms.ordered


def weights():
    return pm.Dirichlet("w", [1, 1])


def rates():
    return pm.Gamma("lam", 1, 0.1, shape=2)


def observe(w, lam, data=COUNTS):
    pm.Mixture("y", w, pm.Poisson.dist(lam), observed=data)


def listed():
    a, b = pm.Exponential("a", 0.1), pm.Exponential("b", 0.1)
    pm.Deterministic("lam", pt.stack([a, b]))
    pm.Mixture("y", weights(), [pm.Poisson.dist(a), pm.Poisson.dist(b)], observed=COUNTS)


def stacked_beta():
    p = pm.Beta("p", 1, 1)
    observe(pm.Deterministic("w", pt.stack([p, 1 - p])), rates())


def stick_breaking():
    observe(pm.StickBreakingWeights("w", alpha=1, K=1), rates())


def sticks_by_hand():
    v = pt.concatenate([pm.Beta("v", 1, 2, shape=1), [1]])
    left = pt.concatenate([[1], pt.extra_ops.cumprod(1 - v)[:-1]])
    observe(pm.Deterministic("w", v * left), rates())


def flat_priors():
    observe(weights(), pm.Deterministic("lam", pt.exp(pm.Flat("log_lam", shape=2))))


def heavy_priors_and_equal_starts():
    observe(weights(), pm.HalfCauchy("lam", 100, shape=2, initval=[3, 3]))


def vague_priors():
    observe(weights(), pm.Deterministic("lam", pt.exp(pm.Normal("log_lam", 0, 1000, shape=2))))


def custom_logp():
    def logp(value, rate):
        return value * pt.log(rate) - rate - pt.gammaln(value + 1)

    components = pm.CustomDist.dist(rates(), logp=logp, dtype="int64")
    pm.Mixture("y", weights(), components, observed=COUNTS)


@pytest.mark.parametrize(
    "form",
    [
        listed,
        stacked_beta,
        stick_breaking,
        sticks_by_hand,
        flat_priors,
        heavy_priors_and_equal_starts,
        vague_priors,
        custom_logp,
    ],
)
def test_form_gives_the_same_fit(form):
    with pm.Model():
        form()
        idata = python_fit(starts=2)
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)
    errors = theta_of(shared_fitter().fit(**QUIET), "standard_error")
    assert_allclose(theta_of(idata, "standard_error"), errors, rtol=1e-4)
    assert idata["fit"]["n_parameters"] == 3


def test_softmax_names_its_redundant_logits_and_keeps_the_weights():
    with pm.Model():
        observe(pm.Deterministic("w", pm.math.softmax(pm.Normal("logit", shape=2))), rates())
        with pytest.warns(dm.IdentifiabilityWarning, match=r"logit\[0\], logit\[1\]"):
            idata = python_fit(starts=2)
    assert np.isnan(idata["standard_error"]["logit"]).all()
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)
    errors = theta_of(shared_fitter().fit(**QUIET), "standard_error")
    assert_allclose(theta_of(idata, "standard_error"), errors, rtol=1e-4)
    assert idata["fit"]["n_parameters"] == 3


def test_hyperparameter_has_no_estimate():
    with pm.Model():
        observe(weights(), pm.Exponential("lam", pm.HalfNormal("scale"), shape=2))
        with pytest.warns(dm.IdentifiabilityWarning, match="does not determine scale"):
            idata = python_fit(starts=2)
    assert np.isnan(idata["estimate"]["scale"])
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)


def test_non_centred_form_keeps_what_is_identified():
    with pm.Model():
        log_lam = pm.Normal("centre") + pm.HalfNormal("spread") * pm.Normal("offset", shape=2)
        observe(weights(), pm.Deterministic("lam", pt.exp(log_lam)))
        with pytest.warns(dm.IdentifiabilityWarning, match="centre, spread, offset") as caught:
            idata = python_fit(starts=2)
    assert len(caught) == 1
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)
    errors = theta_of(shared_fitter().fit(**QUIET), "standard_error")
    assert_allclose(theta_of(idata, "standard_error"), errors, rtol=1e-3)
    assert idata["fit"]["n_parameters"] == 3


@pytest.mark.parametrize("given", ["outer", "inner"])
def test_named_model_keeps_its_prefix(given):
    with pm.Model() as outer, pm.Model("site", coords={"kind": ["low", "high"]}) as inner:
        lam = pm.Gamma("lam", 1, 0.1, dims="kind")
        observe(weights(), lam, pm.Data("counts", COUNTS))
    table = dm.summary(python_fit(model={"outer": outer, "inner": inner}[given], starts=2))
    found = table["estimate"][["site::w[0]", "site::lam[low]", "site::lam[high]"]]
    assert_allclose(found, expected_fit()[0], rtol=1e-5)


def test_potential_is_ignored_like_a_prior():
    with poisson_model() as model:
        pm.Potential("pull", -1e3 * model["lam"].sum())
        with pytest.warns(UserWarning, match="Potential 'pull'"):
            assert_allclose(theta_of(python_fit(starts=2)), expected_fit()[0], rtol=1e-5)


def test_single_precision_model_is_fitted_in_double():
    with pytensor.config.change_flags(floatX="float32"):
        idata = dm.fit(model=poisson_model(), **QUIET)
    assert_allclose(theta_of(idata), expected_fit()[0], rtol=1e-5)
    assert float(idata["fit"]["divergence"]) == pytest.approx(expected_fit()[1], abs=1e-10)


def poisson(rate):
    return stats.poisson.pmf(oracle.SUPPORT, rate)


def plain(data):
    pm.Poisson("y", pm.Gamma("a", 1, 0.1), observed=data)


def fixed_weights(data):
    observe([0.7, 0.3], pt.stack([pm.Gamma("a", 1, 0.1), pm.Gamma("b", 1, 0.1)]), data)


def zero_inflated(data):
    pm.ZeroInflatedPoisson("y", pm.Beta("a", 1, 1), pm.Gamma("b", 1, 0.1), observed=data)


def hurdle(data):
    pm.HurdlePoisson("y", pm.Beta("a", 1, 1), pm.Gamma("b", 1, 0.1), observed=data)


def truncated(data):
    pm.Truncated("y", pm.Poisson.dist(pm.Gamma("a", 1, 0.1)), lower=1, observed=data)


def mixed_families(data):
    parts = [pm.Binomial.dist(5, pm.Beta("a", 1, 1)), pm.Poisson.dist(pm.Gamma("b", 1, 0.1))]
    pm.Mixture("y", [0.5, 0.5], parts, observed=data)


ZERO = oracle.SUPPORT == 0


def positive_poisson(rate):
    return ~ZERO * poisson(rate) / -np.expm1(-rate)


@pytest.mark.parametrize(
    ("form", "density", "truth"),
    [
        (plain, poisson, [4.0]),
        (fixed_weights, lambda a, b: 0.7 * poisson(a) + 0.3 * poisson(b), [9.0, 1.0]),
        (zero_inflated, lambda a, b: (1 - a) * ZERO + a * poisson(b), [0.7, 3.0]),
        (hurdle, lambda a, b: (1 - a) * ZERO + a * positive_poisson(b), [0.7, 3.0]),
        (truncated, positive_poisson, [2.0]),
        (
            mixed_families,
            lambda a, b: (stats.binom.pmf(oracle.SUPPORT, 5, a) + poisson(b)) / 2,
            [0.3, 9.0],
        ),
    ],
    ids=lambda each: each.__name__ if callable(each) else "",
)
def test_family_is_fitted_as_scipy_fits_it(form, density, truth):
    data = np.random.default_rng(0).choice(oracle.SUPPORT, 1000, p=density(*truth))
    theta, minimum = oracle.fit(NED, data, lambda x: density(*x), truth)
    *_, covariance = oracle.godambe(NED, data, lambda x: density(*x), theta)
    with pm.Model():
        form(data)
        # On C, as each of these brings Ops of its own into the compiled module.
        idata = dm.fit(density="empirical", **QUIET)
    table = dm.summary(idata)
    assert_allclose(table["estimate"], theta, rtol=1e-5)
    assert_allclose(table["se"], np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert float(idata["fit"]["divergence"]) == pytest.approx(minimum, abs=1e-10)
    assert idata["fit"]["n_parameters"] == len(truth)


def exact_table(w, lam):
    """Frequencies so close to a Poisson mixture that every fit of them is that mixture."""
    mass = stats.poisson.pmf(oracle.SUPPORT[:, None], lam) @ w
    return {"data": oracle.SUPPORT, "frequencies": np.round(1e12 * mass)}


def test_components_are_ordered_by_weight():
    fitter = dm.DMFit(model=poisson_model(k=3), density="empirical")
    w = np.array([0.2, 0.3, 0.5])
    for lam in ([1, 8, 25], [25, 1, 8], [8, 25, 1], [25, 8, 1]):
        idata = fitter.fit(**exact_table(w, lam), **QUIET)
        assert_allclose(idata["estimate"]["w"], w, rtol=1e-5)
        assert_allclose(idata["estimate"]["lam"], lam, rtol=1e-5)
    idata = fitter.fit(**exact_table([0.3, 0.3, 0.4], [25, 8, 1]), **QUIET)
    assert_allclose(idata["estimate"]["lam"], [8, 25, 1], rtol=1e-5, err_msg="ties go by location")


def ordered_rates():
    log_lam = pm.Normal("log_lam", 0, 5, shape=3, transform=ORDERED, initval=[0, 1, 2])
    return pm.Dirichlet("w", [1, 1, 1]), pm.Deterministic("lam", pt.exp(log_lam))


def own_rate_priors():
    return pm.Dirichlet("w", [1, 1, 1]), pm.Gamma("lam", mu=np.array([10, 20, 2]), sigma=2)


def own_weight_priors():
    return pm.Dirichlet("w", [9, 1, 5]), pm.Gamma("lam", 1, 0.1, shape=3)


@pytest.mark.parametrize(
    ("priors", "order"),
    [(ordered_rates, [0, 1, 2]), (own_rate_priors, [1, 2, 0]), (own_weight_priors, [0, 1, 2])],
)
def test_priors_decide_the_labels(priors, order):
    w, lam = np.array([0.5, 0.2, 0.3]), np.array([1, 8, 25])
    with pm.Model():
        observe(*priors())
        idata = python_fit(**exact_table(w, lam), starts=3, draws=0)
    assert_allclose(idata["estimate"]["w"], w[order], rtol=1e-5)
    assert_allclose(idata["estimate"]["lam"], lam[order], rtol=1e-5)


def exposure():
    pm.Poisson("y", pm.Gamma("lam", 1, 1) * np.linspace(1, 2, len(COUNTS)), observed=COUNTS)


def covariate():
    x = pm.Data("x", np.linspace(-1, 1, len(COUNTS)))
    observe(weights(), pt.exp(x[:, None] * pm.Normal("slope", shape=2)))


def covariate_in_weights():
    p = pm.math.sigmoid(pm.Normal("slope") * np.linspace(-1, 1, len(COUNTS)))
    observe(pt.stack([p, 1 - p], axis=1), rates())


def autoregression():
    pm.AR("y", pm.Normal("rho", shape=1), init_dist=pm.Normal.dist(), observed=COUNTS / 3)


def random_walk():
    start = pm.Normal.dist()
    pm.GaussianRandomWalk("y", 0, pm.HalfNormal("s"), init_dist=start, observed=COUNTS / 3)


def nothing_observed():
    rates()


def likelihood_in_a_potential():
    pm.Potential("likelihood", pm.logp(pm.Poisson.dist(pm.Gamma("lam", 1, 1)), COUNTS))


def nothing_free():
    pm.Poisson("y", 3, observed=COUNTS)


def discrete_parameter():
    pm.Binomial("y", pm.DiscreteUniform("trials", 30, 50), pm.Beta("p", 1, 1), observed=COUNTS)


def minibatches():
    batch = pm.Minibatch(COUNTS.astype("int32"), batch_size=50)
    pm.Poisson("y", pm.Gamma("lam", 1, 1), observed=batch, total_size=len(COUNTS))


def weights_that_do_not_sum_to_one():
    observe(pm.Beta("w", 1, 1, shape=2), rates())


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (exposure, "'y'"),
        (covariate, "'y'"),
        (covariate_in_weights, "'y'"),
        (autoregression, "'y'"),
        (random_walk, "'y'"),
        (nothing_observed, "no observed variable"),
        (likelihood_in_a_potential, "Potential"),
        (nothing_free, "no free parameter"),
        (discrete_parameter, "'trials'"),
        (minibatches, "minibatch"),
        (weights_that_do_not_sum_to_one, "weights of 'y'"),
    ],
)
def test_model_is_refused(form, message):
    with pm.Model():
        form()
        with pytest.raises(dm.UnsupportedModelError, match=message):
            python_fit()


def test_logp_without_its_constant_is_refused():
    def logp(value, rate):
        return value * pt.log(rate) - rate

    with pm.Model():
        pm.CustomDist("y", pm.Gamma("lam", 1, 1), logp=logp, dtype="int64", observed=COUNTS)
        with pytest.raises(dm.UnsupportedModelError, match="sum to"):
            python_fit("kl")
