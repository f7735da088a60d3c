"""The calls on a fit of subjects or of a chain, against closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from support import QUIET

import pymc_dm as dm
from pymc_dm.analysis.mcmc import posterior, sampling
from pymc_dm.results.container import IS_TREE, container, read_group, with_groups

FAST = {"backend": "python", "draws": 20, **QUIET}
RNG = np.random.default_rng(0)
N, VISITS, STEPS = 40, 4, 200
SUBJECT = np.arange(N).repeat(VISITS)
TABLE = 2 + RNG.normal(size=(N, 1)) + RNG.normal(size=(N, VISITS))
STATE = np.cumsum(RNG.random(STEPS) < 0.12) % 2
SERIES = 6 * STATE + RNG.normal(size=STEPS)


@pytest.fixture(scope="module")
def intercepts():
    """It holds fewer subjects than are fitted."""
    with pm.Model() as model:
        subject, y = pm.Data("subject", SUBJECT[:20]), pm.Data("seen", TABLE.ravel()[:20])
        a, tau = pm.Normal("a", 0, 100), pm.HalfNormal("tau", 100)
        u = pm.Normal("u", a, tau, shape=subject.max() + 1)
        pm.Normal("y", u[subject], pm.HalfNormal("s", 100), observed=y)
    return model


@pytest.fixture(scope="module")
def subjects(intercepts, tmp_path_factory):
    data, path = {"subject": SUBJECT, "y": TABLE.ravel()}, tmp_path_factory.mktemp("fit") / "fit.nc"
    keywords = {"marginalize": True, "log_likelihood": True, **FAST}
    dm.fit("kl", model=intercepts, data=data, **keywords).to_netcdf(str(path))
    return az.from_netcdf(str(path))


def by_subject(a, tau, s):
    return stats.multivariate_normal([a] * VISITS, tau**2 + s**2 * np.eye(VISITS)).logpdf(TABLE)


def regimes(k, y):
    chain = pytest.importorskip("pymc_extras.distributions").DiscreteMarkovChain
    with pm.Model() as model:
        moves, first = pm.Dirichlet("P", np.ones((k, k))), pm.Categorical.dist(np.ones(k) / k)
        z = chain("z", P=moves, init_dist=first, shape=len(y))
        pm.Normal("y", pm.Normal("mu", 0, 9, shape=k)[z], pm.HalfNormal("s", 9), observed=y)
    return model


def mixture(k, y):
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(k)), pm.Normal("mu", 0, 9, shape=k)
        pm.NormalMixture("y", w, mu, pm.HalfNormal("s", 9), observed=y)
    return model


@pytest.fixture(scope="module")
def chain():
    """Five values are wrong."""
    y = np.where(np.arange(STEPS) % 40 == 7, [60, -45, 80, 33, -70] * 40 + 5 * SERIES, SERIES)
    result = dm.select_components(
        regimes, y, max_components=3, splits=2, log_likelihood=True, **FAST
    )
    return regimes(2, y), y, result


def test_a_chain_gets_its_states_despite_wrong_values(chain):
    selection = read_group(chain[2], "selection")
    assert selection["selected"] == 2
    assert_array_equal(selection["n_parameters"], [2, 5, 10])
    assert_array_equal(selection["votes"], [0, 2, 0])
    assert_allclose(selection["whole_gdic"][1], chain[2]["fit"]["gdic"])
    # Each split has fitted a half, with the estimate's labels.
    assert 0 < np.abs(selection["mu"].values - chain[2]["estimate"]["mu"].values).max() < 0.6


def test_gdic_of_a_growth_mixture_is_bic_by_subject(subjects):
    def build(k, y):
        with pm.Model() as model:
            z = pm.Categorical("z", pm.Dirichlet("w", np.ones(k)), shape=N)
            u = pm.Normal("u", pm.Normal("a", shape=k)[z], pm.HalfNormal("tau"))
            pm.Normal("y", u[SUBJECT], pm.HalfNormal("s"), observed=y)
        return model

    keywords = {"divergence": "kl", "marginalize": True, "max_components": 2, **FAST}
    result = dm.select_components(build, TABLE.ravel(), splits=1, **keywords)
    best = optimize.minimize(lambda x: -by_subject(*x).sum(), [2, 1, 1]).fun
    assert result["selection"]["selected"] == 1
    assert_allclose(result["selection"]["whole_gdic"][0], (best + 1.5 * np.log(N)) / N)
    assert_allclose(dm.compare({"label": result, "none": subjects})["gdic_diff"], 0, atol=1e-6)
    with pytest.raises(ValueError, match="refit=False is the paper's average"):
        dm.select_components(build, TABLE.ravel(), refit=False, **keywords)


def test_ordinary_orders_from_two_and_their_rank_beside_a_chain(chain):
    _, y, regime = chain
    result = dm.select_components(mixture, y, min_components=2, max_components=3, splits=0, **FAST)
    assert_array_equal(result["selection"]["n_components"], [2, 3])
    assert result["selection"]["selected"] == len(result["estimate"]["mu"]) == 2
    table = dm.compare({"rows": result, "chain": regime})
    # The states are plain to see, so the chain gains what it knows of their order.
    gain = stats.entropy(np.bincount(STATE)) - stats.entropy(np.bincount(np.diff(STATE) != 0))
    assert_allclose(table["gdic_diff"]["rows"], gain - np.log(STEPS) / 2 / STEPS, atol=0.03)


def test_fits_of_other_units_or_data_are_not_compared(subjects, chain):
    rows = dm.fit("kl", model=mixture(1, TABLE.ravel()), **FAST)
    with pytest.raises(
        ValueError, match="one has 40 independent units or steps, and the other 160"
    ):
        dm.compare({"subjects": subjects, "rows": rows})
    with pytest.raises(ValueError, match="different data"):
        dm.compare({"subjects": subjects, "chain": chain[2]})


def test_log_likelihood_of_subjects(subjects):
    draws = [subjects["posterior"][name].values[0] for name in ("a", "tau", "s")]
    assert_allclose(subjects["log_likelihood"]["y"][0], list(map(by_subject, *draws)), rtol=1e-6)


def test_log_likelihood_of_a_step_is_given_the_past(chain):
    _, y, result = chain
    moves, mu, s = (result["posterior"][name].values[0, 3] for name in ("P", "mu", "s"))
    ahead, expected = np.log([0.5, 0.5]), []
    for value in y:
        joint = ahead + stats.norm.logpdf(value, mu, s)
        expected.append(special.logsumexp(joint))
        ahead = special.logsumexp(joint - expected[-1] + np.log(moves).T, axis=1)
    assert_allclose(result["log_likelihood"]["y"][0, 3], expected, rtol=1e-9)


def test_log_likelihood_of_rows_follows_the_given_data():
    values, counts = SERIES[:80], 1 + np.arange(80) % 2
    fitter = dm.DMFit(model=mixture(2, SERIES), backend="python")
    result = fitter.fit(values, frequencies=counts, log_likelihood=True, **QUIET)
    w, mu, s = (result["posterior"][name].values[0, 5] for name in ("w", "mu", "s"))
    expected = np.log(stats.norm.pdf(values.repeat(counts)[:, None], mu, s) @ w)
    assert_allclose(result["log_likelihood"]["y"][0, 5], expected)
    # The effective number of parameters is near the four that there are.
    assert 2 < az.loo(result)["p" if IS_TREE else "p_loo"] < 8
    with pytest.raises(ValueError, match="cannot take weights or clusters"):
        fitter.fit(values, weights=counts, log_likelihood=True)


def test_wilks_is_the_likelihood_ratio(subjects, intercepts):
    free = optimize.minimize(lambda x: -by_subject(*x).sum(), [2, 1, 1]).fun
    equal = optimize.minimize(lambda x: -by_subject(x[0], x[1], x[1] / 2).sum(), [2, 1]).fun
    test = dm.wilks_test(subjects, "tau = 2 * s", model=intercepts)
    assert_allclose(test.statistic, 2 * (equal - free), rtol=1e-4)
    # Balanced data give the mean of the subjects' means, and its usual error.
    null = {"a": TABLE.mean() + 2 * stats.sem(TABLE.mean(axis=1))}
    for test in (dm.wald_test(subjects, null), dm.wilks_test(subjects, null, model=intercepts)):
        assert 0.04 < test.pvalue < 0.07
    with pytest.raises(ValueError, match="integrated out"):
        dm.wald_test(subjects, "u[0] = a")


def test_bootstrap_draws_whole_subjects(subjects, intercepts):
    run = partial(dm.bootstrap, subjects, model=intercepts, **QUIET)
    boot = run(replicates=100)
    assert_allclose(boot["posterior"]["a"].std(), stats.sem(TABLE.mean(axis=1)), rtol=0.2)
    assert "log_likelihood" not in boot
    # An effect is drawn from its normal distribution given the refit and the real rows.
    a, tau, s, u = (boot["posterior"][name].values[0].T for name in ("a", "tau", "s", "u"))
    precision = 1 / tau**2 + VISITS / s**2
    mean = (a / tau**2 + TABLE.sum(axis=1, keepdims=True) / s**2) / precision
    assert stats.kstest(((u - mean) * precision**0.5).ravel(), "norm").pvalue > 0.001
    with ThreadPoolExecutor(2) as pool:
        again = run(replicates=12, executor=pool)
    assert_allclose(again["posterior"]["a"][0], a[:12])


def test_bootstrap_simulates_a_chain(chain):
    model, _, result = chain
    drawn = dm.bootstrap(result, replicates=40, model=model, **QUIET)["posterior"]
    visits, stay = np.sort(np.bincount(STATE)), np.diag(result["estimate"]["P"])
    assert_allclose(drawn["mu"].std("draw")[0], visits**-0.5, rtol=0.4)
    assert_allclose(drawn["P"].std("draw")[0, :, 0], (stay * (1 - stay) / visits) ** 0.5, rtol=0.5)


def test_sample_gives_the_marginal_posterior(monkeypatch):
    monkeypatch.setattr(sampling, "compiled_for", partial(posterior.compiled_for, backend="python"))
    table = TABLE.copy()
    table[0, 0], table[1, 0] = 90, -70
    with pm.Model():
        u = pm.Normal("u", pm.Normal("a", 0, 0.2), 1, shape=N)
        pm.Normal("y", u[SUBJECT], 1, observed=table.ravel())
        keywords = {"tune": 50, "chains": 1, "compute_convergence_checks": False, **QUIET}
        trace = dm.sample(300, marginalize="u", idata_kwargs={"log_likelihood": True}, **keywords)
    table[:2, 0] = np.nan
    weights = 1 / (1 + 1 / np.isfinite(table).sum(axis=1))
    precision, a = 25 + weights.sum(), trace["posterior"]["a"].values
    assert_allclose(a.mean(), weights @ np.nanmean(table, axis=1) / precision, atol=0.05)
    assert_allclose(a.std(), precision**-0.5, rtol=0.25)
    assert_allclose(
        trace["posterior"]["u"][0, :, 0].mean(), (a.mean() + table[0, 1:].sum()) / 4, atol=0.1
    )
    assert trace["log_likelihood"]["y"].shape == (1, 300, N)


def test_a_trace_of_a_chain_is_relabelled_along_both_axes(chain):
    model, _, result = chain
    own = read_group(result, "posterior")
    swapped = own.isel({dim: [1, 0] for dim in ("P_dim_0", "P_dim_1", "mu_dim_0")})
    table = dm.compare_to_mcmc(result, container({"posterior": swapped}), model=model)
    assert_allclose(table["mcmc_mean"], dm.compare_to_mcmc(result, result)["mcmc_mean"])


def test_initvals_hold_the_effects(subjects):
    start = dm.initvals(subjects)
    share = start["tau"] ** 2 / (start["tau"] ** 2 + start["s"] ** 2 / VISITS)
    assert_allclose(start["u"], start["a"] + share * (TABLE.mean(axis=1) - start["a"]), rtol=1e-6)


def test_many_data_sets_and_a_pickled_fitter(intercepts):
    data = {n: {"subject": SUBJECT[: n * VISITS], "y": TABLE[:n].ravel()} for n in (15, 30)}
    results = dm.fit_many(data, model=intercepts, divergence="kl", marginalize=True, **FAST)
    fitter = dm.DMFit("kl", model=intercepts, marginalize=True, backend="python")
    results[30] = pickle.loads(pickle.dumps(fitter)).fit(data[30], draws=0, **QUIET)
    for n, each in results.items():
        assert_allclose(each["estimate"]["a"], TABLE[:n].mean(), rtol=1e-4)


def test_calls_that_have_no_meaning_and_a_wrong_model(chain):
    model, y, result = chain
    for call in (
        dm.diagnostics,
        partial(dm.influence, values=[1.0], model=model),
        partial(dm.contamination_curve, value=1.0, fractions=[0.1], model=model),
    ):
        with pytest.raises(dm.UnsupportedModelError, match="no meaning"):
            call(result)
    with pytest.raises(ValueError, match="not the model that the result was fitted with"):
        dm.bootstrap(result, model=regimes(3, y))


def test_quantile_residuals_of_subjects_are_not_shrunken(subjects, intercepts):
    points = dm.plot_residuals(subjects, model=intercepts).collections[0].get_offsets()
    (mean, residual), s = points.data.T, float(subjects["estimate"]["s"])
    assert_allclose(residual, (TABLE.ravel() - mean) / s, atol=1e-6)
    # About the conditional means, their sd would be 0.89.
    assert_allclose(residual.std(), 1, atol=0.07)
    plt.close("all")


def test_quantile_residuals_of_a_chain(chain):
    model, y, result = chain
    kept, *far = dm.plot_residuals(result, kind="qq", model=model).collections
    means, is_kept = np.sort(result["estimate"]["mu"])[STATE], np.arange(STEPS) % 40 != 7
    expected = (y - means)[is_kept] / float(result["estimate"]["s"])
    assert np.isclose(kept.get_offsets()[:, 1], expected).mean() > 0.98
    assert [len(each.get_offsets()) for each in far] == [5]
    plt.close("all")


def test_a_chain_keeps_the_index_of_its_data():
    y = pd.Series(SERIES[:80], pd.date_range("2001", periods=80))
    result = dm.fit("kl", model=regimes(2, y), data=y, starts=1, **FAST)
    assert_array_equal(dm.responsibilities(result)["label"], y.index)
    assert_array_equal(dm.plot_fit(result).lines[0].get_xdata(), y.index)
    plt.close("all")


def test_a_subjects_name_in_place_of_its_code_is_noticed(subjects, intercepts):
    latent = read_group(subjects, "latent")
    named = with_groups(subjects, latent=latent.assign_coords(u_dim_0=np.arange(N) + 100))
    with pytest.warns(dm.DataWarning, match="named 103 has the code 3"):
        dm.predict(named, {"subject": 103}, model=intercepts)
