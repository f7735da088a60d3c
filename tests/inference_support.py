"""Models and fits that the tests of inference share, so that each is compiled once."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
from support import COUNTS, QUIET, poisson_model

import pymc_dm as dm
from pymc_dm.arguments import FitOptions
from pymc_dm.fitting.finish import whole_fit
from pymc_dm.fitting.model_spec import ModelSpec

_rng = np.random.default_rng(0)
# 0.3 Normal(10, 1) + 0.7 Normal(0, 1)
NUMBERS = _rng.normal(10.0 * (_rng.random(200) < 0.3))


@cache
def poissons(k):
    return poisson_model(k=k)


@cache
def normals(k):
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(k))
        mu, sigma = pm.Normal("mu", 0, 10, shape=k), pm.HalfNormal("sigma", 5, shape=k)
        pm.Mixture("y", w, pm.Normal.dist(mu, sigma), observed=NUMBERS)
    return model


def fit(model, data=COUNTS, frequencies=None, backend="auto", **options):
    """The default fit, on the compiled model that the calls under test will use too."""
    compiled = ModelSpec(dm.NED(), model, backend=backend).compiled
    return whole_fit(compiled, compiled.read(data, frequencies), FitOptions(**{**QUIET, **options}))


def saved_and_read(idata, folder):
    idata.to_netcdf(str(folder / "fit.nc"))
    return az.from_netcdf(str(folder / "fit.nc"))
