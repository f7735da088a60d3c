"""The data sets. Parameters are listed as the weights, then each of the components' vectors."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

_CHUNK = 1_000_000


class Family(NamedTuple):
    """A mixture of two components, with its true parameters."""

    name: str
    weight: float
    # (parameter, component)
    parameters: list[list[float]]
    draw: Callable[..., NDArray]
    # From a column of values and the parameters to (value, component) log-densities.
    log_density: Callable[..., NDArray]

    def sample(self, n: int, seed: int = 0) -> NDArray:
        rng, parameters = np.random.default_rng(seed), np.array(self.parameters)
        sizes = np.diff([*range(0, n, _CHUNK), n])
        labels = ((rng.random(size) >= self.weight).astype(int) for size in sizes)
        return np.concatenate([self.draw(rng, *parameters[:, each]) for each in labels])


def _poisson_lognormal(values: NDArray, mu: NDArray, sigma: NDArray) -> NDArray:
    """By the trapezoid rule, which shares nothing with the package's quadrature."""
    z, step = np.linspace(-9, 9, 601, retstep=True)
    rates = np.exp(mu[:, None] + sigma[:, None] * z)
    terms = stats.poisson.logpmf(values[..., None], rates) + stats.norm.logpdf(z)
    return special.logsumexp(terms, axis=-1) + np.log(step)


POISSON = Family("poisson", 0.4, [[0.5, 10]], np.random.Generator.poisson, stats.poisson.logpmf)
NORMAL = Family("normal", 0.3, [[3, 0], [1.5, 1]], np.random.Generator.normal, stats.norm.logpdf)
POISSON_LOGNORMAL = Family(
    "poisson_lognormal",
    0.3,
    [[3, 1], [0.5, 0.5]],
    lambda rng, mu, sigma: rng.poisson(rng.lognormal(mu, sigma)),
    _poisson_lognormal,
)
