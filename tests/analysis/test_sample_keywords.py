"""`dm.sample` takes the keywords of `pm.sample` as `pm.sample` does."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import QUIET

import pymc_dm as dm
from pymc_dm.analysis.mcmc import posterior, sampling

SHORT = {"tune": 5, "chains": 2, "cores": 1, "compute_convergence_checks": False, **QUIET}
RNG = np.random.default_rng(0)
X = RNG.normal(size=40)
Y = RNG.normal(X + 8 * (np.arange(40) % 2))


@pytest.fixture(autouse=True)
def _no_compiles(monkeypatch):
    monkeypatch.setattr(sampling, "compiled_for", partial(posterior.compiled_for, backend="python"))
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def test_log_likelihood_with_labels_summed_out():
    with pm.Model(coords={"row": np.arange(40) + 100}):
        w, mu = pm.Dirichlet("w", [1, 1]), pm.Normal("mu", 0, 10, shape=2)
        pm.Normal("y", mu[pm.Categorical("z", w, dims="row")] + X, 1, observed=Y, dims="row")
        pm.Normal("other", mu[0], 5, observed=Y[:30])
        trace = dm.sample(3, divergence="kl", idata_kwargs={"log_likelihood": True}, **SHORT)
    w, mu = (trace["posterior"][name].values[:, :, None] for name in ("w", "mu"))
    found = trace["log_likelihood"]
    assert_allclose(found["y"], np.log((w * stats.norm.pdf((Y - X)[:, None], mu)).sum(axis=-1)))
    assert_allclose(found["other"], stats.norm.logpdf(Y[:30], mu[..., 0], 5))
    assert list(found["y"]["row"][:2]) == [100, 101]
    assert "z" not in trace["posterior"]


def test_log_likelihood_with_missing_values_and_other_dims():
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pm.Normal("y", pm.Normal("b") * X, 5, observed=np.r_[np.nan, Y[1:]])
    labels = {"dims": {"y_observed": ["seen"]}, "coords": {"seen": np.arange(1, 40)}}
    with pytest.warns(dm.DataWarning, match="Dropped 1"):
        trace = dm.sample(
            3,
            divergence="kl",
            model=model,
            idata_kwargs={"log_likelihood": True, **labels},
            **SHORT,
        )
    mean = trace["posterior"]["b"].values[..., None] * X[1:]
    assert_allclose(trace["log_likelihood"]["y_observed"], stats.norm.logpdf(Y[1:], mean, 5))
    for group in ("observed_data", "log_likelihood"):
        assert list(trace[group]["y_observed"]["seen"]) == list(range(1, 40))


def line():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 100) + pm.Normal("b") * X, 5, observed=Y + 50)
    return model


@pytest.mark.parametrize(
    ("wanted", "traced", "message"), [(["z"], None, "observes 'y'"), (True, ["a"], "draws of 'b'")]
)
def test_a_log_likelihood_that_cannot_be_had_is_refused_early(wanted, traced, message):
    with pytest.raises(ValueError, match=message):
        dm.sample(10**6, model=line(), var_names=traced, idata_kwargs={"log_likelihood": wanted})


def test_nutpie_gets_its_keywords_and_the_fit_as_its_start(monkeypatch):
    nutpie = pytest.importorskip("nutpie")

    class CalledError(Exception):
        pass

    def sample(start, **keywords):
        raise CalledError(start, keywords)

    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda model, **_: model.initial_point())
    monkeypatch.setattr(nutpie, "sample", sample)
    name = "nuts_sampler_kwargs" if pm.__version__.startswith("5") else "nuts"
    with pytest.raises(CalledError) as called:
        dm.sample(
            divergence="kl",
            model=line(),
            nuts_sampler="nutpie",
            target_accept=0.95,
            **{name: {"maxdepth": 3}},
            **SHORT,
        )
    start, keywords = called.value.args
    assert (keywords["maxdepth"], keywords["target_accept"]) == (3, 0.95)
    assert abs(start["a"] - 54) < 3
