"""The calls that are timed in Python. Each function prepares one, untimed, from the data."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
from numpy.typing import NDArray

import pymc_dm as dm
from benchmarks import designs, models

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


def _location_scale_model(family: Callable[..., Any], data: NDArray, k: int = 2) -> pm.Model:
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(k))
        mu, sigma = pm.Normal("mu", 0, 10, shape=k), pm.HalfNormal("sigma", 5, shape=k)
        pm.Mixture("y", w, family(mu, sigma), observed=data)
    return model


def _fitted(idata: Any) -> list[NDArray]:
    if not idata["optimizer_result"]["success"]:
        raise RuntimeError(str(idata["optimizer_result"]["message"].values))
    return [each.values for each in idata["estimate"].data_vars.values()]


def _refit(model: pm.Model, data: Any, divergence: str = "ned", **keywords: Any) -> Contender:
    fitter = dm.DMFit(divergence, model=model)
    return Contender(partial(fitter.fit, data, **keywords, **QUIET), _fitted)


def refit_poisson(data: NDArray) -> Contender:
    return _refit(poisson_model(2, data[:100]), data)


def refit_table(data: NDArray) -> Contender:
    values, counts = np.unique(data, return_counts=True)
    return _refit(poisson_model(2, data[:100]), values, frequencies=counts, starts=1)


def refit_normal(data: NDArray, k: int = 2) -> Contender:
    return _refit(_location_scale_model(pm.Normal.dist, data[:100], k), data)


def refit_likelihood(data: NDArray) -> Contender:
    return _refit(_location_scale_model(pm.Normal.dist, data[:100]), data, "kl")


def refit_poisson_lognormal(data: NDArray) -> Contender:
    return _refit(_location_scale_model(dm.PoissonLogNormal.dist, data[:100]), data)


def refit_compound(data: NDArray) -> Contender:
    def family(mu: Any, sigma: Any) -> Any:
        return dm.Compound.dist(pm.Poisson.dist, pm.LogNormal.dist(mu, sigma))

    return _refit(_location_scale_model(family, data[:100]), data)


def _as_vectors(point: Any) -> list[NDArray]:
    k, d = point["mu"].shape
    roots = np.zeros((k, d, d))
    roots[:, *np.tril_indices(d)] = [point[f"root{index}"] for index in range(k)]
    return [point["w"], point["mu"], roots @ roots.mT]


def refit_vectors(data: NDArray, k: int) -> Contender:
    contender = _refit(models.gaussians(k, data[:100]), data)
    return contender._replace(estimate=lambda idata: _as_vectors(idata["estimate"]))


def refit_lines(data: NDArray, k: int = 2) -> Contender:
    contender = _refit(
        models.lines(k, data[:100, 1:], data[:100, 0]), {"x": data[:, 1:], "y": data[:, 0]}
    )
    names = "w", "beta", "sigma"
    return contender._replace(estimate=lambda idata: [idata["estimate"][e] for e in names])


def refit_linear(data: NDArray) -> Contender:
    with pm.Model() as model:
        x, beta = pm.Data("x", data[:100, 1:]), pm.Normal("beta", 0, 5, shape=data.shape[1] - 1)
        pm.Normal("y", x @ beta, pm.HalfNormal("sigma", 5), observed=data[:100, 0])
    contender = _refit(model, {"x": data[:, 1:], "y": data[:, 0]})
    return contender._replace(estimate=lambda idata: [[1], *map(np.atleast_1d, _fitted(idata))])


def refit_regression(data: NDArray) -> Contender:
    with pm.Model() as model:
        x, beta = pm.Data("x", data[:100, 1:]), pm.Normal("beta", 0, 5, shape=data.shape[1] - 1)
        pm.Poisson("y", pm.math.exp(x @ beta), observed=data[:100, 0])
    contender = _refit(model, {"x": data[:, 1:], "y": data[:, 0]})
    return contender._replace(estimate=lambda idata: [[1], *_fitted(idata)])


def statsmodels_glm(data: NDArray) -> Contender:
    import statsmodels.api as sm

    def call() -> Any:
        return sm.GLM(data[:, 0], data[:, 1:], sm.families.Poisson()).fit()

    return Contender(call, lambda found: [[1], found.params])


def fit_vectors(data: NDArray) -> Contender:
    call = partial(dm.fit, model=models.gaussians(3, data), **QUIET)
    return Contender(call, lambda idata: _as_vectors(idata["estimate"]))


def find_map_vectors(data: NDArray) -> Contender:
    # The iris data are sorted by species, so this starts at the answer's means.
    start = {"mu": data.reshape(3, -1, data.shape[1]).mean(axis=1)}
    start |= {f"root{k}": np.eye(4)[np.tril_indices(4)] / 4 for k in range(3)}
    call = partial(pm.find_MAP, start, model=models.gaussians(3, data), progressbar=False)
    return Contender(call, _as_vectors)


def _censored(mu: Any, sigma: Any) -> Any:
    # PyMC 6 has no log-probability for a batch of censored components.
    return [pm.Censored.dist(pm.Normal.dist(mu[k], sigma[k]), None, designs.LIMIT) for k in (0, 1)]


def fit_censored(data: NDArray) -> Contender:
    return Contender(
        partial(dm.fit, model=_location_scale_model(_censored, data), **QUIET), _fitted
    )


def find_map_censored(data: NDArray) -> Contender:
    model, start = _location_scale_model(_censored, data), {"mu": np.array([1.0, 5.0])}
    call = partial(pm.find_MAP, start, model=model, progressbar=False)
    return Contender(call, lambda point: [point[name] for name in ("w", "mu", "sigma")])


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


def scikit_learn(data: NDArray, k: int = 2, starts: int = 1) -> Contender:
    from sklearn.mixture import GaussianMixture

    def estimate(found: GaussianMixture) -> list[NDArray]:
        if data.ndim > 1:
            return [found.weights_, found.means_, found.covariances_]
        return [found.weights_, found.means_.ravel(), np.sqrt(found.covariances_.ravel())]

    mixture = GaussianMixture(k, tol=1e-8, max_iter=10_000, n_init=starts, random_state=0)
    rows = data.reshape(len(data), -1)
    return Contender(partial(mixture.fit, rows), estimate, warm_up=partial(mixture.fit, rows[:99]))


scikit_learn_ten_starts = partial(scikit_learn, starts=10)


def bincount(data: NDArray) -> Contender:
    return Contender(partial(np.bincount, data), lambda _: [])
