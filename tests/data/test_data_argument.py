"""`data=` does what `pm.set_data` would, and leaves the model as it was."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import QUIET

import pymc_dm as dm
from pymc_dm.backends import functions
from pymc_dm.results.container import read_group

FEW = {"draws": 5, "starts": 1, **QUIET}


def columns(n, seed, slope=2.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(0, rng.uniform(0.5, 3), n)
    m = 1 + slope * x + rng.normal(size=n)
    z = np.zeros(n)
    for t in range(1, n):
        z[t] = 0.3 * slope * z[t - 1] + rng.normal()
    return {"x": x, "m": m, "y": slope * m + rng.normal(size=n), "z": z, "k": rng.uniform(1, 3)}


def mediation(d):
    x, m, y = (pm.Data(name, d[name], dims="obs") for name in "xmy")
    n = pm.modelcontext(None).dim_lengths["obs"]
    a, b = pm.Normal("a", 0, 5), pm.Normal("b", 0, 5)
    pm.Deterministic("total", a * n)
    pm.Deterministic("residual", y - b * m, dims="obs")
    pm.Normal("m_obs", 1 + a * x, 1, observed=m, dims="obs")
    pm.Normal("y_obs", b * m, 1, observed=y, dims="obs")


def lags(d):
    z = pm.Data("z", d["z"])
    pm.Normal("next", pm.Normal("b", 0, 5) * z[:-1], pm.HalfNormal("s"), observed=z[1:])


def scaled_priors(d):
    x, y = pm.Data("x", d["x"]), pm.Data("y", d["y"])
    a, b = pm.Normal("a", y.mean(), 0.1), pm.Normal("b", 0, 0.2 / x.std())
    pm.Normal("y_obs", a + b * x, 3, observed=y)


def potential(d):
    x, k = pm.Data("x", d["x"]), pm.Data("k", d["k"])
    b = pm.Normal("b", 0, 5)
    m = pm.Normal("m_obs", b * x, 1, observed=pm.Data("m", d["m"]))
    pm.Potential("pull", -10 * k * (b - m.mean()) ** 2)
    pm.Deterministic("scaled", b * k * x.std())


def constants(d):
    k = pm.Data("k", d["k"])
    mu = pm.Uniform("mu", -10 * k, 10 * k)
    pm.Normal("m_obs", k * mu, pm.HalfNormal("s", 5) / k, observed=pm.Data("m", d["m"]))


def closure(d):
    k = pm.Data("k", d["k"])

    def logp(value, mu):
        return pm.logp(pm.Normal.dist(k * mu, 3), value)

    pm.CustomDist("m_obs", pm.Normal("mu", 0, 5), logp=logp, observed=pm.Data("m", d["m"]))


def built(build, n=40):
    with pm.Model() as model:
        model.add_coord("obs", length=n)
        build(columns(n, 0, slope=-1.0))
    return model


def state(model):
    return [each.get_value().tolist() for each in model.data_vars], dict(model.coords)


@pytest.mark.parametrize("build", [mediation, lags, scaled_priors, potential, constants, closure])
def test_data_is_set_data(build, monkeypatch):
    model, rng = built(build), np.random.default_rng(1)
    names, priors = [each.name for each in model.data_vars], build in (scaled_priors, potential)
    fitter = dm.DMFit("kl", model=model, priors=priors, backend="python")
    own = fitter.fit(**FEW)
    monkeypatch.setattr(functions, "in_numpy", None)
    for seed in range(1, 5):
        # Some of the names at the model's length, or all of them at another.
        n, chosen = (int(rng.integers(25, 60)), names) if seed % 2 else (None, names[: seed // 2])
        length = next(len(e.get_value()) for e in model.data_vars if e.ndim)
        new = {name: columns(n or length, seed)[name] for name in chosen}
        before = state(model)
        given = fitter.fit(new, **FEW)
        assert state(model) == before
        xr.testing.assert_identical(*(read_group(e, "estimate") for e in (own, fitter.fit(**FEW))))
        pm.set_data(new, model=model)
        own = fitter.fit(**FEW)
        for group in ("estimate", "standard_error", "posterior", "observed_data", "constant_data"):
            xr.testing.assert_allclose(read_group(given, group), read_group(own, group), rtol=1e-9)


def slope(x, y):
    return x @ y / (x @ x)


@pytest.mark.parametrize("key", ["m", "m_obs"])
@pytest.mark.parametrize("kind", [dict, pd.DataFrame])
def test_an_outcome_that_is_a_covariate_too(key, kind):
    d = columns(70, 1)
    data = kind({"x": d["x"], key: d["m"], "y_obs": d["y"]})
    found = dm.fit("kl", model=built(mediation), data=data, backend="python", **FEW)["estimate"]
    assert_allclose(found["a"], slope(d["x"], d["m"] - 1), rtol=1e-6)
    assert_allclose(found["b"], slope(d["m"], d["y"]), rtol=1e-6)


def test_lags():
    z, fitter = columns(70, 1)["z"], dm.DMFit("kl", model=built(lags), backend="python")
    idata = fitter.fit(pd.DataFrame({"z": z, "note": "unused"}), **FEW)
    assert_allclose(idata["estimate"]["b"], slope(z[:-1], z[1:]), rtol=1e-6)
    with pytest.warns(dm.DataWarning, match=r"keep the old values.*data=\{'z'"):
        fitter.fit(z[:39], **FEW)


def test_priors_take_the_new_values_in_later_calls_and_other_threads():
    model, sets = built(scaled_priors), {seed: columns(50, seed) for seed in (1, 2, 3)}
    sets = {seed: {"x": d["x"], "y": d["y"]} for seed, d in sets.items()}
    with ThreadPoolExecutor(3) as pool:
        fits = dm.fit_many(
            sets, model=model, executor=pool, divergence="kl", priors=True, backend="python", **FEW
        )
        for seed, idata in fits.items():
            x, y = sets[seed].values()
            design, precision = np.c_[np.ones(50), x], np.diag([100, (x.std() / 0.2) ** 2])
            mode = np.linalg.solve(
                design.T @ design / 9 + precision, design.T @ y / 9 + precision @ [y.mean(), 0]
            )
            assert_allclose([idata["estimate"]["a"], idata["estimate"]["b"]], mode, rtol=1e-6)
        boot = dm.bootstrap(idata, replicates=3, model=model, executor=pool, **QUIET)
    pm.set_data(sets[3], model=model)
    again = dm.bootstrap(idata, replicates=3, model=model, **QUIET)
    assert_array_equal(boot["posterior"]["b"], again["posterior"]["b"])


def test_what_cannot_reach_a_prior_is_refused():
    d = columns(40, 1)
    with pm.Model() as model:
        mu = pm.Normal("mu")
        pm.Potential("pull", -((mu - pm.Normal("y", mu, observed=d["z"]).mean()) ** 2))
    with pytest.raises(dm.InvalidDataError, match=r"Observe a pm.Data itself"):
        dm.fit("kl", model=model, data=d["x"], priors=True, backend="python")
    model, data = built(scaled_priors), {"x": d["x"], "y": np.r_[np.nan, d["y"][1:]]}
    with pytest.raises(dm.InvalidDataError, match=r"missing values.*Remove those rows"):
        dm.fit("kl", model=model, data=data, priors=True, backend="python")
    with pytest.warns(dm.DataWarning, match="Dropped 1"):
        idata = dm.fit("kl", model=model, data=data, backend="python", **FEW)
    assert_allclose(idata["estimate"]["b"], np.polyfit(d["x"][1:], d["y"][1:], 1)[0], rtol=1e-6)


def line(x, y, **spare):
    with pm.Model() as model:
        for name, values in spare.items():
            pm.Data(name, values, dims="obs")
        mu = pm.Normal("b", 0, 5) * pm.Data("x", x, dims="obs")
        pm.Normal("y", mu, 1, observed=y, dims="obs")
    return dm.DMFit("kl", model=model, backend="python")


def test_integers_that_a_pm_data_cannot_hold():
    d, small = columns(30, 1), np.arange(30)
    large = small * 2**28
    with pytest.raises(dm.InvalidDataError, match=r"position 8 .* build that pm.Data on floats"):
        line(small, d["y"]).fit({"x": large})
    idata = line(small.astype(float), d["y"]).fit({"x": large}, **FEW)
    assert_allclose(idata["estimate"]["b"], slope(large.astype(float), d["y"]), rtol=1e-5)


def test_series_whose_indexes_disagree():
    frame = pd.DataFrame(columns(30, 1), index=np.arange(30) + 100)
    fitter, x, y = line(np.arange(9.0), np.zeros(9)), frame["x"], frame["y"].sort_values()
    for other in (y, y.to_xarray()):
        with pytest.raises(dm.InvalidDataError, match="same index in different orders"):
            fitter.fit({"x": x, "y": other})
    with pytest.raises(dm.InvalidDataError, match="'y' and 'frequencies'"):
        fitter.fit({"x": x, "y": frame["y"]}, frequencies=pd.Series(1, y.index))
    with pytest.warns(dm.DataWarning, match="paired by position"):
        fitter.fit({"x": x.drop(105), "y": frame["y"].drop(120)}, **FEW)
    for data in (pd.DataFrame({"x": x, "y": y}), {"x": x.reset_index(drop=True), "y": frame["y"]}):
        assert_allclose(fitter.fit(data, **FEW)["estimate"]["b"], slope(x, frame["y"]), rtol=1e-6)


def test_a_spare_pm_data_may_keep_its_length():
    old, d = columns(20, 0), columns(30, 1)
    idata = line(old["x"], old["y"], age=old["z"]).fit({"x": d["x"], "y": d["y"]}, **FEW)
    assert_allclose(idata["estimate"]["b"], slope(d["x"], d["y"]), rtol=1e-6)
    assert idata["constant_data"]["x"].sizes == {"obs": 30}
    assert_array_equal(idata["constant_data"]["age"], old["z"])


def test_values_that_resize_a_free_variable():
    d = columns(30, 1)
    wide = np.c_[d["x"], d["z"], d["m"]]
    with pm.Model():
        design = pm.Data("X", wide[:, :2])
        pm.Normal("y", design @ pm.Normal("b", shape=design.shape[1]), 1, observed=d["y"])
        with pytest.raises(dm.InvalidDataError, match=r"pm.set_data"):
            dm.fit("kl", data={"X": wide}, backend="python")
        pm.set_data({"X": wide})
        idata = dm.fit("kl", backend="python", **FEW)
    assert_allclose(idata["estimate"]["b"], np.linalg.lstsq(wide, d["y"])[0], rtol=1e-5)


@pytest.mark.parametrize("is_mixture", [False, True])
def test_a_model_that_was_built_with_a_missing_outcome(is_mixture):
    old = columns(30, 0)
    with pm.Model() as model:
        mu = pm.Normal("b", 0, 5) * pm.Data("x", old["x"])
        parts = [pm.Normal.dist(mu, 1), pm.Normal.dist(mu, 1)]
        family, arguments = (
            (pm.Mixture, ([0.6, 0.4], parts)) if is_mixture else (pm.Normal, (mu, 1))
        )
        with pytest.warns(pm.exceptions.ImputationWarning):
            family("y", *arguments, observed=np.r_[np.nan, old["m"][1:]])
    fitter = dm.DMFit("kl", model=model, backend="python")
    # As many rows as the model has, as many as it has seen, and another number.
    for n in (30, 29, 45):
        d = columns(n, 1)
        idata = fitter.fit({"x": d["x"], "y": d["m"]}, **FEW)
        assert_allclose(idata["estimate"]["b"], slope(d["x"], d["m"]), rtol=1e-6)
    for y, x in ((old["y"], old["x"]), (old["y"][1:], old["x"][1:])):
        assert_allclose(fitter.fit(y, **FEW)["estimate"]["b"], slope(x, y), rtol=1e-6)
    shares = dm.responsibilities(idata, {"x": [1.0], "y": [2.0]}, model=model)
    assert_allclose(shares, [[0.6, 0.4] if is_mixture else [1]])


def test_a_frame_cannot_replace_covariates_that_are_constants():
    old, new = (pd.DataFrame(columns(30, seed))[["x", "y"]] for seed in (0, 1))
    with pm.Model():
        pm.Normal("y", pm.Normal("b") * old["x"].to_numpy(), 1, observed=old["y"])
        fitter = dm.DMFit("kl", backend="python")
    fitter.fit(old, **FEW)
    fitter.fit(new["y"], **FEW)
    with pytest.warns(dm.DataWarning, match="'x' are ignored"):
        fitter.fit(new, **FEW)


def test_outcomes_in_a_grid():
    with pm.Model():
        grid = pm.Data("grid", np.eye(3))
        pm.Normal("y", pm.Normal("mu"), 1, observed=grid)
        pm.Deterministic("first", pm.modelcontext(None)["mu"] - grid[0])
        new = np.random.default_rng(0).normal(size=(8, 4))
        idata = dm.fit("kl", data={"grid": new}, backend="python", **FEW)
    assert_allclose(idata["estimate"]["first"], new.mean() - new[0], rtol=1e-6)
    assert_array_equal(idata["observed_data"]["y"], new)
