"""What is read and compiled is shared between equal models and threads, and never wrongly."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pymc.distributions.transforms import Interval
from support import COUNTS, QUIET, poisson_model, shared_fitter, theta_of

import pymc_dm as dm
from pymc_dm.backends import cache, functions
from pymc_dm.fitting import model_spec
from pymc_dm.model.fingerprint import fingerprint

MEAN = COUNTS.mean()


def rate_model(factor=1.0, data=COUNTS, **prior):
    with pm.Model() as model:
        rate = pm.HalfNormal("rate", **prior)
        pm.Poisson("y", rate * (factor() if callable(factor) else factor), observed=data)
    return model


def fit_rate(model, **keywords):
    return dm.fit("kl", model=model, backend="python", starts=1, **QUIET, **keywords)


def rate_of(model):
    """The estimate, on its own scale and on the unconstrained one."""
    idata = fit_rate(model)
    return float(idata["estimate"]["rate"]), float(idata["fit"]["mean_vector"][0])


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *args, **kwargs: pytest.fail(f"{name} was called"))


def test_models_that_differ_share_no_result():
    memory = np.array([2.0])
    array = memory[0, ...]
    assert_allclose(rate_of(rate_model(array)), [MEAN / 2, np.log(MEAN / 2)])
    memory += 1
    assert_allclose(rate_of(rate_model(np.array(2.0)))[0], MEAN / 2)
    assert_allclose(rate_of(rate_model(array))[0], MEAN / 3)
    assert_allclose(rate_of(rate_model(array, default_transform=None)), [MEAN / 3, MEAN / 3])
    for lower in (0.25, 0.5):
        shifted = rate_model(array, default_transform=Interval(lower, None))
        assert_allclose(rate_of(shifted), [MEAN / 3, np.log(MEAN / 3 - lower)], rtol=1e-6)


def test_each_model_keeps_its_own_data_under_one_compile(monkeypatch):
    first, second = (rate_model(partial(pm.Data, "factor", value)) for value in (4.0, 5.0))
    fitter = dm.DMFit("kl", model=first, backend="python")
    forbid(monkeypatch, functions, "FunctionGraph")
    assert_allclose(rate_of(second)[0], MEAN / 5)
    second.set_data("factor", 6.0)
    assert_allclose(rate_of(second)[0], MEAN / 6)
    assert_allclose(fitter.fit(starts=1, **QUIET)["estimate"]["rate"], MEAN / 4)


def test_equal_model_is_not_read_again_and_keeps_its_data_and_labels(monkeypatch):
    def labelled(data, labels):
        with pm.Model(coords={"kind": labels}) as model:
            w = pm.Dirichlet("w", np.ones(2), dims="kind")
            lam = pm.Gamma("lam", 1, 0.1, dims="kind")
            pm.Mixture("y", w, pm.Poisson.dist(lam), observed=data)
        return model

    expected = shared_fitter().fit(COUNTS[1000:], **QUIET)
    dm.fit(model=labelled(COUNTS[:1000], ["a", "b"]), **QUIET)
    forbid(monkeypatch, model_spec, "CompiledModel")
    model = labelled(COUNTS[1000:], ["low", "high"])
    idata = dm.fit(model=model, **QUIET)
    assert_allclose(theta_of(idata), theta_of(expected), rtol=1e-6)
    assert_array_equal(idata["observed_data"]["y"], COUNTS[1000:])
    assert list(idata["estimate"]["kind"]) == ["low", "high"]

    initvals = {model["w"]: np.array([0.25, 0.75]), model["lam"]: np.array([2.0, 6.0])}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        start = dm.fit(model=model, initvals=initvals, starts=1, maxiter=0, **QUIET)
    assert_allclose(theta_of(start), [0.25, 2, 6])


def test_model_on_data_of_another_length_is_not_compiled_again(monkeypatch):
    dm.DMFit(model=poisson_model())
    forbid(monkeypatch, functions, "FunctionGraph")
    assert dm.fit(model=poisson_model(COUNTS[:777]), **QUIET)["fit"]["n_observations"] == 777


def test_model_that_has_grown_is_read_again_and_warns_each_time():
    model = rate_model()
    fit_rate(model)
    with model:
        pm.Deterministic("twice", 2 * model["rate"])
        pm.Potential("pull", -model["rate"])
    for _ in range(2):
        with pytest.warns(UserWarning, match="Potential 'pull'"):
            assert_allclose(fit_rate(model)["estimate"]["twice"], 2 * MEAN)
    assert list(fit_rate(rate_model())["estimate"]) == ["rate"]


def test_users_own_code_is_run_again():
    factor = [2.0]

    def logp(value, rate):
        return pm.logp(pm.Poisson.dist(rate * factor[0]), value)

    with pm.Model() as model:
        pm.CustomDist("y", pm.HalfNormal("rate"), logp=logp, dtype="int64", observed=COUNTS)
    for factor[0] in (2.0, 3.0):
        assert_allclose(rate_of(model)[0], MEAN / factor[0])


def observing(make, data=(1.0, 2.0, 3.0)):
    with pm.Model() as model:
        make(pm.HalfNormal("s"), observed=np.array(data))
    return model


def truncated(family):
    return observing(lambda s, **data: pm.Truncated("y", family.dist(2, s), upper=9, **data))


def compound(factor):
    def make(s, **data):
        dm.Compound("y", lambda z: pm.Poisson.dist(z * factor), pm.Gamma.dist(2, s), **data)

    return observing(make)


def pulled_to(last):
    return observing(lambda s, **data: pm.Potential("p", s * pm.Normal("y", s, **data)), [1, last])


def shaped_by(last):
    with pm.Model() as model:
        data = pm.math.constant(np.array([0, 1, last]))
        pm.Poisson("y", pm.HalfNormal("s", shape=data[data > 0].shape).sum(), observed=data)
    return model


@pytest.mark.parametrize(
    ("build", "one", "other"),
    [
        (truncated, pm.Logistic, pm.Gumbel),
        (compound, 2.0, 3.0),
        (pulled_to, 2.0, 3.0),
        (shaped_by, 0, 2),
        (lambda sigma: rate_model(sigma=sigma), 2.0, 3.0),
        (lambda value: rate_model(initval=value), 2.0, 3.0),
    ],
)
def test_fingerprint_tells_models_apart(build, one, other):
    first, again, different = (fingerprint(build(each)) for each in (one, one, other))
    assert None not in (first, different)
    assert first == again
    assert first != different


def test_cache_is_bounded_and_keeps_no_large_data(monkeypatch):
    monkeypatch.setattr(cache, "_KEPT", type(cache._KEPT)(cache._KEPT.maxsize))
    assert [cache.cached(key, lambda: "first") for key in range(100)] == ["first"] * 100
    assert [cache.cached(key, lambda: "second") for key in (99, 0)] == ["first", "second"]
    assert fingerprint(rate_model(data=np.zeros(3_000_000, dtype=int))) is None


def test_threads_get_their_own_results():
    samples = [COUNTS[index::8] for index in range(8)]
    fitters = [shared_fitter(), dm.DMFit(model=poisson_model())]
    jobs = [partial(fitters[index % 2].fit, each) for index, each in enumerate(samples)]
    jobs[::3] = [partial(dm.fit, model=poisson_model(each)) for each in samples[::3]]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda job: theta_of(job(**QUIET)), jobs))
    assert_array_equal(found, [theta_of(fitters[1].fit(each, **QUIET)) for each in samples])


def test_threads_that_build_at_once_keep_the_compiler_and_the_settings():
    def settings():
        config = pytensor.config
        return config.cxx, config.optdb__max_use_ratio, config.traceback__limit

    def fitted(model):
        idata = dm.DMFit(model=model).fit(initvals={"lam": [1, 9]}, **QUIET)
        return idata["fit"].attrs["backend"], theta_of(idata).tolist()

    models = [poisson_model() for _ in range(16)]
    alone, before, interval = fitted(poisson_model()), settings(), sys.getswitchinterval()
    # PyTensor changes a setting only for a moment, so the threads must alternate often.
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(fitted, models))
    finally:
        sys.setswitchinterval(interval)
    assert settings() == before
    assert found == [alone] * len(models)
