"""What the plots draw, read back from their artists."""

import re

import numpy as np
import oracle
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib import pyplot as plt
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from support import COUNTS, DIVERGENCES, QUIET, ROOT, poisson_model, shared_fitter, theta_of

import pymc_dm as dm
from pymc_dm.analysis.plots.window import Window

DIRTY = np.concatenate([COUNTS, [50] * 200, [10**9] * 3])
IN_PYTHON = {"backend": "python", "draws": 0, "starts": 1, **QUIET}


@pytest.fixture(autouse=True)
def _closed_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def idata():
    return shared_fitter().fit(DIRTY, **QUIET)


def drawn(ax):
    """The labelled artists, of axes that are labelled and can be rendered."""
    ax.figure.canvas.draw()
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    return {each.get_label(): each for each in ax.get_children()}


def notes(ax):
    return " ".join(each.get_text() for each in ax.texts)


@pytest.mark.parametrize("has_model", [True, False])
def test_fit_to_counts(idata, has_model):
    _, given = plt.subplots()
    assert dm.plot_fit(idata, model=poisson_model() if has_model else None, ax=given) is given
    artists, joint = drawn(given), oracle.poisson_joint(theta_of(idata))
    values, mixture = artists["Mixture"].get_data()
    assert_array_equal(values, np.arange(51) if has_model else np.unique(DIRTY)[:-1])
    assert_allclose(mixture, joint.sum(axis=1)[values])
    assert_allclose(
        artists[f"Component 1 (weight {1 - theta_of(idata)[0]:.2f})"].get_ydata(), joint[values, 1]
    )
    heights, edges, kept = artists["Down-weighted"].get_data()
    assert_allclose(heights, np.bincount(DIRTY[:-3]) / len(DIRTY))
    assert (kept[50], edges[50]) == (0, 49.5)
    assert given.get_xlim()[1] < 55
    assert "3 values at 1e9" in notes(given)


def test_fit_to_continuous_data_with_a_point_mass():
    data = np.r_[np.zeros(100), np.random.default_rng(0).lognormal(1, 0.5, 400), 1e9]
    with pm.Model() as model:
        priors = pm.Beta("p", 1, 1), pm.Normal("mu"), pm.HalfNormal("sigma")
        pm.HurdleLogNormal("cost", *priors, observed=data)
    idata = dm.fit(model=model, **IN_PYTHON)
    p, mu, sigma = (float(idata["estimate"][name]) for name in ("p", "mu", "sigma"))
    density = stats.lognorm(sigma, scale=np.exp(mu)).pdf

    ax = dm.plot_fit(idata, model=model)
    artists = drawn(ax)
    x, y = artists["Mixture"].get_data()
    assert_allclose(y, p * density(x), rtol=1e-6)
    heights, edges, _ = artists["Data"].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=0.015)
    assert_allclose(artists["Point mass"].get_ydata() * np.diff(edges)[0], 1 - p)
    assert ax.get_xlim()[1] < 20

    smoothed = drawn(dm.plot_fit(idata))
    x, y = smoothed["Mixture, smoothed"].get_data()
    assert np.trapezoid(y, x) == pytest.approx(p, rel=0.05)
    assert_allclose(smoothed["Point mass"].get_ydata(), artists["Point mass"].get_ydata())
    assert dm.plot_residuals(idata).get_xlim()[1] < 25

    with pytest.raises(TypeError, match="model="):
        dm.plot_fit(dm.fit("kl", model=model, data=data[:-1], **IN_PYTHON))


def test_fit_to_pairs():
    rng = np.random.default_rng(0)
    data = np.r_[rng.normal([0, 0], 1, (100, 2)), rng.normal([8, 3], 1, (200, 2)), [[1e9, 0]]]
    with pm.Model(coords={"row": range(len(data)), "side": ["length", "width"]}) as model:
        w, mu = pm.Dirichlet("w", [1, 1]), pm.Normal("mu", 0, 10, shape=(2, 2))
        pm.Mixture("size", w, pm.MvNormal.dist(mu, np.eye(2)), observed=data, dims=("row", "side"))
    idata = dm.fit(model=model, initvals={"mu": [[0.0, 0], [8, 3]]}, **IN_PYTHON)
    ax = dm.plot_fit(idata, model=model)
    drawn(ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("size[length]", "size[width]")
    assert ax.get_xlim()[1] < 15
    assert "(1e9, 0)" in notes(ax)
    outlines = [each for each in ax.collections if isinstance(each, ContourSet) and not each.filled]
    centres = idata["estimate"]["mu"].values.repeat(2, axis=0)
    for outline, centre, share in zip(outlines, centres, [0.95, 0.5] * 2, strict=True):
        radius = np.linalg.norm(outline.get_paths()[0].vertices - centre, axis=1)
        assert_allclose(radius, stats.chi(2).ppf(share), rtol=0.02)
    points = dm.plot_residuals(idata).collections
    assert sum(len(each.get_offsets()) for each in points) == idata["cells"].sizes["cell"]


def test_a_contour_that_leaves_the_axes_is_still_drawn_where_it_belongs():
    data = np.random.default_rng(0).uniform(-1.6, 1.6, (200, 2))
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("mu", shape=2), np.eye(2), observed=data)
    ax = dm.plot_fit(dm.fit("kl", model=model, **IN_PYTHON), model=model)
    assert ax.get_xlim()[1] < 2
    levels = [each.levels[0] for each in ax.collections if isinstance(each, ContourSet)]
    assert_allclose(levels, np.array([0.05, 0.5]) / (2 * np.pi), rtol=0.1)


def test_a_component_at_the_edge_is_drawn_whole_and_one_distribution_is_no_mixture():
    data = np.random.default_rng(0).uniform(-1, 1, 200)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), 0.6, observed=data)
    artists = drawn(ax := dm.plot_fit(dm.fit("kl", model=model, **IN_PYTHON), model=model))
    assert "Mixture" not in artists
    x, y = artists["Fit"].get_data()
    assert_allclose(y, stats.norm(data.mean(), 0.6).pdf(x), rtol=1e-5)
    assert ax.get_xlim()[0] < x[0] < -1.3


def test_pairs_show_each_row_in_its_class_and_cross_the_ignored(idata):
    rng = np.random.default_rng(0)
    data = np.r_[rng.normal(0, 1, (100, 3)), rng.normal(8, 1, (200, 3)), [[0, 8, 1e9]]]
    with pm.Model(coords={"row": range(len(data)), "side": list("abc")}) as model:
        w, mu = pm.Dirichlet("w", [1, 1]), pm.Normal("mu", 0, 10, shape=(2, 3))
        pm.Mixture("y", w, pm.MvNormal.dist(mu, np.eye(3)), observed=data, dims=("row", "side"))
    fit = dm.fit(model=model, backend="python", **QUIET)
    axes = dm.plot_pairs(fit, columns=["c", "a"])
    artists = drawn(axes[1, 0])
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("c", "a")
    assert_array_equal(artists["Component 0 (weight 0.33)"].get_offsets(), data[:100, [2, 0]])
    assert_array_equal(artists["Down-weighted"].get_offsets(), [[1e9, 0]])
    assert axes[1, 0].get_xlim()[1] < 15
    assert "1 row(s) beyond" in axes[0, 1].get_legend().get_title().get_text()
    with pytest.raises(ValueError, match="two or more of"):
        dm.plot_pairs(fit, columns=["a", "z"])
    with pytest.raises(TypeError, match=r"shape \(3, 3\)"):
        dm.plot_pairs(fit, ax=axes)
    with pytest.raises(ValueError, match="not vectors"):
        dm.plot_pairs(idata)


def test_rival_stands_beside_the_fit(idata):
    rng = np.random.default_rng(0)
    mixed = rng.poisson(rng.choice([0.5, 10, 40], size=2000, p=[0.15, 0.55, 0.3]))
    with pytest.warns(dm.AmbiguityWarning):
        fit = dm.fit(model=poisson_model(mixed), **QUIET)
    _, right = dm.plot_rival(fit, model=poisson_model())
    w, lam = (fit["rivals"][name].values[0] for name in ("w", "lam"))
    values, mixture = drawn(right)["Mixture"].get_data()
    assert_allclose(mixture, stats.poisson.pmf(values[:, None], lam) @ w, atol=1e-3)
    assert f"{float(fit['rivals']['ignored_share'][0]):.1%}" in right.get_title()
    with pytest.raises(ValueError, match="no rivals"):
        dm.plot_rival(idata, model=poisson_model())


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([3], (3, 3)),
        ([*range(100), *[1e9] * 40], (0, 99)),
        ([*[-1e9] * 40, *range(100), *range(1000, 1020)], (0, 1019)),
    ],
)
def test_window_leaves_out_a_far_cluster_even_if_it_was_fitted(values, expected):
    values, counts = np.unique(values, return_counts=True)
    assert Window.around(values, counts, np.zeros(len(values), dtype=bool)) == expected


def test_residuals(idata):
    artists = drawn(ax := dm.plot_residuals(idata))
    values, residuals = artists["Kept"].get_offsets().data.T
    g, f = np.bincount(DIRTY[:-3]) / len(DIRTY), oracle.poisson_mixture(theta_of(idata))
    assert_allclose(residuals, (g / f[:51] - 1)[values.astype(int)])
    assert artists["Down-weighted, above 10,000"].get_offsets()[0, 0] == 50
    assert "1e9" in notes(ax)


@pytest.mark.parametrize("name", DIVERGENCES)
def test_raf_is_the_generators(name):
    delta, adjustment = dm.plot_raf(DIVERGENCES[name]).lines[-1].get_data()
    u, generator = delta + 1, oracle.GENERATORS[name]
    expected = (generator(u * 1.0001) - generator(u * 0.9999)) / 2e-4 - generator(u)
    assert_allclose(adjustment, expected, atol=1e-6)


def test_raf_shows_the_papers_four():
    assert {"kl", "hellinger", "ned", "vned"} <= set(drawn(dm.plot_raf()))


def test_convergence(idata):
    drawn(ax := dm.plot_convergence(idata))
    history = idata["optimizer_result"]["history"].values
    assert_allclose(ax.lines[0].get_ydata(), history - history.min())
    assert ax.get_ylim()[0] < 0 < history[0] - history[-1] < ax.get_ylim()[1]


def test_gdic(idata):
    selected = dm.select_components(
        lambda k, data: poisson_model(data, k), DIRTY, max_components=2, splits=2, **QUIET
    )
    ax = dm.plot_gdic(selected)
    assert "Selected: 2" in drawn(ax)
    for line, gdic in zip(ax.lines, selected["selection"]["gdic"].values, strict=False):
        assert_allclose(line.get_xydata(), [[1, gdic[0] - gdic[1]], [2, 0]])
    assert ax.get_xticklabels()[1].get_text() == "2\n2 votes"
    with pytest.raises(ValueError, match="select_components"):
        dm.plot_gdic(idata)


def test_influence_stays_readable_beside_a_far_value():
    model = poisson_model()
    curve = dm.influence(shared_fitter("kl").fit(**QUIET), [10**9, *range(30)], model=model)
    artists = drawn(ax := dm.plot_influence(curve, "lam"))
    assert "w[0]" not in artists
    assert_allclose(artists["lam[1]"].get_ydata(), np.roll(curve["lam"][:, 1], -1))
    corners = artists["lam[1]"].get_xydata()[[4, 29]]
    on_axes = ax.transAxes.inverted().transform(ax.transData.transform(corners))
    assert (np.diff(on_axes, axis=0) > 0.08).all()


def test_contamination(idata):
    curve = dm.contamination_curve(idata, 10**9, [0.2, 0], model=poisson_model(), **QUIET)
    line = drawn(dm.plot_contamination(curve))["lam[1]"]
    assert_allclose(line.get_xydata(), [[0, curve["lam"][1, 1]], [0.2, curve["lam"][0, 1]]])


def test_plots_name_their_mistakes(idata):
    many = xr.Dataset({"a": (("value", "b"), np.ones((2, 30)))})
    for call, error, message in [
        (lambda: dm.plot_influence(idata), TypeError, "dm.influence"),
        (lambda: dm.plot_contamination(many), TypeError, "dm.contamination_curve"),
        (lambda: dm.plot_influence(many), ValueError, "var_names"),
        (lambda: dm.plot_influence(many, "c"), ValueError, "no variable 'c'"),
        (lambda: dm.plot_fit(COUNTS), ValueError, "not a result"),
        (lambda: dm.plot_raf("l2"), ValueError, "divergence"),
        (lambda: dm.plot_raf(ax=[1, 2]), TypeError, "ax must"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert not plt.get_fignums()


def test_matplotlib_is_imported_only_for_a_plot():
    for path in (ROOT / "pymc_dm").rglob("*.py"):
        assert not re.search(r"^(import|from) matplotlib", path.read_text("utf-8"), re.MULTILINE)


def test_a_curve_for_each_level_with_the_control_on_a_log_axis():
    dose, drug = np.tile([0, 1, 3, 10, 30, 100.0], 8), np.arange(48) // 24
    y = np.random.default_rng(0).normal(np.log1p(dose) * (1 + drug))
    with pm.Model():
        slope = pm.Normal("b", shape=2)[pm.Data("drug", drug)]
        pm.Normal("y", slope * pm.math.log(1 + pm.Data("dose", dose)), 1, observed=y)
        ax = dm.plot_fit(fit := dm.fit("kl", **IN_PYTHON))
        table = dm.predict(fit, {"drug": 1, "dose": [0, 100]})
    assert (ax.get_xlabel(), ax.get_xscale()) == ("dose", "symlog")
    assert_array_equal(drawn(ax)["drug = 1"].get_offsets(), np.c_[dose, y][24:])
    for line, own in zip(ax.lines, y.reshape(2, -1), strict=True):
        x = np.log1p(dose[:24])
        assert_allclose(line.get_ydata(), x @ own / (x @ x) * np.log1p(line.get_xdata()), 1e-5)
    assert_allclose(table["mean"], ax.lines[1].get_ydata()[[0, -1]])


def test_a_table_of_items_shows_profiles_and_names_its_rows():
    rng = np.random.default_rng(0)
    answers = pd.DataFrame(rng.random((600, 4)) < rng.choice([0.15, 0.8], (600, 1))).astype(int)
    answers.index += 1000
    with pm.Model():
        z = pm.Categorical("z", pm.Dirichlet("w", [1, 1]), shape=600)
        pm.Bernoulli("y", pm.Beta("p", 1, 1, shape=(2, 4))[z], observed=answers)
        ax = dm.plot_fit(fit := dm.fit("kl", data=answers, **IN_PYTHON))
    # At the maximum of the likelihood, a step of EM changes nothing.
    assert_allclose([each.get_ydata() for each in ax.lines], fit["estimate"]["p"], atol=1e-4)
    assert_array_equal(dm.responsibilities(fit)["label"], answers.index)
