"""One regression: the likelihood's on clean data, and honest under a wrong family."""

import zlib

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from support import QUIET, within_errors

import pymc_dm as dm
from benchmarks.validation.check_set import regressions
from benchmarks.validation.check_set.regressions import design, fitter
from benchmarks.validation.check_set.shared import fit
from pymc_dm.density.support import is_point_mass

PEERS = {
    "normal": sm.families.Gaussian(),
    "logistic": sm.families.Binomial(),
    "Poisson": sm.families.Poisson(),
}


def fitted(drawn):
    return fit(fitter(drawn.family, len(drawn.beta)), {"x": drawn.x, "y": drawn.y})


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: regressions.clean("logistic", 20_000, 3, rng, intercept=-4),
        lambda rng: regressions.clean("Poisson", 5000, 3, rng, intercept=-4),
        lambda rng: regressions.clean("normal", 30, 10, rng),
        regressions.groups_of_three,
    ],
    ids=["rare events", "rare counts", "three rows a coefficient", "groups of three"],
)
def test_clean_rows_get_the_likelihoods_fit(draw):
    n_same = 0
    for seed in range(5):
        drawn = draw(np.random.default_rng(seed))
        (idata, warned), peer = fitted(drawn), sm.GLM(drawn.y, drawn.x, PEERS[drawn.family]).fit()
        gaps = np.abs(idata["estimate"]["beta"].values - peer.params) / peer.bse
        n_same += gaps.max() < 1e-3 and not warned
        assert gaps.max() < 1
    # A box pays for itself by chance in a few samples of a hundred.
    assert n_same >= 4


def test_heavy_tails_that_the_family_has_itself_are_no_misfit():
    with pm.Model() as model:
        mean = pm.Normal("a") + pm.Normal("b") * pm.Data("x", np.linspace(-1, 1, 8))
        pm.StudentT("y", nu=2, mu=mean, sigma=pm.HalfNormal("s"), observed=np.ones(8))
    student, n_ignoring = dm.DMFit(model=model), 0
    for rng in map(np.random.default_rng, range(20)):
        x = rng.normal(size=400)
        idata, warned = fit(student, {"x": x, "y": x + rng.standard_t(2, 400)})
        assert "MisfitWarning" not in warned
        n_ignoring += float(idata["fit"]["ignored_share"]) > 0
    assert n_ignoring


def test_a_level_of_two_rows_has_at_least_the_models_own_error():
    drawn = regressions.rare_level("normal", 2, np.random.default_rng(0))
    # The two residuals are then zero, and HC0 would have next to no error.
    drawn.y[:2] = drawn.x[:2] @ drawn.beta
    expected = sm.OLS(drawn.y, drawn.x).fit().bse[2]
    assert float(fitted(drawn)[0]["standard_error"]["beta"][2]) == pytest.approx(expected, rel=0.1)


def test_a_row_that_alone_determines_a_coefficient_is_no_outlier():
    drawn = regressions.rare_level("normal", 1, np.random.default_rng(0))
    drawn.y[0], drawn.y[1:6] = 500, [40, -70, 90, 25, -33]
    idata, warned = fitted(drawn)
    assert not warned
    expected = (
        sm.OLS(np.delete(drawn.y, range(1, 6)), np.delete(drawn.x, range(1, 6), 0)).fit().bse[2]
    )
    assert float(idata["standard_error"]["beta"][2]) == pytest.approx(expected, rel=0.1)
    assert list(dm.outliers(idata)["row"]) == [1, 2, 3, 4, 5]
    assert drawn.x[0] @ idata["estimate"]["beta"].values == pytest.approx(500)


def test_the_errors_under_a_wrong_family_are_those_of_repeated_samples():
    found = [
        fitted(regressions.counts(3, 10, 300, np.random.default_rng(seed)))[0] for seed in range(30)
    ]
    slopes, errors = (
        np.array([each[group]["beta"].values[1:] for each in found])
        for group in ("estimate", "standard_error")
    )
    # Three standard errors of a standard deviation from 60 values.
    assert_allclose(np.sqrt((errors**2).mean() / slopes.var(axis=0, ddof=1).mean()), 1, atol=0.28)


@pytest.mark.parametrize(
    ("errors", "advice"),
    [
        (lambda rng, x: rng.standard_t(2, len(x)), "heavy tails: try pm.StudentT"),
        (lambda rng, x: rng.lognormal(size=len(x)), "skew: try pm.Gamma"),
        (lambda rng, x: rng.normal(0, np.exp(x[:, 1])), "unequal spread"),
    ],
)
def test_a_wrong_family_is_named(errors, advice):
    drawn = regressions.line(np.random.default_rng(0), 1000, errors=errors)
    with pytest.warns(dm.MisfitWarning, match=rf"ignores [\d.]+% of 1,000 rows.*{advice}"):
        fitter("normal", 3).fit({"x": drawn.x, "y": drawn.y}, **QUIET)


def test_overdispersion_is_named():
    drawn = regressions.counts(3, 5, 500, np.random.default_rng(0))
    with pytest.warns(dm.MisfitWarning, match="overdispersion: try pm.NegativeBinomial"):
        fitter("Poisson", 3).fit({"x": drawn.x, "y": drawn.y}, **QUIET)


def test_a_part_of_a_curve_is_not_ignored_in_silence():
    drawn = regressions.line(np.random.default_rng(0), 200, 2)
    y = drawn.y + 200 * (drawn.x[:, 1] > 0.9) * np.random.default_rng(1).lognormal(size=200)
    with pytest.warns(dm.MisfitWarning, match="similar covariates.*missing term"):
        fitter("normal", 2).fit({"x": drawn.x, "y": y}, **QUIET)


def test_many_errors_that_stand_apart_give_no_warning():
    rng = np.random.default_rng(0)
    drawn = regressions.line(rng, share=0.3, shift=lambda rng, m: rng.uniform(-500, 500, m))
    idata, warned = fitted(drawn)
    within_errors(idata, {"beta": drawn.beta, "spread": 1})
    assert not warned


@pytest.mark.parametrize("seed", range(3))
def test_a_quarter_of_bad_leverage_points_is_ignored_by_the_fit_or_its_rival(seed):
    idata, warned = fitted(drawn := regressions.bad_leverage(np.random.default_rng(seed)))
    slopes = [idata["estimate"]["beta"].values[1]]
    if slopes[0] < 0:
        assert "AmbiguityWarning" in warned
        slopes = idata["rivals"]["beta"].values[:, 1]
    assert np.abs(np.array(slopes) - drawn.beta[1]).min() < 0.3


def test_labels_flipped_far_out_lose_their_pull():
    rng = np.random.default_rng(0)
    x = design(rng, 2000, 3)
    x[:100, 1] = rng.normal(4, 0.3, 100)
    y = rng.binomial(1, expit(x @ [0, 2, -1])) * (np.arange(2000) >= 100)
    idata, _ = fit(fitter("logistic", 3), {"x": x, "y": y})
    within_errors(idata, {"beta": [0, 2, -1]})


def test_a_custom_density_of_vectors_needs_no_generator():
    y = np.random.default_rng(0).normal(3, 1, (200, 10))
    y[:10] *= np.linspace(10, 100, 10)[:, None]

    def logp(value, mu):
        return pm.logp(pm.Normal.dist(mu), value).sum(axis=-1)

    with pm.Model():
        pm.CustomDist("y", pm.Normal("mu", shape=10), logp=logp, signature="(n)->(n)", observed=y)
        idata = dm.fit(backend="python", **QUIET)
    assert_allclose(idata["estimate"]["mu"], y[10:].mean(axis=0), atol=1e-3)


@pytest.mark.parametrize("far", [20, 2000])
def test_the_likelihood_takes_a_wrong_label_however_far_out(far):
    drawn = regressions.binary([0, 2, -1], 20_000, np.random.default_rng(0))
    drawn.x[0, 1], drawn.y[0] = far, 0
    idata = fitter("logistic", 3, "kl").fit({"x": drawn.x, "y": drawn.y}, **QUIET)
    residuals = drawn.y - expit(drawn.x @ idata["estimate"]["beta"].values)
    assert_allclose(residuals @ drawn.x, 0, atol=0.01)


@pytest.mark.parametrize("family", ["ordinal", "censored"])
def test_a_perfect_fit_to_a_few_rows_does_not_displace_the_likelihoods(family):
    for seed in range(6):
        drawn = regressions.clean(family, 30, 10, np.random.default_rng(seed))
        best, warned = fit(fitter(family, 10, "kl"), {"x": drawn.x, "y": drawn.y})
        if not warned:
            assert_allclose(
                fitted(drawn)[0]["estimate"]["beta"], best["estimate"]["beta"], atol=1e-3
            )


def test_events_too_rare_for_the_subsample_are_kept():
    found = regressions.CLEAN["logistic, 0.2% events"].run("logistic, 0.2% events", "report", 20)
    assert found["error"] < 1.1


def test_a_spread_that_many_groups_share_is_not_biased():
    group, rng = np.repeat(np.arange(12), 150), np.random.default_rng(0)
    y = rng.normal(group)
    with pm.Model():
        pm.Normal("y", pm.Normal("mu", shape=12)[group], pm.HalfNormal("sd"), observed=y)
        result = dm.fit(**QUIET)
    pooled = (y - (np.bincount(group, y) / 150)[group]).std()
    assert abs(result["estimate"]["sd"] - pooled) < 0.3 * pooled / np.sqrt(2 * len(y))


def test_a_regression_on_groups_is_ranked_beside_a_mixture_in_them():
    group, rng = np.repeat([0, 1], 150), np.random.default_rng(0)
    y, fits = rng.normal(3.0 * group), {}
    for k in (1, 2):
        with pm.Model():
            mu = pm.Normal("mu", shape=2)[group]
            if k == 1:
                pm.Normal("y", mu, pm.HalfNormal("sd"), observed=y)
            else:
                both = mu[:, None] + np.array([-0.1, 0.1])
                pm.NormalMixture("y", [0.5, 0.5], both, pm.HalfNormal("sd"), observed=y)
            fits[k] = dm.fit(**QUIET)
    assert [each["fit"].attrs["density"] == "rows" for each in fits.values()] == [True, False]
    # The two models are all but the same.
    assert dm.compare(fits)["gdic_diff"].max() < 0.5 / len(y)


def test_censored_rows_are_no_code_value_where_the_first_fit_has_a_hazard_of_one():
    rng = np.random.default_rng([zlib.crc32(b"censored, 30 rows, 10 coefficients"), 163])
    drawn = regressions.clean("censored", 30, 10, rng)
    result, warned = fitted(drawn)
    is_censored = drawn.y == regressions.CENSORED_AT

    def loss(x):
        normal = stats.norm(drawn.x @ x[1:], np.exp(x[0]))
        return -np.where(is_censored, normal.logsf(drawn.y), normal.logpdf(drawn.y)).sum()

    assert not warned
    assert_allclose(
        result["estimate"]["beta"], optimize.minimize(loss, np.zeros(11)).x[1:], atol=1e-3
    )


@pytest.mark.parametrize("rates", [np.linspace(0.99, 1.01, 101), [1e-9, 2.0, 1e15]])
def test_a_censored_value_is_a_point_mass_at_any_hazard_and_a_closed_bound_is_none(rates):
    times, beyond = stats.expon(scale=1 / np.array(rates)), np.full(len(rates), -np.inf)
    assert is_point_mass(times.logsf(2), times.logpdf(2 - 1e-11), beyond).all()
    assert not is_point_mass(times.logpdf(0), beyond, times.logpdf(1e-11 * times.std())).any()
