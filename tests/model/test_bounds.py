"""Truncated and censored components with a bound that is infinite for some and not for others."""

import numpy as np
import oracle
import pymc as pm
import pytest
from scipy import stats
from support import QUIET, within_errors

import pymc_dm as dm

N = 2000
LOWER, UPPER = np.array([0, -np.inf]), np.array([np.inf, 10])


def fit(divergence="kl", **keywords):
    return dm.fit(divergence, **{"backend": "python", **QUIET, **keywords})


def truncated_density(family, values, lower, upper):
    inside = (lower <= values) & (values <= upper)
    return inside * family.pdf(values) / (family.cdf(upper) - family.cdf(lower))


def truncated_sample(family, lower, upper, rng):
    return family.ppf(rng.uniform(family.cdf(lower), family.cdf(upper)))


def mixture_sample(family, seed):
    rng = np.random.default_rng(seed)
    label = (rng.random(N) > 0.3).astype(int)
    return truncated_sample(family(np.array([1, 8])[label]), LOWER[label], UPPER[label], rng)


def mixture_model(truncated, data):
    with pm.Model() as model:
        w, mu, s = pm.Dirichlet("w", [1, 1]), pm.Normal("mu", shape=2), pm.HalfNormal("s", shape=2)
        pm.Mixture("y", w, truncated(mu, s), observed=data)
    return model


def truncated_logistic(mu, s):
    return pm.Truncated.dist(pm.Logistic.dist(mu, s), LOWER, UPPER)


@pytest.mark.parametrize(
    ("family", "truncated"),
    [
        (stats.norm, lambda mu, s: pm.TruncatedNormal.dist(mu, s, lower=LOWER, upper=UPPER)),
        (stats.logistic, truncated_logistic),
    ],
    ids=["normal", "logistic"],
)
def test_each_component_has_its_own_bounds(family, truncated):
    data = mixture_sample(family, 0)

    def loss(theta):
        each = truncated_density(family(theta[1:3], theta[3:]), data[:, None], LOWER, UPPER)
        return -np.log(each @ [theta[0], 1 - theta[0]]).mean()

    best = oracle.minimise(loss, [0.3, 1, 8, 1, 1])
    idata = fit(model=mixture_model(truncated, data), starts=4)
    within_errors(idata, {"w": [best[0], 1 - best[0]], "mu": best[1:3], "s": best[3:]}, 1e-3)


@pytest.mark.filterwarnings("ignore::pymc_dm.IdentifiabilityWarning")
@pytest.mark.filterwarnings("ignore::pymc_dm.ConvergenceWarning")
@pytest.mark.parametrize("location", [20, 25, 30])
def test_location_beyond_a_bound_does_not_leap_into_rounding_error(location):
    model = mixture_model(truncated_logistic, mixture_sample(stats.logistic, 0))
    start = {"w": [0.9, 0.1], "mu": [5.5, location], "s": [2, 0.4]}
    idata = fit(model=model, initvals=start, starts=1)
    assert abs(idata["estimate"]["mu"]).max() < 1e4


@pytest.mark.parametrize("divergence", ["kl", "ned"])
def test_one_group_is_truncated(divergence):
    lower = np.array([4, -np.inf])[np.arange(N) % 2]
    data = truncated_sample(stats.norm(5, 2), lower, np.inf, np.random.default_rng(0))
    best = oracle.minimise(
        lambda theta: -np.log(truncated_density(stats.norm(*theta), data, lower, np.inf)).mean(),
        [5, 2],
    )
    with pm.Model():
        pm.TruncatedNormal("y", pm.Normal("mu"), pm.HalfNormal("s"), lower=lower, observed=data)
        idata = fit(divergence, starts=1)
    within_errors(idata, {"mu": best[0], "s": best[1]}, 1e-3 if divergence == "kl" else 0.5)
    assert idata["tables"]["group"].values.tolist() == ["y[-inf]", "y[4]"]


def test_one_group_is_censored():
    upper = np.array([4, np.inf])[np.arange(N) % 2]
    data = np.minimum(np.random.default_rng(0).exponential(3, N), upper)
    with pm.Model():
        waiting = pm.Exponential.dist(pm.HalfNormal("rate"))
        pm.Censored("y", waiting, lower=None, upper=upper, observed=data)
        within_errors(fit(starts=1), {"rate": (data < upper).sum() / data.sum()}, 1e-3)


def test_bound_in_pm_data_can_become_infinite():
    data = stats.truncnorm.rvs(-1, 1, 5, 2, size=N, random_state=0)
    with pm.Model():
        bounds = {"lower": pm.Data("lower", 3.0), "upper": pm.Data("upper", 7.0)}
        pm.TruncatedNormal("y", pm.Normal("mu"), pm.HalfNormal("s"), **bounds, observed=data)
        fitter = dm.DMFit("kl", backend="python")
        pm.set_data({"lower": -np.inf, "upper": np.inf})
    within_errors(fitter.fit(starts=1, **QUIET), {"mu": data.mean(), "s": data.std()}, 1e-3)


def test_infinite_covariate_is_refused():
    dose = np.array([1, np.inf])[np.arange(N) % 2]
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope") * dose, observed=np.zeros(N))
    with pytest.raises(dm.InvalidDataError, match="finite, but position 1"):
        fit(model=model)


def test_truncated_gammas_share_one_c_module(capsys):
    upper, rng = np.array([4, np.inf]), np.random.default_rng(0)
    label = (rng.random(N) > 0.3).astype(int)
    data = truncated_sample(stats.gamma(np.array([2, 12])[label]), 0, upper[label], rng)
    with pm.Model():
        gamma = pm.Gamma.dist(pm.HalfNormal("a", shape=2), pm.HalfNormal("b", shape=2))
        pm.Mixture("y", [0.3, 0.7], pm.Truncated.dist(gamma, upper=upper), observed=data)
        within_errors(fit(backend="c"), {"a": [2, 12], "b": 1})
    # PyTensor prints this before the fit falls back on a module for each Op.
    assert "C code" not in capsys.readouterr().out
