"""Models, data and small conversions that the tests share."""

from functools import cache
from pathlib import Path

import numpy as np
import oracle
import pymc as pm
import pytest
from scipy import special

import pymc_dm as dm

ROOT = Path(__file__).resolve().parents[1]
REFERENCE_DATA = ROOT.parent / "shared" / "data"

needs_reference_data = pytest.mark.skipif(
    not REFERENCE_DATA.is_dir(), reason="the reference data in ../shared/data are absent"
)

QUIET = {"random_seed": 0, "progressbar": False}
ALGORITHMS = ["auto", "joint", "blockwise", "dm-mix", "reweighted"]

# (first weight, first rate, second rate)
TRUTH = np.array([0.4, 0.5, 10])
COUNTS = oracle.two_poissons(2000, seed=0)
COUNTS.flags.writeable = False

# (first weight, then each group's two rates)
GROUPED_TRUTH = np.array([0.3, 1, 10, 20, 4])
GROUP = np.random.default_rng(1).permutation(np.repeat([0, 1], [700, 500]))
GROUPED_COUNTS = np.where(
    GROUP,
    oracle.two_poissons(len(GROUP), 2, 0.3, (20, 4)),
    oracle.two_poissons(len(GROUP), 3, 0.3, (1, 10)),
)


class SymmetricChiSquare(dm.Divergence):
    def generator(self, delta):
        return delta**2 / (delta + 2)


# Keyed as oracle.GENERATORS is.
DIVERGENCES = {
    "kl": "kl",
    "hellinger": "hellinger",
    "ned": "ned",
    "vned": "vned",
    "power": dm.PowerDivergence(-0.3),
    "blended": dm.BlendedHellinger(0.7),
    "custom": SymmetricChiSquare(),
}


def poisson_model(data=COUNTS, k=2):
    with pm.Model() as model:
        w = pm.Dirichlet("w", np.ones(k))
        lam = pm.Gamma("lam", 1, 0.1, shape=k)
        pm.Mixture("y", w, pm.Poisson.dist(lam), observed=data)
    return model


@cache
def shared_fitter(divergence="ned", algorithm="auto"):
    """The two-Poisson model on COUNTS, compiled once in each process."""
    return dm.DMFit(
        DIVERGENCES[divergence], model=poisson_model(), algorithm=algorithm, density="empirical"
    )


def grouped_model(group=GROUP, data=GROUPED_COUNTS):
    with pm.Model() as model:
        w, lam = pm.Dirichlet("w", [1, 1]), pm.Gamma("lam", 1, 0.1, shape=(2, 2))
        group, data = pm.Data("group", group), pm.Data("counts", data)
        pm.Mixture("y", w, pm.Poisson.dist(lam[group]), observed=data)
    return model


@cache
def grouped_fitter():
    return dm.DMFit(model=grouped_model())


def python_fit(divergence="ned", **keywords):
    """Fit a model that is used once, and so is not worth compiling."""
    return dm.fit(divergence, **{"backend": "python", "density": "empirical", **QUIET, **keywords})


@cache
def expected_fit(divergence="ned"):
    """SciPy's estimate and D for the two-Poisson model on COUNTS."""
    return oracle.fit(oracle.GENERATORS[divergence], COUNTS, oracle.poisson_mixture, TRUTH)


def theta_of(idata, group="estimate"):
    return np.array([idata[group]["w"].values[0], *idata[group]["lam"].values])


def point_of(theta):
    return {"w_simplex__": special.logit(theta[:1]) / 2, "lam_log__": np.log(theta[1:])}


def theta_at(point):
    return np.concatenate([special.expit(2 * point["w_simplex__"]), np.exp(point["lam_log__"])])


def initvals_of(theta):
    return {"w": np.array([theta[0], 1 - theta[0]]), "lam": np.array(theta[1:], dtype=float)}


def within_errors(idata, truth, limit=4):
    """Assert that each named variable is within `limit` standard errors of its true value.

    An error so large that this would allow almost any value fails too.
    """
    size = max(1, *(np.abs(each).max() for each in truth.values()))
    for name, true in truth.items():
        estimate, error = (idata[group][name].values for group in ("estimate", "standard_error"))
        assert (np.abs(estimate - true) < limit * error).all(), (name, estimate, error)
        assert (error < size / 4).all(), (name, "inflated errors", error)
