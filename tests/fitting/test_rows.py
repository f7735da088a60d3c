"""Fits by rows, against statsmodels, SciPy, closed forms and the truth."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import optimize, signal, stats
from support import QUIET, within_errors

import pymc_dm as dm
from benchmarks import models
from benchmarks.validation import by_rows, row_coverage
from benchmarks.validation.check_set import mixtures

PYTHON = {"backend": "python", **QUIET}
LINES = by_rows.regression(np.random.default_rng(0), share=0.1)


@cache
def lines_fitter():
    return dm.DMFit(model=LINES.build())


@pytest.mark.parametrize("family", ["poisson", "logistic", "gamma"])
def test_likelihood_regressions_equal_statsmodels(family):
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(2000), rng.normal(size=(2000, 2))])
    mean = np.exp(x @ [0.3, 0.5, -0.2])
    with pm.Model() as model:
        eta = x @ pm.Normal("beta", 0, 10, shape=3)
        if family == "poisson":
            # Overdispersed, so that the sandwich differs from the inverse information.
            y, peer = rng.poisson(mean * rng.gamma(2, 0.5, 2000)), sm.families.Poisson()
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        elif family == "logistic":
            y, peer = rng.binomial(1, mean / (1 + mean)), sm.families.Binomial()
            pm.Bernoulli("y", logit_p=eta, observed=y)
        else:
            y, peer = rng.gamma(3, mean / 3), sm.families.Gamma(sm.families.links.Log())
            shape = pm.HalfNormal("shape", 10)
            pm.Gamma("y", shape, shape / pm.math.exp(eta), observed=y)
    idata = dm.fit("kl", model=model, **PYTHON)
    expected = sm.GLM(y, x, peer).fit(cov_type="HC0", tol=1e-12)
    np.testing.assert_allclose(idata["estimate"]["beta"], expected.params, atol=1e-5)
    np.testing.assert_allclose(idata["standard_error"]["beta"], expected.bse, rtol=0.02)


@pytest.mark.filterwarnings("ignore::pymc_dm.AmbiguityWarning")
@pytest.mark.parametrize(
    "setting", ["lines", "scattered-25", "spike-25", "leverage-10", "light-line"]
)
def test_two_lines_are_found_among_errors(setting):
    case = by_rows.SETTINGS[setting](np.random.default_rng(2))
    idata = lines_fitter().fit(case.data, **QUIET)
    within_errors(idata, case.truth)
    ignored = dm.outliers(idata)["row"]
    assert case.is_clean[ignored].sum() <= 2
    assert len(ignored) >= 0.7 * (~case.is_clean).sum()


@pytest.mark.parametrize(
    ("setting", "n_samples", "stand_apart"),
    [
        ("Poisson, 25% scattered", 12, True),
        ("vectors of 5, 10% noise", 3, True),
        ("items, 10% at random", 3, False),
    ],
)
def test_other_families_lose_little_to_errors(setting, n_samples, stand_apart):
    # Counts among errors differ from the clean fit by chance, so their ratio needs more samples.
    found = mixtures.CHECKS[setting].run(setting, "tune", n_samples)
    assert found["lost"] == 0
    assert found["error"] < 1.3
    assert not (stand_apart and found["warns"])


def test_order_of_the_rows_and_the_seed_hardly_matter():
    first = lines_fitter().fit(**QUIET)
    order = np.random.default_rng(3).permutation(400)
    shuffled = {name: each[order] for name, each in LINES.data.items()}
    second = lines_fitter().fit(shuffled, random_seed=9, progressbar=False)
    ours, theirs = dm.summary(first), dm.summary(second)
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.05 * ours["se"]).all()
    assert sorted(order[dm.outliers(second)["row"]]) == list(dm.outliers(first)["row"])


@pytest.mark.parametrize(
    ("shift", "unit", "y_unit"), [(2000, 5, 1), (0, 1e-6, 1e6), (1e5, 1e3, 1e-6)]
)
def test_units_of_covariates_and_outcome_do_not_matter(shift, unit, y_unit):
    x = LINES.data["x"] * [1, unit, 1] + [0, shift, 0]
    moved = lines_fitter().fit({"x": x, "y": LINES.data["y"] * y_unit}, **QUIET)
    plain = lines_fitter().fit(**QUIET)
    for group, tolerance in (("estimate", 0.01), ("standard_error", 0.03)):
        slopes = moved[group]["beta"].values[:, 1:] * [unit, 1] / y_unit
        np.testing.assert_allclose(slopes, plain[group]["beta"][:, 1:], rtol=tolerance)


def test_absurd_values_and_leverage_points_get_no_weight():
    data = {name: each.copy() for name, each in LINES.data.items()}
    data["y"][:2], data["x"][2, 1] = (1e300, -1e9), 1e12
    idata = lines_fitter().fit(data, **QUIET)
    within_errors(idata, LINES.truth)
    assert (idata["cells"]["weight"][:3] == 0).all()


def test_covariates_in_the_weights():
    rng = np.random.default_rng(4)
    x = rng.normal(size=600)
    y = rng.normal(4.0 * (rng.random(600) < stats.logistic.cdf(0.5 + 1.5 * x)))
    y[:30] = rng.uniform(20, 200, 30)
    with pm.Model() as model:
        gate = pm.Normal("gate", 0, 5, shape=2)
        chance = pm.math.sigmoid(gate[0] + gate[1] * x)
        mu = pm.Normal("mu", [0, 4], 3)
        w = pm.math.stack([1 - chance, chance], axis=1)
        pm.NormalMixture("y", w, mu, pm.HalfNormal("sigma", 3), observed=y)
    within_errors(dm.fit(model=model, **PYTHON), {"gate": [0.5, 1.5], "mu": [0, 4], "sigma": 1})


@pytest.mark.parametrize("divergence", ["kl", "ned"])
def test_censoring_marked_by_the_outcome_has_the_closed_form_error(divergence):
    case = row_coverage.lifetimes(np.random.default_rng(5))
    idata = dm.fit(divergence, model=case.build(), **PYTHON)
    events = np.isinf(case.data["upper"]).sum()
    mean = case.data["y"].sum() / events
    assert float(idata["estimate"]["mean"]) == pytest.approx(mean, rel=0.01)
    assert float(idata["standard_error"]["mean"]) == pytest.approx(mean / events**0.5, rel=0.05)


def test_weibull_mixture_with_a_censoring_time_for_each_row():
    rng = np.random.default_rng(6)
    label, upper = rng.binomial(1, 0.6, 800), rng.uniform(5, 30, 800)
    y = np.minimum(np.array([2, 15])[label] * rng.weibull(np.array([1.5, 4])[label]), upper)
    with pm.Model() as model:
        shape, scale = (pm.HalfNormal(name, 20, shape=2) for name in ("shape", "scale"))
        mixture = pm.Mixture.dist(pm.Dirichlet("w", [1, 1]), pm.Weibull.dist(shape, scale))
        pm.Censored("y", mixture, lower=None, upper=upper, observed=y)
    idata = dm.fit(model=model, **QUIET)

    def loss(theta):
        each = stats.weibull_min(theta[1:3], scale=theta[3:])
        terms = np.where((y == upper)[:, None], each.sf(y[:, None]), each.pdf(y[:, None]))
        return -np.log(terms @ [theta[0], 1 - theta[0]]).sum()

    best = optimize.minimize(loss, [0.4, 1.5, 4, 2, 15], method="Nelder-Mead", tol=1e-8).x
    within_errors(idata, {"w": [best[0], 1 - best[0]], "shape": best[1:3], "scale": best[3:]}, 1)
    assert dm.responsibilities(idata).shape == (800, 2)


@pytest.mark.parametrize("error", [12, 1e6])
def test_sixty_groups_of_eight_share_a_spread(error):
    rng = np.random.default_rng(7)
    group = np.arange(480) % 60
    y = rng.normal(rng.normal(0, 5, 60)[group])
    y[:8] += error
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 9, shape=60)[group], pm.HalfNormal("sd", 5), observed=y)
    idata = dm.fit(model=model, **PYTHON)
    clean = pd.Series(y[8:])
    expected = (clean - clean.groupby(group[8:]).transform("mean")).std(ddof=0)
    assert float(idata["estimate"]["sd"]) == pytest.approx(expected, rel=0.05)
    assert list(dm.outliers(idata)["row"]) == list(range(8))


def test_a_custom_density_needs_no_generator():
    case = row_coverage.one_line(np.random.default_rng(8), 300)
    case.data["y"][:15] += np.linspace(10, 90, 15)

    def logp(value, mu, sigma):
        return pm.logp(pm.Normal.dist(mu, sigma), value)

    with pm.Model() as model:
        mu = case.data["x"] @ pm.Normal("beta", 0, 10, shape=3)
        pm.CustomDist("y", mu, pm.HalfNormal("sigma", 5), logp=logp, observed=case.data["y"])
    idata, drawn = (dm.fit(model=each, **PYTHON) for each in (model, case.build()))
    within_errors(idata, {name: drawn["estimate"][name].values[0] for name in case.truth}, 0.1)


def test_sparse_count_vectors_have_the_likelihoods_concentration():
    rng = np.random.default_rng(9)
    y = rng.multinomial(50, rng.dirichlet(np.full(5, 1.2), 200))
    with pm.Model() as model:
        a = pm.HalfNormal("total", 10) * pm.Dirichlet("p", np.ones(5))
        pm.DirichletMultinomial("y", 50, a, observed=y)
    idata = dm.fit(model=model, **QUIET)

    def loss(log_a):
        return -stats.dirichlet_multinomial.logpmf(y, np.exp(log_a), 50).sum()

    assert idata["fit"].attrs["density"] == "rows"
    within_errors(idata, {"total": np.exp(optimize.minimize(loss, np.zeros(5)).x).sum()}, 0.5)


@pytest.mark.parametrize("setting", ["one-line", "extra-zeros", "censored"])
def test_intervals_cover(setting):
    # Of 40 samples, 32 or fewer are covered once in 1,400 times.
    assert (row_coverage.coverage(setting, 40) > 0.8).all()


# The data have two lines, and the model one.
@pytest.mark.filterwarnings("ignore::pymc_dm.MisfitWarning")
def test_data_by_name_leave_the_model_as_it_is():
    x, y = LINES.data["x"][40:, 1], LINES.data["y"][40:]
    with pm.Model() as model:
        line = pm.Normal("a", 0, 9) + pm.Normal("b", 0, 9) * pm.Data("x", x[:9])
        pm.Normal("y", pm.Deterministic("line", line), pm.HalfNormal("s", 5), observed=y[:9])
    frame = pd.DataFrame({"x": x, "y": y, "note": "unused"})
    frame.loc[3, "y"], frame.loc[7, "y"] = np.nan, 1e4
    with pytest.warns(dm.DataWarning, match="Dropped 1 missing"):
        idata = dm.fit(model=model, data=frame, **PYTHON)
    assert 7 in list(dm.outliers(idata)["row"])
    assert idata["estimate"]["line"].shape == idata["constant_data"]["x"].shape == (360,)
    assert model["x"].get_value().shape == (9,)
    with pytest.raises(dm.InvalidDataError, match=r"unknown key 'X'.*covariates 'x'"):
        dm.fit(model=model, data={"X": x, "y": y}, **PYTHON)
    with pytest.raises(dm.InvalidDataError, match="360 observations of 'y' for 9 rows"):
        dm.fit(model=model, data=y, **PYTHON)


def test_frequencies_are_repeated_rows():
    counts = np.random.default_rng(10).integers(3, size=400)
    expanded = {name: each.repeat(counts, axis=0) for name, each in LINES.data.items()}
    table, rows = (
        lines_fitter().fit(frequencies=counts, **QUIET),
        lines_fitter().fit(expanded, **QUIET),
    )
    pd.testing.assert_frame_equal(dm.summary(table), dm.summary(rows))


def test_latent_processes_are_refused():
    x, y = LINES.data["x"][:, 1], LINES.data["y"]
    with pm.Model(), pytest.raises(dm.UnsupportedModelError, match=r"'u' has a latent.*a trend"):  # noqa: PT012
        pm.Normal("y", pm.Normal("b") * x + pm.Normal("u", shape=400).cumsum(), 1, observed=y)
        dm.DMFit()
    with pm.Model(), pytest.raises(dm.UnsupportedModelError, match="'walk' is a latent time"):  # noqa: PT012
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Normal.dist(), steps=49)
        pm.Normal("y", walk[np.arange(400) // 8], 1, observed=y)
        dm.DMFit()


def test_a_hundred_items():
    rng = np.random.default_rng(11)
    p = rng.choice([0.2, 0.8], (2, 100))
    label = rng.binomial(1, 0.7, 500)
    answers = rng.binomial(1, p[label])
    idata = dm.fit(model=models.latent_classes(2, answers), **QUIET)
    expected = [answers[label == k].mean(axis=0) for k in (0, 1)]
    np.testing.assert_allclose(idata["estimate"]["p"], expected, atol=0.01)


def test_lagged_values_as_covariates():
    y = signal.lfilter([1], [1, -0.6], np.random.default_rng(12).normal(size=300))
    with pm.Model():
        pm.Normal("y", pm.Normal("rho") * y[:-1], observed=y[1:])
        idata = dm.fit("kl", **PYTHON)
    assert float(idata["estimate"]["rho"]) == pytest.approx(y[1:] @ y[:-1] / (y[:-1] @ y[:-1]))


def test_multinomial_logit_equals_statsmodels():
    rng = np.random.default_rng(13)
    x = np.column_stack([np.ones(400), rng.normal(size=400)])
    y = (x @ [[0, 1, 0], [0, 1, -1]] + rng.gumbel(size=(400, 3))).argmax(axis=1)
    with pm.Model():
        logits = pm.math.concatenate([np.zeros((400, 1)), x @ pm.Normal("beta", shape=(2, 2))], 1)
        pm.Categorical("y", pm.math.softmax(logits, axis=1), observed=y)
        idata = dm.fit("kl", **PYTHON)
    np.testing.assert_allclose(
        idata["estimate"]["beta"], sm.MNLogit(y, x).fit(disp=0).params, atol=1e-5
    )


def test_groups_of_vectors_keep_their_tables_and_can_be_restored():
    group = np.arange(200) % 2
    y = np.random.default_rng(14).normal(5 * group[:, None], 1, (200, 2))
    y[0] = 60
    with pm.Model():
        pm.MvNormal("y", pm.Normal("mu", shape=(2, 2))[group], np.eye(2), observed=y)
        idata = dm.fit(**PYTHON)
        curve = dm.influence(idata, [[6, 5]], group=1)
    assert idata["tables"]["n_observations"].values.tolist() == [100, 100]
    assert dm.outliers(idata)[["group", "row"]].values.tolist() == [["y[0]", 0]]
    np.testing.assert_allclose(curve["mu"][0, 1], 2 * ([6, 5] - y[1::2].mean(axis=0)), atol=0.05)
