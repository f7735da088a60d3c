"""Responsibilities, outliers, influence, contamination curves and the theory's numbers."""

import numpy as np
import oracle
import pymc as pm
import pytest
from inference_support import NUMBERS, fit, normals, poissons, saved_and_read
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from support import (
    COUNTS,
    DIVERGENCES,
    QUIET,
    TRUTH,
    expected_fit,
    point_of,
    shared_fitter,
    theta_at,
    theta_of,
)

import pymc_dm as dm
from pymc_dm.analysis.saved_settings import density_named, divergences_named
from pymc_dm.divergences.resolve import as_divergence, name_of
from pymc_dm.solver.labels import aligned

NED = oracle.GENERATORS["ned"]


@pytest.fixture(scope="module")
def idata(tmp_path_factory):
    return saved_and_read(fit(poissons(2)), tmp_path_factory.mktemp("saved"))


@pytest.fixture(scope="module")
def smoothed(tmp_path_factory):
    found = fit(normals(2), [*NUMBERS, 40, 40.5, 1e9])
    return saved_and_read(found, tmp_path_factory.mktemp("saved"))


def scipy_estimate(value, fraction):
    g = (1 - fraction) * oracle.frequencies(COUNTS) + fraction * (value == oracle.SUPPORT)
    return oracle.minimise(lambda t: oracle.divergence(NED, g, oracle.poisson_mixture(t)), TRUTH)


def thetas(dataset):
    return np.column_stack([dataset["w"][:, 0], dataset["lam"]])


def test_responsibilities_of_counts(idata):
    joint = oracle.poisson_joint(theta_of(idata))
    expected = joint / joint.sum(axis=1, keepdims=True)
    assert_allclose(dm.responsibilities(idata), expected[COUNTS], atol=1e-12)
    with poissons(2):
        new = dm.responsibilities(idata, [3, 40, 10**9, -1])
    assert_allclose(new, [*expected[[3, 40]], [0, 1], [np.nan] * 2], atol=1e-12)


def test_responsibilities_of_smoothed_data(smoothed):
    w, mu, sigma = (smoothed["estimate"][name].values for name in ("w", "mu", "sigma"))
    values = smoothed["observed_data"]["y"].values
    expected = special.softmax(np.log(w) + stats.norm.logpdf(values[:, None], mu, sigma), axis=1)
    assert_allclose(dm.responsibilities(smoothed, model=normals(2)), expected, rtol=1e-8)


def test_outliers_of_counts(tmp_path):
    data = np.append(COUNTS, [30] * 5 + [60] * 20)
    idata = saved_and_read(fit(poissons(2), data), tmp_path)
    found = dm.outliers(idata).set_index("value")
    counts = np.bincount(data, minlength=100)
    expected = len(data) * oracle.poisson_mixture(theta_of(idata))
    u = np.maximum(counts / expected, 1)
    weight = (3 - (1 + u) * np.exp(1 - u)) / u
    low = np.flatnonzero(weight < 0.2)
    assert {30, 60} <= set(low)
    assert_array_equal(found.index, low)
    assert_allclose(found, np.column_stack([counts, expected, weight])[low], rtol=1e-8)
    with pytest.raises(ValueError, match="from 0 to 1"):
        dm.outliers(idata, 20)


def test_outliers_of_smoothed_data_are_observations(smoothed):
    assert dm.outliers(smoothed)["value"].tolist() == [40, 40.5, 1e9]


def test_influence_matches_a_refit(idata):
    values = [0, 3, 14]
    slopes = [(scipy_estimate(y, 1e-4) - scipy_estimate(y, -1e-4)) / 2e-4 for y in values]
    assert_allclose(thetas(dm.influence(idata, values, model=poissons(2))), slopes, atol=2e-3)


def test_influence_of_an_unseen_count_is_that_of_one_observation(idata):
    values, fraction = [26, 70], 1 / 2001
    assert not np.isin(values, COUNTS).any()
    chords = [(scipy_estimate(y, fraction) - expected_fit()[0]) / fraction for y in values]
    found = thetas(dm.influence(idata, values, model=poissons(2)))
    assert_allclose(found, chords, rtol=0.02, atol=1e-3)


def test_influence_on_smoothed_data(smoothed):
    values = smoothed["observed_data"]["y"].values
    found = dm.influence(smoothed, values, model=normals(2))
    for name, each in found.items():
        error = np.sqrt((each**2).mean("value") / len(values))
        assert_allclose(error, smoothed["standard_error"][name], rtol=1e-4)
    # Near its centre, a component's mean is about a sample mean.
    w, mu = (smoothed["estimate"][name].values[1] for name in ("w", "mu"))
    near = dm.influence(smoothed, [mu - 1, mu + 1, 25], model=normals(2))
    assert_allclose(near["mu"][:, 1], [-1 / w, 1 / w, 0], atol=0.25)


def test_contamination_curve_matches_scipy(idata):
    fractions = [0.2, 0, 1e-4]
    curve = dm.contamination_curve(idata, 17, fractions, model=poissons(2), **QUIET)
    assert_allclose(thetas(curve), [scipy_estimate(17, each) for each in fractions], rtol=1e-6)
    with pytest.raises(ValueError, match="less than 1"):
        dm.contamination_curve(idata, 17, [10, 20], model=poissons(2))
    with pytest.raises(ValueError, match="one observation"):
        dm.contamination_curve(idata, [17, 18], [0.1], model=poissons(2))


def test_contamination_curve_of_smoothed_data(smoothed):
    curve = dm.contamination_curve(smoothed, -30.0, [0.1], model=normals(2), **QUIET)
    assert_allclose(curve["mu"][0], smoothed["estimate"]["mu"], atol=0.05)
    assert_allclose(curve["actual_fraction"], 23 / 226)


def test_labels_are_matched_to_a_reference():
    compiled = shared_fitter()._compiled
    ours, swapped = (
        compiled.mixture.parameters.flatten(point_of(np.array(each)))
        for each in ([0.45, 0.6, 9], [0.55, 9, 0.6])
    )
    reference = compiled.mixture.parameters.flatten(point_of(TRUTH))
    with compiled.in_use():
        subsample = compiled.prepare(compiled.read().groups).subsample
        assert_allclose(aligned(compiled.mixture, subsample, swapped, reference), ours)


@pytest.mark.parametrize("divergence", ["ned", "kl"])
def test_contraction_factor_is_the_observed_rate(divergence):
    data = oracle.two_poissons(2000, seed=0, rates=(2, 6))
    fitter = shared_fitter(divergence, "joint")
    idata = fitter.fit(data, **QUIET)
    found, start = dm.diagnostics(idata), {"w": np.array([0.3, 0.7]), "lam": np.array([1.0, 8.0])}

    def error_after(iterations):
        with pytest.warns(dm.ConvergenceWarning):
            stopped = fitter.fit(data, initvals=start, starts=1, maxiter=iterations, **QUIET)
        return np.abs((theta_of(stopped) - theta_of(idata)) / theta_of(idata, "standard_error"))

    rate = (error_after(35) / error_after(30)) ** (1 / 5)
    assert_allclose(rate, found["contraction_factor"], rtol=5e-3)
    assert error_after(int(found["iterations"])).max() < 0.1


def test_breakdown_numbers_match_scipy(idata):
    def density(x):
        return oracle.poisson_mixture(theta_at({"w_simplex__": x[:1], "lam_log__": x[1:]}))

    x, seen = idata["fit"]["mean_vector"].values, np.unique(COUNTS)
    least = np.linalg.eigvalsh(oracle.godambe(NED, COUNTS, density, x)[0])[0]
    scores = oracle.derivative(lambda x: np.log(density(x)[seen]), x)
    norm = np.average(np.linalg.norm(scores, axis=1), weights=density(x)[seen])
    found = dm.diagnostics(idata, radius=0.5)
    assert_allclose(found["breakdown_bound"], least * 0.5 / (norm * 2), rtol=1e-4)
    assert found["outliers_for_component"] == np.ceil(2 * np.log(2000) / 2 / 2)


@pytest.mark.parametrize(
    ("divergence", "largest"), [("vned", np.e - 1), ("hellinger", np.inf), ("custom", 3)]
)
def test_largest_adjustment(divergence, largest):
    found = dm.diagnostics(shared_fitter(divergence).fit(**QUIET))
    assert_allclose(found["largest_adjustment"], largest, rtol=1e-6)
    assert (found["breakdown_bound"] == 0) == (largest == np.inf)


@pytest.mark.parametrize("divergence", [*DIVERGENCES.values(), dm.NED(empty_cell_weight=1)])
def test_divergence_is_rebuilt_from_its_name(divergence):
    original = as_divergence(divergence)
    # The docs' examples define another class of the same name, if they ran in this process.
    found = divergences_named(name_of(original))
    (rebuilt,) = [each for each in found if type(each) is type(original)]
    assert vars(rebuilt) == vars(original)


@pytest.mark.parametrize("density", [dm.KDE("gaussian", 0.3), dm.DiscreteKernel("poisson", "cv")])
def test_density_is_rebuilt_from_its_name(density):
    assert density_named(repr(density)) == density


@pytest.mark.parametrize("text", ["Unknown(a=1)", "NED(empty_cell_weight=abs(1))", "<Mine object>"])
def test_unknown_divergence(text):
    with pytest.raises(ValueError, match="cannot be rebuilt"):
        divergences_named(text)


def test_another_model_is_refused(idata):
    with pytest.raises(TypeError, match="Pass model="):
        dm.influence(idata, [1])
    for other in (normals(2), poissons(3)):
        with pytest.raises(ValueError, match="not the model that the result was fitted with"):
            dm.influence(idata, [1], model=other)


def test_result_keeps_its_own_constants():
    with pm.Model():
        pm.Poisson("y", pm.Gamma("lam", 1, 1) * pm.Data("scale", 1.0), observed=COUNTS[COUNTS > 3])
        idata = dm.fit(backend="python", starts=1, **QUIET)
        before = dm.influence(idata, [9])
        pm.set_data({"scale": 1.1})
        assert dm.influence(idata, [9]).equals(before)
    with pm.Model():
        pm.Poisson("y", pm.Gamma("lam", 1, 1) * 1.1, observed=COUNTS[COUNTS > 3])
        with pytest.raises(ValueError, match="its divergence at the estimate is"):
            dm.influence(idata, [9])


def test_vectors(tmp_path):
    rows = np.vstack([np.random.default_rng(0).normal(size=(300, 2)), [[30, -30], [1e15, 0]]])
    with pm.Model():
        pm.MvNormal("y", pm.Normal("mu", 0, 10, shape=2), chol=np.eye(2), observed=rows)
        idata = saved_and_read(dm.fit(backend="python", starts=1, **QUIET), tmp_path)
        found, wilks = dm.influence(idata, rows)["mu"], dm.wilks_test(idata, {"mu": [0.1, 0.1]})
    assert dm.outliers(idata, 0.01)["value"].tolist() == [(30, -30), (1e15, 0)]
    assert_allclose(np.sqrt((found**2).mean("value") / 302), idata["standard_error"]["mu"], 0.01)
    expected = stats.chi2.sf(300 * ((rows[:300].mean(axis=0) - 0.1) ** 2).sum(), 2)
    assert_allclose(np.log(wilks.pvalue), np.log(expected), rtol=0.3)
