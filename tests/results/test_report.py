"""The report in plain words."""

from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from support import COUNTS, QUIET, poisson_model, python_fit, shared_fitter

import pymc_dm as dm


def words(idata):
    return " ".join(str(dm.report(idata)).split())


def test_it_counts_what_was_ignored():
    data = np.append(COUNTS.clip(max=19), np.repeat([70, 900], 50))
    text = words(shared_fitter().fit(data, **QUIET))
    assert "2 components with 3 parameters, fitted to 2,100 observations of y" in text
    assert "below 0.2 for 100 observations, 4.8% of all: from 70 to 900" in text
    assert "Rivals" not in text
    assert "Nothing" in words(shared_fitter("kl").fit(**QUIET))


def test_it_shows_a_rival_and_a_failure_to_converge():
    rng = np.random.default_rng(0)
    mixed = rng.poisson(rng.choice([0.5, 10, 40], size=2000, p=[0.15, 0.55, 0.3]))
    with pytest.warns(dm.AmbiguityWarning):
        text = words(dm.fit(model=poisson_model(mixed), **QUIET))
    assert "look like one more component" in text
    assert "this fit rival 0" in text
    with pytest.warns(dm.ConvergenceWarning):
        assert "did not converge" in words(shared_fitter().fit(maxiter=1, starts=1, **QUIET))


def test_names_and_labels_stay_text_in_html():
    with pm.Model(coords={"kind": ["<b>", "&"]}):
        lam = pm.Gamma("lam", 1, 0.1, dims="kind")
        pm.Mixture("<i>y", pm.Dirichlet("w", [1, 1]), pm.Poisson.dist(lam), observed=COUNTS)
        html = dm.report(python_fit())._repr_html_()
    assert "lam[&lt;b&gt;]" in html
    assert "&lt;i&gt;y" in html
    assert "<b>" not in html
    assert "<i>" not in html


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parent / "saved").glob("*.nc")), ids=lambda p: p.stem
)
def test_every_saved_format_has_one(path):
    idata = az.from_netcdf(str(path))
    assert f"{int(idata['fit']['n_observations']):,} observations of y" in words(idata)


def test_it_leaves_out_each_rows_values_and_what_a_matrix_repeats():
    x = np.linspace(0, 1, 60)
    with pm.Model():
        mu = pm.Deterministic("mu", pm.Normal("b") * x)
        r = pm.Uniform("r", -1, 1)
        corr = pm.Deterministic("corr", np.eye(2) + r * (1 - np.eye(2)))
        pairs = np.random.default_rng(0).normal(size=(60, 2))
        pm.MvNormal("y", mu[:, None] * np.ones(2), corr, observed=pairs)
        text = words(python_fit("kl", density="auto", starts=1))
    assert "mu[" not in text
    assert text.count("corr[") == text.count("corr[0, 1]") == 1


def test_the_likelihood_keeps_the_fits_labels_and_limits_keep_their_digits():
    rng = np.random.default_rng(0)
    # The outliers make the lighter component the heavier one.
    y = 5000 + np.r_[rng.normal(0, 1, 104), rng.normal(30, 1, 96), rng.uniform(38, 60, 16)]
    with pm.Model():
        pm.NormalMixture("y", pm.Dirichlet("w", [1, 1]), pm.Flat("mu", shape=2), 1, observed=y)
        text = str(dm.report(python_fit(density="rows")))
    lines = sorted(line.split()[1:] for line in text.splitlines() if line.startswith("mu["))
    estimate, se, lower, _, likelihood = np.array(lines, dtype=float).T
    assert likelihood == pytest.approx([y[:104].mean(), y[104:].mean()], abs=0.05)
    assert estimate - lower == pytest.approx(1.96 * se, abs=0.02)
