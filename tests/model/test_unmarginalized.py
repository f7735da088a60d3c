"""A model that `pymc_extras.marginalize` has made is read as it was written."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_dm as dm
from pymc_dm.model.given import given_model

extras = pytest.importorskip("pymc_extras")
QUICK = {"backend": "python", "draws": 0, "starts": 3, "random_seed": 0, "progressbar": False}


def test_a_summed_label_gives_the_same_fit_and_follows_the_data():
    rng = np.random.default_rng(0)
    first, second = (rng.poisson(rng.choice([2, top], 200)) for top in (9, 20))
    with pm.Model(coords={"kind": ["low", "high"]}) as model:
        lam = pm.Gamma("lam", 2, [1, 0.1], dims="kind")
        z = pm.Categorical("z", pm.Dirichlet("w", [1, 1], dims="kind"), shape=200)
        pm.Poisson("y", lam[z], observed=pm.Data("counts", first))
    summed = extras.marginalize(model, ["z"])
    fitter = dm.DMFit("kl", model=summed, backend="python")
    pm.set_data({"counts": second}, model=summed)
    ours = dm.summary(fitter.fit(draws=0, starts=3, random_seed=0, progressbar=False))
    plain = dm.summary(dm.fit("kl", model=model, data=second, **QUICK))
    pd.testing.assert_frame_equal(ours.loc[plain.index], plain, rtol=1e-4)
    assert "z" not in summed.named_vars


def test_a_summed_chain_is_free_again():
    with pm.Model() as model:
        moves = pm.Dirichlet("moves", np.ones((2, 2)))
        start = pm.Categorical.dist([0.5, 0.5])
        state = extras.distributions.DiscreteMarkovChain("state", moves, init_dist=start, shape=12)
        pm.Normal("y", pm.Normal("mu", shape=2)[state], observed=np.arange(12.0))
    whole = given_model(extras.marginalize(model, ["state"]))
    assert type(whole["state"].owner.op) is type(state.owner.op)
    point = model.initial_point() | {"mu": np.array([1.0, 7.0]), "state": np.arange(12) // 6}
    ours, written = (each.compile_logp(mode="FAST_COMPILE")(point) for each in (whole, model))
    assert ours == pytest.approx(written)
