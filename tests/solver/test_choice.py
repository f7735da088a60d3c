"""Which minimum a default fit takes, which K it chooses, and when it says that it cannot tell."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score
from support import QUIET, REFERENCE_DATA, needs_reference_data, poisson_model, within_errors

import pymc_dm as dm
from benchmarks import models
from benchmarks.validation import real_data, small_samples
from benchmarks.validation.defaults import draw, fitter

TRUTH = {"w": [0.4, 0.6], "mu": [0, 3], "spread": 1}
SEEDS = range(5)


def read(name):
    return pd.read_csv(REFERENCE_DATA / f"{name}.csv")


def with_ones(columns):
    return np.column_stack([np.ones(len(columns)), columns])


def select(y, **keywords):
    def build(k, _):
        return models.scalars("normal", k, [0.0])

    return dm.select_components(build, y, **{"max_components": 3, **QUIET, **keywords})


def fits(model, divergence="ned"):
    compiled = dm.DMFit(divergence, model=model)
    return [compiled.fit(random_seed=seed, draws=0, progressbar=False) for seed in SEEDS]


def answers(idata, name):
    """A variable's estimate, and then its rivals'."""
    rivals = idata["rivals"][name].values if hasattr(idata, "rivals") else []
    return [idata["estimate"][name].values, *rivals]


def ignored(idata):
    """Counted from 1, as the literature does."""
    return set(dm.outliers(idata)["row"] + 1)


@pytest.mark.parametrize("errors", [40, 15, "spike"])
def test_overlapping_components_are_kept_apart_in_noise(errors):
    for sample in range(3):
        within_errors(fitter(2).fit(draw(3, 1000, errors, sample), **QUIET), TRUTH)


def test_a_layer_of_noise_is_measured_and_survives_restoring():
    idata = fitter(2).fit(draw(3, 5000, 15, 0), **QUIET)
    assert_allclose(idata["fit"]["noise_layers"][0, 1:], [0.1, -15, 15], rtol=0.15)
    far = np.abs(idata["observed_data"]["y"].values - 1.5) > 6
    assert dm.outliers(idata)["count"].sum() >= far.sum()
    model = models.scalars("normal", 2, [0.0])
    assert dm.wilks_test(idata, {"mu[1]": 3}, model=model).pvalue > 0.001


def test_a_real_wide_component_is_found():
    idata = fitter(2).fit(draw(0, 1000, "wide", 0), **QUIET)
    within_errors(idata, {"w": [0.1, 0.9], "mu": 0, "spread": [15, 1]})


@pytest.mark.parametrize("kind", ["normal", "lognormal", "lines", "vectors"])
@pytest.mark.parametrize("odd", ["class", "beyond", "around"])
def test_a_thin_class_is_kept_and_errors_are_ignored(kind, odd):
    # If 19 fits in 20 are right, this fails once in 170 times.
    assert sum(small_samples.outcome(kind, 150, odd, each)[0] for each in range(8)) >= 6


def test_a_far_class_is_kept_beside_a_skewed_one():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        y = np.append((rng.gamma(16, size=900) - 16) / 4, rng.normal(12, 3, 100))
        with warnings.catch_warnings(action="ignore", category=dm.AmbiguityWarning):
            within_errors(fitter(2).fit(y, **QUIET), {"w": [0.1, 0.9], "mu": [12, 0]})


def test_a_cluster_of_errors_warns_whether_it_is_ignored_or_given_a_component():
    for sample in range(6):
        y = draw(3, 200, 0, sample)
        y[:20] = np.random.default_rng(sample).normal(15, 1.5, 20)
        with pytest.warns(dm.AmbiguityWarning, match="one more component"):
            idata = fitter(2).fit(y, **QUIET)
        assert any(np.abs(np.sort(each) - [0, 3]).max() < 1 for each in answers(idata, "mu"))


def test_the_whole_sample_chooses_and_the_splits_are_recorded():
    y = np.random.default_rng(0).normal(np.repeat([0, 3], [80, 120]), 1)
    selection = select(y)["selection"]
    assert int(selection["selected"]) == 2 == 1 + selection["whole_gdic"].values.argmin()
    assert selection["gdic"].shape == (5, 3)
    voted = select(y, splits=5)["selection"]
    assert int(voted["selected"]) == 1 + voted["votes"].values.argmax()


@pytest.mark.parametrize(("separation", "errors"), [(0, 40), (0, 15), (3, 40), (3, "spike")])
def test_errors_earn_no_component(separation, errors):
    idata = select(draw(separation, 500, errors, 0), splits=0)
    assert int(idata["selection"]["selected"]) == 1 + bool(separation)


def test_a_thin_class_of_another_scale_earns_one():
    rng = np.random.default_rng(0)
    y = np.append(rng.normal(0, 0.01, 300), rng.normal(50, 10, 100))
    within_errors(select(y, splits=0), {"mu": [50, 0], "spread": [10, 0.01]})


def test_gdic_differences_are_bics_on_clean_data():
    y = draw(3, 500, 0, 0)
    table = dm.compare({k: fitter(k).fit(y, **QUIET) for k in (1, 2)})
    best = fitter(2, "kl").fit(y, **QUIET)["estimate"]
    two = np.log(stats.norm.pdf(y[:, None], best["mu"], best["spread"]) @ best["w"].values).sum()
    gain = two - stats.norm.logpdf(y, y.mean(), y.std()).sum() - 3 * np.log(500) / 2
    assert 500 * table.at[1, "gdic_diff"] == pytest.approx(gain, rel=0.15)


def test_a_dropped_class_is_announced_and_its_rival_can_be_taken():
    rng = np.random.default_rng(0)
    mixed = rng.poisson(rng.choice([0.5, 10, 40], size=2000, p=[0.15, 0.55, 0.3]))
    compiled = dm.DMFit(model=poisson_model(mixed))
    with pytest.warns(
        dm.AmbiguityWarning, match=r"ignores \d+ of 2,000.*one more component.*rival"
    ):
        idata = compiled.fit(**QUIET)
    with pytest.warns(dm.AmbiguityWarning):
        other = compiled.fit(initvals=dm.initvals(idata, rival=0), starts=1, **QUIET)
    keeps_low, keeps_high = sorted([idata, other], key=lambda e: float(e["estimate"]["lam"].max()))
    within_errors(keeps_low, {"lam": [0.5, 10]})
    within_errors(keeps_high, {"lam": [40, 10]})
    assert_allclose(idata["rivals"]["lam"][0], other["estimate"]["lam"], rtol=1e-2)
    with pytest.raises(ValueError, match="no rivals"):
        dm.initvals(other, rival=0)


def test_a_rivals_estimate_rests_on_all_the_rows_and_not_on_the_subsample():
    rng = np.random.default_rng(0)
    x, line = rng.normal(size=8000), rng.choice(3, 8000, p=[0.15, 0.55, 0.3])
    y = rng.normal(np.array([0, 12, 40])[line] + np.array([1, -1, 2])[line] * x)
    with pm.Model():
        means = pm.Normal("a", shape=2) + pm.Normal("b", shape=2) * x[:, None]
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), means, pm.HalfNormal("sd"), observed=y)
        with pytest.warns(dm.AmbiguityWarning, match="rival"):
            rival = dm.fit(**QUIET)["rivals"].isel(rival=0)
    assert rival["ignored_share"] == 0

    def loss(theta):
        means = theta[:2] + theta[2:4] * x[:, None]
        densities = stats.norm.pdf(y[:, None], means, theta[4])
        return -np.log(densities @ [theta[5], 1 - theta[5]]).sum()

    # It ignores nothing, so it is a maximum of the likelihood.
    found = np.hstack([rival["a"], rival["b"], rival["sd"], rival["w"][0]])
    assert loss(found) - optimize.minimize(loss, found, method="Nelder-Mead").fun < 0.01


def test_a_phantom_that_loses_its_smallest_class_warns():
    rng = np.random.default_rng(0)
    means = rng.choice([30, 90, 160], (200, 200), p=[0.42, 0.42, 0.16])
    image = rng.poisson(np.where(rng.random((200, 200)) < 0.3, 250, means)).clip(max=255)
    with pytest.warns(dm.AmbiguityWarning, match="one more component"):
        dm.segment(image, draws=0, backend="python", **QUIET)


def test_a_third_line_is_announced():
    rng = np.random.default_rng(0)
    x = rng.normal(size=500)
    y = rng.normal(np.array([-3, 0, 3])[rng.choice(3, 500, p=[0.45, 0.15, 0.4])] * x, 0.1)
    with pytest.warns(dm.AmbiguityWarning, match="one more component"):
        dm.fit(model=models.lines(2, with_ones(x), y), **QUIET)


@pytest.mark.parametrize("divergence", ["kl", "ned"])
def test_a_component_is_no_thinner_than_the_rounding(divergence):
    rng = np.random.default_rng(0)
    y = rng.normal(68, np.where(rng.random(1000) < 0.15, 8, 3))
    y = np.where(rng.random(1000) < 0.8, y.round(), y)
    within_errors(fitter(2, divergence).fit(y, **QUIET), {"mu": 68, "spread": [8, 3]})


@cache
def galaxies():
    return read("galaxies")["velocity"].to_numpy() / 1000


@needs_reference_data
def test_galaxies_by_likelihood():
    idata = fitter(3, "kl").fit(galaxies(), **QUIET)
    assert float(idata["fit"]["score"]) == pytest.approx(-203.18, abs=0.01)
    assert_allclose(np.sort(idata["estimate"]["mu"]), [9.71, 21.40, 33.04], atol=0.01)


@needs_reference_data
def test_galaxies_are_not_dropped_in_silence(recwarn):
    k = int(select(galaxies(), max_components=4, splits=0)["selection"]["selected"])
    assert k in (3, 4) or "one more component" in str(recwarn.pop(dm.AmbiguityWarning).message)


@needs_reference_data
def test_heights():
    idata = fitter(2).fit(read("heights")["height"], **QUIET)
    assert_allclose(idata["estimate"]["spread"], [7.4, 3.6], rtol=0.08)
    assert float(idata["fit"]["ignored_share"]) < 0.01


def test_iris():
    iris = load_iris()
    for idata in fits(models.gaussians(3, iris.data)):
        labels = dm.responsibilities(idata).values.argmax(axis=1)
        assert adjusted_rand_score(iris.target, labels) == pytest.approx(0.90, abs=0.005)
        assert not ignored(idata)


@needs_reference_data
def test_banknotes():
    notes = read("banknotes")
    odd = {111, 116, 138, 148, 160, 161, 162, 167, 168, 171, 180, 182, 187, 192, 194}
    for idata in fits(models.gaussians(2, notes.iloc[:, 1:].to_numpy())):
        assert odd <= ignored(idata)
        assert len(ignored(idata)) <= 20
        kept = idata["cells"]["weight"].values >= 0.2
        labels = dm.responsibilities(idata).values.argmax(axis=1)
        assert adjusted_rand_score(notes["Status"][kept], labels[kept]) > 0.97


@needs_reference_data
def test_thyroid():
    tests = read("thyroid")
    for idata in fits(models.gaussians(3, tests.iloc[:, 1:].to_numpy())):
        labels = dm.responsibilities(idata).values.argmax(axis=1)
        assert adjusted_rand_score(tests["Diagnosis"], labels) == pytest.approx(0.86, abs=0.01)


@needs_reference_data
def test_stars():
    stars = read("stars")
    for idata in fits(models.lines(1, with_ones(stars["log.Te"]), stars["log.light"])):
        assert 2.0 < idata["estimate"]["beta"][0, 1] < 2.3
        assert ignored(idata) == {11, 20, 30, 34}


@needs_reference_data
def test_hbk():
    hbk = read("hbk")
    with (
        pytest.warns(dm.AmbiguityWarning, match="rival"),
        pytest.warns(dm.MisfitWarning, match="similar covariates"),
    ):
        found = fits(models.lines(1, with_ones(hbk.iloc[:, :3]), hbk["Y"]))
    for idata in found:
        assert (np.abs(idata["estimate"]["beta"][0, 1:]) < 0.1).all()
        assert ignored(idata) == set(range(1, 11))


@needs_reference_data
@pytest.mark.parametrize("added", [0, 10])
def test_tone(added):
    tone = np.vstack([read("tone"), np.tile([0, 5], (added, 1))])
    for idata in fits(models.lines(2, with_ones(tone[:, 0]), tone[:, 1])):
        assert_allclose(idata["estimate"]["beta"], [[0, 1], [1.92, 0.04]], atol=0.01)


@needs_reference_data
def test_biochemists():
    table = read("biochemists")
    columns = table.assign(fem=table["fem"] == "Women", mar=table["mar"] == "Married").iloc[:, 1:]
    model = models.zero_inflated(with_ones(columns.astype(float)), table["art"])
    published = [0.55400, -0.23161, 0.13197, -0.17047, 0.00253, 0.02154]
    for idata in fits(model, "kl"):
        assert float(idata["fit"]["score"]) == pytest.approx(-1620.784, abs=1e-3)
        assert_allclose(idata["estimate"]["beta"], published, atol=2e-5)
        assert float(idata["estimate"]["psi"]) == pytest.approx(stats.logistic.cdf(1.68135), 1e-4)


@pytest.mark.filterwarnings("ignore::pymc_dm.MisfitWarning")
@pytest.mark.parametrize("family", ["lognormal", "gamma"])
def test_errors_that_are_even_on_the_plain_scale_take_no_positive_component(family):
    for seed in range(3):
        y, mu, sd = real_data.simulated(family, 3, 500, "scattered", np.random.default_rng(seed))
        idata = real_data.fitter(family, 2, "ned").fit(y, **QUIET)
        assert (np.abs(np.sort(idata["estimate"]["mu"]) - mu) < sd / 2).all()


@pytest.mark.parametrize("family", ["lognormal", "negative binomial"])
def test_a_spike_beyond_skewed_components_is_ignored(family):
    for sample in range(4):
        y, mu, _ = real_data.simulated(family, 3, 200, "spike", np.random.default_rng(sample))
        idata = real_data.fitter(family, 2, "ned").fit(y, **QUIET)
        assert np.abs(np.sort(idata["estimate"]["mu"]) / mu - 1).max() < 0.5
        assert dm.outliers(idata)["count"].max() == 20
