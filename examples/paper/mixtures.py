"""The paper's four mixtures of two components: their models, samples and parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_dm as dm


@dataclass(frozen=True, eq=False)
class Mixture:
    """`components(k)` is a `.dist`. `draw` and `location` take the parameters by name."""

    title: str
    first_weight: float
    parameters: dict[str, tuple[float, float]]
    components: Callable[[int], Any]
    draw: Callable[..., np.ndarray]
    location: Callable[..., np.ndarray]

    @property
    def truth(self) -> pd.Series:
        return self._labelled(np.array([self.first_weight, 1 - self.first_weight]), self.parameters)

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        labels = (rng.random(n) >= self.first_weight).astype(int)
        values = {name: np.array(pair)[labels] for name, pair in self.parameters.items()}
        return self.draw(rng, **values)

    def estimates(self, idata: Any) -> pd.Series:
        """A fit's parameters, with its components in the order of the true ones' locations."""
        fitted = {name: idata["estimate"][name].values for name in self.parameters}
        true = {name: np.array(pair) for name, pair in self.parameters.items()}
        order = np.argsort(self.location(**fitted))[np.argsort(self.location(**true))]
        ordered = {name: values[order] for name, values in fitted.items()}
        return self._labelled(idata["estimate"]["w"].values[order], ordered)

    @staticmethod
    def _labelled(weights: np.ndarray, parameters: dict[str, Any]) -> pd.Series:
        named = {f"{name}{k + 1}": pair[k] for k in (0, 1) for name, pair in parameters.items()}
        return pd.Series({"w1": weights[0], **named})


@cache
def model(mixture: Mixture, k: int = 2) -> pm.Model:
    """One model serves every sample, so that it is compiled once. Priors play no part in a fit."""
    with pm.Model() as built:
        pm.Mixture("y", pm.Dirichlet("w", np.ones(k)), mixture.components(k), observed=[0])
    return built


POISSON = Mixture(
    "0.4 Poisson(0.5) + 0.6 Poisson(10)",
    0.4,
    {"lam": (0.5, 10)},
    lambda k: pm.Poisson.dist(pm.Gamma("lam", 1, 0.1, shape=k)),
    lambda rng, lam: rng.poisson(lam),
    lambda lam: lam,
)
GAMMA = Mixture(
    "0.3 PoissonGamma(10, 1) + 0.7 PoissonGamma(1, 2)",
    0.3,
    {"alpha": (10, 1), "beta": (1, 2)},
    lambda k: dm.PoissonGamma.dist(
        pm.Gamma("alpha", 2, 0.2, shape=k), pm.Gamma("beta", 2, 1, shape=k)
    ),
    lambda rng, alpha, beta: rng.poisson(rng.gamma(alpha, 1 / beta)),
    lambda alpha, beta: alpha / beta,
)
LOGNORMAL = Mixture(
    "0.3 PoissonLogNormal(3, 0.5) + 0.7 PoissonLogNormal(1, 0.5)",
    0.3,
    {"mu": (3, 1), "sigma": (0.5, 0.5)},
    lambda k: dm.PoissonLogNormal.dist(
        pm.Normal("mu", 0, 3, shape=k), pm.HalfNormal("sigma", 1, shape=k)
    ),
    lambda rng, mu, sigma: rng.poisson(rng.lognormal(mu, sigma)),
    lambda mu, sigma: mu,
)
NORMAL = Mixture(
    "0.3 Normal(10, 1) + 0.7 Normal(0, 1)",
    0.3,
    {"mu": (10, 0), "sigma": (1, 1)},
    lambda k: pm.Normal.dist(pm.Normal("mu", 0, 10, shape=k), pm.HalfNormal("sigma", 5, shape=k)),
    lambda rng, mu, sigma: rng.normal(mu, sigma),
    lambda mu, sigma: mu,
)
