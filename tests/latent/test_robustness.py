"""Wrong values, wrong subjects and wrong stretches; the edges; and what is refused."""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc_extras.distributions import DiscreteMarkovChain
from scipy import stats
from statsmodels.datasets import macrodata
from support import QUIET

import pymc_dm as dm
from benchmarks.validation.units.designs import chain, intercepts, spoil, subjects
from pymc_dm.latent import search
from pymc_dm.latent.subsample import subsample

DESIGNS = {
    "chain": chain(300, [0, 3]),
    "subjects": subjects(80),
    "effects": intercepts("normal", 50),
}


@cache
def fitter(name, divergence="ned"):
    design = DESIGNS[name]
    model = design.build(design.k, design.draw(np.random.default_rng(99)))
    return dm.DMFit(divergence, model=model, marginalize=design.marginalize)


def fit(name, data, divergence="ned", **keywords):
    return fitter(name, divergence).fit(data, draws=0, **QUIET, **keywords)


def distance(name, first, second):
    """The largest gap between two fits, in the second one's standard errors."""
    ours, theirs = (dm.summary(each, list(DESIGNS[name].truth)) for each in (first, second))
    return ((ours["estimate"] - theirs["estimate"]).abs() / theirs["se"]).max()


@pytest.mark.parametrize("name", DESIGNS)
def test_clean_data_give_the_likelihoods_fit(name):
    data = DESIGNS[name].draw(np.random.default_rng(0))
    assert distance(name, fit(name, data), fit(name, data, "kl")) < 0.01


# So few values can leave the scale at zero, or bring a rival close, and the fit says so.
@pytest.mark.filterwarnings("ignore::pymc_dm.IdentifiabilityWarning")
@pytest.mark.filterwarnings("ignore::pymc_dm.AmbiguityWarning")
@pytest.mark.parametrize(("n", "rows"), [(6, 4), (8, 2)])
def test_a_few_clean_subjects_give_the_likelihoods_fit(n, rows):
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(n), rows)
    x = rng.normal(size=(n * rows, 2))
    samples = rng.normal(x @ [0.5, -0.3] + rng.normal(0, 0.7, (25, n))[:, subject])
    with pm.Model():
        b, u = pm.Normal("b", shape=3), pm.Normal("u", 0, pm.HalfNormal("tau"), shape=n)
        pm.Normal("y", b[0] + x @ b[1:] + u[subject], pm.HalfNormal("sd"), observed=samples[0])
        fitters = [dm.DMFit(each, marginalize=True) for each in ("ned", "kl")]
    design = np.column_stack([np.ones(len(x)), x])
    for y in samples:
        ours, theirs = (each.fit({"y": y}, draws=0, **QUIET) for each in fitters)
        # This is about one standard error.
        np.testing.assert_allclose(
            ours["estimate"]["b"], theirs["estimate"]["b"], atol=len(y) ** -0.5
        )
        highest = highest_log_likelihood(y, design, subject)
        assert float(theirs["fit"]["score"]) == pytest.approx(highest, abs=0.01)
        assert float(ours["fit"]["score"]) > highest - 0.01
        for each in (ours, theirs):
            assert np.isfinite(dm.summary(each, ["b", "sd"])["se"]).all()


def highest_log_likelihood(y, design, subject):
    """Of normal random intercepts, by generalised least squares on a grid of variance ratios."""
    found = []
    for ratio in (0, *np.geomspace(1e-3, 1e3, 300)):
        root = np.linalg.cholesky(np.eye(len(y)) + ratio * (subject == subject[:, None]))
        squares = np.linalg.lstsq(*(np.linalg.solve(root, each) for each in (design, y)))[1][0]
        found.append(-len(y) / 2 * np.log(squares / len(y)) - np.log(root.diagonal()).sum())
    return max(found) - len(y) / 2 * (1 + np.log(2 * np.pi))


@pytest.mark.parametrize("is_chain", [False, True])
@pytest.mark.parametrize("k", [2, 3])
def test_a_far_class_is_fitted_and_not_taken_for_outliers(is_chain, k):
    subject, rng = np.repeat(np.arange(60), 5), np.random.default_rng(0)
    with pm.Model():
        if is_chain:
            first, steps = pm.Categorical.dist(np.ones(k) / k), pm.Dirichlet("P", np.ones((k, k)))
            label = DiscreteMarkovChain("z", P=steps, init_dist=first, shape=300)
        else:
            label = pm.Categorical("z", pm.Dirichlet("w", np.ones(k)), shape=60)[subject]
        mu, sd = pm.Normal("mu", shape=k), pm.HalfNormal("sd", shape=k)
        pm.Normal("y", mu[label], sd[label], observed=np.zeros(300))
        fitters = [dm.DMFit(each) for each in ("ned", "kl")]
    for n_far, gap in ((6, 100), (12, 1e4), (27, 1e4)):
        classes = rng.permutation(np.r_[[k - 1] * n_far, np.arange(60 - n_far) % (k - 1)])[subject]
        y = rng.normal(np.r_[[0, 10][: k - 1], gap][classes])
        for each in fitters:
            with warnings.catch_warnings():
                # Some transitions are never seen.
                warnings.simplefilter("ignore", dm.IdentifiabilityWarning)
                means = each.fit({"y": y}, draws=0, **QUIET)["estimate"]["mu"]
            expected = np.bincount(classes, y) / np.bincount(classes)
            np.testing.assert_allclose(np.sort(means), expected, atol=1e-3)


@pytest.mark.parametrize("covariate", ["treated", "skewed", "time"])
def test_counts_that_a_covariate_makes_huge_are_no_outliers(covariate):
    subject, rng = np.repeat(np.arange(60), 6), np.random.default_rng(0)
    z = {
        "treated": 1.0 * (subject < 15),
        "skewed": np.geomspace(1, 1e4, 60)[subject] ** 3 / 1e12,
        "time": np.tile(np.geomspace(0.001, 1, 6), 60),
    }[covariate]
    with pm.Model():
        b, u = pm.Normal("b", shape=2), pm.Normal("u", 0, pm.HalfNormal("tau"), shape=60)
        pm.Poisson("y", pt.exp(b[0] + b[1] * z + u[subject]), observed=subject)
        fitters = [dm.DMFit(each, marginalize=True) for each in ("ned", "kl")]
    for _ in range(3):
        y = rng.poisson(np.exp(1.5 + 9 * z + rng.normal(0, 0.6, 60)[subject]))
        ours, theirs = (dm.summary(e.fit(y, draws=0, **QUIET), ["b", "tau"]) for e in fitters)
        assert ((ours["estimate"] - theirs["estimate"]).abs() < 0.3 * theirs["se"]).all()
        slope, se = theirs.loc["b[1]", ["estimate", "se"]]
        assert abs(slope - 9) < 4 * se
        if covariate != "time":
            # No count, however large, can say more than the subject's own level would.
            assert se > 0.8 * theirs.loc["tau", "estimate"] / z.std() / np.sqrt(60)


@pytest.mark.parametrize(("codes", "n"), [((0, 1), 40), ((1, 0), 40), ((-1, 1), 1400)])
def test_a_far_level_is_fitted_though_some_of_its_values_are_wild(codes, n):
    subject, rng = np.repeat(np.arange(n), 5), np.random.default_rng(0)
    z = np.take(codes, 1 * (subject < n / 8))
    y = rng.normal(300 * z + rng.normal(size=n)[subject])
    is_wild = np.arange(len(y)) % 12 == 5
    with pm.Model():
        b, u = pm.Normal("b", shape=2), pm.Normal("u", 0, pm.HalfNormal("tau"), shape=n)
        wild = y + is_wild * rng.uniform(1e3, 1e4, len(y))
        pm.Normal("y", b[0] + b[1] * z + u[subject], pm.HalfNormal("sd"), observed=wild)
        result = dm.fit(marginalize=True, draws=0, **QUIET)
    expected = np.polyfit(z[~is_wild], y[~is_wild], 1)[::-1]
    np.testing.assert_allclose(result["estimate"]["b"], expected, atol=0.1)
    assert result["fit"]["ignored_share"] == pytest.approx(is_wild.mean(), abs=0.002)


@pytest.mark.parametrize("name", DESIGNS)
def test_wrong_values_spoil_neither_their_unit_nor_the_fit(name):
    data = DESIGNS[name].draw(rng := np.random.default_rng(1))
    clean, is_wrong = data["y"].copy(), np.arange(len(data["y"])) % 12 == 5
    data["y"][is_wrong] += rng.choice([-1, 1], is_wrong.sum()) * rng.uniform(12, 40, is_wrong.sum())
    data["y"][5] = 1e9
    result = fit(name, data)
    assert (
        distance(name, result, fit(name, {**data, "y": np.where(is_wrong, np.nan, clean)}, "kl"))
        < 0.5
    )
    np.testing.assert_array_equal(result["cells"]["weight"].values < 0.2, is_wrong)
    assert not result["latent"]["is_outlier"].any()


@pytest.mark.parametrize("family", ["normal", "poisson"])
@pytest.mark.parametrize("wild", [1e8, 1e10, 1e12, 1e15, 1e18])
def test_the_size_of_one_wild_value_does_not_matter(family, wild):
    design = intercepts(family, 50)
    data = design.draw(np.random.default_rng(0))
    robust = dm.DMFit(model=design.build(design.k, data), marginalize=design.marginalize)
    is_wild = np.arange(len(data["y"])) == 5
    found, expected = (
        robust.fit({**data, "y": np.where(is_wild, value, data["y"])}, draws=0, **QUIET)
        for value in (wild, np.nan)
    )
    np.testing.assert_array_equal(found["cells"]["weight"].values < 0.2, is_wild)
    found, expected = (dm.summary(each, list(design.truth)) for each in (found, expected))
    assert ((found["estimate"] - expected["estimate"]).abs() < 0.05 * expected["se"]).all()


def test_a_value_too_wild_to_add_up_is_set_aside():
    data = DESIGNS["effects"].draw(np.random.default_rng(0))
    is_wild = np.arange(len(data["y"])) == 5
    with pytest.warns(dm.DataWarning, match="1 value.* probability zero"):
        result = fit("effects", {**data, "y": np.where(is_wild, 9e99, data["y"])})
    expected = fit("effects", {**data, "y": np.where(is_wild, np.nan, data["y"])})
    assert distance("effects", result, expected) < 0.05


@pytest.mark.parametrize("level", [1e8, 1e9, 1e10])
def test_the_level_of_the_outcome_moves_only_the_intercept(level):
    data = DESIGNS["effects"].draw(np.random.default_rng(0))
    found, expected = (
        dm.summary(fit("effects", {**data, "y": data["y"] + each}), list(DESIGNS["effects"].truth))
        for each in (level, 0)
    )
    moves = found["estimate"] - expected["estimate"]
    moves.iloc[0] -= level
    assert (moves.abs() < 0.01 * expected["se"]).all()
    np.testing.assert_allclose(found["se"], expected["se"], rtol=0.02)


def test_far_subjects_are_ignored_whole():
    data = DESIGNS["effects"].draw(rng := np.random.default_rng(2))
    is_wrong = spoil(rng, data, "far")
    result = fit("effects", data)
    assert distance("effects", result, fit("effects", data, "kl", frequencies=1 * ~is_wrong)) < 0.5
    np.testing.assert_array_equal(np.flatnonzero(result["latent"]["is_outlier"]), np.arange(5))


def test_far_subjects_that_look_like_a_class_are_named():
    data = DESIGNS["subjects"].draw(rng := np.random.default_rng(3))
    spoil(rng, data, "far")
    with pytest.warns(dm.AmbiguityWarning, match="8 whole unit.* one more class"):
        result = fit("subjects", data)
    np.testing.assert_allclose(result["estimate"]["b"], DESIGNS["subjects"].truth["b"], atol=0.4)


@pytest.mark.parametrize("code", [0.0, -99.0, 9999.0])
def test_a_tight_run_of_errors_that_takes_a_state_has_the_right_fit_as_its_rival(code):
    y = 100 * np.diff(np.log(macrodata.load_pandas().data["realgdp"].to_numpy()))
    y[139:147], y[33] = y[139:147] + 100, code
    with pm.Model():
        sd, mean = pm.HalfNormal("sd", 2, shape=2), pm.Normal("mean", 0, 2, shape=2)
        first, moves = pm.Categorical.dist([0.5, 0.5]), pm.Dirichlet("P", np.ones((2, 2)))
        state = DiscreteMarkovChain("state", P=moves, init_dist=first, shape=len(y))
        pm.Normal("y", mean[state], sd[state], observed=y)
        with pytest.warns(dm.AmbiguityWarning, match="A rival fit ignores [89],"):
            result = dm.fit(**QUIET)
    np.testing.assert_allclose(result["rivals"]["mean"][0], 0.8, atol=0.2)


def test_a_subject_that_is_ignored_though_most_of_its_values_are_ordinary_is_warned_of():
    rng, subject = np.random.default_rng(11), np.arange(120) // 15
    data = {"subject": subject, "x": rng.normal(size=120)}
    data["y"] = rng.normal(data["x"] + np.linspace(-3, 3, 8)[subject])
    # As where an interaction is left out, one subject strays from the line that the others share.
    data["y"][45:60] += np.repeat([-6, 0, 6], 5)
    with pytest.warns(dm.MisfitWarning, match="1 whole unit"):
        fit("effects", data)


def test_two_wrong_values_of_one_subject_are_no_class():
    data = DESIGNS["subjects"].draw(rng := np.random.default_rng(12))
    spoil(rng, data, "scattered")
    subject = np.bincount(data["subject"]).argmin()
    data["y"][data["subject"] == subject] = [-14, -21]
    assert fit("subjects", data)["latent"]["is_outlier"].values[subject]


def test_a_wrong_stretch_is_ignored_whole():
    data = DESIGNS["chain"].draw(rng := np.random.default_rng(4))
    data["y"][100:140] = rng.uniform(-15, 15, 40)
    latent = fit("chain", data)["latent"]
    is_outlier = latent["is_outlier"].values
    # Some of its values would pass by themselves.
    assert is_outlier[103:137].all()
    assert is_outlier.sum() < 46
    assert (latent["path"].values[103:137] == -1).all()


@pytest.mark.parametrize("name", DESIGNS)
def test_the_units_of_the_outcome_do_not_matter(name):
    data = DESIGNS[name].draw(rng := np.random.default_rng(5))
    spoil(rng, data, "scattered")
    plain, scaled = (fit(name, {**data, "y": unit * data["y"]}) for unit in (1, 1e-6))
    for group in ("estimate", "standard_error"):
        ours, theirs = (np.sort(each[group]["sigma"].values.ravel()) for each in (scaled, plain))
        np.testing.assert_allclose(1e6 * ours, theirs, rtol=0.01)


def test_centred_effects_gain_nothing_from_a_scale_that_rounding_cannot_resolve():
    subject, rng = np.repeat(np.arange(60), 5), np.random.default_rng(0)
    with pm.Model():
        own = pm.Normal("u", pm.Normal("a"), pm.HalfNormal("tau"), shape=60)
        pm.Normal("y", own[subject], pm.HalfNormal("sd"), observed=np.zeros(300))
        centred = dm.DMFit("kl", marginalize=True)
    for level in (1, 1e3, 1e5, 1e6, 1e7):
        errors = rng.normal(size=(60, 5))
        y = level + (errors - errors.mean(axis=1, keepdims=True)).ravel()
        with pytest.warns(dm.IdentifiabilityWarning, match="scale of 'u' is at zero"):
            idata = centred.fit(y, draws=0, **QUIET)
        expected = stats.norm.logpdf(y, level, y.std()).sum()
        assert float(idata["fit"]["score"]) == pytest.approx(expected, abs=0.01)
        assert dm.summary(idata).loc["sd", "estimate"] == pytest.approx(y.std(), rel=1e-4)


def test_a_scale_at_zero_is_named_and_the_rest_keep_their_errors():
    data = DESIGNS["effects"].draw(rng := np.random.default_rng(6))
    errors, subject = rng.normal(size=len(data["y"])), data["subject"]
    data["y"] = data["x"] + errors - (np.bincount(subject, errors) / np.bincount(subject))[subject]
    with pytest.warns(dm.IdentifiabilityWarning, match="scale of 'u' is at zero"):
        table = dm.summary(fit("effects", data, "kl"), ["b", "sigma", "tau"])
    assert table.loc["tau", "estimate"] < 0.01
    assert list(table.index[table["se"].isna()]) == ["tau"]
    least_squares = np.polyfit(data["x"], data["y"], 1)[::-1]
    np.testing.assert_allclose(table["estimate"].iloc[:2], least_squares, atol=1e-4)


@pytest.mark.parametrize("name", DESIGNS)
def test_a_search_on_a_subsample_finds_the_same_fit(name, monkeypatch):
    data = DESIGNS[name].draw(np.random.default_rng(7))
    whole, sizes = fit(name, data), []

    def smaller(family, n_rows, x):
        few, slots = subsample(family, family.n_rows * 2 // 5, x)
        sizes.append(few.n_rows / family.n_rows)
        return few, slots

    monkeypatch.setattr(search, "subsample", smaller)
    assert distance(name, fit(name, data), whole) < 0.01
    assert sizes[0] < 0.6


def test_frequencies_weights_and_clusters_belong_to_subjects():
    data = DESIGNS["effects"].draw(np.random.default_rng(8))
    subject, twice = data["subject"], np.full(len(data["y"]), 2)
    plain, doubled, weighted, clustered = (
        dm.summary(fit("effects", data, "kl", **each), "b")
        for each in ({}, {"frequencies": twice}, {"weights": twice}, {"clusters": subject})
    )
    np.testing.assert_allclose(weighted, plain, rtol=1e-6)
    np.testing.assert_allclose(doubled["se"], plain["se"] / 2**0.5, rtol=0.1)
    np.testing.assert_allclose(clustered["se"], plain["se"], rtol=0.15)
    with pytest.raises(dm.InvalidDataError, match="differ between the rows of the unit"):
        fit("effects", data, weights=np.arange(len(subject)))


@pytest.mark.parametrize(
    ("label", "message"),
    [(80, "beyond the end"), (-1, "is -1, at position 0"), (1, "Nothing was seen")],
)
def test_bad_subject_labels_are_refused(label, message):
    data = DESIGNS["subjects"].draw(np.random.default_rng(9))
    data["subject"][data["subject"] == 0] = label
    with pytest.raises(dm.InvalidDataError, match=message):
        fit("subjects", data)


GROUP, OTHER = np.arange(60) // 5, np.arange(60) % 4


def effects(name, n):
    return pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd"), shape=n)


def by_two_states():
    first, moves = pm.Categorical.dist([0.5, 0.5]), pm.Dirichlet("P", np.ones((2, 2)))
    z = DiscreteMarkovChain("z", P=moves, init_dist=first, shape=61)
    return pm.Normal("mu", shape=(2, 2))[z[:-1], z[1:]]


@pytest.mark.parametrize(
    ("mean", "marginalize", "message"),
    [
        (lambda: effects("u", 12)[GROUP] + effects("v", 4)[OTHER], True, r"marginalize=\['u'\]"),
        (
            lambda: effects("u", 12)[GROUP] + effects("v", 12)[GROUP[::-1]],
            True,
            "crossed or nested",
        ),
        (lambda: pt.cumsum(effects("u", 12))[GROUP], True, "effects of several subjects"),
        (lambda: effects("u", (12, 4))[GROUP, OTHER], True, "limit is 3"),
        (lambda: pm.Normal("u", 0, 5, shape=12)[GROUP], True, "found no random effects"),
        (by_two_states, False, "not a label that chooses"),
    ],
)
def test_ties_that_cannot_be_summed_out_are_refused(mean, marginalize, message):
    with pm.Model(), pytest.raises(dm.UnsupportedModelError, match=message):  # noqa: PT012
        pm.Normal("y", mean(), 1, observed=np.sin(np.arange(60)))
        dm.fit(marginalize=marginalize, backend="python", **QUIET)


@pytest.mark.parametrize("marginalize", [True, "rate"])
def test_what_is_summed_out_unasked_may_be_asked_for(marginalize):
    y = np.random.default_rng(10).negative_binomial(3, 0.3, 200)
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", pm.HalfNormal("a"), 3 / 7, shape=200), observed=y)
        asked, unasked = (
            dm.fit(marginalize=e, backend="python", **QUIET) for e in (marginalize, False)
        )
    assert asked["estimate"]["a"] == unasked["estimate"]["a"] == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("is_centred", [True, False])
def test_effects_that_stay_fixed_point_to_marginalize(is_centred):
    with pm.Model():
        tau = pm.HalfNormal("tau")
        u = pm.Normal("u", 0, tau, shape=12) if is_centred else tau * pm.Normal("e", shape=12)
        pm.Normal("y", u[GROUP], 1, observed=np.sin(np.arange(60)))
        with pytest.warns(dm.IdentifiabilityWarning, match="marginalize=True"):
            dm.fit("kl", backend="python", **QUIET)


@pytest.mark.parametrize("has_effects", [False, True])
@pytest.mark.parametrize("curve", ["emax", "logistic"])
def test_a_nonlinear_curve_is_found_from_the_default_start(curve, has_effects):
    subject, rng = np.repeat(np.arange(30), 6), np.random.default_rng(0)
    time = np.tile(np.geomspace(10, 1600, 6), 30)
    mean, prior, truth = {
        "emax": (lambda b, exp: b[0] + b[1] * time / (time + exp(b[2])), 0, [500, 2000, 5]),
        "logistic": (
            lambda b, exp: b[0] / (1 + exp((b[1] - time) / b[2])),
            np.array([1e3, 500, 500]),
            [1900, 720, 340],
        ),
    }[curve]
    y = rng.normal(mean(truth, np.exp) * np.exp(has_effects * rng.normal(0, 0.2, 30))[subject], 50)
    with pm.Model():
        b = pm.Normal("b", prior, 100, shape=3)
        u = pm.Normal("u", 0, pm.HalfNormal("tau"), shape=30)[subject] if has_effects else 0
        pm.Normal("y", mean(b, pt.exp) * pt.exp(u), pm.HalfNormal("sd"), observed=y)
        for divergence in ("kl", "ned"):
            found = dm.summary(dm.fit(divergence, marginalize=has_effects, **QUIET), ["b"])
            assert ((found["estimate"] - truth).abs() < 4 * found["se"]).all()
            assert (found["se"] < 0.1 * np.array(truth)).all()


@pytest.mark.filterwarnings("ignore::pymc_dm.IdentifiabilityWarning")
def test_subjects_that_do_not_differ_gain_nothing_from_a_huge_concentration():
    subject, rng = np.repeat(np.arange(20), 4), np.random.default_rng(0)
    with pm.Model():
        mean, size = pm.Beta("mean", 1, 1), pm.HalfNormal("size")
        own = pm.Beta("own", mean * size, (1 - mean) * size, shape=20)
        pm.Binomial("y", 20, own[subject], observed=subject)
        robust = dm.DMFit(marginalize=True)
    for y in rng.binomial(20, 0.3, (8, 80)):
        found = dm.summary(robust.fit(y, draws=0, **QUIET)).loc["mean"]
        se = np.sqrt(0.3 * 0.7 / 1600)
        assert abs(found["estimate"] - y.mean() / 20) < se
        assert 0.8 * se < found["se"] < 2 * se


@pytest.mark.parametrize("unit", [0.01, 1e4])
def test_ordered_classes_are_found_in_any_unit(unit):
    subject, rng = np.repeat(np.arange(60), 4), np.random.default_rng(0)
    classes = subject % 3
    y = unit * rng.normal(np.array([0, 200, 210])[classes])
    with pm.Model():
        label = pm.Categorical("z", pm.Dirichlet("w", np.ones(3)), shape=60)
        ordered = pm.distributions.transforms.ordered
        mu = pm.Normal("mu", shape=3, transform=ordered, initval=[-1.0, 0, 1])
        pm.Normal("y", mu[label][subject], pm.HalfNormal("sd"), observed=y)
        for divergence in ("kl", "ned"):
            found = dm.fit(divergence, draws=0, **QUIET)["estimate"]["mu"]
            np.testing.assert_allclose(found, np.bincount(classes, y) / 80, atol=0.01 * unit)
