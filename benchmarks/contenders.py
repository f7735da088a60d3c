"""The calls that are timed in Python. Each function prepares one, untimed, from the data."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
from numpy.typing import NDArray

import pymc_dm as dm

QUIET = {"random_seed": 0, "progressbar": False}
# PyMC's own initial point has equal rates: a saddle, which its optimiser never leaves.
APART = {"lam": np.array([1.0, 5.0])}


class Contender(NamedTuple):
    call: Callable[[], Any]
    # From what the call returned to the weights, and then each of the components' vectors.
    estimate: Callable[[Any], list[NDArray]]
    # How much was produced, where a rate is compared and not a time.
    work: Callable[[Any], float] = lambda _: 1.0
    # Fills the compile cache, where the call itself would take too long for that.
    warm_up: Callable[[], Any] | None = None


def poisson_model(k: int, data: NDArray) -> pm.Model:
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(k))
        lam = pm.Gamma("lam", 1, 0.1, shape=k)
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=data)
    return model


def _location_scale_model(family: Any, data: NDArray) -> pm.Model:
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(2))
        mu, sigma = pm.Normal("mu", 0, 10, shape=2), pm.HalfNormal("sigma", 5, shape=2)
        pm.Mixture("y", w, family.dist(mu, sigma), observed=data)
    return model


def _fitted(idata: Any) -> list[NDArray]:
    if not idata["optimizer_result"]["success"]:
        raise RuntimeError(str(idata["optimizer_result"]["message"].values))
    return [each.values for each in idata["estimate"].data_vars.values()]


def _refit(model: pm.Model, data: NDArray, **keywords: Any) -> Contender:
    return Contender(partial(dm.DMFit(model=model).fit, data, **keywords, **QUIET), _fitted)


def refit_poisson(data: NDArray) -> Contender:
    return _refit(poisson_model(2, data[:100]), data)


def refit_table(data: NDArray) -> Contender:
    values, counts = np.unique(data, return_counts=True)
    return _refit(poisson_model(2, data[:100]), values, frequencies=counts, starts=1)


def refit_normal(data: NDArray) -> Contender:
    return _refit(_location_scale_model(pm.Normal, data[:100]), data)


def refit_poisson_lognormal(data: NDArray) -> Contender:
    return _refit(_location_scale_model(dm.PoissonLogNormal, data[:100]), data)


def select(data: NDArray) -> Contender:
    call = partial(dm.select_components, poisson_model, data, max_components=5, splits=5, **QUIET)
    return Contender(call, _fitted)


def fit(data: NDArray) -> Contender:
    return Contender(partial(dm.fit, model=poisson_model(2, data), **QUIET), _fitted)


def find_map(data: NDArray) -> Contender:
    call = partial(pm.find_MAP, APART, model=poisson_model(2, data), progressbar=False)
    return Contender(call, lambda point: [point["w"], point["lam"]])


def _sampler(sample: Callable[..., Any], data: NDArray, **keywords: Any) -> Contender:
    run = partial(sample, model=poisson_model(2, data), cores=1, **keywords, **QUIET)
    return Contender(
        partial(run, 500, tune=500, chains=2),
        lambda trace: [trace["posterior"][name].mean(["chain", "draw"]) for name in ("w", "lam")],
        lambda trace: min(float(az.ess(trace)[name].min()) for name in ("w", "lam")),
        partial(run, 1, tune=1, chains=1, compute_convergence_checks=False),
    )


def dm_sample(data: NDArray) -> Contender:
    return _sampler(dm.sample, data)


def pm_sample(data: NDArray) -> Contender:
    return _sampler(pm.sample, data, initvals=APART)


def scikit_learn(data: NDArray) -> Contender:
    from sklearn.mixture import GaussianMixture

    def estimate(found: GaussianMixture) -> list[NDArray]:
        return [found.weights_, found.means_.ravel(), np.sqrt(found.covariances_.ravel())]

    mixture = GaussianMixture(2, tol=1e-8, max_iter=10_000, random_state=0)
    return Contender(
        partial(mixture.fit, data[:, None]), estimate, warm_up=partial(mixture.fit, data[:99, None])
    )


def bincount(data: NDArray) -> Contender:
    return Contender(partial(np.bincount, data), lambda _: [])
