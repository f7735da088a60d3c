"""A result in PyMC's predictive tools and ArviZ's plots."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from pytensor.compile.mode import Mode
from scipy import stats
from support import COUNTS, QUIET, poisson_model, python_fit, shared_fitter

import pymc_dm as dm


def in_python():
    """Made afresh for each call, as PyMC adds to it."""
    return {"compile_kwargs": {"mode": Mode("py", "fast_compile")}}


@pytest.mark.parametrize("source", ["constant", "observed"])
def test_predictive_draws_follow_the_fit(source):
    with pm.Model(coords={"kind": ["rare", "often"], "row": np.arange(len(COUNTS)) + 7}):
        counts = pm.Data("counts", np.array(COUNTS), dims="row")
        # Draws from this prior would be in the hundreds.
        rate = pm.Data("rate", 0.002) if source == "constant" else 0.01 / counts.mean()
        w, lam = pm.Dirichlet("w", [1, 1], dims="kind"), pm.Gamma("lam", 1, rate, dims="kind")
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=counts, dims="row")
        idata = python_fit(draws=20)
        drawn = pm.sample_posterior_predictive(idata, **in_python(), **QUIET)[
            "posterior_predictive"
        ]
    w, lam = (idata["posterior"][name].values[0] for name in ("w", "lam"))
    mean = (w * lam).sum(axis=1)
    error = np.sqrt(((w * (lam + lam**2)).sum(axis=1) - mean**2) / len(COUNTS))
    assert (np.abs(drawn["y"].mean("row").values[0] - mean) < 4.5 * error).all()


def test_a_model_fits_alike_after_predictive_draws():
    with poisson_model():
        before = python_fit(draws=5)
        pm.sample_posterior_predictive(before, **in_python(), **QUIET)
        # A new divergence reads the model afresh; the old one finds it in the cache.
        python_fit("kl")
        after = python_fit(draws=5)
    assert dm.summary(after).equals(dm.summary(before))


def test_log_likelihood_is_the_mixtures():
    idata = shared_fitter().fit(draws=5, **QUIET)
    pm.compute_log_likelihood(idata, model=poisson_model(), progressbar=False, **in_python())
    w, lam = (idata["posterior"][name].values[0, :, None] for name in ("w", "lam"))
    expected = np.log((w * stats.poisson.pmf(COUNTS[:, None], lam)).sum(axis=-1))
    assert_allclose(idata["log_likelihood"]["y"][0], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning:arviz_plots")
def test_arviz_plots_the_draws():
    idata = shared_fitter().fit(draws=200, **QUIET)
    distribution = az.plot_dist if int(az.__version__[0]) else az.plot_posterior
    for plot in (az.plot_forest, distribution):
        plot(idata, var_names=["lam"], backend="matplotlib")
        low, high = plt.gcf().axes[-1].get_xlim()
        assert low < idata["estimate"]["lam"][1] < high
        plt.close("all")
